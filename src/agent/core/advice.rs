//! What the user is told, once, about the hub and the way to it.

use std::time::Duration;

use super::Settings;
use super::connection::Connection;
use crate::net::long_path::needed_frame_age;

/// Each field is `Some` or `true` until its warning has been given.
pub(super) struct Advice {
    expects_metering: bool,
    max_frame_age: Option<Duration>,
}

impl Advice {
    pub(super) fn new(settings: &Settings) -> Self {
        Self { expects_metering: settings.batch_time.is_some(), max_frame_age: Some(settings.max_frame_age) }
    }

    /// Looks at a connection whose hub has accepted us.
    pub(super) fn give(&mut self, connection: &Connection) {
        if !connection.is_metered() && std::mem::take(&mut self.expects_metering) {
            log::warn!(
                "this hub cannot read compact blocks, so --metered saves nothing; upgrade it to this canhub"
            );
        }
        // The first answer may have waited behind the handshake.
        let clock = &connection.contact.clock;
        if let Some((round_trip, limit)) =
            clock.round_trip().filter(|_| clock.is_settled()).zip(self.max_frame_age)
            && let Some(needed) = needed_frame_age(round_trip, limit)
        {
            self.max_frame_age = None;
            log::warn!(
                "a round trip to the hub takes {} ms, so frames that clients send may all be dropped as stale; \
                 start this agent with --max-frame-age {needed}, or more for distant clients",
                round_trip.as_millis()
            );
        }
    }
}
