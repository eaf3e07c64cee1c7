//! One trial: a fresh subject, a workload, and the figures that come of them.

use std::path::Path;
use std::time::{Duration, Instant};

use nix::sys::resource::{Resource, getrlimit, setrlimit};

use crate::cellular::Vehicle;
use crate::endpoint::Endpoint;
use crate::load::{Load, Protocol, Shape, Tally, Target};
use crate::net::identity::Identity;
use crate::options::Options;
use crate::plan::{Case, Kind};
use crate::process::{Cpus, Process};
use crate::replay::Replay;
use crate::sample::{Metric, Sample};
use crate::server::Server;
use crate::{Result, convert, download, recorder, restart};

/// With fewer peers, the memory of each is lost in that of the buffers they share.
const PEERS_TO_AVERAGE: usize = 400;
const SPANS_FOR_TAIL: u32 = 4;
/// A deployed hub needs a moment to notice that the last trial's agents have gone, and free their names.
const PAUSE_FOR_DEPLOYED: Duration = Duration::from_millis(300);

/// What all trials share.
pub struct Bench {
    pub options: Options,
    pub cpus: Cpus,
    pub identity: Identity,
}

impl Bench {
    pub fn new(options: Options) -> Result<Self> {
        // The subjects inherit it.
        let (_, most_files) = getrlimit(Resource::RLIMIT_NOFILE)?;
        setrlimit(Resource::RLIMIT_NOFILE, most_files, most_files)?;
        std::fs::create_dir_all(&options.out).map_err(|error| {
            format!("cannot create {}: {error}; give another --out", options.out.display())
        })?;
        Ok(Self {
            identity: Identity::kept_in(&options.out.join("load.key"))?,
            cpus: Cpus::claim()?,
            options,
        })
    }

    pub fn run(&self, case: &Case) -> Result<Sample> {
        let folder = tempfile::tempdir()?;
        if matches!(case.workload.kind, Kind::Convert) {
            return convert::run(case.subject, &self.options, &self.cpus, folder.path());
        }
        let mut server = Server::start(case, &self.options, &self.cpus, folder.path())?;
        let span = match self.options.span() {
            span if case.workload.whole_seconds => Duration::from_secs_f64(span.as_secs_f64().ceil()),
            span if case.workload.is_judged_by_tail() => span * SPANS_FOR_TAIL,
            span => span,
        };
        let warm_up = span / 5;
        let sample = match case.workload.kind {
            Kind::Synthetic(shape) | Kind::Hpfeeds(shape) => self.load(&server, shape, [warm_up, span]),
            Kind::Restart { agents } => self.restart(agents, &mut server),
            Kind::Replay { buses, watches_agent } => {
                self.replay(&server, (buses, watches_agent), folder.path(), [warm_up, span])
            }
            Kind::AtBus(job) => download::run(job, &self.options.canhub, &self.cpus, &server, folder.path()),
            Kind::Record(aspect) => {
                recorder::Trial { bench: self, hub: &server.endpoint, folder: folder.path() }
                    .run(aspect, case.log)
            }
            Kind::Link(usage) => {
                Vehicle::start(&self.options.canhub, &self.cpus, &server, usage, case.log, folder.path())
                    .and_then(|vehicle| vehicle.measure(usage, &mut server, &self.cpus))
            }
            Kind::Rest | Kind::Convert => rest(&server, [warm_up, span]),
        };
        match &mut server.process {
            // A subject's death explains a failure better than what the load saw of it.
            Some(process) => process.check()?,
            None => std::thread::sleep(PAUSE_FOR_DEPLOYED),
        }
        sample
    }

    fn target<'a>(&'a self, endpoint: &'a Endpoint, protocol: Protocol) -> Target<'a> {
        Target { endpoint, protocol, identity: &self.identity, offers_packing: !self.options.no_packing }
    }

    fn restart(&self, agents: usize, server: &mut Server) -> Result<Sample> {
        let endpoint = server.endpoint.clone();
        let (time, watched) =
            restart::run(&self.target(&endpoint, server.protocol), agents, server, &self.cpus)?;
        let sample = Sample { figures: [(Metric::Recovery, time.as_secs_f64())].into(), delays: None };
        with_deliveries(sample, watched.measured, watched.elapsed)
    }

