//! Calls, and the table of those that await their one reply.

use std::collections::{BTreeSet, HashMap};
use std::fmt;
use std::time::{Duration, Instant};

use super::{Payload, PortId, Topic};

/// How long a call may take when its maker does not say.
pub(crate) const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// Never used twice.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct CallId(u64);

impl fmt::Display for CallId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// A call to be served.
#[derive(Debug, Clone)]
pub(crate) struct Call {
    pub(crate) id: CallId,
    pub(crate) topic: Topic,
    pub(crate) payload: Payload,
    /// When the bus answers `timeout` by itself. Nothing may be done for the call after that.
    pub(crate) deadline: Instant,
}

/// How a call ended.
pub(crate) type Answer = Result<Payload, CallError>;

/// Its text is what the caller sees.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
pub(crate) enum CallError {
    #[error("no_route")]
    NoRoute,
    #[error("timeout")]
    Timeout,
    #[error("busy: too many calls are waiting for their replies")]
    Busy,
    #[error("stale: this call was held up on its way, so it was not made; make it again")]
    Stale,
    /// By custom a word for programs, a colon, and the cause and remedy for people.
    #[error("{0}")]
    Failed(String),
}

impl CallError {
    pub(crate) fn failed(reason: impl fmt::Display) -> Self {
        Self::Failed(reason.to_string())
    }
}

#[derive(Clone, Copy)]
pub(super) struct Pending {
    pub(super) caller: PortId,
    pub(super) server: PortId,
    pub(super) deadline: Instant,
}

#[derive(Default)]
pub(super) struct Calls {
    pending: HashMap<CallId, Pending>,
    deadlines: BTreeSet<(Instant, CallId)>,
    issued: u64,
}

impl Calls {
    pub(super) fn new_id(&mut self) -> CallId {
        self.issued += 1;
        CallId(self.issued)
    }

    pub(super) fn insert(&mut self, id: CallId, call: Pending) {
        self.deadlines.insert((call.deadline, id));
        self.pending.insert(id, call);
    }

    pub(super) fn get(&self, id: CallId) -> Option<Pending> {
        self.pending.get(&id).copied()
    }

    pub(super) fn remove(&mut self, id: CallId) -> Option<Pending> {
        let call = self.pending.remove(&id)?;
        self.deadlines.remove(&(call.deadline, id));
        Some(call)
    }

    pub(super) fn first_due(&self) -> Option<(Instant, CallId)> {
        self.deadlines.first().copied()
    }

    pub(super) fn served_by(&self, server: PortId) -> Vec<CallId> {
        self.pending.iter().filter(|(_, call)| call.server == server).map(|(id, _)| *id).collect()
    }
}
