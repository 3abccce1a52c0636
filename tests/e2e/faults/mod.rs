//! What goes wrong in the field: full and missing disks, busy files, and broken passes.

#[macro_use]
pub mod flow;

mod changing_files;
mod file_systems;
mod full_disk;
mod history;
mod hub_and_ring;
pub mod mounts;
mod ordinary_use;
pub mod permissions;
mod sqlite;
mod unseen;
mod unwritable;
mod watching;
