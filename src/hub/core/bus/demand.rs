//! What an agent has been told that a bus's readers want.
//!
//! A wider demand goes with the next flush, and an OPEN waits until the agent has confirmed it. A narrower one is
//! worked out and sent at most twice a second. So however fast readers change, that costs little time and few bytes.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use foldhash::HashSet;

use super::readers::{Readers, Subscription};
use super::uplink::Readiness;
use crate::hub::core::context::{Context, Event};
use crate::hub::core::peer::ChannelRef;
use crate::net::server::PeerId;
use crate::wire::demand::Demand;

/// How long an OPEN waits. An agent that is out of reach is dropped as silent before that.
const CONFIRM_LIMIT: Duration = Duration::from_secs(10);
const REVIEW_PERIOD: Duration = Duration::from_millis(500);
/// After this many messages without a pause, the next asks for everything, so that the waiting ends.
const MAX_IN_A_ROW: u32 = 3;

pub(in crate::hub::core) struct Demanded {
    agent: ChannelRef,
    /// At least what the readers want.
    demand: Demand,
    is_unsent: bool,
    /// Messages that the agent has yet to confirm.
    unconfirmed: u32,
    /// Those sent since it had confirmed all.
    in_a_row: u32,
    /// While the agent may be withholding something that is wanted: when an OPEN stops waiting for that to end.
    widening_until: Option<Instant>,
    waiting: BTreeSet<PeerId>,
    /// Channels that may read again, and are told so when the waiting ends.
    restoring: HashSet<ChannelRef>,
    /// Whether the demand may be wider than it need be.
    needs_review: bool,
    review_from: Instant,
}

impl Demanded {
    /// An agent sends everything until it is told otherwise.
    pub(super) fn new(agent: ChannelRef, now: Instant) -> Self {
        Self {
            agent,
            demand: Demand::everything(),
            is_unsent: false,
            unconfirmed: 0,
            in_a_row: 0,
            widening_until: None,
            waiting: BTreeSet::new(),
            restoring: HashSet::default(),
            needs_review: true,
            review_from: now,
        }
    }

    pub(crate) fn is_in_use(&self) -> bool {
        self.demand.is_in_use()
    }

    /// Whether an injection could now reach the agent before a demand for its answer.
    #[inline]
    pub(super) fn is_widening(&self) -> bool {
        self.widening_until.is_some()
    }

    /// Somebody's interest has changed. `add` puts the new one in, and tells whether that widened the demand.
    pub(crate) fn change(&mut self, add: impl FnOnce(&mut Demand) -> bool, cx: &mut Context) {
        if add(&mut self.demand) {
            self.is_unsent = true;
            self.widening_until.get_or_insert(cx.clock.now() + CONFIRM_LIMIT);
        }
        self.needs_review = true;
        cx.peers.touch(self.agent.peer);
    }

    /// Whether the agent sends all that is wanted. While that is pending, `client` gets a `RequestReady` later.
    pub(crate) fn await_confirmation(&mut self, client: PeerId, now: Instant) -> Readiness {
        match self.widening_until {
            None => Readiness::Ready,
            Some(deadline) if now < deadline => {
                self.waiting.insert(client);
                Readiness::Pending
            }
            Some(_) => Readiness::Overdue,
        }
    }

    /// A channel has new filters or new access, or reads no more.
    pub(super) fn follow(&mut self, reader: Option<&Subscription>, cx: &mut Context) {
        self.change(
            |demand| {
                reader
                    .filter(|reader| reader.is_reading())
                    .is_some_and(|reader| demand.add(reader.interest()))
            },
            cx,
        );
    }

    /// A channel that was denied may read again.
    pub(super) fn restore(&mut self, reader: &Subscription, cx: &mut Context) {
        self.follow(Some(reader), cx);
        self.restoring.extend(self.is_widening().then_some(reader.id.channel));
    }

    pub(super) fn is_restoring(&self, channel: ChannelRef) -> bool {
        self.restoring.contains(&channel)
    }

    /// Tells whether channels have been waiting to hear that they may read.
    pub(super) fn handle_ack(&mut self, cx: &mut Context) -> bool {
        self.unconfirmed = self.unconfirmed.saturating_sub(1);
        if self.unconfirmed > 0 || self.is_unsent {
            return false;
        }
        (self.widening_until, self.in_a_row) = (None, 0);
        self.wake_waiting(cx);
        !std::mem::take(&mut self.restoring).is_empty()
    }

    pub(super) fn wake_waiting(&mut self, cx: &mut Context) {
        cx.events.extend(std::mem::take(&mut self.waiting).into_iter().map(Event::RequestReady));
    }

    /// Sends what is due. Nothing is taken away while an OPEN, which is no reader yet, may wait for something else.
    pub(super) fn update(&mut self, readers: &Readers, bridges: &Demand, is_opening: bool, cx: &mut Context) {
        let (now, peer) = (cx.clock.now(), self.agent.peer);
        match self.widening_until {
            Some(deadline) if now < deadline => cx.peers.wake_at(peer, deadline),
            Some(_) => self.wake_waiting(cx),
            None if self.needs_review && self.unconfirmed == 0 && !is_opening => {
                self.review(readers, bridges, cx)
            }
            None => {}
        }
        if std::mem::take(&mut self.is_unsent)
            && let Some(agent) = cx.peers.touch(peer)
        {
            if self.in_a_row >= MAX_IN_A_ROW {
                self.demand = Demand::everything();
            }
            (self.unconfirmed, self.in_a_row) = (self.unconfirmed + 1, self.in_a_row + 1);
            self.demand.encode(self.agent.channel, agent.outbox.control());
        }
    }

    fn review(&mut self, readers: &Readers, bridges: &Demand, cx: &mut Context) {
        let now = cx.clock.now();
        if now < self.review_from {
            return cx.peers.wake_at(self.agent.peer, self.review_from);
        }
        (self.needs_review, self.review_from) = (false, now + REVIEW_PERIOD);
        let mut wanted = bridges.clone();
        for reader in readers.iter().filter(|reader| reader.is_reading()) {
            wanted.add(reader.interest());
        }
        // In this order the union may have grown too large and become wider. What the agent has is enough.
        if !wanted.covers(&self.demand) && self.demand.covers(&wanted) {
            (self.demand, self.is_unsent) = (wanted, true);
        }
    }
}
