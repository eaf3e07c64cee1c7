//! Our own messages. They go only to a peer that has announced `capability::EXTENDED`.
//!
//! "Hub time" is in microseconds and never steps: the wall clock at the hub's start, plus the time since.

use std::fmt;
use std::time::{Duration, Instant};

use zerocopy::little_endian::{U16, U32, U64};

use super::control::WireFilter;
use super::rule_filters::{filter_fields, read_filters};
use super::{BusName, Channel, MAX_FILTERS, QUIET_CONTROL_BYTES, Text};
use crate::can::Filter;

message!(
    /// The hub's answer to a HELLO, which has none otherwise.
    Welcome = 0x60, 24, { capabilities: U32, hub_time: U64, max_frame_age_micros: U64 }
);

message!(
    /// A peer asks the time, and the hub sends the message back with `hub_time` set.
    Clock = 0x61, 32, {
        reserved: [u8; 4],
        /// On the asker's own clock; the hub does not read it.
        asked_at: U64,
        /// In an agent's question, the earliest that it can be, or 0.
        hub_time: U64,
        /// The agent's wall clock at the same moment, by which the hub ages the frames that it bridges.
        wall_time: U64,
    }
);

message!(
    /// Frames were dropped since the last such report.
    LossReport = 0x62, 16, { channel: Channel, reason: u8, flags: u8, origin: u8, frames: U64 }
);

impl LossReport {
    /// They were on their way to the bus, not from it.
    pub(crate) const INJECTED: u8 = 1;
    /// A reliable channel depended on them.
    pub(crate) const RELIABLE: u8 = 1 << 1;
}

message!(
    /// From an agent, how a bus is; from the hub, how a client's channel is.
    ChannelState = 0x63, 8, { channel: Channel, state: u8, flags: u8, reserved: u8 }
);

codes!(Availability { Online = 0, AgentGone = 1, BusDown = 2, ReadDenied = 3 });

impl ChannelState {
    pub(crate) const CARRIES_FD: u8 = 1;
    pub(crate) const WRITABLE: u8 = 1 << 1;
    /// A reliable channel could not keep its promise, and carries nothing more.
    pub(crate) const BROKEN: u8 = 1 << 2;
    /// These two go only to a client with `capability::HEALTH`.
    pub(crate) const LISTEN_ONLY: u8 = 1 << 3;
    pub(crate) const ECHOES_EARLY: u8 = 1 << 4;
}

message!(
    /// The hub asks an agent to stop or resume dropping a bus's frames. An "on" is sent back once it holds.
    ReliableUplink = 0x64, 8, { channel: Channel, on: u8, reserved: [u8; 2] }
);

message!(
    /// An agent has room for `frames` more reliable injections.
    Window = 0x65, 12, { channel: Channel, reserved: [u8; 3], frames: U32 }
);

impl Window {
    /// The room that each bus starts with.
    pub(crate) const FRAMES: u32 = 1024;
}

message!(
    /// In a packed datagram, before a channel's frames: how many it has sent before, wrapping.
    Sequence = 0x66, 12, { channel: Channel, reserved: [u8; 3], sent_before: U32 }
);

layout!(BridgeRule, 420, {
    from_agent: Text<128>,
    from_interface: Text<16>,
    to_agent: Text<128>,
    to_interface: Text<16>,
    count: u8,
    reserved: [u8; 3],
    filters: [WireFilter; MAX_FILTERS],
});

impl BridgeRule {
    /// A rule without filters.
    pub(crate) fn between(from: &BusName, to: &BusName) -> Self {
        Self {
            from_agent: Text::new(from.agent()),
            from_interface: Text::new(from.interface()),
            to_agent: Text::new(to.agent()),
            to_interface: Text::new(to.interface()),
            ..Self::default()
        }
    }

    pub(crate) fn with_filters(mut self, filters: &[Filter]) -> Self {
        (self.count, self.filters) = filter_fields(filters);
        self
    }

    /// The filters, unless their count is out of range.
    pub(crate) fn filters(&self) -> Option<Vec<Filter>> {
        read_filters(self.count, &self.filters)
    }
}

message!(BridgeAdd = 0x68, 424, { rule: BridgeRule });
message!(BridgeDelete = 0x6A, 424, { rule: BridgeRule });
message!(Bridges = 0x6C, 8, { offset: U16, reserved: [u8; 2] });
entry!(BridgeEntry = 0x6D, 440, { rule: BridgeRule, active: u8, reserved: [u8; 3], forwarded: U64, dropped: U64 });

message!(Drops = 0x6E, 8, { offset: U16, reserved: [u8; 2] });
entry!(DropEntry = 0x6F, 24, {
    reason: u8,
    reserved: [u8; 7],
    /// By the hub itself.
    dropped: U64,
    /// Elsewhere, as far as the hub knows.
    reported: U64,
});

/// Why frames were dropped.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum LossReason {
    /// The kernel's receive buffer overflowed before the agent read the bus.
    BusOverrun = 1,
    /// A queue in the agent was full.
    AgentBacklog = 2,
    /// QUIC datagrams were lost, or came too late to be in order.
    Network = 3,
    /// A queue in the hub was full.
    HubBacklog = 4,
    /// The program did not take its frames from the library in time.
    ClientBacklog = 5,
    /// They grew older than the maximum frame age.
    Stale = 6,
    /// The hub's access rules forbid them.
    Denied = 7,
    /// The bus was down, or a connection on their way ended.
    Offline = 8,
    /// They were CAN FD frames for a classic bus.
    NotFd = 9,
    /// No bus can carry them, they were error frames sent by a client, or the bus is in listen-only mode.
    Invalid = 10,
    /// The kernel took them and did not confirm sending them in time. They may have been sent, or may still be.
    Unconfirmed = 11,
    /// Another client's transaction had the bus to itself.
    Leased = 12,
}

