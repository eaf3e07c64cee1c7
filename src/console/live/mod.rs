//! One browser's view of one bus: a thread with its own WebSocket and its own connection to the hub.
//!
//! So a slow browser costs only itself, and the hub's filters and grants apply to each view as to any client.

mod feed;
mod rows;
mod trace;

use std::io;
use std::time::{Duration, Instant};

use serde::Deserialize;

use self::feed::{Demand, Feed, View};
use super::api::Call;
use crate::base::clock;
use crate::can::Timestamp;
use crate::client::{BusName, ChannelId, Event, OpenOptions, Session};
use crate::http::WebSocket;

/// Between two updates, and between two changes of what the hub is asked for.
const PERIOD: Duration = Duration::from_millis(100);
/// Updates that may be on their way or undrawn. Meanwhile the feed thins what comes.
const WINDOW: u32 = 3;
/// A browser that draws nothing for this long is not being looked at.
const ATTENTION_LIMIT: Duration = Duration::from_secs(30);
const REOPEN_AFTER: Duration = Duration::from_secs(2);
/// In one period. The rest wait in the socket.
const MAX_MESSAGES: usize = 16;

#[derive(Deserialize)]
#[serde(rename_all = "lowercase")]
enum FromPage {
    View(View),
    /// One update has been dealt with.
    Drawn,
}

pub(super) struct Viewer<'a> {
    call: &'a Call<'a>,
    bus: BusName,
    session: Session,
    feed: Feed,
    channel: Option<(ChannelId, Demand)>,
    /// After a refusal.
    reopen_at: Option<Instant>,
    undrawn: u32,
    last_drawn: Instant,
}

impl<'a> Viewer<'a> {
    pub(super) fn new(call: &'a Call<'a>, bus: BusName, session: Session) -> Self {
        let now = clock::now();
        let feed = Feed::new(Timestamp::now(), now);
        Self { call, bus, session, feed, channel: None, reopen_at: None, undrawn: 0, last_drawn: now }
    }

    /// Serves the browser until it leaves or may not stay.
    pub(super) fn run(mut self, mut socket: WebSocket) -> io::Result<()> {
        let reason = loop {
            self.gather(clock::now() + PERIOD)?;
            let now = clock::now();
            if !self.call.is_current() {
                break "the session has ended";
            }
            if now > self.last_drawn + ATTENTION_LIMIT {
                break "the page has drawn nothing for 30 s";
            }
            if self.listen(&mut socket, now)?.is_err() {
                break "a message was neither a view nor \"drawn\"";
            }
            self.follow_demand(now);
            if socket.flush()? && self.undrawn < WINDOW {
                self.undrawn += 1;
                socket.send(self.feed.update(now).to_string())?;
            }
        };
        socket.close(reason);
        Ok(())
    }

    fn gather(&mut self, until: Instant) -> io::Result<()> {
        while let Some(left) = until.checked_duration_since(clock::now()) {
            self.session.turn(left)?;
            let now = clock::now();
            while let Some(event) = self.session.next_event() {
                if let Event::Failed { .. } = event {
                    (self.channel, self.reopen_at) = (None, Some(now + REOPEN_AFTER));
                }
                self.feed.handle_event(&event, now);
            }
        }
        Ok(())
    }

    /// Of several views only the last counts.
    fn listen(&mut self, socket: &mut WebSocket, now: Instant) -> io::Result<serde_json::Result<()>> {
        let mut latest = None;
        for _ in 0..MAX_MESSAGES {
            let Some(text) = socket.receive()? else { break };
            match serde_json::from_str(&text) {
                Ok(FromPage::Drawn) => {
                    (self.undrawn, self.last_drawn) = (self.undrawn.saturating_sub(1), now)
                }
                Ok(FromPage::View(view)) => latest = Some(view),
                Err(error) => return Ok(Err(error)),
            }
        }
        if let Some(view) = latest {
            let described = self.call.console.databases.describe(&self.bus, view.dbc.as_deref());
            self.feed.set_view(
                view,
                described.map(|found| found.database).map_err(|error| error.to_string()),
                now,
            );
        }
        Ok(Ok(()))
    }

    /// Keeps the bus open for what the view needs, and closed while that is nothing.
    fn follow_demand(&mut self, now: Instant) {
        let wanted = self.feed.demand();
        let is_spent =
            |(_, held): &mut (_, Demand)| wanted.as_ref().is_none_or(|wanted| wanted.every != held.every);
        if let Some((channel, _)) = self.channel.take_if(is_spent) {
            self.session.close(channel);
            self.feed.handle_closed();
        }
        let Some(wanted) = wanted.filter(|_| self.reopen_at.is_none_or(|time| now >= time)) else { return };
        let channel = match self.channel.take() {
            Some((channel, held)) if held == wanted => Ok(channel),
            Some((channel, _)) => {
                self.session.request().set_filters(channel, &wanted.filters).map(|()| channel)
            }
            None => {
                let options =
                    OpenOptions::new().error_frames(true).filters(&wanted.filters).every(wanted.every);
                self.session.open(self.bus.clone().into(), options)
            }
        };
        // Only a channel that has failed is refused here, and its event says why.
        self.channel = channel.ok().map(|channel| (channel, wanted));
    }
}
