//! The workloads with their targets, and what a row measures.

use std::path::Path;

use crate::cellular::{Reader, Usage};
use crate::download::Job;
use crate::endpoint::Transport;
use crate::load::{Flood, Paced, Shape};
use crate::process::Cpus;
use crate::recorder::Aspect;
use crate::sample::Metric::{
    self, CoreShare, CpuPerFrame, LinkPerFrame, LinkRate, Lost, Memory, MemoryPerPeer, P50, P99, Rate,
    Recovery,
};
use crate::slow_link::Conditions;
use crate::subject::Subject;

const KIB: f64 = 1024.0;

#[derive(Clone, Copy)]
pub enum Kind {
    /// The load's own agents and clients.
    Synthetic(Shape),
    /// The same, with hpfeeds publishers and subscribers.
    Hpfeeds(Shape),
    /// The hub is killed and started again under so many of the load's agents.
    Restart { agents: usize },
    /// The real agent and client. CPU and memory are the agent's or else the hub's.
    Replay { buses: usize, watches_agent: bool },
    /// The real agent behind a slow link.
    Link(Usage),
    /// The real agent runs a transaction or ISO-TP.
    AtBus(Job),
    /// The real agent with its recorder.
    Record(Aspect),
    /// No peer at all.
    Rest,
    /// No server at all: a log is decoded.
    Convert,
}

/// What canhub is to achieve, on TCP and on QUIC unless it says otherwise.
#[derive(Clone, Copy)]
pub enum Goal {
    /// At most this many times the relay's; for a rate, at least.
    Relay(Metric, f64),
    RelayOn(Transport, Metric, f64),
    /// On every transport, at least 0.95 times as good as when it is held to one CPU.
    Confined(Metric),
    /// Below the relay's with `--busy-poll`.
    BusyPoll(Metric),
    /// Below the relay's on QUIC.
    QuicAim(Metric),
    /// On every transport.
    AtMost(Metric, f64),
    AtMostOn(Transport, Metric, f64),
    /// The simulated vehicle has too few frames to share a packet.
    AtMostWithLog(Metric, f64),
    /// At most this many times its own in another workload.
    Workload(&'static str, Metric, f64),
    /// Its CPU per delivery on TLS is at most 1.3 times that on TCP.
    Tls,
    /// Better than each broker, on TCP.
    Brokers(Metric),
    /// At least this many times the rate of the Python program.
    Python(f64),
}

pub struct Workload {
    pub name: &'static str,
    pub description: &'static str,
    pub kind: Kind,
    /// Measured for whole seconds, so that the work that a hub does once a second counts in full.
    pub whole_seconds: bool,
    /// Beside the default.
    pub variants: &'static [Variant],
    pub goals: &'static [Goal],
}

impl Workload {
    /// Whether it is long, and hardly depends on the CPU.
    pub fn has_one_trial(&self) -> bool {
        self.is_link() || matches!(self.kind, Kind::Record(aspect) if aspect != Aspect::Cpu)
    }

    /// Whether a short trial would leave a verdict to its five slowest frames.
    pub fn is_judged_by_tail(&self) -> bool {
        self.goals.iter().any(|goal| matches!(goal, Goal::Brokers(P99)))
    }

    /// Whether it has 10,000 peers.
    pub fn is_huge(&self) -> bool {
        self.name.ends_with("-10k")
    }

