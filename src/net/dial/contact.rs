//! What an agent and a client say alike on one connection: HELLO, the time, and signs of life. No I/O.

use std::time::{Duration, Instant};

use crate::net::outbox::Outbox;
use crate::net::{DEFAULT_MAX_FRAME_AGE, HubClock};
use crate::wire::control::{ErrorCode, ErrorReport, NamedHello, Ping, Role, capability};
use crate::wire::extension::{Clock, Welcome};
use crate::wire::{self, Malformed, Message};

/// A hub that answers questions is gone when one has been open for this long.
const ANSWER_LIMIT: Duration = Duration::from_secs(7);
/// Replies that the hub has not read.
const MAX_CONTROL_BYTES: usize = 1 << 20;

/// How a TLS server's answer to a plain HELLO begins. It happens to be a whole message too.
const TLS_ALERT: [u8; 2] = [0x15, 0x03];

/// Why a core gives up its connection.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DisconnectReason {
    #[error("the hub says: {detail}{}", remedy(*code))]
    Told { code: u16, detail: String },
    #[error("the hub does not answer; check the scheme of the URL, and that the hub is not hung")]
    Silent,
    #[error("the hub sent a {0}; check that the URL names a can-hub hub")]
    Malformed(#[from] Malformed),
    #[error("the port speaks TLS; change the scheme of the URL to tls://")]
    SpeaksTls,
    #[error("{0}")]
    Other(String),
}

impl From<ErrorReport> for DisconnectReason {
    fn from(report: ErrorReport) -> Self {
        Self::Told { code: report.code.get(), detail: report.detail.to_string() }
    }
}

fn remedy(code: u16) -> &'static str {
    if code == ErrorCode::HubFull as u16 { "; raise its --max-peers" } else { "" }
}

pub(crate) struct Contact {
    pub outbox: Outbox,
    pub clock: HubClock,
    /// The hub's, if it says.
    pub max_frame_age: Duration,
    capabilities: u32,
    /// Whether the hub is known to answer `ask`. Until then, only HELLO's sequel has a deadline.
    answers: bool,
    unanswered_since: Option<Instant>,
}

impl Contact {
    pub(crate) fn new(role: Role, label: &str, now: Instant) -> Self {
        Self::opening_with(&NamedHello::ours(role, label), now)
    }

    pub(crate) fn opening_with(hello: &NamedHello, now: Instant) -> Self {
        let mut outbox = Outbox::default();
        outbox.send(hello);
        Self {
            outbox,
            clock: HubClock::new(now),
            max_frame_age: DEFAULT_MAX_FRAME_AGE,
            capabilities: 0,
            answers: false,
            unanswered_since: Some(now),
        }
    }

    /// Whether the hub has announced a bit of `capability`.
    pub(crate) fn has(&self, capability: u32) -> bool {
        self.capabilities & capability != 0
    }

    /// Whether the hub is one of ours. That is known before any other reply comes.
    pub(crate) fn is_extended(&self) -> bool {
        self.capabilities & capability::EXTENDED != 0
    }

    /// Notes a sign of life, or that we are not reading and so cannot expect one.
    pub(crate) fn reset_timeout(&mut self) {
        self.unanswered_since = None;
    }

    /// Handles a control message that means the same to every role, and passes over any other.
    pub(crate) fn handle(&mut self, message: &[u8], now: Instant) -> Result<(), DisconnectReason> {
        let answer = match wire::kind(message) {
            ErrorReport::KIND => return Err(ErrorReport::decode(message)?.into()),
            _ if message.starts_with(&TLS_ALERT) => return Err(DisconnectReason::SpeaksTls),
            Ping::KIND if Ping::is_reply(message) => {
                self.answers = true;
                None
            }
            Ping::KIND => {
                Ping::encode_reply(self.outbox.control());
                None
            }
            Welcome::KIND => {
                let welcome = Welcome::decode(message)?;
                self.capabilities = welcome.capabilities.get();
                self.max_frame_age =
                    Duration::from_micros(welcome.max_frame_age_micros.get().min(u32::MAX.into()));
                self.answers |= self.is_extended();
                if self.capabilities & capability::PACKED != 0 {
                    self.outbox.pack_datagrams();
                }
                Some((0, welcome.hub_time.get()))
            }
            Clock::KIND => {
                Clock::decode(message).map(|clock| Some((clock.asked_at.get(), clock.hub_time.get())))?
            }
            _ => None,
        };
        if answer.is_some_and(|(asked_at, hub_time)| self.clock.learn(asked_at, hub_time, now)) {
            self.outbox.send(&self.clock.question(now));
        }
        Ok(())
    }

    /// Asks our own hub the time, and another for a PONG. An agent adds its `wall_time`.
    pub(crate) fn ask(&mut self, wall_time: Option<u64>, now: Instant) {
        if self.answers {
            self.unanswered_since.get_or_insert(now);
        }
        if !self.is_extended() {
            return self.outbox.send(&Ping {});
        }
        let (hub_time, wall_time) = self.clock.stamp(now).zip(wall_time).unwrap_or_default();
        self.outbox.send(&Clock {
            hub_time: hub_time.into(),
            wall_time: wall_time.into(),
            ..self.clock.question(now)
        });
    }

    /// Whether the connection is still worth keeping. Call it about once a second, after reading.
    pub(crate) fn check(&mut self, now: Instant) -> Result<(), DisconnectReason> {
        let is_silent = self.unanswered_since.is_some_and(|since| now >= since + ANSWER_LIMIT);
        if is_silent || self.outbox.control().len() > MAX_CONTROL_BYTES {
            Err(DisconnectReason::Silent)
        } else {
            Ok(())
        }
    }
}
