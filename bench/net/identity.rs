//! An Ed25519 identity. It takes any peer on trust, as nothing but made-up frames is at stake.

use std::io::Write;
use std::os::unix::fs::OpenOptionsExt;
use std::path::Path;
use std::sync::Arc;

use boring::ssl::{SslContextBuilder, SslMethod, SslOptions, SslSignatureAlgorithm, SslVerifyMode};
use ring::digest::{SHA256, digest};
use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme};

use crate::Result;

/// PKCS#8 version 1, up to the seed.
const KEY_PREFIX: &[u8] = b"\x30\x2E\x02\x01\x00\x30\x05\x06\x03\x2B\x65\x70\x04\x22\x04\x20";

pub struct Identity {
    key: Vec<u8>,
    certificate: Vec<u8>,
}

impl Identity {
    pub fn generate() -> Result<Self> {
        let mut seed = [0; 32];
        boring::rand::rand_bytes(&mut seed)?;
        Self::from_key([KEY_PREFIX, &seed].concat())
    }

    /// The same identity on every run, so that a deployed hub pins the load's agents only once.
    pub fn kept_in(path: &Path) -> Result<Self> {
        if let Ok(key) = std::fs::read(path) {
            return Self::from_key(key).map_err(|error| format!("remove {}: {error}", path.display()).into());
        }
        let identity = Self::generate()?;
        let mut file = std::fs::File::options().write(true).create_new(true).mode(0o600).open(path)?;
        file.write_all(&identity.key)?;
        Ok(identity)
    }

    fn from_key(key: Vec<u8>) -> Result<Self> {
        let certificate =
            rcgen::CertificateParams::default().self_signed(&rcgen::KeyPair::try_from(&key[..])?)?;
        Ok(Self { key, certificate: certificate.der().to_vec() })
    }

    /// The start of the fingerprint.
    pub fn tag(&self) -> String {
        hex::encode(&digest(&SHA256, &self.certificate).as_ref()[..4])
    }

    pub(super) fn for_quic(&self) -> Result<SslContextBuilder> {
        let mut tls = SslContextBuilder::new(SslMethod::tls())?;
        tls.set_certificate(&*boring::x509::X509::from_der(&self.certificate)?)?;
        tls.set_private_key(&*boring::pkey::PKey::private_key_from_pkcs8(&self.key)?)?;
        tls.set_options(SslOptions::NO_TICKET);
        tls.set_curves_list("X25519")?;
        tls.set_verify_algorithm_prefs(&[
            SslSignatureAlgorithm::ED25519,
            SslSignatureAlgorithm::ECDSA_SECP256R1_SHA256,
            SslSignatureAlgorithm::RSA_PSS_RSAE_SHA256,
        ])?;
        tls.set_custom_verify_callback(SslVerifyMode::PEER, |_| Ok(()));
        Ok(tls)
    }

    pub fn for_tls(&self) -> Result<Arc<rustls::ClientConfig>> {
        let key = PrivateKeyDer::Pkcs8(self.key.clone().into());
        let mut config = rustls::ClientConfig::builder_with_provider(provider().into())
            .with_protocol_versions(&[&rustls::version::TLS13])?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(AnyServer))
            .with_client_auth_cert(vec![self.certificate.clone().into()], key)?;
        config.alpn_protocols = vec![super::ALPN.to_vec()];
        config.resumption = rustls::client::Resumption::disabled();
        Ok(Arc::new(config))
    }
}

#[allow(deprecated, reason = "it is the provider that canhub is built with")]
fn provider() -> rustls::crypto::CryptoProvider {
    use rustls::crypto::ring::{default_provider, kx_group};
    // The real agent's.
    rustls::crypto::CryptoProvider {
        kx_groups: vec![kx_group::X25519, kx_group::SECP256R1],
        ..default_provider()
    }
}

#[derive(Debug)]
struct AnyServer;

impl ServerCertVerifier for AnyServer {
    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Err(rustls::PeerIncompatible::Tls12NotOffered.into())
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer<'_>,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        provider().signature_verification_algorithms.supported_schemes()
    }
}
