//! As much of the can-hub protocol as the load and the bare relays speak.

pub const HELLO: u8 = 0x01;
pub const REGISTER: u8 = 0x02;
pub const REGISTER_ACK: u8 = 0x03;
pub const LIST: u8 = 0x04;
pub const LIST_REPLY: u8 = 0x05;
pub const OPEN: u8 = 0x06;
pub const ERROR: u8 = 0x09;
pub const OPEN_ACK: u8 = 0x0A;
pub const FRAME: u8 = 0x40;
pub const WELCOME: u8 = 0x60;
pub const SEQUENCE: u8 = 0x66;
pub const PING: u8 = 0x7F;
pub const PONG: [u8; HEADER_BYTES] = [PING, 1, 0, 0];

/// The capability of reading datagrams that hold several frames.
pub const PACKED: u32 = 1 << 24;
/// The capability that makes a hub state its own, in a WELCOME.
pub const EXTENDED: u32 = 1 << 25;

pub const HEADER_BYTES: usize = 4;
/// A classic frame with eight bytes of data, the only kind that the load sends.
pub const FRAME_BYTES: usize = 28;
pub const SEQUENCE_BYTES: usize = 12;
pub const AGENT_NAME_BYTES: usize = 128;
pub const LIST_ENTRY_BYTES: usize = 148;

/// Appends a message of `length` bytes that is zero but for `fields`, each given with its offset.
pub fn put(out: &mut Vec<u8>, kind: u8, length: usize, fields: &[(usize, &[u8])]) {
    let start = out.len();
    out.extend([kind, 0]);
    out.extend(((length - HEADER_BYTES) as u16).to_le_bytes());
    out.resize(start + length, 0);
    for (offset, field) in fields {
        out[start + offset..][..field.len()].copy_from_slice(field);
    }
}

/// The message at the start of `bytes`, if all of it is there.
#[inline]
pub fn first_message(bytes: &[u8]) -> Option<&[u8]> {
    let [_, _, low, high] = *bytes.first_chunk()?;
    bytes.get(..HEADER_BYTES + usize::from(u16::from_le_bytes([low, high])))
}

/// The messages at the start of `bytes` that have the same header as the first, and the length of each.
///
/// Stepping by a known length is several times as fast as following each header to the next.
#[inline]
pub fn first_run(bytes: &[u8]) -> Option<(&[u8], usize)> {
    let length = first_message(bytes)?.len();
    let alike = bytes.chunks_exact(length).take_while(|each| each[..HEADER_BYTES] == bytes[..HEADER_BYTES]);
    Some((&bytes[..alike.count() * length], length))
}

/// The number at `offset`, or 0 in a message that is too short.
#[inline]
pub fn u32_at(message: &[u8], offset: usize) -> u32 {
    message.get(offset..).and_then(<[u8]>::first_chunk).map_or(0, |bytes| u32::from_le_bytes(*bytes))
}

/// The text of a field that is padded with zeros.
pub fn text(field: &[u8]) -> String {
    field.split(|&byte| byte == 0).next().unwrap_or_default().escape_ascii().to_string()
}
