//! How much memory a peer may make this process use.

use std::path::Path;
use std::sync::LazyLock;

use rustix::process::{Resource, getrlimit};

use crate::protocol::limits::LIST_BYTES;

/// The memory that a peer's lists may use in one pass. It is a third of the process's limit, which
/// leaves room for vectors to grow, so a small machine refuses before it runs out.
pub fn room_for_lists() -> usize {
    static ROOM: LazyLock<u64> = LazyLock::new(|| {
        let limits = [Resource::As, Resource::Data].map(|resource| getrlimit(resource).current);
        let installed = nix::sys::sysinfo::sysinfo().ok().map(|machine| machine.ram_total());
        let limits = limits.into_iter().chain([installed, control_group_limit()]);
        limits.flatten().min().unwrap_or(u64::MAX) / 3
    });
    (*ROOM).min(LIST_BYTES as u64) as usize
}

/// The cgroup memory limit, as set by systemd's `MemoryMax=` or a container runtime.
fn control_group_limit() -> Option<u64> {
    let groups = std::fs::read_to_string("/proc/self/cgroup").ok()?;
    let own = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
    let limit = |group: &Path| {
        let file = Path::new("/sys/fs/cgroup").join(group).join("memory.max");
        std::fs::read_to_string(file).ok()?.trim().parse().ok()
    };
    Path::new(own).ancestors().filter_map(limit).min()
}
