//! Which writer an echo, or a loss, belongs to.
//!
//! The token has 63 values. A bus leases 62 of them to one writer each. Further writers are guests: they
//! share the last value, and each of their frames is remembered until its echo comes.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::bus::ChannelRef;
use crate::can::Frame;
use crate::hub::policy::BridgeEnds;
use crate::wire::{FrameView, Origin};

const GUEST: Origin = Origin(63);
/// After this long an echo is taken never to come.
const ECHO_LIMIT: Duration = Duration::from_secs(30);
const MAX_GUEST_FRAMES_SENT: usize = 8192;

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) enum Writer {
    Client(ChannelRef),
    /// A channel that has closed since.
    FormerClient,
    Bridge(Arc<BridgeEnds>),
}

/// Where lost frames were.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Stage {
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

    /// Whether the token is one writer's alone.
    pub(super) fn is_exclusive(origin: Origin) -> bool {
        origin != GUEST
    }

    fn lease_of(&mut self, origin: Origin) -> Option<&mut Lease> {
        self.leases.get_mut(usize::from(origin.0).checked_sub(1)?)
    }

    /// The writer has gone. Its echoes may still come, and are nobody's own.
    pub(super) fn release(&mut self, origin: Origin, writer: &Writer, now: Instant) {
        let retire = |held: &mut Writer| {
            if held == writer && matches!(held, Writer::Client(_)) {
                *held = Writer::FormerClient;
            }
        };
        match self.lease_of(origin) {
            Some(lease) => {
                retire(&mut lease.writer);
                lease.released_at = Some(now);
            }
            None => {
                let sent = self.sent.iter_mut().map(|(_, guest)| guest);
                self.queued.iter_mut().flatten().chain(sent).for_each(|guest| retire(&mut guest.writer));
            }
        }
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
                let guest = GuestFrame {
                    writer: writer.clone(),
                    frame: frame.to_frame().comparable(),
                    reliable,
                    is_blamed: false,
                };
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
            let frame = echo.to_frame().comparable();
            let find = |is_blamed| {
                self.sent.iter().position(|(_, guest)| guest.is_blamed == is_blamed && guest.frame == frame)
            };
            let place = find(false).or_else(|| find(true))?;
            return self.sent.remove(place).map(|(_, guest)| guest.writer);
        }
        let lease = self.lease_of(echo.route().origin())?;
        lease.in_flight = lease.in_flight.saturating_sub(1);
        Some(lease.writer.clone())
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
            return vec![(lease.writer.clone(), frames)];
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
                (guest.writer.clone(), u64::from(index < frames))
            })
            .collect()
    }

    /// Whether a guest has frames among the lossy or the reliable ones that wait in the hub.
    pub(super) fn has_queued(&self, guest: &Writer, reliable: bool) -> bool {
        self.queued[usize::from(reliable)].iter().any(|queued| queued.writer == *guest)
    }
}
