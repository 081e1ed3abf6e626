//! A listening Unix socket, and its name in the file system.

use std::{
    fs::{self, File, Permissions},
    io::{self, ErrorKind},
    os::{
        fd::OwnedFd,
        unix::fs::{FileTypeExt, MetadataExt, PermissionsExt},
    },
    path::{Path, PathBuf},
};

use blockferry_model::failure::{Kind, OnFile, Result};
use socket2::{Domain, SockAddr, SockRef, Socket, Type};
use tokio::net::{UnixListener, UnixStream};

/// `sun_path`, less the NUL that clients end it with.
const LONGEST_PATH: usize = 107;
const BACKLOG: i32 = 1024;
/// Unlike TCP's, a Unix socket's buffer does not grow by itself, and a small one makes the two ends take turns.
const SEND_BUFFER: usize = 4 << 20;

pub(crate) struct SocketFile {
    listener: UnixListener,
    path: PathBuf,
    /// No other file can get this inode while the listener is open.
    identity: (u64, u64),
}

impl SocketFile {
    pub(crate) async fn bind(path: &Path) -> Result<Self> {
        // Clients are given the absolute path, so that is the one that has to fit.
        let path = std::path::absolute(path).on("listen on", path)?;
        let length = path.as_os_str().len();
        if length > LONGEST_PATH {
            return Err(Kind::Usage.because(format!(
                "cannot listen on {}: the path has {length} bytes, and a socket's may have {LONGEST_PATH}; choose a shorter one",
                path.display()
            )));
        }
        clear(&path).await?;
        let listener = listen(&path).on("listen on", &path)?;
        let identity = identity(&path).on("listen on", &path)?;
        Ok(Self { listener, path, identity })
    }

    pub(crate) fn path(&self) -> &Path {
        &self.path
    }

    pub(crate) async fn accept(&self) -> io::Result<UnixStream> {
        let (stream, _) = self.listener.accept().await?;
        // Without it, large reads are only slower.
        let _ = SockRef::from(&stream).set_send_buffer_size(SEND_BUFFER);
        Ok(stream)
    }
}

impl Drop for SocketFile {
    fn drop(&mut self) {
        if identity(&self.path).is_ok_and(|found| found == self.identity) {
            // One that stays is taken over by the next server.
            let _ = fs::remove_file(&self.path);
        }
    }
}

fn identity(path: &Path) -> io::Result<(u64, u64)> {
    path.symlink_metadata().map(|metadata| (metadata.dev(), metadata.ino()))
}

/// Removes what a server that was killed has left, and nothing else.
async fn clear(path: &Path) -> Result<()> {
    let refuse = |why| Err(Kind::Conflict.because(format!("cannot listen on {}: {why}", path.display())));
    let found = match path.symlink_metadata() {
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(()),
        found => found.on("listen on", path)?,
    };
    if !found.file_type().is_socket() {
        return refuse("it exists and is not a socket; remove it, or choose another path");
    }
    // This does not wait: a listener whose queue is full gives `WouldBlock`.
    match UnixStream::connect(path).await {
        Err(error) if error.kind() == ErrorKind::ConnectionRefused => {
            fs::remove_file(path).on("replace", path)
        }
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        Err(error) if error.kind() != ErrorKind::WouldBlock => Err(error).on("take over", path),
        _ => refuse("another process is listening there; stop it, or choose another path"),
    }
}

fn listen(path: &Path) -> io::Result<UnixListener> {
    // Linux gives the file the unbound socket's mode less the umask, so it is never open to others, even briefly.
    let unbound = File::from(OwnedFd::from(Socket::new(Domain::UNIX, Type::STREAM, None)?));
    unbound.set_permissions(Permissions::from_mode(0o660))?;
    let socket = Socket::from(OwnedFd::from(unbound));
    socket.set_nonblocking(true)?;
    socket.bind(&SockAddr::unix(path)?)?;
    socket.listen(BACKLOG)?;
    UnixListener::from_std(OwnedFd::from(socket).into())
}
