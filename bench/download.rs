//! Work that the agent does at the bus: a UDS download to the simulated ECU, and a transaction's gaps.

use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use canhub::can::{Frame, Id};
use canhub::client::{BusName, Client, IsoTp, IsoTpSocket, OpenOptions, Options, Step, TransactionOptions};
use ring::digest::{SHA256, digest};

use crate::Result;
use crate::process::{Cpus, Process};
use crate::replay::await_bus;
use crate::sample::{Metric, Sample, new_delays};
use crate::server::Server;
use crate::slow_link::{Conditions, SlowLink};

const IMAGE_BYTES: usize = 64 << 10;
/// With its two bytes of header, the longest message that there is.
const BLOCK_BYTES: usize = 4093;
const ANSWER_LIMIT: Duration = Duration::from_secs(10);
/// Below, at and between the whole milliseconds that a poll can wait for.
const GAP_MICROS: [u64; 5] = [100, 500, 1000, 1500, 5000];
const GAPS: usize = 1000;

#[derive(Clone, Copy)]
pub enum Job {
    /// With these conditions between the agent and the hub.
    Download(Option<Conditions>),
    Gaps,
}

pub fn run(job: Job, canhub: &Path, cpus: &Cpus, server: &Server, folder: &Path) -> Result<Sample> {
    let (conditions, bus) = match job {
        Job::Download(conditions) => (conditions, "can0=sim"),
        Job::Gaps => (None, "can0=virtual"),
    };
    let link = conditions.map(|conditions| SlowLink::new(&server.endpoint, conditions)).transpose()?;
    let hub = link.as_ref().map_or(&server.endpoint, |link| &link.endpoint);
    let mut command = Command::new(canhub);
    command.args(["agent", "--connect", &hub.to_string(), "--name", "vehicle", bus]);
    command.arg("--state-dir").arg(folder.join("agent"));
    let mut agent = Process::start(command, cpus.for_load(), &folder.join("agent.log"))?;
    // The unix socket needs no grant.
    let mut client = Client::connect(
        Options::new().url(format!("unix://{}", folder.join("hub.sock").display()).parse()?),
    )?;
    let bus = "vehicle/can0".parse()?;
    await_bus(&mut client, &bus, &mut agent)?;
    let Job::Download(_) = job else { return gaps(&mut client, bus) };

    let mut ecu = client.isotp(bus.into(), &IsoTp::new(Id::standard(0x7E0)?, Id::standard(0x7E8)?))?;
    let image: Vec<u8> = std::iter::repeat_with(|| fastrand::u8(..)).take(IMAGE_BYTES).collect();
    let started = Instant::now();
    download(&mut ecu, &image)?;
    let figures = [(Metric::Time, started.elapsed().as_secs_f64())].into();
    if !request(&mut ecu, &[0x22, 0xFD, 0x00])?.ends_with(digest(&SHA256, &image).as_ref()) {
        return Err("the ECU has another image than was sent".into());
    }
    Ok(Sample { figures, delays: None })
}

fn download(ecu: &mut IsoTpSocket, image: &[u8]) -> Result {
    request(ecu, &[&[0x34, 0x00, 0x41, 0x00], &(image.len() as u32).to_be_bytes()[..]].concat())?;
    for (block, counter) in image.chunks(BLOCK_BYTES).zip(1..) {
        request(ecu, &[&[0x36, counter], block].concat())?;
    }
    request(ecu, &[0x37]).map(drop)
}

fn request(ecu: &mut IsoTpSocket, request: &[u8]) -> Result<Vec<u8>> {
    match ecu.request(request, ANSWER_LIMIT)? {
        answer if answer[0] == request[0] | 0x40 => Ok(answer),
        answer => Err(format!("the ECU answered {answer:02X?}").into()),
    }
}

/// How much longer than asked the gaps between the frames' timestamps are.
fn gaps(client: &mut Client, bus: BusName) -> Result<Sample> {
    let channel = client.open(bus.into(), OpenOptions::new().reliable(true))?;
    let (asked, frame) = (GAP_MICROS.into_iter().cycle().take(GAPS), Frame::new(Id::standard(0x100)?, &[])?);
    let steps: Vec<Step> = asked
        .clone()
        .chain([0])
        .map(|micros| Step::frame(frame).gap(Duration::from_micros(micros)))
        .collect();
    let mut transaction = client.transaction(channel, TransactionOptions::new())?;
    transaction.push(&steps)?;
    transaction.finish(ANSWER_LIMIT)?;
    let mut next_time =
        || -> Result<u64> { Ok(client.receive(ANSWER_LIMIT)?.ok_or("an echo is missing")?.time.as_micros()) };
    let (mut excesses, mut last) = (new_delays(), next_time()?);
    for micros in asked {
        let earliest = last + micros;
        last = next_time()?;
        excesses.saturating_record(1000 * last.checked_sub(earliest).ok_or("a gap was shorter than asked")?);
    }
    let excess = |quantile| excesses.value_at_quantile(quantile) as f64 / 1e9;
    let figures = [(Metric::P50, excess(0.5)), (Metric::P99, excess(0.99)), (Metric::P999, excess(0.999))];
    Ok(Sample { figures: figures.into(), delays: None })
}
