//! A connection that only asks a hub for signs of life. It never registers, so it takes no name. No I/O.

use std::time::{Duration, Instant};

use crate::net::dial::{Contact, DisconnectReason};
use crate::net::outbox::Scratch;
use crate::net::{Arrival, Lane, Sink};
use crate::wire::control::Role;
use crate::wire::{self, ReadBuffer};

/// Our hub drops an agent after 8 s of silence.
const LONGEST_ASK_PERIOD: Duration = Duration::from_secs(4);

struct Connection {
    contact: Contact,
    ask_due: Instant,
    /// The first answer and the latest.
    heard: Option<(Instant, Instant)>,
}

pub(super) struct Probe {
    ask_period: Duration,
    connection: Option<Connection>,
    scratch: Scratch,
}

impl Probe {
    /// `required` is how long the hub is to be watched.
    pub(super) fn new(required: Duration) -> Self {
        Self {
            ask_period: LONGEST_ASK_PERIOD.min(required / 2),
            connection: None,
            scratch: Scratch::default(),
        }
    }

    /// How long the hub has been answering on one connection.
    pub(super) fn healthy_for(&self) -> Duration {
        let heard = self.connection.as_ref().and_then(|connection| connection.heard);
        heard.map_or(Duration::ZERO, |(first, latest)| latest.saturating_duration_since(first))
    }

    pub(super) fn handle_connected(&mut self, now: Instant) {
        // A hub that admits only known clients would turn a client away, and list it as pending.
        let contact = Contact::new(Role::Agent, "", now);
        self.connection = Some(Connection { contact, ask_due: now, heard: None });
    }

    pub(super) fn handle_disconnected(&mut self) {
        self.connection = None;
    }

    pub(super) fn handle_arrival(
        &mut self,
        arrival: Arrival,
        buffer: &ReadBuffer,
        now: Instant,
    ) -> Result<(), DisconnectReason> {
        let (Some(connection), Arrival::Messages(Lane::Main, range)) = (&mut self.connection, arrival) else {
            return Ok(());
        };
        wire::messages(buffer.get(range)).try_for_each(|message| connection.contact.handle(message, now))?;
        connection.contact.reset_timeout();
        connection.heard = Some((connection.heard.map_or(now, |(first, _)| first), now));
        Ok(())
    }

    /// Call at least once a second, after reading.
    pub(super) fn handle_timeouts(&mut self, now: Instant) -> Result<(), DisconnectReason> {
        let Some(Connection { contact, ask_due, heard }) = &mut self.connection else { return Ok(()) };
        if now >= *ask_due {
            *ask_due = now + self.ask_period;
            contact.ask(None, now);
        }
        // `Contact` would wait for ever for a hub that has spoken once and answers no question.
        if heard.is_some_and(|(_, latest)| now >= latest + 3 * LONGEST_ASK_PERIOD) {
            return Err(DisconnectReason::Silent);
        }
        contact.check(now)
    }

    pub(super) fn flush(&mut self, sink: &mut dyn Sink, now: Instant) {
        if let Some(connection) = &mut self.connection {
            connection.contact.outbox.flush(sink, &mut self.scratch, now, |_, _, _| ());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::outbox::tests::Recorder;
    use crate::wire::Message;
    use crate::wire::control::{ErrorCode, ErrorReport, Hello, Ping};

    const SECOND: Duration = Duration::from_secs(1);

    fn connected(now: Instant) -> Probe {
        let mut probe = Probe::new(60 * SECOND);
        probe.handle_connected(now);
        probe
    }

    fn hear(probe: &mut Probe, now: Instant, say: impl FnOnce(&mut Vec<u8>)) -> Result<(), DisconnectReason> {
        let (mut bytes, mut buffer) = (Vec::new(), ReadBuffer::default());
        say(&mut bytes);
        probe.handle_arrival(Arrival::Messages(Lane::Main, buffer.append(&bytes)), &buffer, now)
    }

    #[test]
    fn it_only_asks_and_counts_the_time_between_answers() {
        let start = Instant::now();
        let (mut probe, mut sink) = (connected(start), Recorder { room: usize::MAX, ..Recorder::default() });
        for now in [0, 4, 8].map(|seconds| start + seconds * SECOND) {
            probe.handle_timeouts(now).unwrap();
            probe.flush(&mut sink, now);
            hear(&mut probe, now, Ping::encode_reply).unwrap();
        }
        let kinds: Vec<u8> = sink.sent.iter().map(|(_, message)| message[0]).collect();
        assert_eq!(kinds, [Hello::KIND, Ping::KIND, Ping::KIND, Ping::KIND]);
        probe.handle_timeouts(start + 12 * SECOND).unwrap();
        assert_eq!(probe.healthy_for(), 8 * SECOND);
        assert_eq!(probe.handle_timeouts(start + 19 * SECOND), Err(DisconnectReason::Silent));
        probe.handle_disconnected();
        assert_eq!(probe.healthy_for(), Duration::ZERO);
    }

    #[test]
    fn a_hub_that_is_hung_or_full_is_not_healthy() {
        let now = Instant::now();
        assert_eq!(connected(now).handle_timeouts(now + 7 * SECOND), Err(DisconnectReason::Silent));
        let full = |out: &mut Vec<u8>| ErrorReport::new(ErrorCode::HubFull, "hub full").encode(out);
        assert!(hear(&mut connected(now), now, full).is_err());
    }
}
