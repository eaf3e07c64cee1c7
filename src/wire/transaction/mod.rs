//! Transactions: a client streams steps, and an agent runs them at the bus.
//!
//! The hub translates each message's channel, and relays the rest.

mod begin;
mod status;
mod steps;
mod template;
#[cfg(test)]
mod tests;

pub(crate) use begin::{Begin, BeginAck, BeginStatus, KeepAlive};
pub use status::AbortReason;
pub(crate) use status::{Outcome, RosterReport, Status};
pub(crate) use steps::{Batch, BatchWriter, Content, Record};
pub(crate) use template::{MAX_TEMPLATES, Mode, RosterMessage, Template, TemplateMessage};
pub use template::{Pattern, Roster};
use zerocopy::little_endian::{U16, U32, U64};

use super::{Channel, HEADER_BYTES, Malformed, Text, flags};
use crate::can::{Frame, Kind};

/// The most bytes of records that may be on their way, or wait in the agent.
pub(crate) const MAX_WINDOW_BYTES: u32 = 48 << 10;

const FD: u8 = 1;
const BIT_RATE_SWITCH: u8 = 1 << 1;

layout!(
    /// The agent's number for a transaction. 0 stands for one that is not granted yet.
    TransactionId, 2, { number: U16 }
);

impl TransactionId {
    pub(crate) const PENDING: Self = Self::new(0);

    pub(crate) const fn new(number: u16) -> Self {
        Self { number: U16::new(number) }
    }

    /// The number after this one, passing over 0.
    pub(crate) fn next(self) -> Self {
        Self::new(self.number.get().wrapping_add(1).max(1))
    }
}

layout!(
    /// How every message but TXN_BEGIN starts.
    Head, 4, { channel: Channel, detail: u8, id: TransactionId }
);

impl Head {
    pub(crate) fn decode(message: &[u8]) -> Result<Self, Malformed> {
        super::decode_with_rest(message).map(|(head, _)| head)
    }

    /// Appends a copy of `message`, which has a head, for another channel and id.
    pub(crate) fn readdress(message: &[u8], channel: Channel, id: TransactionId, out: &mut Vec<u8>) {
        let start = out.len();
        out.extend_from_slice(message);
        if let Some(body) = out.get_mut(start + HEADER_BYTES..)
            && let Ok((head, _)) = <Self as zerocopy::FromBytes>::mut_from_prefix(body)
        {
            (head.channel, head.id) = (channel, id);
        }
    }
}

message!(Progress = 0x45, 16, {
    channel: Channel,
    reserved: u8,
    id: TransactionId,
    /// Both are totals, and the bytes wrap.
    completed_steps: U32,
    released_bytes: U32,
});

message!(Abort = 0x47, 8, { channel: Channel, reserved: u8, id: TransactionId });

message!(
    /// Ours. From the hub: at `hub_time`, every transaction and ISO-TP socket that it has not ended still had
    /// its owner. An agent that reads one late asks for another, which the hub marks as an answer.
    OwnerCheck = 0x94, 16, { is_answer: u8, reserved: [u8; 3], hub_time: U64 }
);

message!(Transactions = 0x3C, 8, { offset: U16, reserved: [u8; 2] });
entry!(TransactionEntry = 0x3D, 176, {
    interface_id: U32,
    /// 0 if it has gone.
    client: U32,
    agent_id: U32,
    id: TransactionId,
    state: u8,
    flags: u8,
    completed_steps: U32,
    bytes_in_flight: U32,
    age_millis: U32,
    /// All ones if there has been none.
    millis_since_progress: U32,
    agent: Text<128>,
    interface: Text<16>,
});

impl TransactionEntry {
    pub(crate) const LEASE: u8 = 1;
    /// Ours: the entry is an ISO-TP socket.
    pub(crate) const SOCKET: u8 = 1 << 7;
}

codes!(TransactionState { Pending = 1, Active = 2 });

fn frame_flags(frame: &Frame) -> u8 {
    flags(&[(frame.kind() == Kind::Fd, FD), (frame.bit_rate_switch(), BIT_RATE_SWITCH)])
}

/// The frame with these fields, if a client may send it.
fn frame_from(word: u32, flags: u8, payload: &[u8]) -> Option<Frame> {
    let frame = Frame::from_word(word, flags & FD != 0, payload).ok()?;
    Some(frame.with_bit_rate_switch(flags & BIT_RATE_SWITCH != 0)).filter(|frame| frame.kind() != Kind::Error)
}

/// `bytes`, cut or filled up with zeros.
fn filled<const N: usize>(bytes: &[u8]) -> [u8; N] {
    std::array::from_fn(|index| bytes.get(index).copied().unwrap_or_default())
}

layout!(
    /// Room for a frame's data, in two halves because no longer array has a default.
    Data, 64, { halves: [[u8; 32]; 2] }
);

impl Data {
    fn new(bytes: &[u8]) -> Self {
        zerocopy::transmute!(filled::<64>(bytes))
    }

    fn first(&self, length: u8) -> Option<&[u8]> {
        self.halves.as_flattened().get(..length.into())
    }
}

/// A span in milliseconds, rounded up so that a short one does not become "none".
fn millis(span: std::time::Duration) -> U32 {
    u32::try_from(span.as_nanos().div_ceil(1_000_000)).unwrap_or(u32::MAX).into()
}

/// The span in a field of milliseconds, in which 0 is none.
fn span(millis: U32) -> Option<std::time::Duration> {
    (millis.get() > 0).then(|| std::time::Duration::from_millis(millis.get().into()))
}
