//! The messages of the can-hub protocol, and the framer that finds them in a stream.
//!
//! A message struct holds what follows the four-byte header. Bytes beyond a known layout are ignored.

/// Declares a fixed layout and checks its size at compile time.
macro_rules! layout {
    ($(#[$doc:meta])* $name:ident, $size:expr, { $($(#[$field_doc:meta])* $field:ident: $type:ty),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
        #[derive(zerocopy::FromBytes, zerocopy::IntoBytes, zerocopy::KnownLayout)]
        #[derive(zerocopy::Immutable, zerocopy::Unaligned)]
        #[repr(C)]
        pub(crate) struct $name { $($(#[$field_doc])* pub $field: $type),* }
        const _: () = assert!(size_of::<$name>() == $size);
    };
}

/// Declares a message: its type byte, its total size with the header, and its fields.
macro_rules! message {
    ($(#[$doc:meta])* $name:ident = $kind:literal, $total:literal, $fields:tt) => {
        layout!($(#[$doc])* $name, $total - $crate::wire::HEADER_BYTES, $fields);
        impl $crate::wire::Message for $name {
            const KIND: u8 = $kind;
        }
    };
}

/// Declares one entry of a paged reply: the reply's type byte, the entry's size, and its fields.
macro_rules! entry {
    ($(#[$doc:meta])* $name:ident = $kind:literal, $size:literal, $fields:tt) => {
        layout!($(#[$doc])* $name, $size, $fields);
        impl $crate::wire::Entry for $name {
            const REPLY_KIND: u8 = $kind;
        }
    };
}

/// Declares the values of a one-byte field, such as a status.
macro_rules! codes {
    ($(#[$doc:meta])* $name:ident { $($(#[$value_doc:meta])* $value:ident = $code:literal),* $(,)? }) => {
        $(#[$doc])*
        #[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
        pub(crate) enum $name { $($(#[$value_doc])* $value = $code),* }

        impl $name {
            /// `None` for a value that a later program has added.
            pub(crate) fn from_code(code: u8) -> Option<Self> {
                match code {
                    $($code => Some(Self::$value),)*
                    _ => None,
                }
            }
        }

        impl From<$name> for u8 {
            fn from(value: $name) -> Self {
                value as u8
            }
        }
    };
}

mod addressing;
pub(crate) mod admin;
pub(crate) mod block;
pub(crate) mod bridging;
pub(crate) mod control;
pub(crate) mod demand;
pub(crate) mod extension;
pub(crate) mod fetch;
mod frame;
mod framer;
pub(crate) mod history;
pub(crate) mod isotp;
pub(crate) mod lookup;
mod names;
pub(crate) mod overview;
mod page;
pub(crate) mod pending;
mod rule_filters;
pub(crate) mod settings;
#[cfg(test)]
mod tests;
mod text;
pub(crate) mod transaction;

pub(crate) use frame::{FrameBuffer, FrameView, Origin, Route, frame_flag};
#[cfg(any(test, fuzzing))]
pub(crate) use framer::fuzz;
pub(crate) use framer::{Framer, Oversized, ReadBuffer, message_length, messages};
pub use names::{BusName, InterfaceId, NameError};
pub(crate) use names::{Channel, ChannelMap, check_agent_name, check_interface_name};
pub(crate) use page::{Entry, MAX_PAGE_ENTRIES, decode_page, encode_page, encode_short_page, page_room};
pub(crate) use text::Text;
use zerocopy::little_endian::U16;
use zerocopy::{FromBytes, Immutable, IntoBytes};

pub(crate) const HEADER_BYTES: usize = 4;
/// Deployed peers read no longer message.
pub(crate) const MAX_MESSAGE_BYTES: usize = 4096;
pub(crate) const MAX_INTERFACES: usize = 16;
pub(crate) const MAX_FILTERS: usize = 16;
/// For one client: half of the numbers, so that many come round before one is used again.
pub(crate) const MAX_CHANNELS: usize = 128;
/// Each is a QUIC stream with a window of its own.
pub(crate) const MAX_RELIABLE_CHANNELS: usize = 32;
/// News that will be repeated or merged is not queued behind more than this.
pub(crate) const QUIET_CONTROL_BYTES: usize = 4096;

layout!(Header, HEADER_BYTES, { kind: u8, flags: u8, length: U16 });

/// A message with a fixed layout.
pub(crate) trait Message: FromBytes + IntoBytes + Immutable + Sized {
    const KIND: u8;

    /// Appends the header and the message to `out`.
    fn encode(&self, out: &mut Vec<u8>) {
        encode(Self::KIND, 0, &[self.as_bytes()], out);
    }

    /// Reads a whole message, header included, whose type byte the caller has looked at.
    fn decode(message: &[u8]) -> Result<Self, Malformed> {
        decode_with_rest(message).map(|(fields, _)| fields)
    }
}

/// A message is too short for its layout, or holds a value that it may not.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[error("malformed message of type 0x{kind:02X}: {reason}")]
pub(crate) struct Malformed {
    pub kind: u8,
    /// Up to 31 bytes, for it to fit in an ERROR.
    pub reason: &'static str,
}

/// The type byte of a whole message.
pub(crate) fn kind(message: &[u8]) -> u8 {
    message.first().copied().unwrap_or_default()
}

/// The bits whose condition holds.
fn flags(bits: &[(bool, u8)]) -> u8 {
    bits.iter().filter(|(is_set, _)| *is_set).map(|(_, bit)| bit).sum()
}

fn encode(kind: u8, flags: u8, parts: &[&[u8]], out: &mut Vec<u8>) {
    let length: usize = parts.iter().map(|part| part.len()).sum();
    debug_assert!(HEADER_BYTES + length <= MAX_MESSAGE_BYTES);
    out.extend_from_slice(Header { kind, flags, length: U16::new(length as u16) }.as_bytes());
    parts.iter().for_each(|part| out.extend_from_slice(part));
}

fn decode_with_rest<T: FromBytes>(message: &[u8]) -> Result<(T, &[u8]), Malformed> {
    let body = message.get(HEADER_BYTES..).unwrap_or_default();
    T::read_from_prefix(body).map_err(|_| Malformed { kind: kind(message), reason: "too short" })
}

/// Which of the deployed layouts a peer speaks. The length of its HELLO tells.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Revision {
    /// The published specification.
    #[default]
    A,
    /// Upstream 0.3 and later.
    B,
}
