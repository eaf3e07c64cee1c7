//! Transport parameters and the TLS settings of QUIC.

use boring::ssl::{SslContextBuilder, SslMethod, SslOptions, SslSignatureAlgorithm, SslVerifyMode};

use super::MAX_PACKET_BYTES;
use super::acks::Patience;
use super::lanes::MAX_STREAMS;
use crate::net::ALPN;
use crate::net::trust::{Identity, TrustError};

/// With the keep-alive's 2 s, a peer that vanishes is noticed within 9 s.
const IDLE_TIMEOUT_MS: u64 = 6000;
/// The shorter of both ends' timeouts holds, so this one needs a hub and an agent that can both fall quiet.
const QUIET_IDLE_TIMEOUT_MS: u64 = 60_000;
const STREAM_WINDOW_BYTES: u64 = 256 << 10;
/// More than all streams can hold, so that paused ones never block the rest. It reopens when half is used.
const CONNECTION_WINDOW_BYTES: u64 = 2 * (MAX_STREAMS + 2) * STREAM_WINDOW_BYTES;
/// More than one packet can hold; both queues are emptied after every packet.
const QUEUED_DATAGRAMS: usize = 1024;
/// quiche remembers this many addresses of a peer. One that is rebound more often has to reconnect.
const MAX_PATHS: u64 = 32;

pub(crate) fn config(identity: &Identity) -> Result<quiche::Config, TrustError> {
    let tls = tls(identity).map_err(TrustError::crypto)?;
    let mut config = quiche::Config::with_boring_ssl_ctx_builder(quiche::PROTOCOL_VERSION, tls)
        .map_err(TrustError::crypto)?;
    config.set_application_protos(&[ALPN]).map_err(TrustError::crypto)?;
    config.set_max_idle_timeout(IDLE_TIMEOUT_MS);
    config.set_max_ack_delay(Patience::Short.announced().as_millis() as u64);
    config.set_max_send_udp_payload_size(MAX_PACKET_BYTES);
    config.discover_pmtu(true);
    config.set_initial_max_data(CONNECTION_WINDOW_BYTES);
    config.set_max_connection_window(CONNECTION_WINDOW_BYTES);
    config.set_initial_max_stream_data_bidi_local(STREAM_WINDOW_BYTES);
    config.set_initial_max_stream_data_bidi_remote(STREAM_WINDOW_BYTES);
    config.set_max_stream_window(STREAM_WINDOW_BYTES);
    config.set_initial_max_streams_bidi(MAX_STREAMS + 1);
    config.set_active_connection_id_limit(MAX_PATHS);
    config.enable_dgram(true, QUEUED_DATAGRAMS, QUEUED_DATAGRAMS);
    config.enable_pacing(false);
    Ok(config)
}

/// Lets connections be idle for longer. Their owner then keeps to the usual limit by itself.
pub(crate) fn allow_quiet(config: &mut quiche::Config) {
    config.set_max_idle_timeout(QUIET_IDLE_TIMEOUT_MS);
}

/// For the hub's end.
pub(crate) fn allow_lazy_acks(config: &mut quiche::Config) {
    config.set_max_ack_delay(Patience::Long.announced().as_millis() as u64);
}

/// Any certificate passes. BoringSSL still checks the handshake signature against it.
fn tls(identity: &Identity) -> Result<SslContextBuilder, boring::error::ErrorStack> {
    let mut tls = SslContextBuilder::new(SslMethod::tls())?;
    tls.set_certificate(&identity.certificate)?;
    tls.set_private_key(&identity.key)?;
    tls.set_options(SslOptions::NO_TICKET);
    // A post-quantum key share would spread the first flight over two packets, which not every peer reads.
    tls.set_curves_list("X25519:P-256:P-384")?;
    tls.set_verify_algorithm_prefs(&[
        SslSignatureAlgorithm::ED25519,
        SslSignatureAlgorithm::ECDSA_SECP256R1_SHA256,
        SslSignatureAlgorithm::ECDSA_SECP384R1_SHA384,
        SslSignatureAlgorithm::RSA_PSS_RSAE_SHA256,
        SslSignatureAlgorithm::RSA_PSS_RSAE_SHA384,
        SslSignatureAlgorithm::RSA_PSS_RSAE_SHA512,
    ])?;
    tls.set_custom_verify_callback(SslVerifyMode::PEER | SslVerifyMode::FAIL_IF_NO_PEER_CERT, |_| Ok(()));
    Ok(tls)
}
