//! The command: push, pull, watch and sync files, or work with sketches and patches.

fn main() -> std::process::ExitCode {
    edsync::cli::edsync()
}
