//! A peer made from the specification's offsets alone, sharing no code with the product.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rustls::client::danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier};
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime};
use rustls::{DigitallySignedStruct, SignatureScheme};

use super::{Hub, PATIENCE};

pub const AGENT: u8 = 1;
pub const CLIENT: u8 = 2;
pub const ADMIN: u8 = 3;
pub const FRAME: u8 = 0x40;

/// A message of `total` bytes that is zero but for its header and `fields` at their offsets.
pub fn message(kind: u8, total: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; total];
    bytes[0] = kind;
    bytes[2..4].copy_from_slice(&(total as u16 - 4).to_le_bytes());
    for (offset, value) in fields {
        bytes[*offset..offset + value.len()].copy_from_slice(value);
    }
    bytes
}

pub fn frame_message(channel: u8, id: u32, data: &[u8], route: u8) -> Vec<u8> {
    message(
        FRAME,
        20 + data.len(),
        &[(4, &id.to_le_bytes()), (16, &[channel, data.len() as u8, 0, route]), (20, data)],
    )
}

pub fn u32_at(bytes: &[u8], offset: usize) -> u32 {
    u32::from_le_bytes(bytes[offset..offset + 4].try_into().unwrap())
}

pub fn text_at(bytes: &[u8], offset: usize) -> &str {
    std::ffi::CStr::from_bytes_until_nul(&bytes[offset..]).unwrap().to_str().unwrap()
}

pub trait Stream: Read + Write + Send {}
impl<T: Read + Write + Send> Stream for T {}

pub struct Raw(pub Box<dyn Stream>);

impl Raw {
    /// Over unix, TCP, or TLS with the identity of the hub's other test clients.
    pub fn connect(hub: &Hub, scheme: &str) -> Self {
        match scheme {
            "unix" => {
                let stream = UnixStream::connect(hub.path("hub.sock")).unwrap();
                stream.set_read_timeout(Some(PATIENCE)).unwrap();
                Self(Box::new(stream))
            }
            "tcp" => Self::over(TcpStream::connect(hub.address("tcp")).unwrap()),
            _ => {
                hub.fingerprint("client", "client");
                Self::with_files(hub, Some((&hub.path("client/client.crt"), &hub.path("client/client.key"))))
            }
        }
    }

    pub fn over(stream: TcpStream) -> Self {
        Self(Box::new(patient(stream)))
    }

    /// Over TLS with this certificate and key, which need not match.
    pub fn with_files(hub: &Hub, files: Option<(&str, &str)>) -> Self {
        #[allow(deprecated, reason = "the product uses this provider too")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let builder = rustls::ClientConfig::builder_with_provider(provider.clone())
            .with_safe_default_protocol_versions();
        let builder = builder.unwrap().dangerous().with_custom_certificate_verifier(Arc::new(AnyHub));
        let mut config = match files {
            None => builder.with_no_client_auth(),
            Some((certificate, key)) => {
                let key = provider
                    .key_provider
                    .load_private_key(PrivateKeyDer::from_pem_file(key).unwrap())
                    .unwrap();
                let pair = rustls::sign::CertifiedKey::new(
                    vec![CertificateDer::from_pem_file(certificate).unwrap()],
                    key,
                );
                builder.with_client_cert_resolver(Arc::new(rustls::sign::SingleCertAndKey::from(pair)))
            }
        };
        config.alpn_protocols = vec![b"canhub/0".to_vec()];
        let connection = rustls::ClientConnection::new(Arc::new(config), "hub".try_into().unwrap()).unwrap();
        Self(Box::new(rustls::StreamOwned::new(
            connection,
            patient(TcpStream::connect(hub.address("tls")).unwrap()),
        )))
    }

    /// Says the 12-byte HELLO of revision A.
    pub fn hello(mut self, role: u8) -> Self {
        self.send(&message(0x01, 12, &[(5, &[role])]));
        self
    }

    /// Says the 76-byte HELLO of revision B, offering reliable channels.
    pub fn hello_b(mut self, role: u8, label: &str) -> Self {
        self.send(&message(0x01, 76, &[(5, &[role]), (8, &[1]), (12, label.as_bytes())]));
        self
    }

