//! What a vehicle costs: the real agent behind a slow link, and the library's client beside the hub.

use std::collections::BTreeMap;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use canhub::can::{Filter, Id, Timestamp};
use canhub::client::{BusName, Client, Event, OpenOptions, Options};

use crate::Result;
use crate::process::{Cpus, Process};
use crate::replay::await_bus;
use crate::sample::{Metric, Sample, new_delays};
use crate::server::Server;
use crate::slow_link::{Conditions, SlowLink};

/// For the probes of the path's packet size to end, and for a filter to reach the agent.
const WARM_UP: Duration = Duration::from_secs(3);
const SAMPLE_FRAMES: usize = 200;
const RETURN_LIMIT: Duration = Duration::from_secs(20);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Reader {
    Nobody,
    /// The most frequent id.
    OneId,
    Everything,
    EverySecond,
    /// Of everything, while the hub is killed and started again.
    AcrossRestart,
}

#[derive(Clone, Copy)]
pub struct Usage {
    pub is_metered: bool,
    pub reader: Reader,
    /// In bit/s.
    pub rate: u32,
    pub seconds: u64,
}

impl Usage {
    pub const fn new(is_metered: bool, reader: Reader) -> Self {
        Self { is_metered, reader, rate: Conditions::CELLULAR.rate, seconds: 11 }
    }
}

pub struct Vehicle {
    link: SlowLink,
    client: Client,
    bus: BusName,
    _agent: Process,
}

impl Vehicle {
    /// The bus replays `log`, or else is the simulated vehicle's.
    pub fn start(
        canhub: &Path,
        cpus: &Cpus,
        server: &Server,
        usage: Usage,
        log: Option<&Path>,
        folder: &Path,
    ) -> Result<Self> {
        let link = SlowLink::new(&server.endpoint, Conditions { rate: usage.rate, ..Conditions::CELLULAR })?;
        let mut command = Command::new(canhub);
        command.args(["agent", "--connect", &link.endpoint.to_string(), "--name", "vehicle"]);
        command.arg("--state-dir").arg(folder.join("agent")).args(usage.is_metered.then_some("--metered"));
        command.arg(log.map_or("can0=sim".to_owned(), |log| format!("can0=replay:{}", log.display())));
        let mut agent = Process::start(command, cpus.for_load(), &folder.join("agent.log"))?;
        let options =
            Options::new().url(server.endpoint.to_string().parse()?).state_dir(folder.join("client"));
        let (mut client, bus) = (Client::connect(options)?, "vehicle/can0".parse()?);
        await_bus(&mut client, &bus, &mut agent)?;
        Ok(Self { link, client, bus, _agent: agent })
    }

    pub fn measure(mut self, usage: Usage, server: &mut Server, cpus: &Cpus) -> Result<Sample> {
        self.open(usage.reader)?;
        self.read(WARM_UP)?;
        if usage.reader == Reader::AcrossRestart {
            return self.restart(server, cpus);
        }
        let (span, bytes_before) = (Duration::from_secs(usage.seconds), self.link.bytes());
        let mut sample = self.read(span)?;
        let bytes_per_second = (self.link.bytes() - bytes_before) as f64 / span.as_secs_f64();
        let figures = &mut sample.figures;
        figures.insert(Metric::LinkRate, bytes_per_second);
        match figures.get(&Metric::Rate) {
            Some(rate) => drop(figures.insert(Metric::LinkPerFrame, bytes_per_second / rate)),
            None if usage.reader == Reader::Nobody => {}
            None => return Err("no frame arrived".into()),
        }
        Ok(sample)
    }

    fn open(&mut self, reader: Reader) -> Result {
        let options = match reader {
            Reader::Nobody => return Ok(()),
            Reader::EverySecond => OpenOptions::new().every(Duration::from_secs(1)),
            Reader::OneId | Reader::Everything | Reader::AcrossRestart => OpenOptions::new(),
        };
        let channel = self.client.open(self.bus.clone().into(), options)?;
        if reader == Reader::OneId {
            let mut counts = BTreeMap::<Id, usize>::new();
            for _ in 0..SAMPLE_FRAMES {
                let received = self.client.receive(RETURN_LIMIT)?.ok_or("no frame arrived")?;
                *counts.entry(received.frame.id()).or_default() += 1;
            }
            let busiest = counts.into_iter().max_by_key(|&(_, count)| count).map(|(id, _)| Filter::exact(id));
            self.client.set_filters(channel, busiest.as_slice())?;
        }
        Ok(())
    }

    fn read(&mut self, span: Duration) -> Result<Sample> {
        let (mut delays, mut lost, end) = (new_delays(), 0, Instant::now() + span);
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            match self.client.next_event(left)? {
                Some(Event::Frame(received)) => {
                    let micros = Timestamp::now().as_micros().saturating_sub(received.time.as_micros());
                    delays.saturating_record(micros * 1000);
                }
                Some(Event::Lost { loss, .. }) => lost += loss.frames,
                Some(Event::Offline { reason, .. }) => return Err(reason.into()),
                _ => {}
            }
        }
        let delay = |quantile| delays.value_at_quantile(quantile) as f64 / 1e9;
        let figures = [
            (Metric::P50, delay(0.5)),
            (Metric::P99, delay(0.99)),
            (Metric::Rate, delays.len() as f64 / span.as_secs_f64()),
            (Metric::Lost, lost as f64),
        ];
        Ok(Sample { figures: figures.into_iter().filter(|_| !delays.is_empty()).collect(), delays: None })
    }

    /// From the hub's death until the client has a frame that was on the bus after that.
    fn restart(&mut self, server: &mut Server, cpus: &Cpus) -> Result<Sample> {
        let killed_at = Instant::now();
        server.restart(cpus)?;
        let started_at = Timestamp::now();
        while killed_at.elapsed() < RETURN_LIMIT {
            if matches!(self.client.next_event(RETURN_LIMIT)?, Some(Event::Frame(new)) if new.time > started_at)
            {
                let figures = [(Metric::Recovery, killed_at.elapsed().as_secs_f64())].into();
                return Ok(Sample { figures, delays: None });
            }
        }
        Err("no frame came after the restart".into())
    }
}
