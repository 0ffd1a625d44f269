//! How a command on the same host learns whether a node is running, and how it is.
//!
//! The socket is in Linux's abstract namespace, so it needs no room on the disk, no login and no certificate.
//! Each end takes only the user who owns the state folder, or root.

use std::fs::{File, TryLockError};
use std::io;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use rustix::process::{Resource, getrlimit};
use serde::{Deserialize, Serialize};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::{UnixListener, UnixStream};
use tokio::time::{sleep, timeout};

use crate::serve::ops::checks::{Check, Checks, Level};
use crate::serve::ops::{Diagnostics, all_checks};

const LIMIT: Duration = Duration::from_secs(3);

#[derive(Serialize, Deserialize)]
pub struct Status {
    pub release: String,
    pub descriptors: u64,
    pub checks: Vec<Check>,
}

/// Whether a node is running in this state folder. `None` if none ever has.
pub fn is_running(folder: &Path) -> Option<bool> {
    let lock = File::open(folder.join("lock")).ok()?;
    Some(matches!(lock.try_lock_shared(), Err(TryLockError::WouldBlock)))
}

pub async fn ask(folder: &Path) -> io::Result<Status> {
    let (address, owner) = address(folder)?;
    let (stream, mut json) = (timeout(LIMIT, UnixStream::connect(address)).await??, Vec::new());
    check_peer(&stream, owner)?;
    timeout(LIMIT, stream.take(16 << 20).read_to_end(&mut json)).await??;
    Ok(serde_json::from_slice(&json)?)
}

pub(super) async fn serve(
    folder: PathBuf,
    config_file: Option<(PathBuf, blake3::Hash)>,
    diagnostics: Arc<Diagnostics>,
) {
    let Ok((listener, owner)) = address(&folder).and_then(|(address, owner)| Ok((UnixListener::bind(address)?, owner)))
    else {
        return;
    };
    loop {
        let answer = async {
            let (mut stream, _) = listener.accept().await?;
            check_peer(&stream, owner)?;
            let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX);
            let mut checks = Checks(all_checks(&diagnostics));
            if let Some((path, digest)) = &config_file
                && tokio::fs::read(path).await.is_ok_and(|now| blake3::hash(&now) != *digest)
            {
                let (name, action) = (path.display().to_string(), "Restart the node to use it, or put the file back.");
                checks.add(
                    "Configuration",
                    &name,
                    Level::Notice,
                    "The file has changed since this node started",
                    action,
                );
            }
            let status = Status { release: env!("CARGO_PKG_VERSION").to_owned(), descriptors, checks: checks.0 };
            timeout(LIMIT, stream.write_all(&serde_json::to_vec(&status)?)).await?
        };
        if answer.await.is_err() {
            sleep(Duration::from_millis(100)).await;
        }
    }
}

/// With the folder's owner.
fn address(folder: &Path) -> io::Result<(String, u32)> {
    folder.metadata().map(|folder| (format!("\0gmlc-{}-{}", folder.dev(), folder.ino()), folder.uid()))
}

fn check_peer(stream: &UnixStream, owner: u32) -> io::Result<()> {
    let is_trusted = [0, owner, rustix::process::geteuid().as_raw()].contains(&stream.peer_cred()?.uid());
    is_trusted.then_some(()).ok_or(io::ErrorKind::PermissionDenied.into())
}
