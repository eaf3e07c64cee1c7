//! The hub without I/O: messages and the time go in, outboxes fill and actions come out.
//!
//! `Core` only wires its parts together. Each part owns its state, works on the `Buses` and the `Context` that it
//! is lent, and learns what the others have done from `Event`s. A new part needs a field here, a line in `dispatch`
//! for each of its messages, and one in `handle_event`.

mod admission;
mod agents;
mod bridging;
mod bus;
mod changes;
mod channels;
mod clock;
mod configure;
mod context;
mod counters;
mod dispatch;
mod fetches;
mod flush;
mod frames;
mod invariant;
mod kick;
mod links;
mod overview;
mod peer;
mod pending;
mod reports;
mod rules;
mod sweep;
mod tables;
#[cfg(test)]
mod tests;
mod transactions;
mod view;
mod watches;

use std::time::Instant;

use self::admission::Admission;
use self::agents::Agents;
use self::bridging::Bridging;
use self::bus::Buses;
use self::changes::Changes;
pub(super) use self::changes::MAX_UNSTORED;
use self::clock::Clock;
use self::configure::ConfigureRelay;
pub(crate) use self::context::{Action, Settings};
use self::context::{Context, Event};
#[cfg(feature = "full")]
pub(crate) use self::counters::Counters;
use self::fetches::Fetches;
use self::flush::Flusher;
use self::peer::{ChannelRef, Expulsion, Peer, RoleState};
use self::pending::Pending;
use self::rules::Rules;
use self::sweep::Sweep;
use self::transactions::Transactions;
pub(crate) use self::view::*;
use self::watches::Watches;
use super::policy::Policy;
use crate::base::clock::earliest;
use crate::can::Timestamp;
use crate::net::server::{PeerId, PeerInfo};
use crate::net::{Arrival, Sink};
use crate::wire::control::ErrorCode;
use crate::wire::{Oversized, ReadBuffer};

pub(crate) struct Core {
    cx: Context,
    buses: Buses,
    admission: Admission,
    agents: Agents,
    bridging: Bridging,
    pending: Pending,
    changes: Changes,
    configure: ConfigureRelay,
    transactions: Transactions,
    watches: Watches,
    fetches: Fetches,
    flusher: Flusher,
    sweep: Sweep,
}

impl Core {
    pub(crate) fn new(settings: Settings, policy: Policy, now: Instant, wall_time: Timestamp) -> Self {
        let mut cx =
            Context::new(settings, Rules::new(policy), Clock::new(now, wall_time, settings.max_frame_age));
        let mut buses = Buses::default();
        Self {
            bridging: Bridging::new(&mut buses, &mut cx),
            pending: Pending::default(),
            cx,
            buses,
            admission: Admission::default(),
            agents: Agents::default(),
            changes: Changes::default(),
            configure: ConfigureRelay::default(),
            transactions: Transactions::default(),
            watches: Watches::default(),
            fetches: Fetches::default(),
            flusher: Flusher::default(),
            sweep: Sweep::new(now),
        }
    }

