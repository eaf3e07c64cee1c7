//! TLS with ordinary certificates, as brokers and their clients use it.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::{AsRawFd, RawFd};
use std::path::Path;
use std::sync::Arc;

use mio::net::TcpStream;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{ClientConfig, RootCertStore, ServerConfig};

use super::stream::Transport;
use crate::gateway::{KeyError, text_file};

/// Serves the chain and the key that a section names as `cert` and `key`.
pub(crate) fn server_config(cert: &Path, key: &Path) -> Result<Arc<ServerConfig>, KeyError> {
    let chain = certificates(cert).map_err(|problem| KeyError::new("cert", problem))?;
    let pem = text_file::read(key).map_err(|problem| KeyError::new("key", problem))?;
    let private_key = PrivateKeyDer::from_pem_slice(pem.as_bytes()).map_err(|_| {
        KeyError::new("key", format_args!("{} holds no private key in unencrypted PEM form", key.display()))
    })?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private_key))
        .map(Arc::new)
        .map_err(|error| KeyError::new("key", format_args!("cannot use this key with `cert`: {error}")))
}

/// Trusts the certificates in the file `ca`, or else the system's.
pub(crate) fn client_config(ca: Option<&Path>) -> Result<Arc<ClientConfig>, String> {
    let trusted = ca.map_or_else(|| Ok(rustls_native_certs::load_native_certs().certs), certificates)?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(trusted);
    if roots.is_empty() {
        return Err("there is no usable certificate to trust; name the PEM file of the broker's CA".into());
    }
    ClientConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .map(|builder| Arc::new(builder.with_root_certificates(roots).with_no_client_auth()))
        .map_err(|error| error.to_string())
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but it is the provider that is built in")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = text_file::read(path)?;
    let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| format!("{} holds no certificate in PEM form", path.display()))
}

/// Behaves like the non-blocking socket within it.
pub(super) struct Tls {
    pub(super) connection: rustls::Connection,
    pub(super) socket: TcpStream,
}

impl Read for Tls {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let read = self.connection.reader().read(buffer);
        if !read.as_ref().is_err_and(|error| error.kind() == ErrorKind::WouldBlock) {
            return read;
        }
        self.connection.read_tls(&mut self.socket)?;
        let processed = self.connection.process_new_packets();
        // Handshake messages and alerts. What does not go now goes with the next write.
        let _ = self.flush();
        processed.map_err(io::Error::other)?;
        // The socket may hold more, so this must not pass for `WouldBlock`.
        self.connection.reader().read(buffer).map_err(|error| match error.kind() {
            ErrorKind::WouldBlock => ErrorKind::Interrupted.into(),
            _ => error,
        })
    }
}

impl Write for Tls {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.flush()?;
        self.connection.writer().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        while self.connection.wants_write() {
            self.connection.write_tls(&mut self.socket)?;
        }
        Ok(())
    }
}

impl AsRawFd for Tls {
    fn as_raw_fd(&self) -> RawFd {
        self.socket.as_raw_fd()
    }
}

impl Transport for Tls {
    fn finish(&mut self) -> bool {
        self.connection.send_close_notify();
        self.flush().is_ok() && self.socket.finish()
    }
}
