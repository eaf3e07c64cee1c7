//! A client's ISO-TP socket, which is kept open for as long as it is in that mode.

use std::time::{Duration, Instant};

use super::bus::Bus;
use super::connection::Connection;
use crate::client::{Error, Session, SocketEvent, SocketId};
use crate::net::StallWatch;

/// Before a socket that could not be opened is tried again, for the sake of messages that come unasked.
const RETRY_DELAY: Duration = Duration::from_millis(250);

#[derive(Default)]
pub(super) struct IsoTpSide {
    socket: Option<SocketId>,
    retry_at: Option<Instant>,
}

impl IsoTpSide {
    /// Passes messages both ways, and tells whether the client's commands may be able to go on.
    pub(super) fn turn(
        &mut self,
        connection: &mut Connection,
        bus: &mut Bus,
        session: &mut Session,
        stalls: &mut StallWatch,
        now: Instant,
    ) -> bool {
        if connection.isotp_config().is_none() {
            self.close(session);
            return false;
        }
        let mut has_news = self.take_events(connection, session, now);
        if self.retry_at.is_none_or(|due| now >= due) {
            // The channel says in the log why it is offline.
            let _ = self.open(connection, bus, session, now);
        }
        while let Some(message) = connection.poll_message() {
            let sent = match self.open(connection, bus, session, now) {
                Ok(_) if !bus.tally.admits(&bus.kept, stalls, now) => Err(Error::Invalid("it had grown old")),
                opened => opened.and_then(|id| session.request().socket(id)?.send(&message)),
            };
            if let Err(error) = sent {
                connection.handle_sent(Err(&error), now);
                has_news = true;
            }
        }
        let is_opening =
            self.socket.is_some_and(|id| session.request().socket(id).is_ok_and(|it| it.is_opening()));
        has_news | (!is_opening && connection.handle_socket_ready())
    }

    fn open(
        &mut self,
        connection: &Connection,
        bus: &Bus,
        session: &mut Session,
        now: Instant,
    ) -> Result<SocketId, Error> {
        let config = connection.isotp_config().ok_or(Error::ChannelClosed)?;
        let opened = self.socket.map_or_else(|| bus.kept.open_socket(config.clone(), session), Ok);
        (self.socket, self.retry_at) =
            (opened.as_ref().ok().copied(), opened.is_err().then_some(now + RETRY_DELAY));
        opened
    }

    fn take_events(&mut self, connection: &mut Connection, session: &mut Session, now: Instant) -> bool {
        let mut has_news = false;
        while let Some(event) = self.socket.and_then(|id| session.request().socket(id).ok()?.next_event()) {
            match event {
                SocketEvent::Sent(result) => connection.handle_sent(result.as_ref().copied(), now),
                SocketEvent::Received(message, time) => connection.handle_message(&message, time),
                SocketEvent::ReceiveFailed(error) => connection.lose_message(&error, now),
                SocketEvent::Closed(error) => {
                    connection.handle_socket_closed(&error, now);
                    self.close(session);
                    self.retry_at = Some(now + RETRY_DELAY);
                }
            }
            has_news = true;
        }
        has_news
    }

    pub(super) fn close(&mut self, session: &mut Session) {
        std::mem::take(self).socket.into_iter().for_each(|id| session.request().close_socket(id));
    }

    pub(super) fn next_wake(&self) -> Option<Instant> {
        self.retry_at
    }
}
