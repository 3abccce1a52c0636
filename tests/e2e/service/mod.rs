//! The daemon, watching, and two-way mirrors.
