//! File systems that a test mounts, in a mount namespace that its edsync processes share.

use std::process::Command;

use crate::compat::tools::{has, has_root, sh, unshare};
use crate::support::{Lab, Ran};

const SFTP_SERVER: &str = "/usr/lib/openssh/sftp-server";

/// Runs the present test once more in a mount namespace of its own. Returns true in that run,
/// and false in the first, which has nothing left to do.
pub fn in_own_namespace() -> bool {
    const INSIDE: &str = "EDSYNC_TEST_HAS_OWN_MOUNTS";
    if std::env::var_os(INSIDE).is_some() {
        return true;
    }
    if let Some(mut command) = unshare("--mount") {
        command.arg(std::env::current_exe().unwrap()).arg("--exact");
        let ran = Ran::of(command.arg(std::thread::current().name().unwrap()).env(INSIDE, "1"));
        assert!(ran.stdout.contains("ok. 1 passed"), "{}{}", ran.stdout, ran.stderr);
    }
    false
}

/// [`in_own_namespace`], for a test that mounts through FUSE with these programs.
pub fn can_mount_fuse(programs: &[&str]) -> bool {
    has_root() && has(programs) && in_own_namespace()
}

pub fn can_mount_exfat() -> bool {
    can_mount_fuse(&["mkfs.exfat", "mount.exfat-fuse"])
}

pub fn can_mount_sshfs() -> bool {
    can_mount_fuse(&["sshfs", SFTP_SERVER])
}

/// Unmounted when it is dropped, which also ends its FUSE process.
pub struct Mount<'a> {
    lab: &'a Lab,
    at: String,
}

impl<'a> Mount<'a> {
    /// `command` takes the mount point as its last argument.
    fn new(lab: &'a Lab, command: &str, at: &str) -> Self {
        // A FUSE process would keep a pipe open.
        let log = "> mount.log 2>&1 || { cat mount.log; false; }";
        sh(lab, &format!("mkdir -p {at}; {command} {at} {log}"));
        Self { lab, at: at.into() }
    }

    pub fn tmpfs(lab: &'a Lab, size: &str, at: &str) -> Self {
        Self::new(lab, &format!("mount -t tmpfs -o size={size} tmpfs"), at)
    }

    pub fn bind(lab: &'a Lab, folder: &str, at: &str) -> Self {
        Self::new(lab, &format!("mount --bind {folder}"), at)
    }

    pub fn exfat(lab: &'a Lab, at: &str) -> Self {
        sh(lab, "truncate -s 8M image; mkfs.exfat image");
        Self::new(lab, "mount -t exfat-fuse -o loop image", at)
    }

    /// Shows `folder`, and refuses every change of mode.
    pub fn without_chmod(lab: &'a Lab, folder: &str, at: &str) -> Self {
        Self::new(lab, &format!("mkdir -p {folder}; bindfs --chmod-deny {folder}"), at)
    }

    /// Shows `folder` through an SFTP server on a pipe, with no ssh and no network.
    pub fn sshfs(lab: &'a Lab, folder: &str, at: &str) -> Self {
        lab.write("sftp", format!("exec {SFTP_SERVER}"));
        Self::new(
            lab,
            &format!(r#"sshfs -o "ssh_command=sh $PWD/sftp" "localhost:$PWD/{folder}""#),
            at,
        )
    }
}

impl Drop for Mount<'_> {
    fn drop(&mut self) {
        let _ = Command::new("umount").arg("--lazy").arg(self.lab.path(&self.at)).output();
    }
}
