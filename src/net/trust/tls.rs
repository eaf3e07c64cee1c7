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
    // rustls takes P-384 whenever both ends have it. That costs ten times the CPU, and most clients a round trip.
    provider.kx_groups = vec![ring::kx_group::X25519, ring::kx_group::SECP256R1];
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

#[cfg(test)]
mod tests {
    use rustls::crypto::SupportedKxGroup;
    use rustls::crypto::ring::kx_group::{SECP256R1, SECP384R1, X25519};
    use rustls::{Connection, HandshakeKind, NamedGroup};

    use super::*;

    /// Our client against our hub, or with other `groups` another program's.
    fn shake_hands(groups: Option<&[&'static dyn SupportedKxGroup]>) -> (NamedGroup, HandshakeKind) {
        let folder = tempfile::tempdir().unwrap();
        let identity = Identity::load_or_create(folder.path(), "hub").unwrap();
        let config = groups.map_or(client_config(&identity).unwrap(), |groups| {
            let (provider, verifier, credentials) = parts(&identity).unwrap();
            let provider = CryptoProvider { kx_groups: groups.to_vec(), ..(*provider).clone() };
            let builder = rustls::ClientConfig::builder_with_provider(provider.into());
            let builder = builder.with_protocol_versions(&[&TLS13]).unwrap().dangerous();
            builder.with_custom_certificate_verifier(verifier).with_client_cert_resolver(credentials).into()
        });
        let mut ends: [Connection; 2] = [
            rustls::ClientConnection::new(config, "hub".try_into().unwrap()).unwrap().into(),
            rustls::ServerConnection::new(server_config(&identity).unwrap()).unwrap().into(),
        ];
        for _ in 0..6 {
            let mut flight = Vec::new();
            ends[0].write_tls(&mut flight).unwrap();
            ends.swap(0, 1);
            if !flight.is_empty() {
                ends[0].read_tls(&mut &flight[..]).unwrap();
                ends[0].process_new_packets().unwrap();
            }
        }
        assert!(!ends.iter().any(|end| end.is_handshaking()));
        (ends[1].negotiated_key_exchange_group().unwrap().name(), ends[1].handshake_kind().unwrap())
    }

    #[test]
    fn the_key_exchange_is_the_cheap_one_and_takes_one_round_trip() {
        assert_eq!(shake_hands(None), (NamedGroup::X25519, HandshakeKind::Full));
        assert_eq!(shake_hands(Some(&[X25519, SECP384R1])), (NamedGroup::X25519, HandshakeKind::Full));
        assert_eq!(shake_hands(Some(&[SECP256R1])), (NamedGroup::secp256r1, HandshakeKind::Full));
    }

    #[test]
    fn a_peer_of_the_first_release_is_asked_for_another_key_share() {
        let agreed = shake_hands(Some(&[SECP384R1, X25519, SECP256R1]));
        assert_eq!(agreed, (NamedGroup::X25519, HandshakeKind::FullWithHelloRetryRequest));
    }
}
