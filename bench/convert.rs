//! Decoding a log: `canhub convert` beside python-can with cantools.

use std::fmt::Write;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use canhub::can::Timestamp;

use crate::Result;
use crate::options::Options;
use crate::process::{Cpus, Process, python};
use crate::sample::{Metric, Sample};
use crate::subject::Subject;

/// The bits of each signal of each message. Like a battery's, they have ten signals on average, most of them flags.
const MESSAGES: [&[usize]; 4] = [&[2; 20], &[16, 16, 12, 12, 4, 2, 2], &[1; 8], &[24, 16, 8, 8, 8]];
const FRAMES_IN_PATTERN: u64 = 20_000;

pub fn run(subject: Subject, options: &Options, cpus: &Cpus, folder: &Path) -> Result<Sample> {
    let (dbc, pattern) = match std::env::var_os("CANHUB_CORPUS").map(PathBuf::from) {
        Some(corpus) => (corpus.join("bms.dbc"), std::fs::read_to_string(corpus.join("bms-direction.log"))?),
        None => generate(folder)?,
    };
    let (log, frames) = (folder.join("drive.log"), options.frames_to_convert());
    std::fs::write(
        &log,
        pattern.lines().cycle().take(frames).flat_map(|line| [line, "\n"]).collect::<String>(),
    )?;
    let mut command = if subject == Subject::Python {
        python(include_str!("convert.py"))
    } else {
        let mut command = Command::new(&options.canhub);
        command.args(["convert", "--format", "json", "--output", "/dev/null", "--dbc"]);
        command
    };
    command.arg(dbc).arg(log);
    let started = Instant::now();
    Process::start(command, cpus.for_subject(), &folder.join("subject.log"))?.finish()?;
    let rate = frames as f64 / started.elapsed().as_secs_f64();
    Ok(Sample { figures: [(Metric::Rate, rate)].into(), delays: None })
}

/// A DBC file's path, and a log of random frames of its messages.
fn generate(folder: &Path) -> Result<(PathBuf, String)> {
    let mut dbc = "VERSION \"\"\n\nNS_ :\n\nBS_:\n\nBU_: Pack\n".to_owned();
    for (id, sizes) in MESSAGES.iter().enumerate() {
        writeln!(dbc, "\nBO_ {id} Battery_State_{id}: 8 Pack")?;
        for (index, size) in sizes.iter().enumerate() {
            let start: usize = sizes[..index].iter().sum();
            let (scale, unit) = if *size == 16 { ("0.5,-750", "V") } else { ("1,0", "") };
            writeln!(dbc, " SG_ CellCondition{index} : {start}|{size}@1+ ({scale}) [0|0] \"{unit}\" Pack")?;
        }
    }
    let (mut random, mut log) = (fastrand::Rng::with_seed(1), String::new());
    for serial in 0..FRAMES_IN_PATTERN {
        let time = Timestamp::from_micros(1_700_000_000_000_000 + serial * 1013);
        writeln!(log, "({time}) can0 {:03X}#{:016X}", random.usize(..MESSAGES.len()), random.u64(..))?;
    }
    let path = folder.join("battery.dbc");
    std::fs::write(&path, dbc)?;
    Ok((path, log))
}