    fn load(&self, server: &Server, shape: Shape, [warm_up, span]: [Duration; 2]) -> Result<Sample> {
        let process = server.process.as_ref();
        let memory_at_start = process.map(Process::peak_memory).transpose()?;
        let mut load = Load::connect(&self.target(&server.endpoint, server.protocol), shape, true)?;
        load.run(warm_up)?;
        load.start_counting();
        let meter = Meter::start(process)?;
        load.run(span)?;
        let outcome = load.finish()?;

        // What a disturbance costs is not the cost of the measured frames.
        let mut sample = meter.stop(outcome.disturbances.is_none().then_some(outcome.measured.delivered))?;
        let (figures, seconds) = (&mut sample.figures, outcome.elapsed.as_secs_f64());
        figures.insert(Metric::LoadShare, outcome.busy);
        figures.extend(outcome.disturbances.map(|count| (Metric::DisturbanceRate, count as f64 / seconds)));
        if let Some(at_start) = memory_at_start.filter(|_| load.peers() >= PEERS_TO_AVERAGE) {
            figures
                .insert(Metric::MemoryPerPeer, (figures[&Metric::Memory] - at_start) / load.peers() as f64);
        }
        with_deliveries(sample, outcome.measured, outcome.elapsed)
    }

    fn replay(
        &self,
        server: &Server,
        (buses, watches_agent): (usize, bool),
        folder: &Path,
        [warm_up, span]: [Duration; 2],
    ) -> Result<Sample> {
        let mut replay =
            Replay::start(&self.options.canhub, &self.cpus, &server.endpoint, buses, folder, warm_up + span)?;
        replay.receiver.receive(warm_up)?;
        let meter = Meter::start(if watches_agent { Some(&replay.agent) } else { server.process.as_ref() })?;
        let tally = replay.receiver.receive(span)?;
        with_deliveries(meter.stop(Some(tally.delivered))?, tally, span)
    }
}

fn rest(server: &Server, [warm_up, span]: [Duration; 2]) -> Result<Sample> {
    std::thread::sleep(warm_up);
    let meter = Meter::start(server.process.as_ref())?;
    std::thread::sleep(span);
    meter.stop(None)
}

/// Measures what a process uses, if there is one to see.
struct Meter<'a> {
    watched: Option<(&'a Process, Duration)>,
    started: Instant,
}

impl<'a> Meter<'a> {
    fn start(process: Option<&'a Process>) -> Result<Self> {
        Ok(Self {
            watched: process.zip(process.map(Process::cpu_time).transpose()?),
            started: Instant::now(),
        })
    }

    fn stop(self, deliveries: Option<u64>) -> Result<Sample> {
        let mut sample = Sample::default();
        if let Some((process, cpu_at_start)) = self.watched {
            let (cpu, figures) = ((process.cpu_time()? - cpu_at_start).as_secs_f64(), &mut sample.figures);
            figures.insert(Metric::CoreShare, cpu / self.started.elapsed().as_secs_f64());
            figures.insert(Metric::Memory, process.peak_memory()?);
            figures.extend(deliveries.map(|count| (Metric::CpuPerFrame, cpu / count as f64)));
        }
        Ok(sample)
    }
}

fn with_deliveries(mut sample: Sample, tally: Tally, elapsed: Duration) -> Result<Sample> {
    if tally.delivered == 0 {
        return Err("no frame arrived".into());
    }
    let delay = |quantile| tally.delays.value_at_quantile(quantile) as f64 / 1e9;
    sample.figures.extend([
        (Metric::P50, delay(0.5)),
        (Metric::P99, delay(0.99)),
        (Metric::P999, delay(0.999)),
        (Metric::Rate, tally.delivered as f64 / elapsed.as_secs_f64()),
        (Metric::Lost, tally.expected.saturating_sub(tally.delivered) as f64),
    ]);
    Ok(Sample { delays: Some(tally.delays), ..sample })
}