    /// Registers, and gives the acknowledgement.
    pub fn register(&mut self, name: &str, interfaces: &[&str]) -> Vec<u8> {
        let mut request = message(0x02, 392, &[(4, name.as_bytes()), (132, &[interfaces.len() as u8])]);
        for (index, interface) in interfaces.iter().enumerate() {
            request[136 + 16 * index..][..interface.len()].copy_from_slice(interface.as_bytes());
        }
        self.ask(&request, 0x03)
    }

    /// Registers an agent with one bus `can0`, and gives its channel.
    pub fn serving(mut self, name: &str) -> (Self, u8) {
        let ack = self.register(name, &["can0"]);
        assert_eq!(ack[4..6], [0, 1]);
        (self, ack[8])
    }

    /// Opens the first bus of `agent`, and gives the status and the channel.
    pub fn try_open(&mut self, agent: &str, flags: u8) -> (u8, u8) {
        let page = self.ask(&message(0x04, 8, &[]), 0x05);
        let entry =
            page[8..].chunks(148).find(|entry| text_at(entry, 4) == agent).expect("the agent is not listed");
        let ack = self.ask(&message(0x06, 12, &[(4, &entry[..4]), (8, &[flags])]), 0x0A);
        (ack[4], ack[5])
    }

    #[track_caller]
    pub fn opening(mut self, agent: &str, flags: u8) -> (Self, u8) {
        let (status, channel) = self.try_open(agent, flags);
        assert_eq!(status, 0);
        (self, channel)
    }

    #[track_caller]
    pub fn send(&mut self, bytes: &[u8]) {
        self.0.write_all(bytes).unwrap();
    }

    /// The next message, or `None` if the connection has ended.
    #[track_caller]
    pub fn try_read(&mut self) -> Option<Vec<u8>> {
        let mut bytes = vec![0; 4];
        if let Err(error) = self.0.read_exact(&mut bytes) {
            assert_ne!(error.kind(), std::io::ErrorKind::WouldBlock, "neither a message nor the end came");
            return None;
        }
        bytes.resize(4 + usize::from(u16::from_le_bytes([bytes[2], bytes[3]])), 0);
        self.0.read_exact(&mut bytes[4..]).unwrap();
        Some(bytes)
    }

    /// The next message, which must be of this type.
    #[track_caller]
    pub fn expect(&mut self, kind: u8) -> Vec<u8> {
        let bytes = self.try_read().expect("the connection has ended");
        assert_eq!(bytes[0], kind, "{bytes:?}");
        bytes
    }

    /// The next message of this type, passing over others.
    #[track_caller]
    pub fn skip_to(&mut self, kind: u8) -> Vec<u8> {
        std::iter::from_fn(|| self.try_read())
            .find(|bytes| bytes[0] == kind)
            .expect("the connection has ended")
    }

    #[track_caller]
    pub fn ask(&mut self, request: &[u8], reply_kind: u8) -> Vec<u8> {
        self.send(request);
        self.expect(reply_kind)
    }

    /// Proves that the hub has handled all that was sent, and had nothing to say before its PONG.
    #[track_caller]
    pub fn sync(&mut self) {
        assert_eq!(self.ask(&[0x7F, 0, 0, 0], 0x7F), [0x7F, 1, 0, 0]);
    }

    /// Reads up to an ERROR with this code, which the end of the connection must follow. Gives its detail.
    #[track_caller]
    pub fn expect_expulsion(&mut self, code: u8) -> String {
        let error = self.skip_to(0x09);
        assert_eq!((error.len(), error[4]), (72, code), "{}", text_at(&error, 8));
        assert_eq!(self.try_read(), None);
        text_at(&error, 8).to_owned()
    }
}

fn patient(stream: TcpStream) -> TcpStream {
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.set_nodelay(true).unwrap();
    stream
}

#[derive(Debug)]
struct AnyHub;

impl ServerCertVerifier for AnyHub {
    fn verify_server_cert(
        &self,
        _: &CertificateDer,
        _: &[CertificateDer],
        _: &ServerName,
        _: &[u8],
        _: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        panic!("the hub offered TLS 1.2")
    }

    fn verify_tls13_signature(
        &self,
        _: &[u8],
        _: &CertificateDer,
        _: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        Ok(HandshakeSignatureValid::assertion())
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        vec![SignatureScheme::ED25519]
    }
}
