//! A bare QUIC client, for what our own programs would never do.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use boring::pkey::{PKey, Private};
use boring::ssl::*;

use crate::harness::*;

pub struct QuicPeer {
    pub quic: quiche::Connection,
    socket: UdpSocket,
    control: Vec<u8>,
}

/// Signs the handshake with a key of its own choice, whatever the certificate says.
struct Signer(PKey<Private>);

impl PrivateKeyMethod for Signer {
    fn sign(
        &self,
        _: &mut SslRef,
        input: &[u8],
        _: SslSignatureAlgorithm,
        output: &mut [u8],
    ) -> Result<usize, PrivateKeyMethodError> {
        Ok(boring::sign::Signer::new_without_digest(&self.0).unwrap().sign_oneshot(output, input).unwrap())
    }

    fn decrypt(&self, _: &mut SslRef, _: &[u8], _: &mut [u8]) -> Result<usize, PrivateKeyMethodError> {
        Err(PrivateKeyMethodError::FAILURE)
    }

    fn complete(&self, _: &mut SslRef, _: &mut [u8]) -> Result<usize, PrivateKeyMethodError> {
        Err(PrivateKeyMethodError::FAILURE)
    }
}

impl QuicPeer {
    /// Sends the first packet of a handshake with this certificate and key, which need not match.
    pub fn dial(hub: SocketAddr, files: Option<(&str, &str)>) -> Self {
        let mut tls = SslContextBuilder::new(SslMethod::tls()).unwrap();
        tls.set_verify_algorithm_prefs(&[SslSignatureAlgorithm::ED25519]).unwrap();
        tls.set_curves_list("X25519").unwrap();
        if let Some((certificate, key)) = files {
            tls.set_certificate_file(certificate, SslFiletype::PEM).unwrap();
            tls.set_private_key_method(Signer(
                PKey::private_key_from_pem(&std::fs::read(key).unwrap()).unwrap(),
            ));
        }
        let mut config = quiche::Config::with_boring_ssl_ctx_builder(quiche::PROTOCOL_VERSION, tls).unwrap();
        config.set_application_protos(&[b"canhub/0"]).unwrap();
        config.verify_peer(false);
        config.set_initial_max_data(1 << 20);
        config.set_initial_max_stream_data_bidi_local(1 << 20);
        config.enable_dgram(true, 1024, 1024);
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.connect(hub).unwrap();
        socket.set_nonblocking(true).unwrap();
        let id = fastrand::u64(..).to_le_bytes();
        let quic = quiche::connect(
            None,
            &quiche::ConnectionId::from_ref(&id),
            socket.local_addr().unwrap(),
            hub,
            &mut config,
        );
        let mut peer = Self { quic: quic.unwrap(), socket, control: Vec::new() };
        peer.transmit();
        peer
    }

    /// Whether the hub answers the first packet with a Retry, leaving the handshake unfinished.
    pub fn is_asked_to_retry(&self) -> bool {
        let mut packet = [0; 2048];
        let length = eventually("the hub's first packet", || self.socket.peek(&mut packet).ok());
        quiche::Header::from_slice(&mut packet[..length], 8).unwrap().ty == quiche::Type::Retry
    }

    fn transmit(&mut self) {
        let mut packet = [0; 1200];
        while let Ok((length, _)) = self.quic.send(&mut packet) {
            self.socket.send(&packet[..length]).unwrap();
        }
    }

    /// Drives the connection until `outcome` has one.
    pub fn until<T>(&mut self, mut outcome: impl FnMut(&mut Self) -> Option<T>) -> T {
        let (mut packet, to) = ([0; 2048], self.socket.local_addr().unwrap());
        eventually("an answer over QUIC", || {
            while let Ok((length, from)) = self.socket.recv_from(&mut packet) {
                let _ = self.quic.recv(&mut packet[..length], quiche::RecvInfo { from, to });
            }
            if self.quic.timeout() == Some(Duration::ZERO) {
                self.quic.on_timeout();
            }
            while let Ok((length, _)) = self.quic.stream_recv(0, &mut packet) {
                self.control.extend(&packet[..length]);
            }
            self.transmit();
            outcome(self)
        })
    }

    /// Sends on the control stream, and gives the next message of `reply_kind`, or nothing if the hub closes.
    pub fn ask(&mut self, request: &[u8], reply_kind: u8) -> Option<Vec<u8>> {
        self.until(|peer| peer.quic.is_established().then_some(()));
        let _ = self.quic.stream_send(0, request, false);
        self.until(|peer| {
            while let [kind, _, low, high, ..] = peer.control[..] {
                let length = 4 + usize::from(u16::from_le_bytes([low, high]));
                let message: Vec<u8> = peer.control.get(..length)?.to_vec();
                peer.control.drain(..length);
                if kind == reply_kind {
                    return Some(Some(message));
                }
            }
            peer.quic.peer_error().map(|_| None)
        })
    }
}
