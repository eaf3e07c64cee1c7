//! How a transaction ends, and which nodes were missing on the way.

use zerocopy::little_endian::{U32, U64};

use super::{Data, FD, TransactionId, flags, frame_flags, frame_from};
use crate::can::{Frame, isotp};
use crate::wire::Channel;

/// Why a transaction was cut short, or an ISO-TP message failed.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, thiserror::Error)]
#[non_exhaustive]
pub enum AbortReason {
    /// The wait ran out.
    #[error("no answer came in time")]
    Timeout = 1,
    /// The failure pattern matched.
    #[error("the answer matched the failure pattern")]
    FailureMatched = 2,
    /// An answer had the success pattern's id and other data.
    #[error("the answer had another value than expected")]
    ValueMismatch = 3,
    /// The bus did not take a frame, or never confirmed it.
    #[error(
        "the bus did not take a frame; check that it is up, carries FD if that is used, and has another node to acknowledge"
    )]
    TransmitFailed = 4,
    /// Its owner or the hub ended it.
    #[error("it was cancelled: by its owner, or because that has lost its write grant or its channel")]
    Cancelled = 5,
    /// No step came within the idle timeout.
    #[error("no step came within the idle timeout")]
    Starved = 6,
    /// More was sent than the window allows, or than the other end reads.
    #[error("more was sent than the other end has room for")]
    Overrun = 7,
    /// The agent's connection has ended.
    #[error("the agent has disconnected")]
    AgentDisconnected = 8,
    /// The agent cannot make sense of a step or a template.
    #[error("a step or its template is invalid")]
    InvalidStep = 9,
    /// ISO-TP: the node did not say that it is ready for more.
    #[error("no flow control came; check the ids, the padding and that the node is awake")]
    FlowControlTimeout = 10,
    /// ISO-TP: the node's message stopped in the middle.
    #[error("the node stopped in the middle of a message")]
    ConsecutiveFrameTimeout = 11,
    /// ISO-TP: the node has no room for the message, or announced one of over 4,095 bytes.
    #[error("the message is too long for its receiver")]
    Overflow = 12,
    /// ISO-TP: a frame was missing, out of order or malformed.
    #[error("a frame of the message was missing or malformed")]
    SequenceError = 13,
    /// ISO-TP: the node said "wait" too often in a row.
    #[error("the node keeps asking to wait")]
    WaitLimit = 14,
    /// The agent has no ISO-TP.
    #[error("the agent cannot run this step; upgrade it")]
    Unsupported = 15,
    /// The agent gave a reason that this version does not know.
    #[error("the agent gave an unknown reason; see its log")]
    Unknown = 255,
}

impl AbortReason {
    const KNOWN: [Self; 15] = [
        Self::Timeout,
        Self::FailureMatched,
        Self::ValueMismatch,
        Self::TransmitFailed,
        Self::Cancelled,
        Self::Starved,
        Self::Overrun,
        Self::AgentDisconnected,
        Self::InvalidStep,
        Self::FlowControlTimeout,
        Self::ConsecutiveFrameTimeout,
        Self::Overflow,
        Self::SequenceError,
        Self::WaitLimit,
        Self::Unsupported,
    ];

    pub(crate) fn from_code(code: u8) -> Self {
        Self::KNOWN.into_iter().find(|reason| *reason as u8 == code).unwrap_or(Self::Unknown)
    }

    pub(crate) fn of_isotp(error: isotp::Error) -> Self {
        match error {
            isotp::Error::NoFlowControl => Self::FlowControlTimeout,
            isotp::Error::Unfinished | isotp::Error::Interrupted => Self::ConsecutiveFrameTimeout,
            isotp::Error::Overflow | isotp::Error::Length => Self::Overflow,
            isotp::Error::Sequence | isotp::Error::Malformed | isotp::Error::BadFlowControl => {
                Self::SequenceError
            }
            isotp::Error::WaitLimit => Self::WaitLimit,
            isotp::Error::CannotSend => Self::InvalidStep,
            isotp::Error::Aborted => Self::TransmitFailed,
        }
    }
}

/// What TXN_STATUS says.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(crate) struct Outcome {
    /// `None` if it is done.
    pub reason: Option<AbortReason>,
    pub completed_steps: u32,
    pub failing_step: u32,
    /// The last frame that matched a pattern of the failing step, or the start of a message, and its node.
    pub frame: Option<Frame>,
    /// Of a message, which need not have a length that FD has.
    pub frame_length: u8,
    pub node: u32,
    /// The roster's bitmap, if the failing step counts nodes.
    pub answered: Option<u64>,
    pub expected: u64,
    pub got: u64,
}

impl Outcome {
    /// The end of a transaction whose step after `completed_steps` has not come to an end.
    pub(crate) fn aborted(reason: AbortReason, completed_steps: u32) -> Self {
        Self { reason: Some(reason), completed_steps, failing_step: completed_steps, ..Self::default() }
    }
}

message!(Status = 0x46, 116, {
    channel: Channel,
    is_aborted: u8,
    id: TransactionId,
    failing_step: U32,
    node: U32,
    answered: U64,
    expected: U64,
    got: U64,
    completed_steps: U32,
    word: U32,
    reason: u8,
    length: u8,
    frame_flags: u8,
    flags: u8,
    data: Data,
});

impl Status {
    const HAS_FRAME: u8 = 1;
    const HAS_BITMAP: u8 = 1 << 1;

    pub(crate) fn new(channel: Channel, id: TransactionId, outcome: &Outcome) -> Self {
        let frame = outcome.frame.as_ref();
        Self {
            channel,
            is_aborted: outcome.reason.is_some().into(),
            id,
            failing_step: outcome.failing_step.into(),
            node: outcome.node.into(),
            answered: outcome.answered.unwrap_or_default().into(),
            expected: outcome.expected.into(),
            got: outcome.got.into(),
            completed_steps: outcome.completed_steps.into(),
            word: frame.map_or(0, Frame::word).into(),
            reason: outcome.reason.map_or(0, |reason| reason as u8),
            length: outcome.frame_length,
            frame_flags: frame.map_or(0, frame_flags),
            flags: flags(&[
                (frame.is_some(), Self::HAS_FRAME),
                (outcome.answered.is_some(), Self::HAS_BITMAP),
            ]),
            data: Data::new(frame.map_or(&[], Frame::payload)),
        }
    }

    pub(crate) fn to_outcome(self) -> Outcome {
        let data = self.data.first(self.length).filter(|_| self.flags & Self::HAS_FRAME != 0);
        let frame_flags = self.frame_flags | flags(&[(self.length > 8, FD)]);
        let frame = data.and_then(|data| frame_from(self.word.get(), frame_flags, data));
        Outcome {
            reason: (self.is_aborted != 0).then(|| AbortReason::from_code(self.reason)),
            completed_steps: self.completed_steps.get(),
            failing_step: self.failing_step.get(),
            frame,
            frame_length: frame.map_or(0, |_| self.length),
            node: self.node.get(),
            answered: Some(self.answered.get()).filter(|_| self.flags & Self::HAS_BITMAP != 0),
            expected: self.expected.get(),
            got: self.got.get(),
        }
    }
}

message!(
    /// A step has completed although some nodes did not answer.
    RosterReport = 0x49, 24, { channel: Channel, reserved: u8, id: TransactionId, step: U32, padding: [u8; 4], answered: U64 }
);
