//! Log files and DBC files, through `canhub convert`.

mod corpus;
mod output;
mod peers;

use std::process::Command;

use tempfile::TempDir;

use crate::harness::{Process, canhub, python, run};

/// One frame of each kind.
pub const LOG: &str = "\
(1700000000.000001) can0 123#DEADBEEF
(1700000000.000002) can0 00000123#01
(1700000000.000003) can0 7FF#R3
(1700000000.000004) can0 00000001#R
(1700000000.000005) can0 456##1000102030405060708090A0B
(1700000000.000006) can0 456##0AA
(1700000000.000007) can0 000#
";

/// Files that go when the test ends.
pub struct Scratch(TempDir);

impl Scratch {
    pub fn new() -> Self {
        Self(TempDir::new().unwrap())
    }

    /// Writes a file and gives its path.
    pub fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.0.path().display())
    }

    /// The files that there are, in order.
    pub fn names(&self) -> Vec<String> {
        let entries = std::fs::read_dir(self.0.path()).unwrap();
        let mut names: Vec<_> =
            entries.map(|entry| entry.unwrap().file_name().into_string().unwrap()).collect();
        names.sort();
        names
    }
}

pub fn command(program: &str, arguments: &[&str]) -> Command {
    let mut command = Command::new(program);
    command.args(arguments);
    command
}

/// The frames of a candump log, or of the output of `tools_log.py`.
pub fn frames(log: &str) -> Vec<&str> {
    log.lines().map(|line| line.rsplit(' ').next().unwrap()).collect()
}

fn convert(format: &str, file: &str) -> String {
    run(canhub(&["convert", "--format", format, file])).success()
}

/// How many frames of `log` were decoded, all of them as cantools decodes them.
fn decoded_like_cantools(dbc: &str, log: &str) -> usize {
    let scratch = Scratch::new();
    let output =
        scratch.file("out", run(canhub(&["convert", "--format", "json", "--dbc", dbc, log])).success());
    run(python("tools_dbc.py", &["compare", dbc, &output])).success().trim().parse().unwrap()
}

#[test]
fn every_kind_of_frame_survives_a_chain_of_all_formats() {
    let scratch = Scratch::new();
    let step = |log: String, format| convert(format, &scratch.file("log", log));
    assert_eq!(["json", "text", "log"].into_iter().fold(LOG.to_owned(), step), LOG);
}

#[test]
fn what_can_utils_make_of_a_log_reads_like_the_log() {
    let scratch = Scratch::new();
    let log = scratch.file("log", LOG);
    for script in ["log2long < $0", "log2asc -I $0 can0", "log2asc -f -n -I $0 can0"] {
        let made = run(command("sh", &["-c", script, &log])).success();
        // log2long does not show the bit rate switch.
        let expected =
            if script.starts_with("log2long") { LOG.replace("##1", "##0") } else { LOG.to_owned() };
        assert_eq!(frames(&convert("log", &scratch.file("made", &made))), frames(&expected), "{made}");
    }
}

#[test]
fn signals_equal_those_of_cantools_on_generated_layouts() {
    let scratch = Scratch::new();
    let (dbc, log) = (scratch.file("made.dbc", ""), scratch.file("made.log", ""));
    for seed in ["1", "2"] {
        run(python("tools_dbc.py", &["generate", seed, &dbc, &log])).success();
        assert_eq!(decoded_like_cantools(&dbc, &log), 800);
    }
}

#[test]
fn a_bad_line_fails_the_run_and_costs_no_other_frame() {
    let scratch = Scratch::new();
    let file = scratch.file("drive.log", format!("(1.0) can0 123#0\n{LOG}"));
    let finished = run(canhub(&["convert", "--format", "log", &file]));
    assert_eq!(finished.stdout, LOG);
    finished.failure(&["drive.log, line 1: the data must be pairs of hex digits", "frames converted: 7"]);
}

#[test]
fn mistakes_name_their_remedy() {
    let scratch = Scratch::new();
    let (log, empty) = (scratch.file("drive.log", LOG), scratch.file("empty", ""));
    for (arguments, phrase) in [
        (&["convert", "absent.log"][..], "cannot read absent.log"),
        (&["convert", &empty], "holds no frames"),
        (&["convert", "--interface", "can9", &log], "its interfaces are can0"),
        (&["convert", "--format", "xls", &log], "text, log, json, csv, table, asc, blf, mf4 and pcapng"),
        (&["convert", "--output", "drive.xls", &log], "or give --format"),
        (&["convert", "--output", "absent/drive.blf", &log], "cannot write absent/drive.blf"),
        (&["convert", "--format", "log", "--output", "/dev/full", &log], "No space left"),
        (&["convert", "--dbc", &log, &log], "line 1: this is not DBC syntax"),
        (&["convert", "--format", "log", "--dbc", &log, &log], "no room for signals"),
    ] {
        run(canhub(arguments)).failure(&[phrase]);
    }
}

#[test]
fn a_live_pipe_is_converted_line_by_line() {
    let mut convert = Process::start(canhub(&["convert", "--interface", "can1", "/dev/stdin"]));
    convert.type_line("(1.0) can0 100#\n(1.5) can1 123#DEAD");
    convert.await_stdout("DE AD");
    assert_eq!(convert.finish().success(), "(1.500000) 123 [2] DE AD\n");
}

#[test]
fn an_endless_log_streams_and_a_closed_pipe_ends_it_quietly() {
    let script = "yes '(1.0) can0 123#00' | $0 convert /dev/stdin | head -n 1; exit ${PIPESTATUS[1]}";
    let finished = run(command("bash", &["-c", script, env!("CARGO_BIN_EXE_canhub")]));
    assert_eq!(finished.stderr, "");
    assert_eq!(finished.success(), "(1.000000) 123 [1] 00\n");
}
