//! `--output`, and the options that every user of the reader has.

use std::fs;
use std::os::unix::fs::{PermissionsExt, symlink};

use canhub::client::OpenOptions;

use super::{LOG, Scratch, command, convert};
use crate::harness::{Hub, Process, Signal, canhub, eventually, run};

#[test]
fn an_existing_output_is_replaced_only_by_a_finished_conversion() {
    let scratch = Scratch::new();
    let (old, bad) = (scratch.file("old.blf", "precious"), scratch.file("bad", format!("{LOG}123#0\n")));
    fs::set_permissions(&old, fs::Permissions::from_mode(0o640)).unwrap();
    let (empty, unknown) = (scratch.file("empty", ""), scratch.file("unknown", "a\nb\n"));
    for (input, phrase) in [
        (&*bad, "old.blf is left as it was"),
        (&empty, "no frames"),
        (&unknown, "not known"),
        ("absent", "cannot read"),
    ] {
        run(canhub(&["convert", "--output", &old, input])).failure(&[phrase]);
        assert_eq!(fs::read(&old).unwrap(), b"precious");
    }
    run(canhub(&["client", "dump", "--output", &old, "car/can0"])).failure(&["hub.sock"]);
    run(canhub(&["convert", "--output", &scratch.path("new.blf"), &empty])).failure(&["no frames"]);
    assert_eq!(scratch.names(), ["bad", "empty", "old.blf", "unknown"]);

    let link = scratch.path("link.blf");
    symlink(&old, &link).unwrap();
    run(canhub(&["convert", "--skip-bad-lines", "--output", &link, &bad])).success();
    assert_eq!(convert("log", &old), LOG);
    assert_eq!(fs::metadata(&old).unwrap().permissions().mode() & 0o777, 0o640);
}

#[test]
fn frames_from_a_pipe_are_kept_beside_an_output_that_is_not_replaced() {
    let scratch = Scratch::new();
    let old = scratch.file("old.log", "precious");
    let mut conversion = Process::start(canhub(&["convert", "--output", &old, "/dev/stdin"]));
    conversion.type_line(LOG.trim_end());
    let partial = eventually("the frames", || {
        scratch
            .names()
            .iter()
            .map(|name| scratch.path(name))
            .find(|path| fs::read(path).unwrap() == LOG.as_bytes())
    });
    conversion.signal(Signal::SIGTERM);
    conversion.finish().failure(&["interrupted", &partial]);
    assert_eq!([old, partial].map(|path| fs::read_to_string(path).unwrap()), ["precious", LOG]);
}

#[test]
fn the_output_is_never_the_input() {
    let scratch = Scratch::new();
    let (log, other_name) = (scratch.file("drive.log", LOG), scratch.path("same.log"));
    fs::hard_link(&log, &other_name).unwrap();
    for script in ["--output $1 $1", "--output $2 $1", "--output $1 /dev/stdin < $1", "$1 >> $1"] {
        let script = format!("$0 convert {script}");
        run(command("sh", &["-c", &script, env!("CARGO_BIN_EXE_canhub"), &log, &other_name]))
            .failure(&["the same file as the input"]);
        assert_eq!(fs::read_to_string(&log).unwrap(), LOG);
    }
    let recorded = scratch.file("canhub-0000000001.canrec", "");
    run(canhub(&["convert", "--format", "log", "--output", &recorded, &scratch.path("")]))
        .failure(&["the same file as the input"]);
}

#[test]
fn a_truncated_file_gives_its_frames_and_fails_the_run() {
    let scratch = Scratch::new();
    let (whole, rescued) = (scratch.path("whole.mf4"), scratch.path("rescued.log"));
    run(canhub(&["convert", "--output", &whole, &scratch.file("drive.log", LOG)])).success();
    let bytes = fs::read(&whole).unwrap();
    let cut = scratch.file("cut", &bytes[..bytes.len() - 1]);
    run(canhub(&["convert", "--output", &rescued, &cut]))
        .failure(&[&format!("ends at byte {}, after 6 whole frames", bytes.len() - 1)]);
    assert_eq!(fs::read_to_string(rescued).unwrap(), LOG[..LOG.trim_end().rfind('\n').unwrap() + 1]);
}

#[test]
fn a_table_of_signals_has_a_row_for_each_and_no_formula() {
    let scratch = Scratch::new();
    let dbc = "BO_ 256 Door: 2 ECU\n SG_ State : 0|8@1+ (1,0) [0|0] \"-\" ECU\n \
               SG_ Heat : 8|8@1- (0.1,0) [0|0] \"°C\" ECU\nVAL_ 256 State 1 \"=1+1, or so\" ;\n";
    let (dbc, log) =
        (scratch.file("a.dbc", dbc), scratch.file("log", "(1.0) can0 100#01FD\n(2.0) can0 101#\n"));
    assert_eq!(
        run(canhub(&["convert", "--format", "csv", "--dbc", &dbc, &log])).success(),
        "time,interface,id,message,signal,value,unit,label\n\
         1.000000,can0,0x100,Door,State,1,'-,\"'=1+1, or so\"\n\
         1.000000,can0,0x100,Door,Heat,-0.3,\"°C\",\n"
    );
}

#[test]
fn a_replayed_bus_has_the_options_and_checks_of_play() {
    let (hub, scratch) = (Hub::start(), Scratch::new());
    let two = scratch.file("two, buses.log", "(1.0) can0 123#01\n(1.01) can1 123#FF\n(1.02) can0 123#02\n");
    let lin = scratch.file("lin.asc", "base hex\n0.01 1 123 Rx d 1 11\n0.03 Li 21 Rx 2 01 02\n");
    for (bus, phrases) in [
        (two.clone(), ["has several interfaces (can0, can1)", "replay:FILE,interface=NAME"]),
        (format!("{two},interface=can7"), ["no frames of can7", "can0, can1"]),
        (lin.clone(), ["line 3: this is a LIN frame", "replay:FILE,skip-bad-lines"]),
        ("/dev/stdin".to_owned(), ["cannot be read twice", "client play"]),
    ] {
        run(hub.agent_command(hub.url("unix"), "car", &[&format!("can0=replay:{bus}")])).failure(&phrases);
    }
    let buses = [
        format!("one=replay:{two},interface=can1"),
        format!("lin=replay:{lin},skip-bad-lines,interface=any"),
    ];
    let agent = hub.agent("unix", "car", &[&buses[0], &buses[1]]);
    for (bus, frame) in [("car/one", "123#FF"), ("car/lin", "123#11")] {
        let mut tap = hub.open("unix", bus, OpenOptions::new());
        assert_eq!([(); 4].map(|()| tap.receive().frame.to_string()), [frame; 4]);
    }
    assert_eq!(agent.stderr().matches("LIN frame").count(), 1, "each round must not repeat it");
}
