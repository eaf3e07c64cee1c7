//! Where state and the local socket are, when no flag says.

use std::fs::DirBuilder;
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};

use nix::unistd::{AccessFlags, access};

use super::trust::TrustError;

const SYSTEM_STATE: &str = "/var/lib/can-hub";
const SYSTEM_SOCKET: &str = "/run/can-hub/hub.sock";

fn user_state() -> Option<PathBuf> {
    std::env::home_dir().map(|home| home.join(".local/state/can-hub"))
}

fn create_private(path: &Path) -> io::Result<()> {
    DirBuilder::new().recursive(true).mode(0o700).create(path)
}

/// The state directory, created if need be: `given`, else the system's if we may write it, else the user's.
pub(crate) fn state_dir(given: Option<&Path>) -> Result<PathBuf, TrustError> {
    let system = Path::new(SYSTEM_STATE);
    let path = match given {
        Some(path) => path.to_owned(),
        None if create_private(system).is_ok() && access(system, AccessFlags::W_OK).is_ok() => system.into(),
        None => user_state().unwrap_or_else(|| system.into()),
    };
    create_private(&path).map_err(TrustError::file("create", &path))?;
    Ok(path)
}

/// The local socket's places, in the order that hubs and clients try them: the system's, then the user's.
pub(crate) fn local_sockets() -> Vec<PathBuf> {
    std::iter::once(SYSTEM_SOCKET.into()).chain(user_state().map(|state| state.join("hub.sock"))).collect()
}
