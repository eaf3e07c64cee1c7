//! The benchmark: canhub beside a bare relay, two general brokers and any other can-hub hub.
//!
//! Run it with `scripts/bench.sh`; `--help` lists the selectors. It prints a table with a verdict on each
//! target, and writes `results.json` and `delay.svg`.
//!
//! # Method
//!
//! A **trial** starts one subject as a fresh process on loopback, connects the load, warms up for a fifth of
//! `--seconds`, measures for `--seconds`, and waits for the frames still on their way. A **round** is one trial
//! of every row, workload by workload, in the opposite order to the round before. A figure is the median of the
//! rounds that all its table's rows had, and its spread is half their range. Loss is the sum of all rounds.
//!
//! A ratio is the median of the ratios of each round. While the spread of a verdict lies on both sides of its target,
//! or near it with fewer than five rounds, its rows get more; one that still does at `--most-rounds` is marked with a `?`.
//!
//! The load is held to the first CPU, where it polls without sleeping, so that no wake-up of its own is in a delay.
//! canhub's hub is started plainly, with every CPU to choose from. Its `confined` variant and every other subject are
//! held to the last CPU. The load is one thread that speaks each protocol by
//! itself, with a socket for each peer. A frame is a 28-byte FRAME message with 8 bytes of data, and the brokers
//! carry the same 28 bytes as their payload. On QUIC the load packs frames into datagrams if the subject says
//! that it reads them so, as canhub and the relay do. `mosquitto` has Nagle's algorithm off; as that may not be
//! its best in a flood, `mosquitto-nagle` runs those with it on.
//!
//! | Column | Meaning |
//! |---|---|
//! | p50, p99, p99.9 | From when a frame was due to be sent until a client has it in hand. Paced frames are due on a fixed schedule, whatever the subject or the load is doing. A flood's are due when its window has room |
//! | frames/s | Deliveries per second. A frame that reaches 32 clients is 32 deliveries |
//! | CPU/frame, core | User and system time of all the subject's threads, from its CPU clock: per delivery, and as a share of one core. On loopback a write is also charged for the receiving side of the network stack |
//! | memory, per peer | The peak resident set, and its growth since the start divided by the peers. Socket buffers in the kernel are not in it |
//! | lost | Deliveries that did not happen, or not in order |
//! | beside | The flood's deliveries, or the handshakes, per second beside the quiet bus |
//! | load | The share of its time that the load was not waiting. Near 100%, the row measures the load |
//!
//! The quiet bus shares the load's thread with the flood or the handshakes beside it, so its delay includes
//! some of their work, for the relay as for canhub. A handshake is a new connection, a greeting, its answer
//! and a close. These trials are four times as long, since they are judged by their 99th percentile.
//!
//! In `return-10k`, the agents dial within a quarter of a second of the new hub's listening, as fast as one CPU can, and
//! try again with the real agent's timeout and backoff. Each sends 2 frames/s once it is back. `back in` runs from the
//! kill until all are registered. The watched bus has a thread of its own, which sleeps and has the higher priority.
//!
//! `replay` and `agent` use the real `canhub agent`, replaying generated logs of full 1 Mbit/s buses, and the
//! library's client, both on the load's CPU. Their delay runs from the agent's timestamp, in whole microseconds.
//! In `agent`, CPU and memory are the agent's. The Python hpfeeds broker runs with its metrics turned off.
//!
//! The `link` workloads put the real agent behind a relay with an 80 ms round trip, 2% loss each way and a rate
//! limit, on QUIC. Its bus is the simulated vehicle, and then each `--log`. `link/s` and `link/frame` count both
//! directions, with IPv4 and UDP headers, and `lost` is what the client was told of. These rows hardly depend on
//! the CPU, so each has one long trial.
//!
//! `convert` times a whole run of the program on one CPU, over a million frames with ten signals each on average.
//! They are generated, or with `CANHUB_CORPUS` set are that folder's `bms-direction.log`, repeated, with `bms.dbc`.
//! canhub writes its JSON to `/dev/null`.
//!
//! The `download` workloads send 64 KiB through the library, in messages of 4,095 bytes, to the simulated ECU, which
//! asks for blocks of 8 frames and 1 ms. `time` runs from RequestDownload to the answer to RequestTransferExit, and a
//! row fails unless the ECU then has the image's SHA-256. The relay is on the agent's link. In `gaps` the percentiles
//! are of the excess over what was asked, by the agent's timestamps, and a gap that is short fails the row.
//!
//! `record-size` divides a recording's bytes by its frames after 13 s, for the simulated vehicle and each `--log`.
//! `record-cpu` is the agent with four full buses of random frames and no reader; `added` is what `--record` adds.
//! `record-search` fetches a random minute of the simulated vehicle from a ring of 1 GiB that is not in the page cache,
//! just after the agent has started. In `record-commands` the percentiles are of what a fetch adds to the round trip of
//! a confirmed send, over 256 kbit/s and 80 ms, and `frames/s` are the fetch's. Each has one trial but `record-cpu`.

