//! The service: offers shares to peers, and keeps mirrors in step.

fn main() -> std::process::ExitCode {
    edsync::cli::edsyncd()
}
