//! A connection to another hub that asks whether it has certain buses, and hears when one comes.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use mio::{Registry, Token};

use super::{BusName, ChannelId, Endpoint, Error, Event, OpenOptions, Session};
use crate::can::Filter;
use crate::net::dial::DialPlan;

/// Enough for QUIC to fail and TLS to follow, and less than any caller waits for a channel.
const ANSWER_LIMIT: Duration = Duration::from_secs(11);
/// Before a bus that was refused is asked for again, in case the hub's ACL has changed.
const RETRY_DELAY: Duration = Duration::from_secs(5);

pub(super) struct Scout {
    session: Session,
    /// A channel for each bus, and when it was asked for. It passes no frames.
    channels: BTreeMap<BusName, (ChannelId, Instant)>,
    /// Why there is no connection, once an attempt has failed.
    outage: Option<Error>,
}

impl Scout {
    /// `plan` is of one hub. Its news makes `token` readable.
    pub(super) fn new(plan: DialPlan, label: &str, registry: &Registry, token: Token) -> Result<Self, Error> {
        let session = Session::with_plan(plan, label.to_owned())?;
        session.register(registry, token)?;
        Ok(Self { session, channels: BTreeMap::new(), outage: None })
    }

    pub(super) fn endpoint(&self) -> &Endpoint {
        self.session.endpoint()
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.session.next_wake()
    }

    /// Asks for `buses` and no others, and does the I/O without waiting.
    pub(super) fn turn(&mut self, buses: &[BusName], now: Instant) -> Result<(), Error> {
        let session = &mut self.session;
        self.channels.retain(|bus, &mut (channel, asked_at)| {
            let is_kept =
                buses.contains(bus) && (session.status(channel).is_some() || now < asked_at + RETRY_DELAY);
            if !is_kept {
                session.close(channel);
            }
            is_kept
        });
        for bus in buses {
            if !self.channels.contains_key(bus) {
                let channel =
                    session.open(bus.clone().into(), OpenOptions::new().filters(&[Filter::NOTHING]))?;
                self.channels.insert(bus.clone(), (channel, now));
            }
        }
        session.turn(Duration::ZERO)?;
        while let Some(event) = session.next_event() {
            match event {
                Event::Connected => self.outage = None,
                Event::Disconnected { reason } => self.outage = Some(reason),
                _ => {}
            }
        }
        Ok(())
    }

    /// Whether the hub has `bus` or else why not, once that is known.
    pub(super) fn answer(&self, bus: &BusName, now: Instant) -> Option<Result<(), String>> {
        if let Some(outage) = &self.outage {
            return Some(Err(outage.to_string()));
        }
        let &(channel, asked_at) = self.channels.get(bus)?;
        let reason = match self.session.status(channel).map(|status| &status.reach) {
            Some(Some(Ok(()) | Err(Error::BusDown(_)))) => return Some(Ok(())),
            Some(Some(Err(Error::NoSuchBus(_) | Error::AgentGone(_)))) => {
                return Some(Err(lacks(self.endpoint())));
            }
            Some(None | Some(Err(Error::NotConnected(_)))) => {
                (now >= asked_at + ANSWER_LIMIT).then_some(Error::TimedOut)?
            }
            Some(Some(Err(reason))) => reason.clone(),
            None => self.session.why_closed(channel),
        };
        Some(Err(format!("{}: {reason}", self.endpoint())))
    }
}

/// The line of `Error::BusNotFound` for a hub without the bus.
pub(super) fn lacks(hub: &Endpoint) -> String {
    format!("{hub} has no such bus")
}
