//! The command line.

use std::path::{Path, PathBuf};
use std::time::Duration;

use argh::{EarlyExit, FromArgs};

use crate::endpoint::{Endpoint, Transport};
use crate::plan::{Kind, Variant, WORKLOADS, Workload};
use crate::subject::Subject;

/// Stands for all the workloads behind a slow link.
const LINKS: &str = "link";

/// Measure canhub beside a bare relay and other servers, and judge it against its targets.
#[derive(FromArgs)]
#[argh(
    example = "{command_name} --only flood,fleet --subjects canhub,relay --transports quic --variants default",
    example = "{command_name} --hub-command 'can-hub --state-dir {{dir}} --listen tcp://{{tcp}} --listen quic://{{quic}}'",
    note = "Workloads: idle, fleet, flood, fan-out, crowd, crowd-200, crowd-10k, return-10k, quiet-flood,
  quiet-handshakes, rest, replay, agent, hpfeeds, convert, download, download-far, download-lossy, gaps,
  record-size, record-cpu, record-search, record-commands;
  link for all of link-unread[-metered], link-one-id[-metered], link-all[-metered],
  link-64k-metered, link-every-metered and link-restart, which take three minutes for each vehicle.
Subjects: canhub, relay, nats, mosquitto, mosquitto-nagle, python, other (--hub-command),
  deployed (--connect).
Variants: default, confined (to one CPU), busy-poll, threads (values of --connection-threads).

--connect puts the full load on that hub, up to 4,000 peers, and leaves pins for agents named bench-*.
Choose lighter workloads with --only for a hub that is in use."
)]
pub struct Options {
    /// one short round, without the threads variant and the 10k, download, gaps, record and link workloads: under a minute
    #[argh(switch)]
    quick: bool,
    /// only these workloads, separated by commas
    #[argh(option, arg_name = "NAMES", default = "Choice::ALL", from_str_fn(workloads))]
    pub only: Choice,
    /// only these subjects
    #[argh(option, arg_name = "NAMES", default = "Choice::ALL", from_str_fn(subjects))]
    pub subjects: Choice,
    /// only these of unix, tcp, tls and quic (default: unix only for replay and agent)
    #[argh(option, arg_name = "NAMES", default = "Choice::ALL", from_str_fn(transports))]
    pub transports: Choice,
    /// only these variants
    #[argh(option, arg_name = "NAMES", default = "Choice::ALL", from_str_fn(variants))]
    variants: Choice,
    /// how many trials of each row (default: 3)
    #[argh(option, arg_name = "N", from_str_fn(round_count))]
    rounds: Option<usize>,
    /// how many a row gets at most, while the spread of a verdict lies on both sides of its target (default: 11,
    /// or no more than --rounds if that is given)
    #[argh(option, arg_name = "N", from_str_fn(round_count))]
    most_rounds: Option<usize>,
    /// how long a trial measures; rest and the crowds round it up to whole seconds (default: 0.5)
    #[argh(option, arg_name = "S", from_str_fn(seconds))]
    seconds: Option<Duration>,
    /// a CAN log for record-size and the link workloads to replay, besides the simulated vehicle; repeatable
    #[argh(option, arg_name = "FILE")]
    pub log: Vec<PathBuf>,
    /// the binary to measure (default: the one built with the benchmark)
    #[argh(option, arg_name = "PATH", default = "env!(\"CARGO_BIN_EXE_canhub\").into()")]
    pub canhub: PathBuf,
    /// more flags for `canhub hub`, as one argument
    #[argh(option, arg_name = "FLAGS", default = "String::new()")]
    pub hub_flags: String,
    /// a shell command that starts another can-hub hub; {tcp}, {tls} and {quic} stand for the IP:PORT to
    /// listen on, {unix} for a socket's path and {dir} for an empty folder
    #[argh(option, arg_name = "COMMAND")]
    pub hub_command: Option<String>,
    /// measure the hub that runs at this URL, and no other subject unless --subjects names it; repeatable
    #[argh(option, arg_name = "URL")]
    pub connect: Vec<Endpoint>,
    /// on QUIC, send one frame in each datagram
    #[argh(switch)]
    pub no_packing: bool,
    /// where the results go (default: bench, in the target folder)
    #[argh(option, arg_name = "DIR", default = "default_folder()")]
    pub out: PathBuf,
}

