//! What stays fixed for a link.

use std::time::Duration;

use serde::Deserialize;

use crate::gateway::bus::{Pattern, Topic};

pub(crate) struct Settings {
    /// For the log and the link's state topic.
    pub(crate) name: String,
    pub(crate) node: String,
    /// Without one this is the gateway's own socket: anybody may speak, and choose what to hear.
    pub(crate) peer: Option<String>,
    pub(crate) import: Vec<Rule>,
    pub(crate) export: Vec<Rule>,
    pub(crate) call_in: Vec<Rule>,
    pub(crate) call_out: Vec<Rule>,
    pub(crate) max_line: usize,
    /// Without it the session only answers, and never goes stale.
    pub(crate) liveness: Option<Liveness>,
}

#[derive(Clone, Copy)]
pub(crate) struct Liveness {
    pub(crate) hello_retry: Duration,
    pub(crate) ping: Duration,
    pub(crate) stale: Duration,
}

/// Two patterns with the same wildcards in the same order.
#[derive(Clone, Deserialize)]
#[serde(try_from = "Sides")]
pub(crate) struct Rule(Sides);

#[derive(Clone, Deserialize)]
#[serde(deny_unknown_fields, expecting = "a rule such as { local = \"a/#\", remote = \"b/#\" }")]
struct Sides {
    local: Pattern,
    remote: Pattern,
}

impl TryFrom<Sides> for Rule {
    type Error = &'static str;

    fn try_from(sides: Sides) -> Result<Self, Self::Error> {
        let alike = sides.local.wildcards().eq(sides.remote.wildcards());
        alike
            .then_some(Self(sides))
            .ok_or("`local` and `remote` must have the same wildcards in the same order")
    }
}

impl Rule {
    /// Passes every topic unchanged.
    pub(crate) fn everything() -> Self {
        Self(Sides { local: Pattern::everything(), remote: Pattern::everything() })
    }

    pub(super) fn local(&self) -> &Pattern {
        &self.0.local
    }

    pub(super) fn inward(&self, remote: &Topic) -> Option<Topic> {
        self.0.remote.translate(remote, &self.0.local)
    }

    pub(super) fn outward(&self, local: &Topic) -> Option<Topic> {
        self.0.local.translate(local, &self.0.remote)
    }
}
