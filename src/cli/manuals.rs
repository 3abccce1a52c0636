//! Manual pages and shell completions.

use std::io::Write;
use std::path::Path;

use clap::CommandFactory;

use super::args::{Edsync, Edsyncd};
use crate::protocol::{Code, Result};

pub fn completions(shell: clap_complete::Shell) -> Result<()> {
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Edsync::command(), "edsync", &mut script);
    std::io::stdout()
        .write_all(&script)
        .map_err(|error| Code::FileIo.of("cannot write the completions", &error))
}

pub fn write(folder: &Path) -> Result<()> {
    let commands = [Edsync::command(), Edsyncd::command()];
    std::fs::create_dir_all(folder)
        .and_then(|()| {
            commands.into_iter().try_for_each(|command| clap_mangen::generate_to(command, folder))
        })
        .map_err(|error| {
            Code::FileIo.of(format_args!("cannot write to {}", folder.display()), &error)
        })
}