impl Options {
    pub fn parse(arguments: &[String]) -> Result<Self, EarlyExit> {
        let arguments: Vec<&str> = arguments.iter().map(String::as_str).collect();
        let mut options = Self::from_args(&["scripts/bench.sh"], &arguments)?;
        // Cargo has moved to the project's folder, and the script says where from.
        let origin = PathBuf::from(std::env::var_os("BENCH_INVOKED_IN").unwrap_or_default());
        (options.canhub, options.out) = (origin.join(&options.canhub), origin.join(&options.out));
        options.log.iter_mut().for_each(|log| *log = origin.join(&log));
        Ok(options)
    }

    pub fn rounds(&self) -> usize {
        self.rounds.unwrap_or(if self.quick { 1 } else { 3 })
    }

    pub fn most_rounds(&self) -> usize {
        let is_fixed = self.quick || self.rounds.is_some();
        self.most_rounds.unwrap_or(if is_fixed { 1 } else { 11 }).max(self.rounds())
    }

    pub fn span(&self) -> Duration {
        self.seconds.unwrap_or(Duration::from_millis(if self.quick { 200 } else { 500 }))
    }

    pub fn frames_to_convert(&self) -> usize {
        if self.quick { 200_000 } else { 1_000_000 }
    }

    pub fn has_chosen(&self, workload: &Workload) -> bool {
        let is_slow = workload.is_huge() || matches!(workload.kind, Kind::AtBus(_) | Kind::Record(_));
        let is_left_out = workload.is_link() || self.quick && is_slow;
        self.only.allows(workload.name, !is_left_out)
            || workload.is_link() && self.only.allows(LINKS, !self.quick)
    }

    pub fn wants(&self, variant: Variant) -> bool {
        self.variants.allows(variant.group(), !self.quick || variant.connection_threads.is_none())
            || variant == Variant::DEFAULT && self.variants.allows("unconfined", false)
    }
}

/// Some names, or no restriction.
pub struct Choice(Option<Vec<String>>);

impl Choice {
    const ALL: Self = Self(None);

    fn parse(text: &str, known: &[&str]) -> Result<Self, String> {
        match text.split(',').find(|name| !known.contains(name)) {
            Some(name) => Err(format!("there is no {name:?}; choose from {}", known.join(", "))),
            None => Ok(Self(Some(text.split(',').map(str::to_owned).collect()))),
        }
    }

    pub fn allows(&self, name: &str, by_default: bool) -> bool {
        self.0.as_ref().map_or(by_default, |names| names.iter().any(|each| each == name))
    }
}

fn workloads(text: &str) -> Result<Choice, String> {
    let names: Vec<&str> = WORKLOADS.iter().map(|workload| workload.name).chain([LINKS]).collect();
    Choice::parse(text, &names)
}

fn subjects(text: &str) -> Result<Choice, String> {
    Choice::parse(text, &Subject::ALL.map(Subject::name))
}

fn transports(text: &str) -> Result<Choice, String> {
    Choice::parse(text, &Transport::ALL.map(Transport::name))
}

fn variants(text: &str) -> Result<Choice, String> {
    Choice::parse(text, &Variant::GROUPS)
}

fn round_count(text: &str) -> Result<usize, String> {
    text.parse().ok().filter(|count| (1..=1000).contains(count)).ok_or_else(|| "give 1 to 1000".to_owned())
}

/// In a minute, the fastest flood stays within a 32-bit serial number.
fn seconds(text: &str) -> Result<Duration, String> {
    let seconds = text.parse().ok().filter(|seconds| (0.01..=60.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or_else(|| "give 0.01 to 60".to_owned())
}

fn default_folder() -> PathBuf {
    Path::new(env!("CARGO_TARGET_TMPDIR")).with_file_name("bench")
}