mod cellular;
mod convert;
mod download;
mod endpoint;
mod load;
mod net;
mod options;
mod plan;
mod process;
mod recorder;
mod relay;
mod replay;
mod report;
mod restart;
mod row;
mod sample;
mod selection;
mod server;
mod slow_link;
mod subject;
mod trial;
mod wire;

use std::io::Write;
use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use indicatif::{ProgressBar, ProgressStyle};
use signal_hook::consts::{SIGINT, SIGTERM};

use options::Options;
use row::Row;
use trial::Bench;

type Result<T = (), E = Box<dyn std::error::Error>> = std::result::Result<T, E>;

fn main() -> ExitCode {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let outcome = match &arguments[..] {
        [command, transport, address] if command == relay::COMMAND => relay::run(transport, address),
        // `cargo bench` passes --bench. `cargo test --all-targets` does not, and wants no measurements.
        [given @ .., last] if last == "--bench" => match Options::parse(given) {
            Ok(options) => run(options),
            Err(exit) if exit.status.is_ok() => print(&exit.output),
            Err(exit) => Err(exit.output.trim_end().into()),
        },
        _ => print("Run the benchmark with scripts/bench.sh.\n"),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("bench: {error}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(options: Options) -> Result {
    let mut rows: Vec<Row> = selection::cases(&options)?.into_iter().map(Row::new).collect();
    let bench = Bench::new(options)?;
    measure(&bench, &mut rows)?;
    print(&report::publish(&bench, &rows))?;
    match rows.iter().filter(|row| row.failure.is_some() && row.case.subject.is_ours()).count() {
        0 => Ok(()),
        count => Err(format!("{count} of the rows failed; the table says why").into()),
    }
}

fn measure(bench: &Bench, rows: &mut [Row]) -> Result {
    // Stopping between trials leaves no subject running and no folder behind.
    let is_interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, is_interrupted.clone())?;
    }
    let rounds = bench.options.rounds();
    let style = ProgressStyle::with_template("{elapsed:>3} {bar:30} {pos}/{len} {wide_msg}")?;
    let progress = ProgressBar::new((rounds * rows.len()) as u64).with_style(style);
    for round in 0..bench.options.most_rounds() {
        let mut chosen: Vec<usize> = (0..rows.len()).collect();
        if round >= rounds {
            chosen = report::unsteady_rows(rows).into_iter().collect();
            progress.inc_length(chosen.len() as u64);
        }
        if round % 2 == 1 {
            chosen.reverse();
        }
        for place in chosen {
            let row = &mut rows[place];
            progress.set_message(format!("{}: {}", row.case.workload.name, row.case.label()));
            if row.failure.is_none() && (round == 0 || !row.case.workload.has_one_trial()) {
                row.add(round, bench.run(&row.case));
            }
            if is_interrupted.load(Ordering::Relaxed) {
                return Err("interrupted".into());
            }
            progress.inc(1);
        }
    }
    progress.finish_and_clear();
    Ok(())
}

fn print(text: &str) -> Result {
    Ok(std::io::stdout().write_all(text.as_bytes())?)
}
