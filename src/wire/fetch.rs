//! Fetching from an agent's recorder. These go only to a peer that has announced `capability::FETCH`.
//!
//! The hub reads the messages of this file. The question and the answer that they carry are `history`'s.

use zerocopy::IntoBytes;
use zerocopy::little_endian::U32;

use super::{HEADER_BYTES, MAX_MESSAGE_BYTES, Malformed, Message, Text};

/// Of one client's connection.
pub(crate) const MAX_CLIENT_FETCHES: usize = 16;
pub(crate) const MAX_AGENT_FETCHES: usize = 32;
/// How much of an answer an agent may send before the client has taken any, and so all that the hub holds.
pub(crate) const CREDIT_BYTES: usize = 64 << 10;
pub(crate) const MAX_QUERY_BYTES: usize = 512;

/// Names a fetch within one connection. The asking side chooses it, and does not use it again.
#[derive(
    Debug,
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    zerocopy::FromBytes,
    zerocopy::IntoBytes,
    zerocopy::KnownLayout,
    zerocopy::Immutable,
    zerocopy::Unaligned,
)]
#[repr(transparent)]
pub(crate) struct FetchNumber(U32);

impl FetchNumber {
    pub(crate) const fn new(number: u32) -> Self {
        Self(U32::new(number))
    }

    /// Counts on, and gives the new number.
    pub(crate) fn advance(&mut self) -> Self {
        *self = Self::new(self.0.get().wrapping_add(1));
        *self
    }
}

/// A message whose fixed part is followed by bytes that the hub passes on unread.
pub(crate) trait WithTail: Message {
    fn encode_with(&self, tail: &[u8], out: &mut Vec<u8>) {
        super::encode(Self::KIND, 0, &[IntoBytes::as_bytes(self), tail], out);
    }

    fn decode_with(message: &[u8]) -> Result<(Self, &[u8]), Malformed> {
        super::decode_with_rest(message)
    }
}

message!(
    /// A client asks, and its query follows. With no `agent`, the bus is the one numbered `id`.
    Fetch = 0xA0, 156, { fetch: FetchNumber, id: U32, agent: Text<128>, interface: Text<16> }
);
impl WithTail for Fetch {}

message!(
    /// The hub passes the query on to the agent.
    AgentFetch = 0xA1, 24, { fetch: FetchNumber, interface: Text<16> }
);
impl WithTail for AgentFetch {}

message!(
    /// The hub names the bus that a client asked for by number.
    FetchFound = 0xA2, 152, { fetch: FetchNumber, agent: Text<128>, interface: Text<16> }
);

message!(
    /// The next bytes of an answer follow.
    FetchData = 0xA3, 8, { fetch: FetchNumber }
);
impl WithTail for FetchData {}

impl FetchData {
    pub(crate) const MAX_BYTES: usize = MAX_MESSAGE_BYTES - HEADER_BYTES - size_of::<Self>();
}

message!(
    /// The client has taken this many more bytes of an answer.
    FetchCredit = 0xA4, 12, { fetch: FetchNumber, bytes: U32 }
);

message!(
    /// Nothing more comes or is wanted, from either side. It has no answer.
    FetchEnd = 0xA5, 12, { fetch: FetchNumber, status: u8, reserved: [u8; 3] }
);

impl FetchEnd {
    pub(crate) fn new(fetch: FetchNumber, status: FetchStatus) -> Self {
        Self { fetch, status: status.into(), reserved: [0; 3] }
    }
}

codes!(FetchStatus {
    /// The client wants no more.
    Closed = 0,
    NoSuchBus = 1,
    ReadDenied = 2,
    AgentGone = 3,
    /// The agent runs without `--record`.
    NoRecorder = 4,
    /// The agent is another program, or too old.
    Unsupported = 5,
    TooMany = 6,
    /// The query or the answer broke the rules.
    Invalid = 7,
});

message!(
    /// This many more FETCH_DATA have arrived on this connection. Their sender learns the link's delay from it.
    FetchReceipt = 0xA6, 8, { messages: U32 }
);

#[cfg(test)]
mod tests {
    use super::*;

    const SEVEN: FetchNumber = FetchNumber::new(7);

    fn bytes(encode: impl FnOnce(&mut Vec<u8>)) -> String {
        let mut out = Vec::new();
        encode(&mut out);
        hex::encode(out)
    }

    #[test]
    fn the_messages_have_their_published_bytes() {
        let name = |text: &str, length: usize| format!("{:0<1$}", hex::encode(text), 2 * length);
        let (agent, interface) = (Text::new("a"), Text::new("can0"));
        let names = name("a", 128) + &name("can0", 16);
        assert_eq!(
            bytes(|out| Fetch { fetch: SEVEN, id: 2.into(), agent, interface }.encode_with(&[0xEE], out)),
            format!("a00099000700000002000000{names}ee")
        );
        assert_eq!(
            bytes(|out| AgentFetch { fetch: SEVEN, interface }.encode_with(&[0xEE], out)),
            format!("a100150007000000{}ee", name("can0", 16))
        );
        assert_eq!(
            bytes(|out| FetchFound { fetch: SEVEN, agent, interface }.encode(out)),
            format!("a200940007000000{names}")
        );
        assert_eq!(bytes(|out| FetchData { fetch: SEVEN }.encode_with(&[1, 2], out)), "a3000600070000000102");
        assert_eq!(
            bytes(|out| FetchCredit { fetch: SEVEN, bytes: 256.into() }.encode(out)),
            "a40008000700000000010000"
        );
        assert_eq!(
            bytes(|out| FetchEnd::new(SEVEN, FetchStatus::NoRecorder).encode(out)),
            "a50008000700000004000000"
        );
        assert_eq!(bytes(|out| FetchReceipt { messages: 3.into() }.encode(out)), "a600040003000000");
    }
}