    pub fn is_link(&self) -> bool {
        matches!(self.kind, Kind::Link(_))
    }
}

const fn paced(agents: usize, frames_per_second: u32) -> Shape {
    Shape { paced: Some(Paced { agents, frames_per_second }), flood: None, visits_per_second: 0 }
}

const fn flood(clients: usize, in_flight: u32) -> Shape {
    Shape { paced: None, flood: Some(Flood { clients, in_flight }), visits_per_second: 0 }
}

const NO_LOSS: Goal = Goal::AtMost(Lost, 0.0);
const PLAIN: Workload =
    Workload { name: "", description: "", kind: Kind::Rest, whole_seconds: false, variants: &[], goals: &[] };

pub static WORKLOADS: [Workload; 32] = [
    Workload {
        name: "idle",
        description: "1 agent at 1,000 frames/s, 1 client",
        kind: Kind::Synthetic(paced(1, 1000)),
        variants: &[Variant::BUSY_POLL, Variant::CONFINED],
        goals: &[
            Goal::Confined(P50),
            Goal::Relay(P50, 1.15),
            Goal::BusyPoll(P50),
            Goal::Tls,
            Goal::Brokers(P50),
        ],
        ..PLAIN
    },
    Workload {
        name: "fleet",
        description: "30 agents at 1,000 frames/s, a client each",
        kind: Kind::Synthetic(paced(30, 1000)),
        variants: &[Variant::CONFINED, Variant::THREADS],
        goals: &[
            NO_LOSS,
            Goal::Confined(CpuPerFrame),
            Goal::Relay(CpuPerFrame, 1.25),
            Goal::QuicAim(CpuPerFrame),
            Goal::Tls,
            Goal::Brokers(CpuPerFrame),
        ],
        ..PLAIN
    },
    Workload {
        name: "flood",
        description: "1 agent to 1 client, 512 frames in flight",
        kind: Kind::Synthetic(flood(1, 512)),
        variants: &[Variant::CONFINED],
        goals: &[Goal::Confined(Rate), Goal::Relay(Rate, 0.7), Goal::Tls, Goal::Brokers(Rate)],
        ..PLAIN
    },
    Workload {
        name: "fan-out",
        description: "1 agent to 32 clients, 256 frames in flight",
        kind: Kind::Synthetic(flood(32, 256)),
        variants: &[Variant::CONFINED],
        goals: &[Goal::Confined(Rate), Goal::Relay(CpuPerFrame, 1.5), Goal::Tls, Goal::Brokers(CpuPerFrame)],
        ..PLAIN
    },
    Workload {
        name: "crowd",
        description: "2,000 agents at 10 frames/s, a client each",
        kind: Kind::Synthetic(paced(2000, 10)),
        whole_seconds: true,
        variants: &[Variant::CONFINED],
        goals: &[
            NO_LOSS,
            Goal::Confined(CpuPerFrame),
            Goal::RelayOn(Transport::Quic, CpuPerFrame, 0.8),
            Goal::AtMostOn(Transport::Tcp, MemoryPerPeer, 64.0 * KIB),
            Goal::AtMostOn(Transport::Quic, MemoryPerPeer, 128.0 * KIB),
            Goal::Workload("crowd-200", CpuPerFrame, 1.5),
            Goal::Tls,
            Goal::Brokers(CpuPerFrame),
            Goal::Brokers(MemoryPerPeer),
        ],
    },
    Workload {
        name: "crowd-200",
        description: "200 agents at 100 frames/s, a client each: the crowd's yardstick",
        kind: Kind::Synthetic(paced(200, 100)),
        whole_seconds: true,
        ..PLAIN
    },
    Workload {
        name: "crowd-10k",
        description: "5,000 agents at 4 frames/s, a client each",
        kind: Kind::Synthetic(paced(5000, 4)),
        whole_seconds: true,
        goals: &[NO_LOSS, Goal::Workload("crowd", MemoryPerPeer, 1.0)],
        ..PLAIN
    },
    Workload {
        name: "return-10k",
        description: "10,000 agents return to a restarted hub; the delay is of a bus at 1,000 frames/s that is back",
        kind: Kind::Restart { agents: 10_000 },
        goals: &[NO_LOSS, Goal::AtMost(Recovery, 30.0), Goal::AtMost(P99, 10e-3)],
        ..PLAIN
    },
    Workload {
        name: "quiet-flood",
        description: "a bus at 1,000 frames/s beside a flood",
        kind: Kind::Synthetic(Shape { flood: flood(1, 512).flood, ..paced(1, 1000) }),
        variants: &[Variant::CONFINED, Variant::THREADS],
        goals: &[NO_LOSS, Goal::Confined(P50), Goal::Relay(P99, 2.0), Goal::Brokers(P99)],
        ..PLAIN
    },
    Workload {
        name: "quiet-handshakes",
        description: "a bus at 1,000 frames/s during 200 handshakes a second",
        kind: Kind::Synthetic(Shape { visits_per_second: 200, ..paced(1, 1000) }),
        variants: &[Variant::CONFINED],
        goals: &[NO_LOSS, Goal::Confined(P50), Goal::Brokers(P99)],
        ..PLAIN
    },
    Workload {
        name: "rest",
        description: "listening, with nothing to do",
        whole_seconds: true,
        goals: &[
            Goal::AtMost(CoreShare, 0.002),
            Goal::AtMost(Memory, 10.0 * KIB * KIB),
            Goal::Brokers(Memory),
        ],
        ..PLAIN
    },
    Workload {
        name: "replay",
        description: "the real agent replays a full 1 Mbit/s bus to the real client",
        kind: Kind::Replay { buses: 1, watches_agent: false },
        variants: &[Variant::CONFINED],
        goals: &[NO_LOSS, Goal::Confined(P50)],
        ..PLAIN
    },
    Workload {
        name: "agent",
        description: "the same with four full buses; CPU and memory are the agent's",
        kind: Kind::Replay { buses: 4, watches_agent: true },
        goals: &[NO_LOSS, Goal::AtMostOn(Transport::Quic, CoreShare, 0.08)],
        ..PLAIN
    },
    Workload {
        name: "hpfeeds",
        description: "the gateway's broker: 1 publisher to 10 subscribers, 256 messages in flight",
        kind: Kind::Hpfeeds(flood(10, 256)),
        goals: &[Goal::Python(20.0)],
        ..PLAIN
    },
    Workload {
        name: "convert",
        description: "a candump log decoded to JSON, beside python-can with cantools writing nothing",
        kind: Kind::Convert,
        goals: &[Goal::Python(20.0)],
        ..PLAIN
    },
    Workload {
        name: "download",
        description: "64 KiB of UDS to an ECU that asks for blocks of 8 and 1 ms, beside the bus",
        kind: Kind::AtBus(Job::Download(None)),
        ..PLAIN
    },
    Workload {
        name: "download-far",
        description: "the same over an 80 ms round trip",
        kind: Kind::AtBus(Job::Download(Some(Conditions {
            loss: 0.0,
            rate: 100_000_000,
            ..Conditions::CELLULAR
        }))),
        goals: &[Goal::Workload("download", Metric::Time, 1.2)],
        ..PLAIN
    },
    Workload {
        name: "download-lossy",
        description: "the same at 2 Mbit/s, with 2% loss each way",
        kind: Kind::AtBus(Job::Download(Some(Conditions::CELLULAR))),
        ..PLAIN
    },
    Workload {
        name: "gaps",
        description: "how much longer than asked a transaction's gaps of 0.1 to 5 ms are",
        kind: Kind::AtBus(Job::Gaps),
        goals: &[Goal::AtMost(P99, 1e-3)],
        ..PLAIN
    },
    Workload {
        name: "link-unread",
        description: "a vehicle on a cellular link, and nobody reads",
        kind: Kind::Link(Usage::new(false, Reader::Nobody)),
        goals: &[Goal::AtMost(LinkRate, 1000.0)],
        ..PLAIN
    },
    Workload {
        name: "link-unread-metered",
        description: "the same with --metered, over two keep-alives",
        kind: Kind::Link(Usage { seconds: 51, ..Usage::new(true, Reader::Nobody) }),
        goals: &[Goal::AtMost(LinkRate, 15.0)],
        ..PLAIN
    },
    Workload {
        name: "link-one-id",
        description: "a reader of one id",
        kind: Kind::Link(Usage::new(false, Reader::OneId)),
        ..PLAIN
    },
    Workload {
        name: "link-one-id-metered",
        description: "the same with --metered",
        kind: Kind::Link(Usage::new(true, Reader::OneId)),
        goals: &[NO_LOSS],
        ..PLAIN
    },
    Workload {
        name: "link-all",
        description: "a reader of everything",
        kind: Kind::Link(Usage::new(false, Reader::Everything)),
        ..PLAIN
    },
    Workload {
        name: "link-all-metered",
        description: "the same with --metered",
        kind: Kind::Link(Usage::new(true, Reader::Everything)),
        goals: &[NO_LOSS, Goal::AtMostWithLog(LinkPerFrame, 7.0)],
        ..PLAIN
    },
    Workload {
        name: "link-64k-metered",
        description: "the same at 64 kbit/s",
        kind: Kind::Link(Usage { rate: 64_000, ..Usage::new(true, Reader::Everything) }),
        goals: &[NO_LOSS],
        ..PLAIN
    },
    Workload {
        name: "link-every-metered",
        description: "a reader of every id once a second, with --metered",
        kind: Kind::Link(Usage::new(true, Reader::EverySecond)),
        goals: &[NO_LOSS, Goal::AtMost(LinkRate, 1000.0)],
        ..PLAIN
    },
    Workload {
        name: "link-restart",
        description: "the hub is killed and started again",
        kind: Kind::Link(Usage::new(false, Reader::AcrossRestart)),
        goals: &[Goal::AtMost(Recovery, 2.0)],
        ..PLAIN
    },
    Workload {
        name: "record-size",
        description: "what the recorder writes",
        kind: Kind::Record(Aspect::Size),
        goals: &[Goal::AtMostWithLog(Metric::DiskPerFrame, 4.5)],
        ..PLAIN
    },
    Workload {
        name: "record-cpu",
        description: "the agent records four full 1 Mbit/s buses",
        kind: Kind::Record(Aspect::Cpu),
        goals: &[Goal::AtMost(Metric::AddedCore, 0.05)],
        ..PLAIN
    },
    Workload {
        name: "record-search",
        description: "a minute is fetched from a full ring of 1 GiB",
        kind: Kind::Record(Aspect::Search),
        goals: &[Goal::AtMost(Metric::Time, 1.0)],
        ..PLAIN
    },
    Workload {
        name: "record-commands",
        description: "what a fetch adds to the round trip of a command, at 256 kbit/s",
        kind: Kind::Record(Aspect::Commands),
        goals: &[Goal::AtMost(P99, 0.1)],
        ..PLAIN
    },
];

/// How a subject is run.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Variant {
    pub is_confined: bool,
    pub busy_poll: bool,
    /// In a workload's list, an empty value stands for each of `THREAD_COUNTS`.
    pub connection_threads: Option<&'static str>,
}

