//! The bus that one client has opened: written where that is allowed, and never with an old frame.

use std::time::Instant;

use crate::adapter::tally::Tally;
use crate::base::clock;
use crate::can::Frame;
use crate::client::{BusEvent, BusRef, Error, Event, KeptBus, OpenOptions, Received, Session};
use crate::net::StallWatch;

/// What became of a frame for the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Offer {
    Taken,
    /// A reliable channel has no room. The caller may offer it again shortly.
    Full,
    Dropped,
}

pub(super) struct Bus {
    pub kept: KeptBus,
    pub tally: Tally,
    /// As the user gave them.
    options: OpenOptions,
    /// Whether the channel is reliable for a while, whatever `options` say, and whether it is about to be.
    is_made_reliable: bool,
    wants_reliable: bool,
}

impl Bus {
    /// `poll_opened` tells how it went.
    pub(super) fn open(name: BusRef, options: OpenOptions, session: &mut Session) -> Result<Self, Error> {
        // Echoes of our own frames are told apart, not suppressed: ISO-TP times its frames by them.
        let options = options.echo(true).write(false);
        let mut kept = KeptBus::new(name, options.clone());
        kept.replace(options.clone().write(true), session)?;
        Ok(Self { kept, tally: Tally::default(), options, is_made_reliable: false, wants_reliable: false })
    }

    /// Moves to a reliable channel, if the hub and the agent have them, or back to the user's kind. Tells whether
    /// to wait for `poll_opened`.
    pub(super) fn set_reliable(&mut self, on: bool, session: &mut Session) -> Result<bool, Error> {
        let differs = self.options_if(on) != self.options_if(self.is_made_reliable);
        if differs {
            self.wants_reliable = on;
            self.kept.replace(self.options_if(on), session)?;
        }
        Ok(differs)
    }

    pub(super) fn poll_opened(&mut self, session: &mut Session) -> Option<Result<(), Error>> {
        match self.kept.poll_replaced(session)? {
            Ok(()) => self.is_made_reliable = self.wants_reliable,
            Err(error @ Error::NotReliable(_)) if self.wants_reliable => {
                log::warn!("{error}; a lost frame will cost its message")
            }
            Err(error) => return Some(Err(error)),
        }
        Some(Ok(()))
    }

    fn options_if(&self, is_made_reliable: bool) -> OpenOptions {
        if is_made_reliable { self.options.clone().reliable(true) } else { self.options.clone() }
    }

    /// The frame, if that is what the event brings. Other news goes to the log.
    pub(super) fn handle_event(&mut self, event: Event, session: &mut Session) -> Option<Received> {
        let BusEvent::Frame(received) = self.kept.handle_event(event, session)? else { return None };
        self.tally.received += u64::from(!received.own);
        Some(received)
    }

    pub(super) fn offer(&mut self, frame: &Frame, session: &mut Session, stalls: &mut StallWatch) -> Offer {
        if !self.tally.admits(&self.kept, stalls, clock::now()) {
            return Offer::Dropped;
        }
        match self.kept.send(frame, session) {
            Ok(()) => {
                self.tally.sent += 1;
                Offer::Taken
            }
            // Otherwise the frames behind this one would grow old, unseen, in the sender's socket.
            Err(Error::Full) if self.options_if(self.is_made_reliable) == self.options_if(true) => {
                Offer::Full
            }
            Err(error) => {
                self.tally.count_drops(&self.kept, 1, error);
                Offer::Dropped
            }
        }
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.kept.next_wake()
    }
}