    /// Sets the time for the inputs that follow. Call it before each batch of them.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.cx.clock.advance(now, !self.cx.peers.is_empty());
    }

    pub(crate) fn handle_connected(&mut self, id: PeerId, info: PeerInfo) {
        self.admission.admit(id, info, &mut self.cx);
        self.advance(self.cx.clock.now());
        self.settle();
    }

    /// The connection has ended, for the given cause.
    pub(crate) fn handle_closed(&mut self, id: PeerId, cause: &dyn std::fmt::Display) {
        if let Some(peer) = self.remove_peer(id) {
            let is_registered = peer.agent().is_some_and(|agent| !agent.buses.is_empty());
            log::log!(
                if is_registered { log::Level::Info } else { log::Level::Debug },
                "{peer} has gone: {cause}"
            );
        }
        self.settle();
    }

    pub(crate) fn handle_oversized(&mut self, id: PeerId) {
        self.cx.peers.expel(id, ErrorCode::Malformed, &Oversized.to_string());
        self.settle();
    }

    /// Handles something that a peer's connection has read into `buffer`.
    pub(crate) fn handle_arrival(&mut self, peer: PeerId, arrival: Arrival, buffer: &ReadBuffer) {
        let (buses, cx, on) = (&mut self.buses, &mut self.cx, |channel| ChannelRef { peer, channel });
        match arrival {
            Arrival::Messages(lane, range) => self.handle_messages(peer, lane, buffer.get(range)),
            Arrival::Block(block) => links::route_block(peer, &block, buffer, buses, &mut self.bridging, cx),
            Arrival::LaneOpened(channel) => channels::handle_lane_opened(on(channel), cx),
            Arrival::LaneFinished(channel) => channels::handle_lane_finished(on(channel), buses, cx),
            Arrival::Gap(channel, count) => frames::handle_gap(on(channel), count.into(), buses, cx),
        }
        self.settle();
    }

    /// The kernel has dropped so many QUIC packets since the start.
    pub(crate) fn set_dropped_packets(&mut self, total: u64) {
        self.cx.counters.dropped_packets = total;
    }

    /// A port that was full may have room.
    pub(crate) fn handle_writable(&mut self, peer: PeerId) {
        self.cx.peers.touch(peer);
    }

    /// The oldest `Action::Store` is on the disk, or could not be put there.
    pub(crate) fn handle_stored(&mut self, result: Result<(), &str>) {
        self.changes.handle_stored(result, &mut self.cx);
        self.settle();
    }

    /// When `handle_timeouts` next has work.
    pub(crate) fn next_wake(&self) -> Option<Instant> {
        earliest([
            self.cx.peers.next_wake(),
            self.cx.clock.next_wake(),
            self.admission.next_wake(),
            self.configure.next_wake(),
            self.sweep.next_wake(&self.cx),
        ])
    }

    pub(crate) fn handle_timeouts(&mut self) {
        let cx = &mut self.cx;
        cx.peers.wake(cx.clock.now());
        self.admission.handle_timeouts(cx);
        self.configure.handle_timeouts(cx);
        self.sweep.handle_timeouts(cx);
        self.settle();
    }

    /// The next peer to `flush`.
    pub(crate) fn poll_touched(&mut self) -> Option<PeerId> {
        while let Some(id) = self.cx.unannounced.pop_front() {
            self.buses.get_mut(id).into_iter().for_each(|bus| bus.announce(&mut self.cx));
            self.settle();
        }
        self.cx.peers.poll_touched()
    }

    /// Gives a peer's connection all that it takes of what waits.
    pub(crate) fn flush(&mut self, id: PeerId, sink: &mut dyn Sink) {
        let has_steps = self.transactions.feed(id, sink, &mut self.cx);
        self.flusher.flush(id, sink, &mut self.buses, &mut self.cx);
        self.fetches.handle_flushed(id, &mut self.cx);
        if has_steps {
            Transactions::resume(id, &mut self.cx);
        }
        self.settle();
    }

    pub(crate) fn poll_action(&mut self) -> Option<Action> {
        self.cx.actions.pop_front()
    }

    /// Tells every peer that the hub is stopping, and closes it. The core takes no input after this.
    pub(crate) fn shut_down(&mut self) {
        let peers = &mut self.cx.peers;
        peers
            .ids()
            .clone()
            .into_iter()
            .for_each(|id| peers.expel(id, ErrorCode::Kicked, "the hub is stopping"));
        while let Some(Expulsion { peer, farewell, reason }) = peers.poll_expulsion() {
            peers.remove(peer);
            self.cx.actions.push_back(Action::Close { peer, farewell, reason });
        }
    }

    pub(crate) fn snapshot(&self) -> Snapshot {
        self.view().snapshot()
    }

    fn view(&self) -> View<'_> {
        View {
            cx: &self.cx,
            buses: &self.buses,
            agents: &self.agents,
            bridging: &self.bridging,
            pending: &self.pending,
            fetches: &self.fetches,
        }
    }

    /// Carries out what an input has queued. No part is at work meanwhile, so none sees a peer vanish under it.
    #[inline]
    fn settle(&mut self) {
        loop {
            if let Some(expulsion) = self.cx.peers.poll_expulsion() {
                self.disconnect(expulsion);
            } else if let Some(event) = self.cx.events.pop_front() {
                self.handle_event(&event);
            } else {
                return;
            }
        }
    }

    fn handle_event(&mut self, event: &Event) {
        let (buses, cx) = (&mut self.buses, &mut self.cx);
        self.admission.handle_event(event, cx);
        self.agents.handle_event(event, cx);
        self.bridging.handle_event(event, buses, cx);
        self.pending.handle_event(event, buses, cx);
        self.configure.handle_event(event, cx);
        self.watches.handle_event(event, buses, cx);
        self.fetches.handle_event(event, cx);
        self.transactions.handle_event(event, buses, cx);
        channels::handle_event(event, buses, cx);
        match *event {
            Event::RequestReady(peer) => self.resume_requests(peer),
            Event::BusDetached(bus) | Event::BridgingChanged(bus) | Event::ChannelEnded(_, bus) => {
                buses.prune(bus)
            }
            _ => {}
        }
    }

    fn disconnect(&mut self, Expulsion { peer: id, farewell, reason }: Expulsion) {
        if let Some(peer) = self.remove_peer(id) {
            self.cx.counters.expelled += 1;
            self.cx.warn(format_args!("disconnected {peer}: {reason}"));
            self.cx.actions.push_back(Action::Close { peer: id, farewell, reason });
        }
    }

    fn remove_peer(&mut self, id: PeerId) -> Option<Peer> {
        let mut peer = self.cx.peers.remove(id)?;
        match peer.state {
            RoleState::Agent(_) => {
                self.transactions.handle_agent_gone(&peer, &mut self.cx);
                self.agents.detach(&mut peer, &mut self.buses, &mut self.cx);
            }
            RoleState::Client(_) => channels::close_all(&mut peer, &mut self.buses, &mut self.cx),
            RoleState::AwaitingHello | RoleState::Admin => {}
        }
        self.cx.events.push_back(Event::PeerGone(id));
        Some(peer)
    }

    /// Peers and buses agree about each other.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn assert_consistent(&self) {
        self.transactions.assert_consistent(&self.buses);
        self.buses.assert_consistent(&self.cx.peers);
        let ends = self.buses.all().map(|bus| bus.readers().len() + usize::from(bus.attachment().is_some()));
        assert_eq!(self.cx.peers.iter().flat_map(Peer::buses).count(), ends.sum::<usize>());
    }

    /// With every peer gone, nothing is left but the buses that bridging needs, and every frame has met its fate.
    #[cfg(any(test, fuzzing))]
    pub(crate) fn assert_deserted(&self) {
        self.assert_consistent();
        assert!(self.cx.peers.is_empty() && self.agents.iter().next().is_none() && self.watches.is_empty());
        assert!(self.fetches.is_empty());
        assert_eq!(self.buses.listed_count(), self.bridging.groups.iter().count());
        let counters = &self.cx.counters;
        assert_eq!(counters.offered, counters.forwarded + counters.dropped.total(), "{counters:?}");
    }
}
