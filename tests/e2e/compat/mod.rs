//! Standing in for rsync: its flags, its results, and hosts reached by ssh.

mod attributes;
mod command_line;
mod differential;
mod disks;
mod interruptions;
mod names;
pub mod network;
mod sources;
mod ssh;
pub mod sshd;
pub mod tools;
mod trouble;
