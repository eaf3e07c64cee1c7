//! What can go wrong for a client.

use super::{AbortReason, Aborted, BusRef, Fingerprint, LossReason};
use crate::base::shell_word;
use crate::can::{Frame, Id};

/// Why a request failed, or a channel is not online. The text names the cause and the remedy.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The identity, the state directory, `CANHUB_URL` or the operating system let the client down.
    #[error("{0}")]
    Setup(String),
    /// No hub can be reached, or the connection has ended.
    #[error("{0}")]
    NotConnected(String),
    /// No agent offers the bus.
    #[error(
        "the hub has no bus {0}; check the name with `canhub client list`, and that its agent is running"
    )]
    NoSuchBus(BusRef),
    /// What [`NoSuchBus`](Self::NoSuchBus) becomes for a bus's name when the client was given several hubs.
    #[error(
        "cannot find the bus {bus}; check the name with `canhub client list`, and that its agent is running\n  {hubs}"
    )]
    BusNotFound {
        /// Which bus.
        bus: BusRef,
        /// A line for each hub that was tried, with what it said.
        hubs: String,
    },
    /// The bus's agent has disconnected.
    #[error("the agent of {0} has disconnected")]
    AgentGone(BusRef),
    /// The agent is there, but the interface is down or missing.
    #[error(
        "{0} is down or missing on its agent; see the agent's log, or try `canhub admin interface up {0}`"
    )]
    BusDown(BusRef),
    /// The hub's ACL does not let this client read the bus.
    #[error("read denied on {bus}; {}", grant_advice(.client, .bus, "ro"))]
    ReadDenied {
        /// Which bus.
        bus: BusRef,
        /// What the hub knows this client by.
        client: Option<Fingerprint>,
    },
    /// The hub's ACL does not let this client write the bus.
    #[error("write denied on {bus}; {}", grant_advice(.client, .bus, "rw"))]
    WriteDenied {
        /// Which bus.
        bus: BusRef,
        /// What the hub knows this client by.
        client: Option<Fingerprint>,
    },
    /// The hub or the agent is too old for reliable channels.
    #[error("the agent of {0} or the hub has no reliable channels; upgrade it, or do without")]
    NotReliable(BusRef),
    /// A reliable channel could not keep its promise.
    #[error("the reliable channel to {bus} has failed: {cause}")]
    ReliableFailed {
        /// Which bus.
        bus: BusRef,
        /// What happened.
        cause: String,
    },
    /// A connection holds 128 channels, 32 of them reliable.
    #[error("a connection holds 128 channels, 32 of them reliable; close some or use a second client")]
    TooManyChannels,
    /// A channel takes 16 filters.
    #[error("a channel takes at most 16 filters; merge some with a mask")]
    TooManyFilters,
    /// The channel has been closed, or has failed.
    #[error("the channel is closed")]
    ChannelClosed,
    /// Frames are being sent faster than they leave.
    #[error("the send queue is full; the link or the bus is slower than the sender")]
    Full,
    /// A CAN FD frame was given for a classic bus.
    #[error("{0} does not carry CAN FD; send classic frames, or turn FD on at the interface")]
    NotFd(BusRef),
    /// The interface is in listen-only mode.
    #[error(
        "{0} is in listen-only mode and sends nothing; to allow it, run: canhub client configure {0} listen-only off"
    )]
    ListenOnly(BusRef),
    /// The hub's ACL does not let this client ask the agent for the bus's settings, or change them.
    #[error("the settings of {bus} need an rwa grant; {}", grant_advice(.client, .bus, "rwa"))]
    ConfigureDenied {
        /// Which bus.
        bus: BusRef,
        /// What the hub knows this client by.
        client: Option<Fingerprint>,
    },
    /// The agent or its kernel has refused, and the interface is as it was.
    #[error("apply failed on {bus}: {reason}")]
    ApplyFailed {
        /// Which bus.
        bus: BusRef,
        /// In the kernel's words, where they are the kernel's.
        reason: String,
    },
    /// The bus's agent did not answer a request about settings.
    #[error("agent unreachable: the agent of {0} did not answer, and may or may not have made the change")]
    AgentUnreachable(BusRef),
    /// The hub is too old for interface settings.
    #[error("the hub is too old for interface settings and the rwa level; upgrade it")]
    NoSettings,
    /// An error frame was given for sending.
    #[error("only a CAN controller makes error frames; an extended id ends at 1FFFFFFF")]
    ErrorFrame,
    /// The channel's settings hide the echo that would confirm a frame.
    #[error(
        "the echo of {0} would not come back; open the channel with echoes on and a filter that passes it"
    )]
    EchoHidden(Frame),
    /// A frame was dropped on its way to the bus.
    #[error("{frame} did not reach the bus: {reason}")]
    Dropped {
        /// The first that is not confirmed.
        frame: Frame,
        /// Why.
        reason: LossReason,
    },
    /// A frame's echo did not come in time. It may have been on the bus, or may still get there.
    #[error(
        "no echo of {0} came back, so it may not have been sent; check the bus's wiring and bitrate, and that \
         another node is there to acknowledge it"
    )]
    NoEcho(Frame),
    /// This many frames were still on their way when their channel was closed, and were then dropped.
    #[error(
        "the last {0} frames were dropped, because the link was too slow for them; a reliable channel would wait"
    )]
    Unsent(u64),
    /// The hub or the agent is too old for transactions.
    #[error("the agent of {0} or the hub has no transactions; upgrade it")]
    NoTransactions(BusRef),
    /// The bus runs another transaction.
    #[error("{0} is busy with another transaction; try later, or see `canhub admin transactions`")]
    Busy(BusRef),
    /// Another client's transaction has a lease on the bus.
    #[error("another client has {0} to itself; try later, or see `canhub admin transactions`")]
    Leased(BusRef),
    /// A transaction was cut short.
    #[error("{0}")]
    Aborted(Box<Aborted>),
    /// An ISO-TP message was not sent, or not received.
    #[error("ISO-TP failed: {0}")]
    IsoTp(AbortReason),
    /// An ISO-TP request was sent, and nothing came back on this id.
    #[error("no answer came on {0}; check the ids, the padding and that the node is awake, or wait longer")]
    NoAnswer(Id),
    /// A transaction, a step or a message cannot be as it was asked for.
    #[error("{0}")]
    Invalid(&'static str),
    /// The bus's agent runs without a recorder.
    #[error("the agent of {0} does not record; start it with --record DIR")]
    NoRecorder(BusRef),
    /// The bus's agent is another program, or too old to have a recorder.
    #[error(
        "the agent of {0} has no recorder: it is another program, or an older canhub; run this one there, with --record DIR"
    )]
    AgentCannotFetch(BusRef),
    /// The hub is another program, or too old to relay fetches.
    #[error(
        "the hub cannot fetch recordings: it is another program, or an older canhub; run `canhub hub` of this release"
    )]
    HubCannotFetch,
    /// A connection has 16 fetches, an agent 32 and a hub 512.
    #[error(
        "too many fetches: a client may have 16, an agent 32 and a hub 512; try again when some have ended"
    )]
    TooManyFetches,
    /// A fetch's `until` is before its `since`.
    #[error("the fetch ends before it starts; give the earlier time as since")]
    EndsBeforeStart,
    /// The agent did not understand a fetch, or its answer makes no sense.
    #[error("the agent of {0} and this client do not understand each other's fetch; upgrade the older")]
    FetchBroken(BusRef),
    /// The fetch has finished, failed or been cancelled.
    #[error("the fetch is closed")]
    FetchClosed,
    /// The hub did not answer in time.
    #[error("the hub did not answer in time; check the link, and the hub's log")]
    TimedOut,
}

fn grant_advice(client: &Option<Fingerprint>, bus: &BusRef, level: &str) -> String {
    let client = client.map_or_else(|| "FINGERPRINT".to_owned(), |client| client.to_string());
    format!(
        "to allow it, run on the hub: canhub admin acl add {client} {} {level}",
        shell_word(&bus.to_string())
    )
}

impl From<std::io::Error> for Error {
    fn from(error: std::io::Error) -> Self {
        Self::Setup(format!("the operating system refused the client: {error}"))
    }
}
