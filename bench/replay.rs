//! The whole product: the real agent replays logs, and the library's client receives them.

use std::fmt::Write;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use canhub::can::Timestamp;
use canhub::client::{BusName, BusRef, ChannelId, Client, OpenOptions, Options};

use crate::Result;
use crate::endpoint::Endpoint;
use crate::load::Tally;
use crate::process::{Cpus, Process};

/// What a frame with 8 bytes of data takes at 1 Mbit/s, with more or fewer stuff bits.
const FRAME_MICROS: std::ops::RangeInclusive<u64> = 111..=125;
/// A log outlasts its trial by this much, for the time that connecting takes. It may start over.
const SPARE_LOG: Duration = Duration::from_secs(1);
const REGISTER_LIMIT: Duration = Duration::from_secs(15);
const REGISTER_POLL: Duration = Duration::from_millis(5);

pub struct Replay {
    pub receiver: Receiver,
    pub agent: Process,
}

impl Replay {
    /// Starts an agent with full buses for `span`, and a client that has them open.
    pub fn start(
        canhub: &Path,
        cpus: &Cpus,
        hub: &Endpoint,
        buses: usize,
        folder: &Path,
        span: Duration,
    ) -> Result<Self> {
        // The agent's identity is new, so on a deployed hub its name must be too.
        let name = format!("bench-replay-{:08x}", fastrand::u32(..));
        let frames_in_log = ((span + SPARE_LOG).as_micros() as u64 / FRAME_MICROS.start()) as u32;
        let mut command = Command::new(canhub);
        command.args(["agent", "--connect", &hub.to_string(), "--name", &name]);
        command.arg("--state-dir").arg(folder.join("agent"));
        for bus in 0..buses {
            let path = folder.join(format!("can{bus}.log"));
            std::fs::write(&path, full_bus(bus, frames_in_log)?)?;
            command.arg(format!("can{bus}=replay:{}", path.display()));
        }
        let mut client =
            Client::connect(Options::new().url(hub.to_string().parse()?).state_dir(folder.join("client")))?;
        let mut agent = Process::start(command, cpus.for_load(), &folder.join("agent.log"))?;
        await_bus(&mut client, &format!("{name}/can0").parse()?, &mut agent)?;
        let open =
            |bus| Ok((client.open(format!("{name}/can{bus}").parse::<BusRef>()?, OpenOptions::new())?, None));
        let next_serials = (0..buses).map(open).collect::<Result<_>>()?;
        Ok(Self { receiver: Receiver { client, next_serials, frames_in_log }, agent })
    }
}

/// Waits until `agent` has registered `bus`.
pub fn await_bus(client: &mut Client, bus: &BusName, agent: &mut Process) -> Result {
    let deadline = Instant::now() + REGISTER_LIMIT;
    while !client.list()?.iter().any(|interface| interface.name == *bus) {
        agent.check()?;
        if Instant::now() > deadline {
            return Err("the agent has not registered".into());
        }
        std::thread::sleep(REGISTER_POLL);
    }
    Ok(())
}

/// A candump log of frames back to back, each starting with its serial number.
pub fn full_bus(bus: usize, frames: u32) -> Result<String> {
    let (mut random, mut log, mut micros) = (fastrand::Rng::with_seed(bus as u64), String::new(), 1_000_000);
    for serial in 0..frames {
        micros += random.u64(FRAME_MICROS);
        let (time, id, noise) = (Timestamp::from_micros(micros), random.u16(..0x800), random.u32(..));
        writeln!(log, "({time}) can{bus} {id:03X}#{serial:08X}{noise:08X}")?;
    }
    Ok(log)
}

pub struct Receiver {
    client: Client,
    next_serials: Vec<(ChannelId, Option<u32>)>,
    frames_in_log: u32,
}

impl Receiver {
    /// Counts the frames that are stamped and received during `span`. A gap in the serial numbers is a loss.
    pub fn receive(&mut self, span: Duration) -> Result<Tally> {
        let (mut tally, start, end) = (Tally::default(), Timestamp::now(), Instant::now() + span);
        while let Some(left) = end.checked_duration_since(Instant::now()) {
            let Some(received) = self.client.receive(left)? else { break };
            let delay_micros = Timestamp::now().as_micros().saturating_sub(received.time.as_micros());
            let serial =
                u32::from_be_bytes(*received.frame.data().first_chunk().ok_or("a frame was cut short")?);
            let channel = self.next_serials.iter_mut().find(|(channel, _)| *channel == received.channel);
            let (_, next) = channel.ok_or("a frame came on an unknown channel")?;
            let wanted = next.replace(serial + 1).unwrap_or(serial);
            if received.time < start {
                continue;
            }
            tally.expected += 1 + u64::from((serial + self.frames_in_log - wanted) % self.frames_in_log);
            tally.delivered += 1;
            tally.delays.saturating_record(delay_micros * 1000);
        }
        Ok(tally)
    }
}
