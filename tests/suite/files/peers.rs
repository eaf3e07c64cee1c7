//! Our files in python-can, asammdf and tshark, and theirs in canhub.

use std::fmt::Write;

use super::{Scratch, command, convert, frames};
use crate::harness::{Hub, Process, Signal, canhub, eventually, python, run};

const MIXED: &str = "\
(1700000000.005001) can1 123#DEADBEEF
(1700000000.100002) can0 00000123#01
(1700000000.200003) can0 7FF#R3
(1700000000.300004) can1 1FFFFFFF#R
(1700000000.400005) can0 456##1000102030405060708090A0B
(1700000000.500006) can0 18FEF100##2AA
(1700000001.600007) can0 20000080#0000000000000000
(1700003600.700008) can0 000#
";
const ERROR: &str = "20000080#0000000000000000";

/// Each file as python-can reads it.
fn python_can(files: &[&str]) -> Vec<String> {
    let read = run(python("files_peer.py", &[&["read"], files].concat())).success();
    read.replace("error", ERROR).split_terminator("\n\n").map(|log| format!("{log}\n")).collect()
}

/// A capture as tshark dissects it, in the form of a candump log.
fn tshark(file: &str) -> String {
    let fields = "frame.time_epoch frame.interface_name can.id can.flags.xtd can.flags.rtr can.len canfd.flags.brs \
                  canfd.flags.esi can.err.buserror data.data";
    let mut command = command("tshark", &["-n", "-r", file, "-T", "fields"]);
    command.args(fields.split_whitespace().flat_map(|field| ["-e", field]));
    let mut log = String::new();
    for line in run(command).success().replace("True", "1").replace("False", "0").lines() {
        let [time, name, id, extended, remote, length, brs, esi, bus_error, data] =
            line.split('\t').collect::<Vec<_>>()[..]
        else {
            panic!("{line}");
        };
        let body = match (remote, brs) {
            ("1", _) => format!("R{}", length.trim_start_matches('0')),
            (_, "") => data.to_uppercase(),
            _ => format!("#{}{}", u8::from(brs == "1") + 2 * u8::from(esi == "1"), data.to_uppercase()),
        };
        let digits = if extended == "1" { 8 } else { 3 };
        let frame = id.parse().map(|id: u32| format!("{id:0digits$X}#{body}"));
        let frame = if bus_error == "1" { ERROR.to_owned() } else { frame.unwrap() };
        writeln!(log, "({}) {} {frame}", &time[..time.len() - 3], name.rsplit('/').next().unwrap()).unwrap();
    }
    log
}

fn converted(scratch: &Scratch, log: &str, name: &str) -> String {
    let output = scratch.path(name);
    run(canhub(&["convert", "--output", &output, log])).success();
    output
}

#[test]
fn python_can_asammdf_and_tshark_read_our_files_exactly() {
    let scratch = Scratch::new();
    // Enough for several BLF containers.
    let mut log = MIXED.to_owned();
    (0..3000).for_each(|index| writeln!(log, "(1700003601.{index:06}) can0 100#{index:016X}").unwrap());
    let source = scratch.file("drive.log", &log);
    let [asc, blf, mf4, pcapng] =
        ["a.asc", "a.blf", "a.mf4", "a.pcapng"].map(|name| converted(&scratch, &source, name));
    let [piped_blf, piped_mf4] = ["blf", "mf4"].map(|format| {
        let (script, output) =
            ("$0 convert --format $1 $2 | cat > $3", scratch.path(&format!("piped.{format}")));
        run(command("sh", &["-c", script, env!("CARGO_BIN_EXE_canhub"), format, &source, &output])).success();
        output
    });
    assert!(
        std::fs::read(&mf4).unwrap().starts_with(b"MDF ")
            && std::fs::read(&piped_mf4).unwrap().starts_with(b"UnFin")
    );
    assert_eq!(python_can(&[&asc, &blf, &mf4, &piped_blf, &piped_mf4]), [&*log; 5]);
    assert_eq!(tshark(&pcapng), log);
    let data_frames: String =
        log.split_inclusive('\n').filter(|line| !line.contains("#R") && !line.contains(ERROR)).collect();
    assert_eq!(run(python("files_peer.py", &["columns", &mf4])).success(), data_frames);
}

#[test]
fn python_can_reads_our_csv_and_we_also_read_what_it_has_no_column_for() {
    let scratch = Scratch::new();
    // In base64, the last two are a formula and a number.
    let log = MIXED.to_owned() + "(1700003601.000000) can0 100#F80000\n(1700003602.000000) can0 100#D76DF8\n";
    let csv = converted(&scratch, &scratch.file("drive.log", &log), "a.csv");
    assert_eq!(python_can(&[&csv]), [log.replace("can1", "can0").replace("##1", "#").replace("##2", "#")]);
    assert_eq!(convert("log", &csv), log);
    let text = std::fs::read_to_string(&csv).unwrap();
    for row in [
        ",0x123,0,0 bus=can1,0,4,3q2+7w==\n",
        ",1,1,0 bus=can1,0,\n",
        ",0 fd esi,0,1,qg==\n",
        ",0x100,0,0,0,3,'+AAA\n",
        ",'1234\n",
    ] {
        assert!(text.contains(row), "{row} in {text}");
    }
}

