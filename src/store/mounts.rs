//! Where file systems are mounted, and what tells one from another.

use std::ffi::OsString;
use std::os::unix::ffi::OsStringExt;
use std::path::{Path, PathBuf};

pub struct Mount {
    pub point: PathBuf,
    /// The folder within the file system that is mounted. A bind mount may choose any folder.
    top: PathBuf,
    /// A device, or an address such as `host:/path`.
    source: PathBuf,
}

/// All mounts, oldest first. Empty without `/proc`.
pub fn all() -> Vec<Mount> {
    let table = std::fs::read("/proc/self/mountinfo").unwrap_or_default();
    table.split(|&byte| byte == b'\n').filter_map(parse).collect()
}

/// One line, as `proc_pid_mountinfo(5)` describes it.
fn parse(line: &[u8]) -> Option<Mount> {
    let mut fields = line.split(|&byte| byte == b' ');
    let (top, point) = (unescape(fields.nth(3)?), unescape(fields.next()?));
    let source = unescape(fields.skip_while(|field| *field != b"-").nth(2)?);
    Some(Mount { point, top, source })
}

/// The kernel writes a space, a tab, a newline and a backslash as three octal digits.
fn unescape(field: &[u8]) -> PathBuf {
    let mut pieces = field.split(|&byte| byte == b'\\');
    let mut bytes = pieces.next().unwrap_or_default().to_vec();
    for piece in pieces {
        let (digits, rest) = piece.split_at(piece.len().min(3));
        bytes.extend(u8::from_str_radix(&String::from_utf8_lossy(digits), 8));
        bytes.extend(rest);
    }
    OsString::from_vec(bytes).into()
}

/// Identifies the folder at `path` without inode numbers: by its volume and its path within it.
pub fn lasting_name(path: &Path, volume_size: u64) -> Option<(OsString, OsString)> {
    let mounts = all().into_iter().filter(|mount| path.starts_with(&mount.point));
    let mount = mounts.max_by_key(|mount| mount.point.components().count())?;
    let within = mount.top.join(path.strip_prefix(&mount.point).ok()?);
    // A USB stick may get a different device name each time it is plugged in.
    let volume = match mount.source.starts_with("/dev") {
        true => uuid_of(&mount.source).unwrap_or_else(|| volume_size.to_string().into()),
        false => mount.source.into(),
    };
    Some((volume, within.into()))
}

fn uuid_of(device: &Path) -> Option<OsString> {
    let (device, links) = (device.canonicalize().ok()?, Path::new("/dev/disk/by-uuid").read_dir());
    let mut links = links.ok()?.flatten();
    Some(links.find(|link| link.path().canonicalize().is_ok_and(|to| to == device))?.file_name())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escapes_and_optional_fields_are_read() {
        let line = br"36 35 98:0 /sub /mnt/my\040card rw shared:1 master:2 - vfat /dev/sdb1 rw";
        let mount = parse(line).unwrap();
        assert_eq!(
            [mount.top, mount.point, mount.source],
            ["/sub", "/mnt/my card", "/dev/sdb1"].map(PathBuf::from)
        );
    }
}
