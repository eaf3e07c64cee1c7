//! Which writer an echo, or a loss, belongs to.
//!
//! The token has 63 values. A bus leases 62 of them to one writer each. Further writers are guests: they
//! share the last value, and each of their frames is remembered until its echo comes.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use crate::can::Frame;
use crate::hub::core::context::BridgeId;
use crate::hub::core::peer::ChannelRef;
use crate::net::outbox::Flow;
use crate::net::server::PeerId;
use crate::net::trust::Fingerprint;
use crate::wire::{Channel, FrameView, Origin};

const GUEST: Origin = Origin(63);
/// After this long an echo is taken never to come.
const ECHO_LIMIT: Duration = Duration::from_secs(30);
const MAX_GUEST_FRAMES_SENT: usize = 8192;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hub::core) enum Writer {
    Client(ClientWriter),
    Bridge(BridgeId),
}

/// A client's channel. Its frames carry this until they are sent, so they keep their owner after it has closed.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hub::core) struct ClientWriter {
    pub channel: ChannelRef,
    /// Tells it from earlier and later channels with the same number.
    pub(super) serial: u64,
    pub key: Option<Fingerprint>,
}

impl ClientWriter {
    /// A writer's owner is its key, or without one its connection.
    pub(crate) fn belongs_to(&self, peer: PeerId, key: Option<Fingerprint>) -> bool {
        self.key == key && (key.is_some() || self.channel.peer == peer)
    }
}

/// Where lost frames were.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(in crate::hub::core) enum Stage {
    Queued,
    Sent,
}

struct Lease {
    writer: Writer,
    in_flight: u64,
    released_at: Option<Instant>,
}

struct GuestFrame {
    writer: Writer,
    frame: Frame,
    reliable: bool,
    /// A loss beyond the hub has been put down to it. That is a guess, so its echo is still awaited.
    is_blamed: bool,
}

#[derive(Default)]
pub(super) struct Origins {
    /// Token N is at N - 1.
    leases: Vec<Lease>,
    /// Guests' frames in the agent's outbox, which bounds them: the lossy ones, and the reliable.
    queued: [VecDeque<GuestFrame>; 2],
    sent: VecDeque<(Instant, GuestFrame)>,
}

impl Origins {
    /// A token for a new writer. `is_queued` tells whether frames with a token still wait in the hub.
    pub(super) fn lease(
        &mut self,
        writer: Writer,
        now: Instant,
        is_queued: impl Fn(Origin) -> bool,
    ) -> Origin {
        let token = |index: usize| Origin(index as u8 + 1);
        let is_free = |(index, lease): &(usize, &Lease)| {
            let has_settled =
                |at| lease.in_flight == 0 || now >= at + ECHO_LIMIT && !is_queued(token(*index));
            lease.released_at.is_some_and(has_settled)
        };
        let new = Lease { writer, in_flight: 0, released_at: None };
        match self.leases.iter().enumerate().find(is_free) {
            Some((index, _)) => {
                self.leases[index] = new;
                token(index)
            }
            None if token(self.leases.len()) == GUEST => GUEST,
            None => {
                self.leases.push(new);
                token(self.leases.len() - 1)
            }
        }
    }

    fn lease_of(&mut self, origin: Origin) -> Option<&mut Lease> {
        self.leases.get_mut(usize::from(origin.0).checked_sub(1)?)
    }

    /// The writer has gone. Its token is leased again when its frames have settled.
    pub(super) fn release(&mut self, origin: Origin, now: Instant) {
        if let Some(lease) = self.lease_of(origin) {
            lease.released_at = Some(now);
        }
    }

    /// Whether a token is that of a closed channel with the same owner as `writer`.
    pub(super) fn was_left_by_owner_of(&self, origin: Origin, writer: &ClientWriter) -> bool {
        let lease = usize::from(origin.0).checked_sub(1).and_then(|index| self.leases.get(index));
        let Some(Lease { writer: Writer::Client(holder), released_at: Some(_), .. }) = lease else {
            return false;
        };
        holder.belongs_to(writer.channel.peer, writer.key)
    }

