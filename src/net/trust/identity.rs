//! A certificate with its key.

use std::path::Path;

use boring::pkey::{PKey, Private};
use boring::x509::X509;
use ring::hmac;

use super::{Fingerprint, TrustError, lock, read_text, replace_file};

/// PKCS#8 version 1 up to an Ed25519 seed. `rcgen` would write version 2, which most TLS libraries refuse.
const ED25519_KEY_PREFIX: [u8; 16] =
    [0x30, 0x2E, 0x02, 0x01, 0x00, 0x30, 0x05, 0x06, 0x03, 0x2B, 0x65, 0x70, 0x04, 0x22, 0x04, 0x20];

#[derive(Clone)]
pub(crate) struct Identity {
    pub(in crate::net) certificate: X509,
    pub(in crate::net) key: PKey<Private>,
    fingerprint: Fingerprint,
}

impl Identity {
    /// `ROLE.crt` and `ROLE.key` in `folder`, made on first use.
    pub(crate) fn load_or_create(folder: &Path, role: &str) -> Result<Self, TrustError> {
        let (certificate, key) = (folder.join(format!("{role}.crt")), folder.join(format!("{role}.key")));
        if !certificate.exists() {
            let _others_wait = lock(folder)?;
            // The key comes first, so a crash between the two files is mended by the next start.
            if !certificate.exists() {
                if !key.exists() {
                    replace_file(&key, &new_key()?, 0o600)?;
                }
                replace_file(&certificate, &self_signed(&load_key(&key)?, role)?, 0o644)?;
                log::debug!("made a new identity in {}", certificate.display());
            }
        }
        Self::load(&certificate, &key)
    }

    pub(crate) fn load(certificate_path: &Path, key_path: &Path) -> Result<Self, TrustError> {
        let unusable = |_| TrustError::Unusable { path: certificate_path.to_owned(), what: "certificate" };
        let text = read_text(certificate_path).map_err(TrustError::file("read", certificate_path))?;
        let certificate = X509::from_pem(text.as_bytes()).map_err(unusable)?;
        let key = load_key(key_path)?;
        if !certificate.public_key().map_err(unusable)?.public_eq(&key) {
            return Err(TrustError::Mismatch { certificate: certificate_path.into(), key: key_path.into() });
        }
        let fingerprint = Fingerprint::of(&certificate.to_der().map_err(unusable)?);
        Ok(Self { certificate, key, fingerprint })
    }

    /// A secret that only this key gives, and that tells nothing of it or of the secrets for other purposes.
    pub(in crate::net) fn derive_secret(&self, purpose: &str) -> std::io::Result<hmac::Tag> {
        let key = self.key.private_key_to_der_pkcs8().map_err(std::io::Error::other)?;
        Ok(hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &key), purpose.as_bytes()))
    }

    pub(crate) fn fingerprint(&self) -> Fingerprint {
        self.fingerprint
    }
}

fn load_key(path: &Path) -> Result<PKey<Private>, TrustError> {
    let text = read_text(path).map_err(TrustError::file("read", path))?;
    PKey::private_key_from_pem(text.as_bytes())
        .map_err(|_| TrustError::Unusable { path: path.to_owned(), what: "private key without a passphrase" })
}

fn new_key() -> Result<String, TrustError> {
    let mut seed = [0; 32];
    boring::rand::rand_bytes(&mut seed).map_err(TrustError::crypto)?;
    let key = PKey::private_key_from_pkcs8(&[&ED25519_KEY_PREFIX[..], &seed].concat());
    let pem = key.and_then(|key| key.private_key_to_pem_pkcs8()).map_err(TrustError::crypto)?;
    String::from_utf8(pem).map_err(TrustError::crypto)
}

fn self_signed(key: &PKey<Private>, role: &str) -> Result<String, TrustError> {
    let der = key.private_key_to_der_pkcs8().map_err(TrustError::crypto)?;
    let key = rcgen::KeyPair::try_from(der).map_err(TrustError::crypto)?;
    let mut parameters = rcgen::CertificateParams::default();
    parameters.distinguished_name.push(rcgen::DnType::CommonName, format!("canhub {role}"));
    Ok(parameters.self_signed(&key).map_err(TrustError::crypto)?.pem())
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::PermissionsExt;

    use super::*;

    #[test]
    fn programs_that_start_together_share_one_private_identity() {
        let folder = tempfile::tempdir().unwrap();
        let load = || Identity::load_or_create(folder.path(), "client").unwrap().fingerprint();
        let made =
            std::thread::scope(|scope| [(); 4].map(|()| scope.spawn(load)).map(|each| each.join().unwrap()));
        assert_eq!(made, [load(); 4]);
        assert_eq!(folder.path().join("client.key").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    }

    #[test]
    fn a_damaged_identity_is_reported_and_never_replaced() {
        let folder = tempfile::tempdir().unwrap();
        let load = |role| Identity::load_or_create(folder.path(), role).map(|_| ());
        let key = folder.path().join("agent.key");
        load("agent").and(load("hub")).unwrap();
        std::fs::copy(folder.path().join("hub.key"), &key).unwrap();
        assert!(matches!(load("agent"), Err(TrustError::Mismatch { .. })));
        std::fs::write(&key, "").unwrap();
        assert!(matches!(load("agent"), Err(TrustError::Unusable { .. })));
        std::fs::remove_file(&key).unwrap();
        assert!(matches!(load("agent"), Err(TrustError::File { .. })));
    }
}
