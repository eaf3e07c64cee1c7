//! A bound unix socket and its file.

use std::fs::{self, Permissions};
use std::io;
use std::os::unix::fs::{FileTypeExt, PermissionsExt};
use std::path::{Path, PathBuf};

use mio::net::UnixStream;
use socket2::{Domain, SockAddr, Socket, Type};

const MODE: u32 = 0o660;

/// Removes the socket's file when dropped.
pub(super) struct SocketFile(PathBuf);

impl Drop for SocketFile {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.0);
    }
}

/// Binds for this user and group alone. The socket of a process that died is reclaimed, and a live one is not.
pub(super) fn bind(path: &Path) -> io::Result<(Socket, SocketFile)> {
    if fs::symlink_metadata(path).is_ok_and(|found| found.file_type().is_socket())
        && UnixStream::connect(path).is_err_and(|error| error.kind() == io::ErrorKind::ConnectionRefused)
    {
        fs::remove_file(path)?;
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM.nonblocking(), None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    let file = SocketFile(path.to_owned());
    // Before `listen`, so that nobody connects under the looser mode of the umask.
    fs::set_permissions(path, Permissions::from_mode(MODE))?;
    Ok((socket, file))
}
