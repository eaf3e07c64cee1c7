//! What a transaction is made of, and what comes of it.

use std::fmt;
use std::time::Duration;

use super::{AbortReason, Error, Pattern, Roster};
use crate::can::{Frame, Id, isotp};
use crate::wire::transaction::{Begin, Content, KeepAlive, Mode, Template};

/// The two ids of an ISO-TP (ISO 15765-2) connection, and how its frames are made.
///
/// By default they are classic frames without padding or address, and the node may send as fast as it likes.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct IsoTp(pub(crate) isotp::Config);

impl IsoTp {
    /// Messages go out on `send_id`, and the node's come on `receive_id`, in classic or FD frames.
    pub fn new(send_id: Id, receive_id: Id) -> Self {
        let options =
            isotp::Options { hears_fd: true, max_waits: isotp::MAX_WAITS, ..isotp::Options::default() };
        Self(isotp::Config { send_id, receive_id, options })
    }

    /// Fills frames up to 8 bytes with this one, as most ECUs require.
    #[must_use]
    pub fn padding(mut self, byte: u8) -> Self {
        self.0.options.send_padding = Some(byte);
        self
    }

    /// Extended addressing: each frame starts with `send`, and only frames that start with `receive` count.
    #[must_use]
    pub fn addresses(mut self, send: u8, receive: u8) -> Self {
        (self.0.options.send_address, self.0.options.receive_address) = (Some(send), Some(receive));
        self
    }

    /// What the node is asked for: blocks of so many frames (0 for no limit), and an STmin in its usual encoding.
    #[must_use]
    pub fn flow_control(mut self, block_size: u8, st_min: u8) -> Self {
        (self.0.options.block_size, self.0.options.separation) = (block_size, st_min);
        self
    }

    /// Sends CAN FD frames of up to `frame_bytes`.
    ///
    /// # Errors
    /// [`Error::Invalid`] unless that is 8, 12, 16, 20, 24, 32, 48 or 64.
    pub fn fd(mut self, frame_bytes: u8, bit_rate_switch: bool) -> Result<Self, Error> {
        let fd = isotp::Fd::new(frame_bytes, bit_rate_switch);
        self.0.options.fd =
            Some(fd.ok_or(Error::Invalid("an FD frame has 8, 12, 16, 20, 24, 32, 48 or 64 bytes"))?);
        Ok(self)
    }
}

/// Fails unless ISO-TP can carry `message`.
pub(super) fn check_length(message: &[u8]) -> Result<(), Error> {
    match message.len() {
        1..=isotp::MAX_MESSAGE_BYTES => Ok(()),
        _ => Err(Error::Invalid("an ISO-TP message has from 1 to 4,095 bytes")),
    }
}

/// How a transaction holds its bus. By default others may write meanwhile, and it ends after 5 s without a step.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct TransactionOptions {
    pub(super) begin: Begin,
}

impl TransactionOptions {
    /// The defaults.
    pub fn new() -> Self {
        Self::default()
    }

    /// Takes a lease: until the end, the hub drops other clients' frames to the bus.
    #[must_use]
    pub fn exclusive(mut self, exclusive: bool) -> Self {
        self.begin.wants_lease = exclusive;
        self
    }

    /// How long the agent waits for the next step, up to 5 minutes.
    #[must_use]
    pub fn idle_timeout(mut self, timeout: Duration) -> Self {
        self.begin.idle_timeout = Some(timeout);
        self
    }

    /// A frame that the agent repeats while it waits for a step, at most every 10 ms.
    #[must_use]
    pub fn keep_alive(mut self, frame: Frame, period: Duration) -> Self {
        self.begin.keep_alive = Some(KeepAlive { frame, period });
        self
    }

    /// The nodes that [`Response::all_nodes`] and [`Response::any_nodes`] count.
    #[must_use]
    pub fn roster(mut self, roster: Roster) -> Self {
        self.begin.roster = Some(roster);
        self
    }
}

/// What a step waits for. Each frame, or ISO-TP message, is tested for pending, failure and success in that order.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Response(Template);

impl Response {
    /// One match of `success` within `timeout`, which is at most an hour.
    pub fn new(success: Pattern, timeout: Duration) -> Self {
        Self(Template {
            mode: Mode::Count(1),
            success: Some(success),
            timeout: Some(timeout),
            ..Template::default()
        })
    }

    /// A match of this aborts the transaction.
    #[must_use]
    pub fn failure(self, pattern: Pattern) -> Self {
        Self(Template { failure: Some(pattern), ..self.0 })
    }

    /// A match of this starts the wait anew, for `timeout`.
    #[must_use]
    pub fn pending(self, pattern: Pattern, timeout: Duration) -> Self {
        Self(Template { pending: Some(pattern), timeout_after_pending: Some(timeout), ..self.0 })
    }

