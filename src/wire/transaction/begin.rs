//! TXN_BEGIN in its three layouts, and its answer.

use std::time::Duration;

use zerocopy::little_endian::U32;

use super::template::RosterFields;
use super::{Data, Head, Roster, TransactionId, flags, frame_flags, frame_from, millis, span};
use crate::can::Frame;
use crate::wire::{Channel, Malformed, Message};

const LEASE: u8 = 1;
const USES_ISOTP: u8 = 1 << 1;

layout!(Idling, 80, {
    timeout_millis: U32,
    keep_alive_millis: U32,
    word: U32,
    length: u8,
    frame_flags: u8,
    reserved: [u8; 2],
    data: Data,
});

message!(
    /// Of python-can-hub 0.6.1, and what we send.
    ShortBegin = 0x41, 88, { channel: Channel, flags: u8, reserved: [u8; 2], idling: Idling }
);
message!(
    /// Of the specification.
    RosterBegin = 0x41, 272, { channel: Channel, flags: u8, source: u8, shift: u8, mask: U32,
        offset: u8, count: u8, reserved: [u8; 2], nodes: [[U32; 32]; 2] }
);
message!(
    /// Of python-can-hub 0.6.0.
    LongBegin = 0x41, 352, { start: RosterBegin, idling: Idling }
);

/// A frame that the agent repeats while it has no step to run.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct KeepAlive {
    pub frame: Frame,
    pub period: Duration,
}

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Begin {
    pub wants_lease: bool,
    pub uses_isotp: bool,
    pub idle_timeout: Option<Duration>,
    pub keep_alive: Option<KeepAlive>,
    /// Only the older layouts have one.
    pub roster: Option<Roster>,
}

impl Begin {
    pub(crate) const KIND: u8 = ShortBegin::KIND;

    /// The channel, and the request unless one of its fields is invalid.
    pub(crate) fn decode(message: &[u8]) -> Result<(Channel, Option<Self>), Malformed> {
        let short = ShortBegin::decode(message)?;
        let (old, idling) = match (LongBegin::decode(message), RosterBegin::decode(message)) {
            (Ok(long), _) => (Some(long.start), long.idling),
            (_, Ok(start)) => (Some(start), Idling::default()),
            _ => (None, short.idling),
        };
        Ok((short.channel, Self::from_fields(short.flags, old, &idling)))
    }

    fn from_fields(flags: u8, old: Option<RosterBegin>, idling: &Idling) -> Option<Self> {
        let roster = match old.filter(|old| old.source != 0) {
            Some(RosterBegin { source, shift, mask, offset, count, nodes, .. }) => {
                Some(RosterFields { mask, shift, offset, count, reserved: 0, nodes }.to_roster(source)?)
            }
            None => None,
        };
        let keep_alive = match span(idling.keep_alive_millis) {
            Some(period) => {
                let frame =
                    frame_from(idling.word.get(), idling.frame_flags, idling.data.first(idling.length)?)?;
                Some(KeepAlive { frame, period })
            }
            None => None,
        };
        Some(Self {
            wants_lease: flags & LEASE != 0,
            uses_isotp: flags & USES_ISOTP != 0,
            idle_timeout: span(idling.timeout_millis),
            keep_alive,
            roster,
        })
    }

    /// Appends a copy of `message`, in whichever layout, for another channel.
    pub(crate) fn readdress(message: &[u8], channel: Channel, out: &mut Vec<u8>) {
        // Where other messages have their id, this one has bytes that must stay.
        if let Ok(head) = Head::decode(message) {
            Head::readdress(message, channel, head.id, out);
        }
    }

    /// Appends the 88-byte layout, which has no roster.
    pub(crate) fn encode(&self, channel: Channel, out: &mut Vec<u8>) {
        let mut idling = self.keep_alive.map_or_else(Idling::default, |KeepAlive { frame, period }| Idling {
            keep_alive_millis: millis(period),
            word: frame.word().into(),
            length: frame.length() as u8,
            frame_flags: frame_flags(&frame),
            data: Data::new(frame.payload()),
            ..Idling::default()
        });
        idling.timeout_millis = millis(self.idle_timeout.unwrap_or_default());
        let flags = flags(&[(self.wants_lease, LEASE), (self.uses_isotp, USES_ISOTP)]);
        ShortBegin { channel, flags, reserved: [0; 2], idling }.encode(out);
    }
}

message!(BeginAck = 0x42, 12, { channel: Channel, status: u8, id: TransactionId, window_bytes: U32 });

codes!(BeginStatus { Granted = 0, Busy = 1, Denied = 2, Unsupported = 3, NotReliable = 4, Invalid = 5 });

impl BeginAck {
    pub(crate) fn refusal(channel: Channel, status: BeginStatus) -> Self {
        Self { channel, status: status.into(), ..Self::default() }
    }

    /// A status that a later program has added counts as `Invalid`, and so does a grant without an id.
    pub(crate) fn status(&self) -> BeginStatus {
        BeginStatus::from_code(self.status)
            .filter(|status| *status != BeginStatus::Granted || self.id != TransactionId::PENDING)
            .unwrap_or(BeginStatus::Invalid)
    }
}
