//! The daemon, watching, and two-way mirrors.

mod configuration;
mod guards;
mod lifecycle;
mod links;
mod mirrors;
mod paths;
mod relay;
mod restoring;
mod single_pass;
pub mod site;
mod two_way;
mod two_way_guards;
mod units;
mod watching;
