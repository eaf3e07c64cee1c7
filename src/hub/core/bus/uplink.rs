//! Whether an agent may drop a bus's frames, and the handover between its two ways of sending them.
//!
//! One change is under way at a time, and an uplink stays reliable for a moment after its last user. So however
//! fast channels open and close, the agent's link carries few of these messages.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::hub::core::context::{Context, Event};
use crate::hub::core::peer::{ChannelRef, HORIZON};
use crate::net::server::PeerId;
use crate::wire::control::Ping;
use crate::wire::extension::ReliableUplink;

/// How long an OPEN waits for the agent. One of ours is dropped as silent before that.
const CONFIRM_LIMIT: Duration = Duration::from_secs(10);
/// Another agent can only be asked for a PONG, which it need not send.
const FOREIGN_CONFIRM_LIMIT: Duration = Duration::from_secs(1);
const LINGER: Duration = Duration::from_millis(100);

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Mode {
    /// Frames that waited in a reliable uplink may arrive until `late_until`.
    Lossy {
        late_until: Option<Instant>,
    },
    Switching {
        deadline: Instant,
    },
    /// At least until `until`.
    Reliable {
        until: Instant,
    },
}

/// Whether a channel can be opened now, from the best case to the worst.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(in crate::hub::core) enum Readiness {
    Ready,
    Pending,
    Overdue,
}

pub(super) struct Uplink {
    agent: ChannelRef,
    mode: Mode,
    /// Reliable channels that have not failed.
    pub users: usize,
    /// Clients whose OPEN waits for the switch, which has a deadline.
    waiting: BTreeSet<PeerId>,
    order: LaneOrder,
}

impl Uplink {
    pub(super) fn new(agent: ChannelRef) -> Self {
        let mode = Mode::Lossy { late_until: None };
        Self { agent, mode, users: 0, waiting: BTreeSet::new(), order: LaneOrder::default() }
    }

    /// Asks the agent to stop dropping, if need be. While that is pending, `client` gets a `RequestReady` later.
    pub(super) fn make_reliable(&mut self, client: PeerId, cx: &mut Context) -> Readiness {
        let (now, channel) = (cx.clock.now(), self.agent.channel);
        if matches!(self.mode, Mode::Lossy { .. })
            && let Some(agent) = cx.peers.touch(self.agent.peer)
        {
            agent.outbox.open_lane(channel);
            self.mode = if agent.is_extended() {
                agent.outbox.send(&ReliableUplink { channel, on: 1, reserved: [0; 2] });
                Mode::Switching { deadline: now + CONFIRM_LIMIT }
            } else if agent.has_lanes() {
                agent.outbox.send(&Ping {});
                Mode::Switching { deadline: now + FOREIGN_CONFIRM_LIMIT }
            } else {
                Mode::Reliable { until: now + LINGER }
            };
        }
        match self.mode {
            Mode::Reliable { .. } => Readiness::Ready,
            Mode::Switching { deadline } if now < deadline => {
                self.waiting.insert(client);
                Readiness::Pending
            }
            Mode::Switching { .. } | Mode::Lossy { .. } => Readiness::Overdue,
        }
    }

    /// The agent drops nothing any more.
    pub(super) fn confirm(&mut self, cx: &mut Context) {
        if matches!(self.mode, Mode::Switching { .. }) {
            self.linger(cx);
            self.wake_waiting(cx);
        }
    }

    pub(super) fn remove_user(&mut self, cx: &mut Context) {
        self.users -= 1;
        if self.users == 0 {
            self.linger(cx);
        }
    }

    fn linger(&mut self, cx: &mut Context) {
        let until = cx.clock.now() + LINGER;
        self.mode = Mode::Reliable { until };
        cx.peers.wake_at(self.agent.peer, until);
    }

    pub(super) fn wake_waiting(&mut self, cx: &mut Context) {
        cx.events.extend(std::mem::take(&mut self.waiting).into_iter().map(Event::RequestReady));
    }

    /// Acts on a deadline that has passed, or has the agent woken at one that has not.
    pub(super) fn handle_timeouts(&mut self, cx: &mut Context) {
        let (now, ChannelRef { peer, channel }) = (cx.clock.now(), self.agent);
        let due = match self.mode {
            Mode::Switching { deadline } => deadline,
            Mode::Reliable { until } if self.users == 0 => until,
            Mode::Reliable { .. } | Mode::Lossy { .. } => return,
        };
        if now < due {
            return cx.peers.wake_at(peer, due);
        }
        let is_extended = cx.peers.get(peer).is_some_and(|agent| agent.is_extended());
        match self.mode {
            Mode::Switching { .. } if is_extended => self.wake_waiting(cx),
            Mode::Switching { .. } => self.confirm(cx),
            _ => {
                self.mode = Mode::Lossy { late_until: Some(now + HORIZON) };
                if let Some(agent) = cx.peers.touch(peer) {
                    agent.outbox.finish_lane(channel);
                }
                if is_extended {
                    cx.peers.send(peer, &ReliableUplink { channel, on: 0, reserved: [0; 2] });
                }
            }
        }
    }

    pub(super) fn is_switching(&self) -> bool {
        matches!(self.mode, Mode::Switching { .. })
    }

    /// Whether frames may come that the agent has not aged.
    #[inline]
    pub(super) fn may_be_late(&self, now: Instant) -> bool {
        !matches!(self.mode, Mode::Lossy { late_until } if late_until.is_none_or(|until| now >= until))
    }

    /// Whether a later frame than the first of a run has come by the other lane already.
    #[inline]
    pub(super) fn is_overtaken(&mut self, is_by_datagram: bool, timestamps: &RangeInclusive<u64>) -> bool {
        self.order.is_overtaken(is_by_datagram, timestamps)
    }
}

/// Keeps a bus in order while its uplink changes between QUIC's datagrams and a stream, which overtake each other.
///
/// It goes by timestamps, so a step of the agent's wall clock during the change can still let a late frame by.
#[derive(Debug, Default)]
struct LaneOrder {
    is_by_datagram: bool,
    timestamp: u64,
}

impl LaneOrder {
    #[inline]
    fn is_overtaken(&mut self, is_by_datagram: bool, timestamps: &RangeInclusive<u64>) -> bool {
        let lag = self.timestamp.saturating_sub(*timestamps.start());
        let is_overtaken =
            is_by_datagram != self.is_by_datagram && (1..HORIZON.as_micros() as u64).contains(&lag);
        if !is_overtaken {
            *self = Self { is_by_datagram, timestamp: *timestamps.end() };
        }
        is_overtaken
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_frame_from_the_other_lane_counts_as_overtaken() {
        let mut order = LaneOrder::default();
        let arrivals = [(true, 10), (false, 30), (true, 20), (false, 5), (true, 40), (false, 35)];
        let verdicts =
            arrivals.map(|(is_by_datagram, time)| order.is_overtaken(is_by_datagram, &(time..=time)));
        assert_eq!(verdicts, [false, false, true, false, false, true]);
    }
}