    #[inline]
    pub(super) fn note_queued(
        &mut self,
        origin: Origin,
        writer: &Writer,
        frame: FrameView<'_>,
        reliable: bool,
    ) {
        match self.lease_of(origin) {
            Some(lease) => lease.in_flight += 1,
            None => {
                let guest =
                    GuestFrame { writer: *writer, frame: frame.to_frame(), reliable, is_blamed: false };
                self.queued[usize::from(reliable)].push_back(guest);
            }
        }
    }

    pub(super) fn note_sent(&mut self, origin: Origin, reliable: bool, frames: usize, now: Instant) {
        if origin == GUEST {
            let queued = &mut self.queued[usize::from(reliable)];
            self.sent.extend(queued.drain(..frames.min(queued.len())).map(|guest| (now, guest)));
            let expired = self.sent.iter().take_while(|(sent_at, _)| now >= *sent_at + ECHO_LIMIT).count();
            self.sent.drain(..expired.max(self.sent.len().saturating_sub(MAX_GUEST_FRAMES_SENT)));
        }
    }

    /// The writer of an echo, if it is known.
    pub(super) fn claim_echo(&mut self, echo: FrameView<'_>) -> Option<Writer> {
        if echo.route().origin() == GUEST {
            // Two guests' equal frames may swap owners here, which nobody can tell.
            let frame = echo.to_frame();
            let find = |is_blamed| {
                self.sent
                    .iter()
                    .position(|(_, guest)| guest.is_blamed == is_blamed && frame.is_echo_of(&guest.frame))
            };
            let place = find(false).or_else(|| find(true))?;
            return self.sent.remove(place).map(|(_, guest)| guest.writer);
        }
        let lease = self.lease_of(echo.route().origin())?;
        lease.in_flight = lease.in_flight.saturating_sub(1);
        Some(lease.writer)
    }

    /// The writers of lost frames, with how many each lost. Queues lose their oldest.
    pub(super) fn claim_loss(
        &mut self,
        origin: Origin,
        reliable: bool,
        stage: Stage,
        frames: u64,
    ) -> Vec<(Writer, u64)> {
        let origin = if origin == Origin::NONE { self.sole_writer() } else { origin };
        if let Some(lease) = self.lease_of(origin) {
            lease.in_flight = lease.in_flight.saturating_sub(frames);
            return vec![(lease.writer, frames)];
        }
        match stage {
            _ if origin != GUEST => Vec::new(),
            Stage::Queued => {
                let queued = &mut self.queued[usize::from(reliable)];
                queued
                    .drain(..frames.min(queued.len() as u64) as usize)
                    .map(|guest| (guest.writer, 1))
                    .collect()
            }
            Stage::Sent => self.blame_guests(reliable, frames),
        }
    }

    /// A lost datagram has no token. Its writer is known all the same while no other awaits an echo.
    fn sole_writer(&self) -> Origin {
        let mut busy = (1..).zip(&self.leases).filter(|(_, lease)| lease.in_flight > 0);
        match (busy.next(), busy.next()) {
            (Some((token, _)), None) if self.sent.is_empty() => Origin(token),
            _ => Origin::NONE,
        }
    }

    /// An agent cannot say which guest lost a frame. The oldest are the likeliest; but no reliable writer may be
    /// missed, so each that has a frame out is named, if only with a count of 0.
    fn blame_guests(&mut self, reliable: bool, frames: u64) -> Vec<(Writer, u64)> {
        let suspects =
            self.sent.iter_mut().filter(|(_, guest)| guest.reliable == reliable && !guest.is_blamed);
        let named = (0..).zip(suspects).take_while(|(index, _)| reliable || *index < frames);
        named
            .map(|(index, (_, guest))| {
                guest.is_blamed = true;
                (guest.writer, u64::from(index < frames))
            })
            .collect()
    }

    /// The flows on the agent's `channel` that may hold frames of the chosen writers.
    pub(super) fn flows_of(&self, channel: Channel, mut is_chosen: impl FnMut(&Writer) -> bool) -> Vec<Flow> {
        let mut flows = Vec::new();
        for reliable in [false, true] {
            let leased = (1..).zip(&self.leases).filter(|(_, lease)| is_chosen(&lease.writer));
            flows.extend(leased.map(|(token, _)| Flow { channel, origin: Origin(token), reliable }));
            if self.queued[usize::from(reliable)].iter().any(|guest| is_chosen(&guest.writer)) {
                flows.push(Flow { channel, origin: GUEST, reliable });
            }
        }
        flows
    }
}