    /// Waits for so many matches.
    #[must_use]
    pub fn count(self, matches: u8) -> Self {
        Self(Template { mode: Mode::Count(matches), ..self.0 })
    }

    /// Waits for a match from every node of the roster.
    #[must_use]
    pub fn all_nodes(self) -> Self {
        Self(Template { mode: Mode::AllNodes, ..self.0 })
    }

    /// Waits for matches from so many nodes of the roster.
    #[must_use]
    pub fn any_nodes(self, nodes: u8) -> Self {
        Self(Template { mode: Mode::AnyNodes(nodes), ..self.0 })
    }

    /// The timeout completes the step, and does not abort the transaction.
    #[must_use]
    pub fn continue_on_timeout(self) -> Self {
        Self(Template { is_soft: true, ..self.0 })
    }

    /// An answer with the success pattern's id and other data aborts the transaction, and is not passed over.
    #[must_use]
    pub fn abort_on_mismatch(self) -> Self {
        Self(Template { aborts_on_mismatch: true, ..self.0 })
    }
}

/// One thing that the agent sends or waits for.
///
/// A transaction has at most 16 kinds of step. Steps are of one kind if they differ only in what they send, and
/// in the values that their success pattern requires.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Step {
    payload: Payload,
    pub(super) template: Template,
}

#[derive(Debug, Clone, PartialEq, Eq)]
enum Payload {
    Frame(Frame),
    Message(Id, Vec<u8>),
    Nothing(Id),
}

impl Step {
    /// Sends a frame.
    pub fn frame(frame: Frame) -> Self {
        Self { payload: Payload::Frame(frame), template: Template::default() }
    }

    /// Sends an ISO-TP message of 1 to 4,095 bytes.
    pub fn message(isotp: &IsoTp, data: &[u8]) -> Self {
        let template =
            Template { isotp: Some((isotp.0.receive_id, isotp.0.options.clone())), ..Template::default() };
        Self { payload: Payload::Message(isotp.0.send_id, data.to_vec()), template }
    }

    /// Waits for frames, from the moment that the step before is complete or, if later, this one has arrived.
    pub fn wait(response: Response) -> Self {
        Self { payload: Payload::Nothing(Id::ZERO), template: response.0 }
    }

    /// Waits in the same way for ISO-TP messages.
    pub fn wait_for_message(isotp: &IsoTp, response: Response) -> Self {
        Self { payload: Payload::Nothing(isotp.0.send_id), ..Self::message(isotp, &[]).expect(response) }
    }

    /// Waits for an answer after sending.
    #[must_use]
    pub fn expect(self, response: Response) -> Self {
        Self {
            template: Template { gap: self.template.gap, isotp: self.template.isotp, ..response.0 },
            ..self
        }
    }

    /// The least time from this step's last frame to the next frame.
    #[must_use]
    pub fn gap(self, gap: Duration) -> Self {
        Self { template: Template { gap, ..self.template }, ..self }
    }

    pub(super) fn content(&self) -> Result<Content<'_>, Error> {
        Ok(match &self.payload {
            Payload::Frame(frame) if frame.kind() == crate::can::Kind::Error => {
                return Err(Error::ErrorFrame);
            }
            Payload::Frame(frame) => Content::Frame(*frame),
            Payload::Nothing(id) => Content::Wait(*id),
            Payload::Message(id, bytes) => {
                check_length(bytes)?;
                Content::Message { id: *id, bytes, is_continued: false }
            }
        })
    }
}

/// A transaction whose every step has run.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Completed {
    /// How many.
    pub steps: u32,
    /// The steps that completed without some nodes of the roster, up to the first 65,536.
    pub absences: Vec<Absence>,
}

/// Nodes that did not answer in a step.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Absence {
    /// The step, counting from 0.
    pub step: u32,
    /// The nodes.
    pub nodes: Vec<u32>,
}

/// A transaction that was cut short. What its earlier steps did is not undone.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Aborted {
    /// Why.
    pub reason: AbortReason,
    /// The step that failed, counting from 0. If the hub ended the transaction, later ones may have run too.
    pub step: u32,
    /// The id and data of the last answer that matched a pattern in that step; of a message, its first 64 bytes.
    pub answer: Option<(Id, Vec<u8>)>,
    /// The nodes of the roster that had not answered in that step.
    pub missing: Vec<u32>,
}

impl fmt::Display for Aborted {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "the transaction was aborted at step {}: {}", self.step, self.reason)?;
        if let Some((id, data)) = &self.answer {
            write!(out, "; the last answer was {id}#{}", hex::encode_upper(data))?;
        }
        if !self.missing.is_empty() {
            write!(out, "; nodes {:?} are missing", self.missing)?;
        }
        Ok(())
    }
}
