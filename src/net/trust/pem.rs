//! TLS with ordinary certificates, as brokers and browsers use it. Errors name the file and the remedy.

use std::io;
use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::{CertificateError, ClientConfig, RootCertStore, ServerConfig};

use crate::base::text_file;

/// Serves a chain of `certificates` with the private key in the file `key`.
pub(crate) fn server_config(
    chain: Vec<CertificateDer<'static>>,
    key: &Path,
) -> Result<Arc<ServerConfig>, String> {
    let private_key = PrivateKeyDer::from_pem_slice(text_file::read(key)?.as_bytes())
        .map_err(|_| format!("{} holds no private key in unencrypted PEM form", key.display()))?;
    ServerConfig::builder_with_provider(provider())
        .with_safe_default_protocol_versions()
        .and_then(|builder| builder.with_no_client_auth().with_single_cert(chain, private_key))
        .map(Arc::new)
        .map_err(|error| format!("cannot use this key with `cert`: {}", explain(&error)))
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

/// Rewrites an error of a `Stream` that rustls would give only as the name of a variant.
pub(crate) fn explain_io(error: io::Error) -> io::Error {
    error.downcast().map_or_else(|other| other, |error| io::Error::other(explain(&error)))
}

/// The reasons are of a crate that rustls does not export, so they are told by their names.
fn explain(error: &rustls::Error) -> String {
    let rustls::Error::InvalidCertificate(CertificateError::Other(reason)) = error else {
        return error.to_string();
    };
    match reason.to_string().as_str() {
        "UnsupportedCertVersion" => {
            "the server's certificate is X.509 version 1; issue it again as version 3, with a subjectAltName"
                .into()
        }
        "CaUsedAsEndEntity" => {
            "the server's certificate is a CA's; issue one with basicConstraints CA:FALSE".into()
        }
        other => format!("the server's certificate cannot be used ({other}); issue it again"),
    }
}

#[allow(deprecated, reason = "ring lacks post-quantum key exchange, but it is the provider that is built in")]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    rustls::crypto::ring::default_provider().into()
}

pub(crate) fn certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = text_file::read(path)?;
    let found = CertificateDer::pem_slice_iter(pem.as_bytes()).collect::<Result<Vec<_>, _>>();
    let found = found.ok().filter(|found| !found.is_empty());
    found.ok_or_else(|| format!("{} holds no certificate in PEM form", path.display()))
}
