//! The control sockets, through which `edsync status` reaches each running daemon and watch.
//!
//! A client writes one JSON request and ends its side; the answer is one JSON array of mirrors.

use std::fs::{DirBuilder, File, Permissions};
use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::UnixListener;

use super::status::{Status, StatusHandle};
use crate::config::spare_socket_folders;
use crate::protocol::{Code, Result};

/// How long either side waits for the other. Chosen: trades tolerance of a busy machine against
/// hanging on a stuck process.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(5);
/// The pause after a failed `accept`. Chosen: trades lag against spinning while descriptors are
/// short.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);
/// Chosen: bounds memory, with room for a request that names thousands of mirrors.
const MAX_REQUEST_BYTES: u64 = 1 << 20;

/// The mirrors of this process.
pub type StatusHandles = Arc<Mutex<Vec<Arc<StatusHandle>>>>;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum ControlRequest {
    Status,
    /// Let the halted mirrors with these paths and destinations go on. The answer names them.
    Confirm(Vec<(String, String)>),
}

/// Removes the socket when it is dropped.
pub struct Socket(PathBuf);

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = std::fs::remove_file(&self.0);
    }
}

/// A socket's path is limited to 107 bytes (`sun_path` in unix(7)), so this reaches it through the
/// descriptor of its folder.
fn short_path(folder: &File, name: &std::ffi::OsStr) -> PathBuf {
    Path::new(&format!("/proc/self/fd/{}", folder.as_raw_fd())).join(name)
}

/// Must be called within the runtime.
pub fn listen(folder: &Path, name: &str, status_handles: StatusHandles) -> Result<Socket> {
    let bind = || {
        DirBuilder::new().recursive(true).mode(0o700).create(folder)?;
        std::fs::set_permissions(folder, Permissions::from_mode(0o700))?;
        let opened = File::open(folder)?;
        let path = short_path(&opened, name.as_ref());
        if UnixStream::connect(&path).is_ok() {
            return Err(io::Error::other("another edsyncd is running with the same folders"));
        }
        let _ = std::fs::remove_file(&path);
        let listener = UnixListener::bind(&path)?;
        std::fs::set_permissions(&path, Permissions::from_mode(0o600)).map(|()| listener)
    };
    let path = folder.join(name);
    let listener = bind().map_err(|error| {
        Code::FileIo.of(format_args!("cannot listen on {}", path.display()), &error)
    })?;
    tokio::spawn(async move {
        loop {
            match listener.accept().await {
                Ok((stream, _)) => drop(tokio::spawn(tokio::time::timeout(
                    REQUEST_TIMEOUT,
                    answer(stream, status_handles.clone()),
                ))),
                Err(_) => tokio::time::sleep(ACCEPT_RETRY).await,
            }
        }
    });
    Ok(Socket(path))
}

async fn answer(
    mut stream: tokio::net::UnixStream,
    status_handles: StatusHandles,
) -> io::Result<()> {
    let mut request = Vec::new();
    (&mut stream).take(MAX_REQUEST_BYTES).read_to_end(&mut request).await?;
    let status_handles = status_handles.lock().clone();
    let statuses = status_handles.iter().map(|handle| (handle, handle.status()));
    let chosen: Vec<Status> = match serde_json::from_slice(&request)? {
        ControlRequest::Status => statuses.map(|(_, status)| status).collect(),
        ControlRequest::Confirm(names) => {
            let named = statuses
                .filter(|(_, status)| names.contains(&(status.path.clone(), status.to.clone())));
            named.filter_map(|(handle, status)| handle.confirm().then_some(status)).collect()
        }
    };
    stream.write_all(&serde_json::to_vec(&chosen)?).await
}

/// Asks every process with a socket in `folder` or in its temporary fallbacks. `None` if no process
/// is running.
pub fn ask(folder: &Path, request: &ControlRequest) -> io::Result<Option<Vec<Status>>> {
    let mut all = ask_in(folder, request);
    for spare in spare_socket_folders(folder) {
        if let Some(more) = ask_in(&spare, request)? {
            all = Ok(Some([all.unwrap_or_default().unwrap_or_default(), more].concat()));
        }
    }
    all
}

fn ask_in(folder: &Path, request: &ControlRequest) -> io::Result<Option<Vec<Status>>> {
    let opened = match File::open(folder) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::NotADirectory) => {
            return Ok(None);
        }
        opened => opened?,
    };
    let mut names: Vec<_> = folder.read_dir()?.flatten().map(|socket| socket.file_name()).collect();
    names.sort();
    let mut all: Option<Vec<Status>> = None;
    // A socket that nobody answers was left by a process that was killed.
    for mut stream in
        names.iter().filter_map(|name| UnixStream::connect(short_path(&opened, name)).ok())
    {
        let mut answer = Vec::new();
        stream.set_read_timeout(Some(REQUEST_TIMEOUT))?;
        stream.write_all(&serde_json::to_vec(request)?)?;
        stream.shutdown(std::net::Shutdown::Write)?;
        stream.read_to_end(&mut answer)?;
        all.get_or_insert_default().extend(serde_json::from_slice::<Vec<Status>>(&answer)?);
    }
    Ok(all)
}