impl Variant {
    /// `unconfined` is another name for the default.
    pub const GROUPS: [&str; 5] = ["default", "unconfined", "confined", "busy-poll", "threads"];
    pub const DEFAULT: Self = Self { is_confined: false, busy_poll: false, connection_threads: None };
    pub const BUSY_POLL: Self = Self { busy_poll: true, ..Self::DEFAULT };
    pub const CONFINED: Self = Self { is_confined: true, ..Self::DEFAULT };
    const THREADS: Self = Self { connection_threads: Some(""), ..Self::DEFAULT };
    const THREAD_COUNTS: [&str; 4] = ["0", "2", "8", "all"];

    pub fn group(self) -> &'static str {
        match self {
            Self { connection_threads: Some(_), .. } => "threads",
            Self { busy_poll: true, .. } => "busy-poll",
            Self { is_confined: true, .. } => "confined",
            _ => "default",
        }
    }

    pub fn expand(self) -> Vec<Self> {
        match self.connection_threads {
            Some(_) => {
                Self::THREAD_COUNTS.map(|count| Self { connection_threads: Some(count), ..self }).into()
            }
            None => vec![self],
        }
    }
}

/// What one row of the table measures.
#[derive(Clone, Copy)]
pub struct Case {
    pub workload: &'static Workload,
    pub subject: Subject,
    pub transport: Transport,
    pub variant: Variant,
    /// What the vehicle of `record-size` or a `link` workload replays, unless it is simulated.
    pub log: Option<&'static Path>,
}

impl Case {
    /// canhub's hub is started plainly. Any other subject is held to the CPU that the load leaves free.
    pub fn cpus<'a>(&self, cpus: &'a Cpus) -> &'a [usize] {
        let is_hub = self.subject == Subject::Canhub && !matches!(self.workload.kind, Kind::Hpfeeds(_));
        if is_hub && !self.variant.is_confined { cpus.all() } else { cpus.for_subject() }
    }

    pub fn label(&self) -> String {
        let Variant { is_confined, busy_poll, connection_threads } = self.variant;
        let words = [
            Some(self.subject.name().to_owned()),
            (!matches!(self.workload.kind, Kind::Rest | Kind::Convert))
                .then(|| self.transport.name().to_owned()),
            busy_poll.then(|| "busy-poll".to_owned()),
            is_confined.then(|| "confined".to_owned()),
            connection_threads.map(|count| format!("threads={count}")),
            self.log.and_then(Path::file_name).map(|name| name.display().to_string()),
        ];
        words.into_iter().flatten().collect::<Vec<_>>().join(" ")
    }
}
