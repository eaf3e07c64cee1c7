//! The packets that carry events: a number, a length in one of five forms, and a value.

use crate::gateway::nocan::network::MAX_MESSAGE_BYTES;

/// The longest value. A whole flash in 16-byte blocks takes about a third of it.
pub(in crate::gateway::nocan) const MAX_VALUE_BYTES: usize = 1 << 20;
/// Unlike in DER, 128 itself is still a plain length.
const MAX_PLAIN_LENGTH: u8 = 0x80;

#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(in crate::gateway::nocan) enum DecodeError {
    #[error("an event's length is malformed, or over the limit")]
    BadLength,
    #[error("there is no event {0}")]
    UnknownEvent(u8),
    #[error("event {0} is malformed")]
    Malformed(u8),
    #[error(
        "event {0} is malformed; a channel's name and its value have at most {MAX_MESSAGE_BYTES} bytes each"
    )]
    MalformedChannel(u8),
    #[error(
        "it speaks the encrypted dialect of nocanc since September 2020, which is not supported; \
         use `canhub nocan` or an older nocanc"
    )]
    LaterDialect,
}

pub(super) struct Packet<'a> {
    pub number: u8,
    pub value: &'a [u8],
    /// With its head.
    pub size: usize,
}

/// The packet that `bytes` begin with, once all of it is there.
pub(super) fn split(bytes: &[u8], limit: usize) -> Result<Option<Packet<'_>>, DecodeError> {
    let [number, form, ref rest @ ..] = *bytes else { return Ok(None) };
    let digits = usize::from(form.saturating_sub(MAX_PLAIN_LENGTH));
    if digits > 4 {
        return Err(DecodeError::BadLength);
    }
    let length = match rest.get(..digits) {
        None => return Ok(None),
        Some([]) => form.into(),
        Some(digits) => digits.iter().fold(0, |length, &digit| length << 8 | usize::from(digit)),
    };
    if length > limit {
        return Err(DecodeError::BadLength);
    }
    Ok(rest[digits..].get(..length).map(|value| Packet { number, value, size: 2 + digits + length }))
}

pub(super) fn join(number: u8, value: &[u8]) -> Vec<u8> {
    let length = value.len() as u32;
    if length <= MAX_PLAIN_LENGTH.into() {
        return [&[number, length as u8], value].concat();
    }
    let digits = &length.to_be_bytes()[length.leading_zeros() as usize / 8..];
    [&[number, MAX_PLAIN_LENGTH + digits.len() as u8], digits, value].concat()
}

/// Takes the fields of a value from its front.
pub(super) struct Reader<'a>(pub &'a [u8]);

impl<'a> Reader<'a> {
    pub(super) fn bytes(&mut self, count: usize) -> Option<&'a [u8]> {
        self.0.split_off(..count)
    }

    pub(super) fn array<const N: usize>(&mut self) -> Option<[u8; N]> {
        self.bytes(N)?.try_into().ok()
    }

    pub(super) fn u8(&mut self) -> Option<u8> {
        self.0.split_off_first().copied()
    }

    pub(super) fn u32(&mut self) -> Option<u32> {
        self.array().map(u32::from_be_bytes)
    }

    /// Bytes that follow their count, of which there may be `limit`.
    pub(super) fn counted(&mut self, limit: usize) -> Option<Vec<u8>> {
        let count = Some(self.u8()?.into()).filter(|&count| count <= limit)?;
        self.bytes(count).map(<[u8]>::to_vec)
    }

    pub(super) fn text(&mut self, limit: usize) -> Option<String> {
        String::from_utf8(self.counted(limit)?).ok()
    }

    /// Items that follow each other up to the end.
    pub(super) fn list<T>(&mut self, item: impl Fn(&mut Self) -> Option<T>) -> Option<Vec<T>> {
        std::iter::from_fn(|| (!self.0.is_empty()).then(|| item(self))).collect()
    }
}

/// `bytes` after their count. The caller has kept them within their field's limit.
pub(super) fn counted(bytes: &[u8]) -> Vec<u8> {
    [&[bytes.len() as u8], bytes].concat()
}