impl LossReason {
    pub(crate) const ALL: [Self; 12] = [
        Self::BusOverrun,
        Self::AgentBacklog,
        Self::Network,
        Self::HubBacklog,
        Self::ClientBacklog,
        Self::Stale,
        Self::Denied,
        Self::Offline,
        Self::NotFd,
        Self::Invalid,
        Self::Unconfirmed,
        Self::Leased,
    ];

    pub(crate) fn from_code(code: u8) -> Option<Self> {
        Self::ALL.into_iter().find(|reason| *reason as u8 == code)
    }

    /// A name for metrics and JSON, such as `hub_backlog`.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::BusOverrun => ("bus_overrun", "the agent's kernel buffer overflowed"),
            Self::AgentBacklog => ("agent_backlog", "the agent's queue was full"),
            Self::Network => ("network", "the network lost them; a reliable channel would resend"),
            Self::HubBacklog => ("hub_backlog", "the hub's queue was full"),
            Self::ClientBacklog => ("client_backlog", "this program read too slowly"),
            Self::Stale => ("stale", "they waited longer than --max-frame-age for a slow link or a busy bus"),
            Self::Denied => ("denied", "the hub's ACL forbids them"),
            Self::Offline => ("offline", "the bus, its agent or the connection was down"),
            Self::NotFd => ("not_fd", "the bus does not carry CAN FD; send classic frames"),
            Self::Invalid => ("invalid", "the bus cannot carry them, or is in listen-only mode"),
            Self::Leased => ("leased", "another client has the bus to itself for a transaction"),
            Self::Unconfirmed => ("unconfirmed", "the CAN controller never confirmed sending them"),
        }
    }
}

impl fmt::Display for LossReason {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.words().1)
    }
}

/// A count of frames for each reason.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct LossCounts([u64; LossReason::ALL.len()]);

impl LossCounts {
    /// Saturates, because peers supply some of the counts.
    pub(crate) fn add(&mut self, reason: LossReason, frames: u64) {
        let count = &mut self.0[reason as usize - 1];
        *count = count.saturating_add(frames);
    }

    pub(crate) fn get(&self, reason: LossReason) -> u64 {
        self.0[reason as usize - 1]
    }

    pub(crate) fn total(&self) -> u64 {
        self.0.iter().fold(0, |sum, &count| sum.saturating_add(count))
    }
}

/// The total, with its parts: `3 (stale 2, offline 1)`.
impl fmt::Display for LossCounts {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let reasons = LossReason::ALL.into_iter().filter(|&reason| self.get(reason) > 0);
        let parts: Vec<String> =
            reasons.map(|reason| format!("{} {}", reason.name(), self.get(reason))).collect();
        if parts.is_empty() {
            out.write_str("0")
        } else {
            write!(out, "{} ({})", self.total(), parts.join(", "))
        }
    }
}

/// Losses that wait to be reported, merged so that a flood of drops makes few messages.
///
/// It holds one report for each combination of channel, reason, flags and origin at most.
#[derive(Debug, Default)]
pub(crate) struct PendingLosses {
    reports: Vec<LossReport>,
    not_before: Option<Instant>,
}

impl PendingLosses {
    /// The least time between two reports, unless a reliable channel must hear at once.
    const PERIOD: Duration = Duration::from_millis(50);

    pub(crate) fn add(&mut self, report: LossReport) {
        if report.flags & LossReport::RELIABLE != 0 {
            self.not_before = None;
        }
        let alike = |other: &&mut LossReport| LossReport { frames: report.frames, ..**other } == report;
        match self.reports.iter_mut().find(alike) {
            Some(other) => other.frames = other.frames.get().saturating_add(report.frames.get()).into(),
            None => self.reports.push(report),
        }
    }

    /// Appends the reports to the waiting `control` messages, if they are due and few of those wait.
    pub(crate) fn encode_due(&mut self, control: &mut Vec<u8>, now: Instant) {
        let is_due = !self.reports.is_empty() && self.not_before.is_none_or(|time| now >= time);
        if is_due && control.len() < QUIET_CONTROL_BYTES {
            self.encode_all(control);
            self.not_before = Some(now + Self::PERIOD);
        }
    }

    pub(crate) fn encode_all(&mut self, control: &mut Vec<u8>) {
        self.reports.drain(..).for_each(|report| super::Message::encode(&report, control));
    }

    /// When to call `encode_due` again. An overdue report came after the last call, or waits for room.
    pub(crate) fn next_wake(&self, now: Instant) -> Option<Instant> {
        let due = self.not_before.filter(|&time| time > now).unwrap_or(now + Self::PERIOD);
        (!self.reports.is_empty()).then_some(due)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn losses_are_merged_and_reported_once_a_period_unless_they_are_reliable() {
        let (mut losses, mut control, start) = (PendingLosses::default(), Vec::new(), Instant::now());
        let mut bytes_after = |flags: &[u8], millis: u64| {
            flags.iter().for_each(|&flags| losses.add(LossReport { flags, ..LossReport::default() }));
            losses.encode_due(&mut control, start + Duration::from_millis(millis));
            std::mem::take(&mut control).len()
        };
        assert_eq!([bytes_after(&[0, 0], 0), bytes_after(&[0], 49), bytes_after(&[], 50)], [16, 0, 16]);
        assert_eq!(bytes_after(&[LossReport::RELIABLE], 51), 16);
    }
}
