//! The flight recorder: its bytes, its CPU, finding a minute in a full ring, and what a fetch costs a command.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::{Duration, Instant};

use canhub::can::{Frame, Timestamp, log};
use canhub::client::{BusName, Client, FetchOptions, Fetched, OpenOptions, Options, When};
use nix::fcntl::{PosixFadviseAdvice, posix_fadvise};

use crate::Result;
use crate::endpoint::Endpoint;
use crate::process::Process;
use crate::replay::{await_bus, full_bus};
use crate::sample::{Metric, Sample, new_delays};
use crate::slow_link::{Conditions, SlowLink};
use crate::trial::Bench;

/// The agent writes every three seconds.
const ONE_WRITE: Duration = Duration::from_millis(3600);
const FOUR_WRITES: Duration = Duration::from_secs(13);
/// Of a full 1 Mbit/s bus, about ten seconds.
const FULL_LOG_FRAMES: u32 = 85_000;
const RING_BYTES: usize = 1 << 30;
const RING_FILES: usize = 64;
const MINUTE_MICROS: u64 = 60_000_000;
const ANSWER_LIMIT: Duration = Duration::from_secs(20);
const COMMAND_PERIOD: Duration = Duration::from_millis(37);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Aspect {
    Size,
    Cpu,
    Search,
    Commands,
}

pub struct Trial<'a> {
    pub bench: &'a Bench,
    pub hub: &'a Endpoint,
    pub folder: &'a Path,
}

fn sample<const N: usize>(figures: [(Metric, f64); N]) -> Result<Sample> {
    Ok(Sample { figures: figures.into(), delays: None })
}

impl Trial<'_> {
    /// The bus of `Aspect::Size` replays `log`, or else is the simulated vehicle's.
    pub fn run(&self, aspect: Aspect, log: Option<&Path>) -> Result<Sample> {
        match aspect {
            Aspect::Size => self.size(log),
            Aspect::Cpu => self.cpu(),
            Aspect::Search => self.search(),
            Aspect::Commands => self.commands(),
        }
    }

    fn ring(&self) -> PathBuf {
        self.folder.join("ring")
    }

    /// On the unix socket, which needs no grant.
    fn client(&self) -> Result<Client> {
        let url = format!("unix://{}", self.folder.join("hub.sock").display());
        Ok(Client::connect(Options::new().url(url.parse()?))?)
    }

    /// Starts an agent, and gives its first bus once that is registered.
    fn agent(
        &self,
        name: &str,
        via: &Endpoint,
        records: bool,
        buses: &[String],
    ) -> Result<(Process, BusName)> {
        let mut command = Command::new(&self.bench.options.canhub);
        command
            .args(["agent", "--connect", &via.to_string(), "--name", name, "--state-dir"])
            .arg(self.folder.join(name));
        if records {
            command.arg("--record").arg(self.ring());
        }
        command.args(buses);
        let mut agent =
            Process::start(command, self.bench.cpus.for_subject(), &self.folder.join("agent.log"))?;
        let bus = BusName::new(name, "can0")?;
        await_bus(&mut self.client()?, &bus, &mut agent)?;
        Ok((agent, bus))
    }

    fn full_buses(&self, count: usize) -> Result<Vec<String>> {
        let bus = |bus| {
            let path = self.folder.join(format!("can{bus}.log"));
            fs::write(&path, full_bus(bus, FULL_LOG_FRAMES)?)?;
            Ok(format!("can{bus}=replay:{}", path.display()))
        };
        (0..count).map(bus).collect()
    }

    fn size(&self, log: Option<&Path>) -> Result<Sample> {
        let bus = log.map_or("can0=sim".to_owned(), |log| format!("can0=replay:{}", log.display()));
        let agent = self.agent("vehicle", self.hub, true, &[bus])?;
        std::thread::sleep(FOUR_WRITES);
        drop(agent);
        let frames = log::Reader::open(self.ring())?.flatten().count();
        let bytes =
            fs::read_dir(self.ring())?.map(|file| Ok(file?.metadata()?.len())).sum::<Result<u64>>()?;
        sample([(Metric::DiskPerFrame, bytes as f64 / frames as f64)])
    }

    fn cpu(&self) -> Result<Sample> {
        let buses = self.full_buses(4)?;
        let measure = |name, records| -> Result<(f64, f64)> {
            let (agent, _) = self.agent(name, self.hub, records, &buses)?;
            let (before, started) = (agent.cpu_time()?, Instant::now());
            std::thread::sleep(2 * ONE_WRITE);
            Ok(((agent.cpu_time()? - before).div_duration_f64(started.elapsed()), agent.peak_memory()?))
        };
        let ((without, _), (with, memory)) = (measure("plain", false)?, measure("recording", true)?);
        sample([(Metric::CoreShare, with), (Metric::AddedCore, with - without), (Metric::Memory, memory)])
    }

    fn search(&self) -> Result<Sample> {
        let agent = self.agent("first", self.hub, true, &["can0=sim".to_owned()])?;
        std::thread::sleep(ONE_WRITE);
        drop(agent);
        let (first, last) = fill_ring(&self.ring())?;
        let (agent, bus) = self.agent("second", self.hub, true, &["can0=virtual".to_owned()])?;
        let (mut client, since) =
            (self.client()?, fastrand::u64(first + MINUTE_MICROS..last - MINUTE_MICROS));
        let [since, until] =
            [since, since + MINUTE_MICROS].map(|micros| When::At(Timestamp::from_micros(micros)));
        let (started, mut frames) = (Instant::now(), 0);
        let fetch = client.fetch(bus.into(), FetchOptions::new(since).until(until))?;
        loop {
            match client.next_fetched(fetch, ANSWER_LIMIT)?.ok_or("the fetch has stalled")? {
                Fetched::Frame { .. } => frames += 1,
                Fetched::Gap(gap) => return Err(gap.to_string().into()),
                Fetched::Finished if frames == 0 => return Err("the minute had no frames".into()),
                Fetched::Finished => break,
                _ => {}
            }
        }
        sample([(Metric::Time, started.elapsed().as_secs_f64()), (Metric::Memory, agent.peak_memory()?)])
    }

    /// The recorded bus makes more than the link carries, so the fetch never runs out.
    fn commands(&self) -> Result<Sample> {
        let link = SlowLink::new(self.hub, Conditions { rate: 256_000, loss: 0.0, ..Conditions::CELLULAR })?;
        let buses = [self.full_buses(1)?, vec!["can1=virtual".to_owned()]].concat();
        let (_agent, bus) = self.agent("vehicle", &link.endpoint, true, &buses)?;
        let (mut client, mut reader) = (self.client()?, self.client()?);
        let plain: Frame = "123#00".parse()?;
        let channel = client.open("vehicle/can1".parse()?, OpenOptions::new())?;
        let mut command = || -> Result<Duration> {
            std::thread::sleep(COMMAND_PERIOD);
            let started = Instant::now();
            client.send_confirmed(channel, &[plain], ANSWER_LIMIT)?;
            Ok(started.elapsed())
        };
        let alone =
            (0..20).map(|_| command()).collect::<Result<Vec<_>>>()?.into_iter().min().unwrap_or_default();
        let fetch = reader.fetch(bus.into(), FetchOptions::new(When::Ago(Duration::from_secs(2))))?;
        let (mut added, mut frames, started) = (new_delays(), 0_u32, Instant::now());
        while started.elapsed() < 2 * FOUR_WRITES {
            added.saturating_record(command()?.saturating_sub(alone).as_nanos() as u64);
            while let Some(fetched) = reader.next_fetched(fetch, Duration::ZERO)? {
                frames += u32::from(matches!(fetched, Fetched::Frame { .. }));
            }
        }
        let delay = |quantile| added.value_at_quantile(quantile) as f64 / 1e9;
        let rate = f64::from(frames) / started.elapsed().as_secs_f64();
        sample([(Metric::P50, delay(0.5)), (Metric::P99, delay(0.99)), (Metric::Rate, rate)])
    }
}

