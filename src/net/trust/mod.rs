//! Identities, their fingerprints, and the pins that tie a hub's address to one.

mod fingerprint;
mod identity;
mod known_hubs;
#[cfg(feature = "full")]
pub(crate) mod pem;
pub(super) mod tls;

use std::io;
use std::path::{Path, PathBuf};

pub use fingerprint::{Fingerprint, ParseFingerprintError};
pub(crate) use identity::Identity;
pub(super) use known_hubs::HubTrust;
#[cfg(any(test, fuzzing))]
pub(crate) use known_hubs::fuzz;

/// Why an identity cannot be used, or a hub cannot be trusted.
#[derive(Debug, thiserror::Error)]
pub(crate) enum TrustError {
    #[error("cannot {action} {path}: {source}; check its permissions, or choose another --state-dir")]
    File { action: &'static str, path: PathBuf, source: io::Error },
    #[error(
        "{path} is not a usable PEM {what}; restore it, or remove both the certificate and the key to get a \
         new identity"
    )]
    Unusable { path: PathBuf, what: &'static str },
    #[error("{key} is not the key of {certificate}; restore the matching pair")]
    Mismatch { certificate: PathBuf, key: PathBuf },
    #[error("cannot set up encryption: {0}")]
    Crypto(String),
    #[error(
        "{path}:{line}: expected HOST:PORT and a fingerprint of 64 hex digits; correct or remove the line"
    )]
    PinLine { path: PathBuf, line: usize },
    #[error(
        "the hub's fingerprint has changed: {path} has {pinned}, and the hub presents {presented}. If the hub \
         really has a new key, remove the line for {address} from that file; if not, this is not your hub"
    )]
    Changed { address: String, path: PathBuf, pinned: Fingerprint, presented: Fingerprint },
    #[error(
        "the hub presents the fingerprint {presented}, and --hub-fingerprint is {expected}; compare both with \
         `canhub hub --show-identity` on the hub"
    )]
    Unexpected { expected: Fingerprint, presented: Fingerprint },
    #[error("a hub at {0} shows no fingerprint to check; use tls:// or quic://, or give no hub fingerprint")]
    Uncheckable(String),
}

impl TrustError {
    pub(crate) fn file(action: &'static str, path: &Path) -> impl FnOnce(io::Error) -> Self {
        move |source| Self::File { action, path: path.to_owned(), source }
    }

    pub(super) fn crypto(error: impl std::fmt::Display) -> Self {
        Self::Crypto(error.to_string())
    }
}

/// The text of a file that people edit, whatever byte-order mark their editor gave it.
fn read_text(path: &Path) -> io::Result<String> {
    Ok(encoding_rs::UTF_8.decode(&std::fs::read(path)?).0.into_owned())
}

/// Holds off other processes that would write into `folder`, until the result is dropped.
fn lock(folder: &Path) -> Result<std::fs::File, TrustError> {
    let handle = std::fs::File::open(folder).map_err(TrustError::file("open", folder))?;
    handle.lock().map_err(TrustError::file("lock", folder))?;
    Ok(handle)
}

/// Writes a file so that a crash leaves the old content or the new. It has `mode` from its first byte.
fn replace_file(path: &Path, content: &str, mode: u32) -> Result<(), TrustError> {
    use std::io::Write;
    use std::os::unix::fs::PermissionsExt;

    let write = || {
        let folder = path.parent().unwrap_or(Path::new("."));
        let permissions = std::fs::Permissions::from_mode(mode);
        let mut draft = tempfile::Builder::new().permissions(permissions).tempfile_in(folder)?;
        draft.write_all(content.as_bytes())?;
        draft.as_file().sync_all()?;
        draft.persist(path)?;
        std::fs::File::open(folder)?.sync_all()
    };
    write().map_err(TrustError::file("write", path))
}
