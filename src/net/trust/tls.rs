//! TLS 1.3 settings for both ends: any certificate is taken, from a peer that proves it holds the key.

use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::crypto::{CryptoProvider, WebPkiSupportedAlgorithms, ring, verify_tls13_signature_with_raw_key};
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use rustls::sign::{CertifiedKey, SingleCertAndKey};
use rustls::version::TLS13;
use rustls::{CertificateError, DigitallySignedStruct, DistinguishedName, Error, SignatureScheme};

use super::{Identity, TrustError};
use crate::net::ALPN;

pub(crate) fn server_config(identity: &Identity) -> Result<Arc<rustls::ServerConfig>, TrustError> {
    let (provider, verifier, credentials) = parts(identity)?;
    let mut config = rustls::ServerConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])
        .map_err(TrustError::crypto)?
        .with_client_cert_verifier(verifier)
        .with_cert_resolver(credentials);
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.send_tls13_tickets = 0;
    config.ignore_client_order = true;
    Ok(Arc::new(config))
}

pub(crate) fn client_config(identity: &Identity) -> Result<Arc<rustls::ClientConfig>, TrustError> {
    let (provider, verifier, credentials) = parts(identity)?;
    let mut config = rustls::ClientConfig::builder_with_provider(provider)
        .with_protocol_versions(&[&TLS13])
        .map_err(TrustError::crypto)?
        .dangerous()
        .with_custom_certificate_verifier(verifier)
        .with_client_cert_resolver(credentials);
    config.alpn_protocols = vec![ALPN.to_vec()];
    config.resumption = rustls::client::Resumption::disabled();
    Ok(Arc::new(config))
}

type Parts = (Arc<CryptoProvider>, Arc<KeyHolder>, Arc<SingleCertAndKey>);

fn parts(identity: &Identity) -> Result<Parts, TrustError> {
    #[allow(deprecated, reason = "it lacks post-quantum key exchange, but needs no second C library")]
    let mut provider = ring::default_provider();
    // As QUIC does. It is the fastest where the processor has AES, and as strong as the key exchange.
    provider
        .cipher_suites
        .sort_by_key(|suite| suite.suite() != rustls::CipherSuite::TLS13_AES_128_GCM_SHA256);
    let key = identity.key.private_key_to_der_pkcs8().map_err(TrustError::crypto)?;
    let key = provider
        .key_provider
        .load_private_key(PrivateKeyDer::Pkcs8(key.into()))
        .map_err(TrustError::crypto)?;
    let certificate = identity.certificate.to_der().map_err(TrustError::crypto)?;
    let credentials = CertifiedKey::new(vec![certificate.into()], key).into();
    let verifier = KeyHolder(provider.signature_verification_algorithms);
    Ok((Arc::new(provider), Arc::new(verifier), Arc::new(credentials)))
}

/// Checks the handshake signature and nothing else. Who the peer is follows from its fingerprint.
#[derive(Debug)]
struct KeyHolder(WebPkiSupportedAlgorithms);

impl KeyHolder {
    /// Takes the key out by itself, because rustls would refuse a version 1 certificate.
    fn verify(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, Error> {
        let key = boring::x509::X509::from_der(certificate)
            .and_then(|certificate| certificate.public_key()?.public_key_to_der())
            .map_err(|_| CertificateError::BadEncoding)?;
        verify_tls13_signature_with_raw_key(message, &key.into(), signature, &self.0)
    }
}

/// The methods that rustls's two verifier traits have in common.
macro_rules! signature_checks {
    () => {
        fn verify_tls12_signature(
            &self,
            _: &[u8],
            _: &CertificateDer<'_>,
            _: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            Err(rustls::PeerIncompatible::Tls12NotOffered.into())
        }

        fn verify_tls13_signature(
            &self,
            message: &[u8],
            certificate: &CertificateDer<'_>,
            signature: &DigitallySignedStruct,
        ) -> Result<HandshakeSignatureValid, Error> {
            self.verify(message, certificate, signature)
        }

        fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
            self.0.supported_schemes()
        }
    };
}

impl ServerCertVerifier for KeyHolder {
    signature_checks!();

    fn verify_server_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: &ServerName<'_>,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, Error> {
        Ok(ServerCertVerified::assertion())
    }
}

impl ClientCertVerifier for KeyHolder {
    signature_checks!();

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        &[]
    }

    fn verify_client_cert(
        &self,
        _: &CertificateDer<'_>,
        _: &[CertificateDer<'_>],
        _: UnixTime,
    ) -> Result<ClientCertVerified, Error> {
        Ok(ClientCertVerified::assertion())
    }
}
