//! The six messages: a 32-bit length that counts itself, an op code, and a body.

use ring::digest::{Context, Digest, SHA1_FOR_LEGACY_USE_ONLY};

pub(super) const HEADER_BYTES: usize = 5;
/// The limits are the Python implementation's, which would hang up on anything longer.
const MAX_BODY_BYTES: usize = 1 << 20;
const MAX_HANDSHAKE_BODY_BYTES: usize = 276;

const ERROR: u8 = 0;
const INFO: u8 = 1;
const AUTH: u8 = 2;
const PUBLISH: u8 = 3;
const SUBSCRIBE: u8 = 4;
const UNSUBSCRIBE: u8 = 5;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Packet<'a> {
    Error { text: &'a str },
    Info { name: &'a str, nonce: &'a [u8] },
    Auth { ident: &'a str, digest: &'a [u8] },
    Publish { ident: &'a str, channel: &'a str, payload: &'a [u8] },
    Subscribe { ident: &'a str, channel: &'a str },
    Unsubscribe { ident: &'a str, channel: &'a str },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum PacketError {
    #[error("op code {0} is unknown")]
    UnknownOp(u8),
    #[error("a message is shorter than its header or its names")]
    TooShort,
    #[error("a message has a body over the limit of {0} bytes")]
    TooLong(usize),
    #[error("a name is over the limit of 255 bytes")]
    NameTooLong,
    #[error("a name is not UTF-8")]
    NotText,
}

#[derive(Debug, Clone, Copy)]
pub(super) struct Header {
    /// Of the whole message.
    pub(super) length: usize,
    op: u8,
}

impl Header {
    /// Judges a message by its first bytes, as soon as they are there.
    pub(super) fn parse(bytes: &[u8]) -> Result<Option<Self>, PacketError> {
        let Some(&[a, b, c, d, op]) = bytes.first_chunk() else { return Ok(None) };
        Self::new(u32::from_be_bytes([a, b, c, d]) as usize, op).map(Some)
    }

    fn new(length: usize, op: u8) -> Result<Self, PacketError> {
        let limit = match op {
            INFO | AUTH => MAX_HANDSHAKE_BODY_BYTES,
            ERROR | PUBLISH => MAX_BODY_BYTES,
            SUBSCRIBE | UNSUBSCRIBE => MAX_BODY_BYTES - HEADER_BYTES,
            _ => return Err(PacketError::UnknownOp(op)),
        };
        match length.checked_sub(HEADER_BYTES) {
            None => Err(PacketError::TooShort),
            Some(body) if body > limit => Err(PacketError::TooLong(limit)),
            Some(_) => Ok(Self { length, op }),
        }
    }

    pub(super) fn is_auth(self) -> bool {
        self.op == AUTH
    }

    pub(super) fn is_publish(self) -> bool {
        self.op == PUBLISH
    }
}

impl<'a> Packet<'a> {
    /// Reads the message that begins with `header` at the start of `bytes`.
    pub(super) fn parse(header: Header, bytes: &'a [u8]) -> Result<Self, PacketError> {
        let body = bytes.get(HEADER_BYTES..header.length).ok_or(PacketError::TooShort)?;
        if header.op == ERROR {
            return Ok(Self::Error { text: text(body)? });
        }
        let (ident, rest) = split_name(body)?;
        Ok(match header.op {
            INFO => Self::Info { name: ident, nonce: rest },
            AUTH => Self::Auth { ident, digest: rest },
            PUBLISH => {
                split_name(rest).map(|(channel, payload)| Self::Publish { ident, channel, payload })?
            }
            SUBSCRIBE => Self::Subscribe { ident, channel: text(rest)? },
            _ => Self::Unsubscribe { ident, channel: text(rest)? },
        })
    }

    pub(super) fn encode(&self) -> Result<Vec<u8>, PacketError> {
        let (op, names, rest): (u8, &[&str], &[u8]) = match *self {
            Self::Error { text } => (ERROR, &[], text.as_bytes()),
            Self::Info { name, nonce } => (INFO, &[name], nonce),
            Self::Auth { ident, digest } => (AUTH, &[ident], digest),
            Self::Publish { ident, channel, payload } => (PUBLISH, &[ident, channel], payload),
            Self::Subscribe { ident, channel } => (SUBSCRIBE, &[ident], channel.as_bytes()),
            Self::Unsubscribe { ident, channel } => (UNSUBSCRIBE, &[ident], channel.as_bytes()),
        };
        let names_length: usize = names.iter().map(|name| 1 + name.len()).sum();
        let header = Header::new(HEADER_BYTES + names_length + rest.len(), op)?;
        let mut bytes = Vec::with_capacity(header.length);
        bytes.extend((header.length as u32).to_be_bytes());
        bytes.push(op);
        for name in names {
            bytes.push(u8::try_from(name.len()).map_err(|_| PacketError::NameTooLong)?);
            bytes.extend(name.as_bytes());
        }
        bytes.extend(rest);
        Ok(bytes)
    }
}

/// What proves knowledge of `secret`.
pub(super) fn digest(nonce: &[u8], secret: &str) -> Digest {
    let mut context = Context::new(&SHA1_FOR_LEGACY_USE_ONLY);
    context.update(nonce);
    context.update(secret.as_bytes());
    context.finish()
}

fn split_name(bytes: &[u8]) -> Result<(&str, &[u8]), PacketError> {
    let split = bytes.split_first().and_then(|(length, rest)| rest.split_at_checked(usize::from(*length)));
    let (name, rest) = split.ok_or(PacketError::TooShort)?;
    Ok((text(name)?, rest))
}

fn text(bytes: &[u8]) -> Result<&str, PacketError> {
    str::from_utf8(bytes).map_err(|_| PacketError::NotText)
}

#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    if let Ok(Some(header)) = Header::parse(input)
        && let Ok(packet) = Packet::parse(header, input)
    {
        assert_eq!(packet.encode().as_deref(), Ok(&input[..header.length]));
    }
}

#[cfg(test)]
mod tests {
    use proptest::collection::vec;

    use super::*;

    fn parse(bytes: &[u8]) -> Result<Packet<'_>, PacketError> {
        Packet::parse(Header::parse(bytes)?.unwrap(), bytes)
    }

    #[test]
    fn reads_and_writes_the_bytes_of_the_python_library() {
        let (ident, channel) = ("client1", "mwcapture");
        let (plain, accented) = (digest(&[0; 4], "password"), digest(&[1, 2, 3, 4], "pässword"));
        let capture = b"137941a3d8589f6728924c08561070bceb5d72b8,http://1.2.3.4/calc.exe";
        let published = format!("000000590309623461613240687031096d7763617074757265{}", hex::encode(capture));
        let long_nonce: Vec<u8> = (0..20).collect();
        let (signed, long_name) = (digest(&long_nonce, "password"), "i".repeat(255));
        let long_names = format!("0000020603ff{0}ff{0}78", "69".repeat(255));
        for (packet, bytes) in [
            (Packet::Error { text: "Invalid ident" }, "0000001200496e76616c6964206964656e74"),
            (Packet::Error { text: "" }, "0000000500"),
            (Packet::Info { name: "hpfeeds", nonce: &[0; 4] }, "0000001101076870666565647300000000"),
            (Packet::Info { name: "", nonce: &[1, 2, 3, 4] }, "0000000a010001020304"),
            (
                Packet::Auth { ident, digest: plain.as_ref() },
                "000000210207636c69656e7431afaeae5fc761191be3f9cece5ffb70bc506942a4",
            ),
            (
                Packet::Auth { ident: "sondé", digest: accented.as_ref() },
                "000000200206736f6e64c3a990b5c15e202c5fee7f3a20901347951a9bd5c336",
            ),
            (Packet::Publish { ident: "b4aa2@hp1", channel, payload: capture }, &published),
            (
                Packet::Publish { ident, channel: "chan", payload: b"" },
                "000000120307636c69656e7431046368616e",
            ),
            (
                Packet::Publish { ident: "sondé", channel: "café", payload: b"x" },
                "000000130306736f6e64c3a905636166c3a978",
            ),
            (
                Packet::Auth { ident, digest: signed.as_ref() },
                "000000210207636c69656e74316b50ff956582f566eafd976f8dbe91d1c8bf8c80",
            ),
            (Packet::Publish { ident: &long_name, channel: &long_name, payload: b"x" }, &long_names),
            (Packet::Subscribe { ident, channel: "" }, "0000000d0407636c69656e7431"),
            (Packet::Subscribe { ident, channel }, "000000160407636c69656e74316d7763617074757265"),
            (Packet::Unsubscribe { ident, channel }, "000000160507636c69656e74316d7763617074757265"),
        ] {
            let bytes = hex::decode(bytes).unwrap();
            assert_eq!(parse(&bytes), Ok(packet));
            assert_eq!(packet.encode(), Ok(bytes));
        }
    }

    #[test]
    fn limits_are_checked_on_the_header_alone() {
        use PacketError::*;
        for (bytes, error) in [
            (&b"\0\0\0\x04\x03"[..], TooShort),
            (b"\0\x10\0\x06\x03", TooLong(1 << 20)),
            (b"\xFF\xFF\xFF\xFF\x03", TooLong(1 << 20)),
            (b"\0\0\x01\x1A\x02", TooLong(276)),
            (b"\0\0\0\x05\x06", UnknownOp(6)),
            (b"\0\0\0\x07\x03\x05a", TooShort),
            (b"\0\0\0\x07\x04\x01\xFF", NotText),
        ] {
            assert_eq!(parse(bytes), Err(error));
        }
        assert!(Header::parse(b"\0\x10\0\x05\x03").is_ok());
        assert_eq!(Packet::Info { name: &"n".repeat(256), nonce: &[] }.encode(), Err(NameTooLong));
    }

    proptest::proptest! {
        #[test]
        fn whatever_is_read_is_written_back(length in 0..16_u8, op in 0..7_u8, body in vec(0..4_u8, 0..12)) {
            fuzz(&[&[0, 0, 0, length, op], &body[..]].concat());
        }
    }
}