#[test]
fn what_python_can_writes_is_read() {
    let scratch = Scratch::new();
    let names = ["blf", "mf4", "txt", "asc", "asc.gz", "csv", "trc", "log"]
        .map(|suffix| scratch.path(&format!("p.{suffix}")));
    let mut writer = python("files_peer.py", &["write", &scratch.file("drive.log", MIXED)]);
    writer.args(&names);
    run(writer).success();
    let [blf, mf4, txt, asc, packed_asc, csv, trc, log] = names.map(|file| convert("log", &file));
    // python-can's own reader drops an error frame's interface, and each of its writers leaves something out.
    assert_eq!([&blf, &mf4, &txt], [MIXED; 3]);
    assert_eq!(
        [asc, packed_asc],
        [0, 1].map(|_| (1..=8)
            .fold(MIXED.to_owned(), |log, n| log.replace(&format!("{n}) "), &format!("{}) ", n - 1))))
    );
    assert_eq!(csv, MIXED.replace("can1", "can0").replace("##1", "##0").replace("##2", "#"));
    assert_eq!(frames(&trc), ["123#DEADBEEF", "00000123#01", "000#"]);
    assert_eq!(log, MIXED.replace("#R3", "#R").replace(ERROR, "20000080#"));
}

#[test]
fn what_asammdf_and_wireshark_save_is_read() {
    let scratch = Scratch::new();
    let log = MIXED.to_owned() + &"(1700003601.000000) can0 100#0102030405060708\n".repeat(20);
    let source = scratch.file("drive.log", &log);
    run(python("files_peer.py", &["resave", &converted(&scratch, &source, "a.mf4"), &scratch.path("saved")]))
        .success();
    for compression in 0..3 {
        assert_eq!(convert("log", &scratch.path(&format!("saved{compression}.mf4"))), log);
    }
    let (ours, theirs) = (converted(&scratch, &source, "a.pcapng"), scratch.path("saved"));
    for (format, expected) in
        [("pcapng", &log), ("pcap", &log.replace("can1", "can0")), ("nsecpcap", &log.replace("can1", "can0"))]
    {
        run(command("editcap", &["-F", format, &ours, &theirs])).success();
        assert_eq!(&convert("log", &theirs), expected, "{format}");
    }
}

#[test]
fn a_dump_is_a_whole_file_after_ctrl_c_and_a_readable_one_after_a_crash() {
    let (hub, scratch) = (Hub::start(), Scratch::new());
    let _agent = hub.agent("unix", "car", &["can0=virtual"]);
    let files = ["a.asc", "a.blf", "a.mf4", "killed.blf", "killed.mf4", "a.pcapng", "a.log"]
        .map(|name| scratch.path(name));
    let dumps =
        files.each_ref().map(|file| hub.client_online("unix", &["dump", "--output", file, "car/can0"]));
    let script = "$0 client --connect $1 dump --format pcapng --count 1 car/can0 | tshark -l -n -i - -T fields -e data.data";
    let live = Process::start(command("sh", &["-c", script, env!("CARGO_BIN_EXE_canhub"), hub.url("unix")]));
    live.await_log("is online");
    let mut tap = hub.open("unix", "car/can0", canhub::client::OpenOptions::new().write(true));
    let sent = ["123#DEADBEEF", "7FF#R3", "456##1000102030405060708090A0B"];
    sent.iter().for_each(|frame| tap.confirm(frame));
    assert_eq!(live.finish().success(), "deadbeef\n");

    for (file, mut dump) in files.iter().zip(dumps) {
        eventually(file, || {
            Some(()).filter(|()| frames(&run(canhub(&["convert", "--format", "log", file])).stdout) == sent)
        });
        if file.contains("killed") {
            dump.kill();
        } else {
            dump.signal(Signal::SIGINT);
            dump.finish().success();
        }
    }
    let log = std::fs::read_to_string(&files[6]).unwrap();
    assert_eq!(python_can(&files.each_ref().map(String::as_str)[..5]), [&*log; 5]);
    assert_eq!(tshark(&files[5]), log);
    assert!(std::fs::read(&files[2]).unwrap().starts_with(b"MDF "));
}

#[test]
fn a_conversion_of_a_live_pipe_is_a_whole_file_after_ctrl_c() {
    let scratch = Scratch::new();
    let output = scratch.path("a.mf4");
    let mut conversion = Process::start(canhub(&["convert", "--output", &output, "/dev/stdin"]));
    conversion.type_line(MIXED.trim_end());
    eventually("the frames", || {
        Some(()).filter(|()| run(canhub(&["convert", &output])).stdout.lines().count() == 8)
    });
    conversion.signal(Signal::SIGINT);
    conversion.await_log("interrupted after 8 frames");
    conversion.finish().failure(&["the frames so far are in"]);
    assert!(std::fs::read(&output).unwrap().starts_with(b"MDF "));
    assert_eq!(python_can(&[&output]), [MIXED]);
}
