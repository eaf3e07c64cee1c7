//! DBC files as people have them, and J1939, through `canhub convert`.

use serde_json::{Value, json};

use crate::files::Scratch;
use crate::harness::{Finished, canhub, python, run};

const STATUS: &str = "BO_ 256 Status: 8 Ecu\n SG_ Mode : 0|8@1+ (1,0) [0|255] \"\" Dash\n";
const ENGINE: &str =
    "BO_ 2364540158 Engine1: 8 Ecu\n SG_ Speed : 24|16@1+ (0.125,0) [0|8031.875] \"rpm\" Dash\n";
const J1939: &str = "BA_ \"ProtocolType\" \"J1939\";\n";
const LOG: &str = "(1.0) can0 100#01FF\n(1.0) can0 0CF00400#FFFFFF401FFFFFFF\n";

fn convert(dbcs: &[&[u8]], flags: &[&str], log: &str) -> Finished {
    let scratch = Scratch::new();
    let mut command = canhub(&[&["convert", &scratch.file("log", log)], flags].concat());
    for (index, dbc) in dbcs.iter().enumerate() {
        command.args(["--dbc", &scratch.file(&format!("{index}.dbc"), dbc)]);
    }
    run(command)
}

fn remarks(text: &str) -> Vec<&str> {
    text.lines().filter_map(|line| Some(line.split_once("  # ")?.1)).collect()
}

#[test]
fn a_legacy_encoding_is_warned_of_until_it_is_named() {
    let dbc = [STATUS.as_bytes(), b"VAL_ 256 Mode 1 \"\xBF\xAA\xC6\xF4\" ;"].concat();
    assert!(convert(&[&dbc], &[], LOG).stderr.contains("--dbc-encoding"));
    let named = convert(&[&dbc], &["--dbc-encoding", "gbk"], LOG);
    assert_eq!((remarks(&named.stdout), &*named.stderr), (vec!["Status: Mode=1 (开启)"], ""));
    convert(&[&dbc], &["--dbc-encoding", "chinese-ish"], LOG).failure(&["such as utf-8"]);
}

#[test]
fn a_flawed_statement_is_a_warning_with_its_line() {
    let finished = convert(
        &[format!("BO_ 305419896 Blindspot: 8 Ecu\n SG_ Left : 0|1@\n{STATUS}").as_bytes()],
        &[],
        LOG,
    );
    for phrase in ["0.dbc, line 1: the id 305419896 of Blindspot", "0.dbc, line 2: this is not DBC syntax"] {
        assert!(finished.stderr.contains(phrase), "{finished:?}");
    }
    assert_eq!(remarks(&finished.success()), ["Status: Mode=1"]);
}

#[test]
fn j1939_is_declared_or_asked_for_and_else_suggested() {
    let both = ["Status: Mode=1", "Engine1: Speed=1000 rpm"];
    let (status, declared) = (STATUS.as_bytes(), format!("{ENGINE}{J1939}"));
    assert_eq!(remarks(&convert(&[status, declared.as_bytes()], &[], LOG).success()), both);
    assert_eq!(remarks(&convert(&[status, ENGINE.as_bytes()], &["--j1939"], LOG).success()), both);
    let undeclared = convert(&[status, ENGINE.as_bytes()], &[], &LOG.repeat(2));
    assert_eq!(undeclared.stderr.matches("give --j1939").count(), 1);
    assert_eq!(remarks(&undeclared.success()), [both[0]; 2]);
}

#[test]
fn the_later_of_two_files_has_an_id_that_both_name() {
    let finished = convert(&[STATUS.as_bytes(), STATUS.replace("Status", "Newer").as_bytes()], &[], LOG);
    assert!(finished.stderr.contains("1.dbc, line 1: Newer replaces Status"));
    assert_eq!(remarks(&finished.success()), ["Newer: Mode=1"]);
}

#[test]
fn the_transfers_of_an_independent_stack_are_reassembled() {
    let scratch = Scratch::new();
    let log = scratch.file("log", "");
    let sent: Value = serde_json::from_str(&run(python("j1939_peer.py", &[&log])).success()).unwrap();
    let finished = run(canhub(&["convert", "--j1939", "--format", "json", &log]));
    assert_eq!(finished.stderr, "");
    let lines = finished.stdout.lines().map(|line| serde_json::from_str::<Value>(line).unwrap());
    let whole = lines.filter(|line| line["payload"].is_string());
    let heard: Vec<Value> = whole
        .map(|line| json!([line["pgn"], line["source"], line["destination"], line["payload"]]))
        .collect();
    assert_eq!((heard.len(), Value::from(heard)), (4, sent));
}

#[test]
fn a_transfer_that_the_log_never_ends_is_reported() {
    let finished = convert(&[], &["--j1939"], "(1.0) can0 1CECFF00#200A0002FFCAFE00\n(9.0) can0 123#\n");
    assert!(finished.stderr.contains("incomplete, and not decoded: 1"), "{finished:?}");
}

#[test]
fn an_incomplete_transfer_is_reported() {
    let log = "(1.0) can0 1CECFF00#200A0002FFCAFE00\n(1.1) can0 1CEBFF00#0200000000000000\n";
    let finished = convert(&[], &["--j1939"], log);
    assert!(
        finished.stderr.contains("incomplete, and not decoded: 1") && remarks(&finished.stdout).is_empty()
    );
}