/// Repeats the first block of a ring until the ring is full, as `doc/recorder.md` describes blocks, and has the
/// kernel forget the files. Gives the first and the last time in it. The frames keep their own timestamps.
fn fill_ring(ring: &Path) -> Result<(u64, u64)> {
    const HEADER: usize = 56;
    let path = |number: usize| ring.join(format!("canhub-{number:010}.canrec"));
    let frames = log::Reader::open(path(1))?.flatten().count() as u64;
    let mut block = fs::read(path(1))?;
    let field = |at: usize| -> Result<u64> {
        Ok(u64::from_le_bytes(*block[at..].first_chunk().ok_or("no block was written")?))
    };
    let (period, origin, copies) = (field(32)?, field(40)?, RING_BYTES / RING_FILES / block.len());
    // A row of blocks that are all behind would never show that the minute is over.
    block[9] = 0;
    for number in 0..RING_FILES {
        let mut bytes = Vec::new();
        for index in (number * copies..(number + 1) * copies).map(|index| index as u64) {
            for (at, value) in
                [(24, index * period), (32, (index + 1) * period), (HEADER + 16, index * frames)]
            {
                block[at..at + 8].copy_from_slice(&value.to_le_bytes());
            }
            for (at, covered) in [(48, HEADER..block.len()), (52, 0..52)] {
                let checksum = crc32fast::hash(&block[covered]);
                block[at..at + 4].copy_from_slice(&checksum.to_le_bytes());
            }
            bytes.extend_from_slice(&block);
        }
        let mut file = File::create(path(number + 1))?;
        file.write_all(&bytes)?;
        file.sync_data()?;
        posix_fadvise(&file, 0, 0, PosixFadviseAdvice::POSIX_FADV_DONTNEED)?;
    }
    Ok((origin, origin + (RING_FILES * copies) as u64 * period))
}
