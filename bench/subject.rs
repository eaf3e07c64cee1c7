//! The servers that are measured.

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Subject {
    Canhub,
    Relay,
    /// The hub of `--hub-command`.
    Other,
    /// The hub of `--connect`.
    Deployed,
    Nats,
    Mosquitto,
    /// With Nagle's algorithm, which costs it delay but may help it in a flood.
    MosquittoNagle,
    /// The hpfeeds package's broker.
    Python,
}

impl Subject {
    pub const ALL: [Self; 8] = [
        Self::Canhub,
        Self::Relay,
        Self::Other,
        Self::Deployed,
        Self::Nats,
        Self::Mosquitto,
        Self::MosquittoNagle,
        Self::Python,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Canhub => "canhub",
            Self::Relay => "relay",
            Self::Other => "other",
            Self::Deployed => "deployed",
            Self::Nats => "nats",
            Self::Mosquitto => "mosquitto",
            Self::MosquittoNagle => "mosquitto-nagle",
            Self::Python => "python",
        }
    }

    /// Whether a row that it cannot run fails the benchmark. For a rival, that is a result.
    pub fn is_ours(self) -> bool {
        matches!(self, Self::Canhub | Self::Relay | Self::Deployed)
    }
}
