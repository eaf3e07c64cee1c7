//! Public captures.

use super::{convert, decoded_like_cantools, frames};
use crate::harness::{canhub, corpus, python, run};

/// Each file, its frames, and whether python-can reads it too.
const LOGS: [(&str, usize, bool); 27] = [
    ("icsim-sample.log", 6158, true),
    ("car-first-10000.log", 10_000, true),
    ("bms-direction.log", 15_796, true),
    ("evox-rtr.log", 537, true),
    ("savvycan-whole-seconds.log", 12_974, true),
    ("n2k-comments.log", 2368, false),
    ("n2k-crlf.log", 106, true),
    ("screen-default.txt", 7, false),
    ("screen-ta.txt", 7, false),
    ("screen-ta-date.txt", 5, false),
    ("screen-tz.txt", 7, false),
    ("screen-td.txt", 6, false),
    ("vector-mixed.asc", 20, true),
    ("vector-no-triggerblock.asc", 1457, true),
    ("vector-dlc-above-8.asc", 4, true),
    ("vector-fd64.asc", 2, true),
    ("peak-v1.0.trc", 11, true),
    ("peak-v1.1.trc", 11, true),
    ("peak-v2.1.trc", 11, true),
    ("n2k-pcan-view.trc", 12_274, true),
    ("derived-mixed.log", 18, true),
    ("derived-screen-ascii.txt", 18, false),
    ("vector-fd.blf", 22, true),
    ("canedge-diagnostics.mf4", 2010, true),
    ("canedge-n2k.mf4", 9600, true),
    ("savvycan-first-2000.csv", 2000, false),
    ("busmaster-first-1000.log", 987, false),
];

fn seconds(line: &str) -> f64 {
    line.split(' ').next().unwrap().trim_matches(['(', ')']).parse().unwrap()
}

#[test]
#[ignore = "needs CANHUB_CORPUS"]
fn each_log_gives_its_frames_and_agrees_with_python_can() {
    for (name, count, has_reference) in LOGS {
        let ours = convert("log", &corpus(name));
        assert_eq!(ours.lines().count(), count, "{name}");
        if !has_reference {
            continue;
        }
        let theirs = run(python("tools_log.py", &[&corpus(name)])).success();
        assert_eq!(theirs.lines().count(), count, "{name}");
        let start = seconds(&ours);
        for (ours, theirs) in ours.lines().zip(theirs.lines()) {
            assert!((seconds(ours) - start - seconds(theirs)).abs() < 2e-6, "{name}: {ours}, {theirs}");
            assert_eq!(frames(&ours.replace("20000080#0000000000000000", "error")), frames(theirs), "{name}");
        }
    }
}

#[test]
#[ignore = "needs CANHUB_CORPUS"]
fn a_screen_reads_like_the_log_that_it_shows() {
    let log = convert("log", &corpus("derived-mixed.log"));
    assert_eq!(convert("log", &corpus("derived-screen-x.txt")), log);
    assert_eq!(convert("log", &corpus("derived-screen-ascii.txt")), log.replace("##1", "##0"));
    assert!(convert("log", &corpus("screen-td.txt")).contains("(1.019874)"));
}

#[test]
#[ignore = "needs CANHUB_CORPUS"]
fn savvycans_two_exports_of_one_drive_agree() {
    let [table, busmaster] =
        ["savvycan-first-2000.csv", "busmaster-first-1000.log"].map(|name| convert("log", &corpus(name)));
    assert_eq!(frames(&table)[..987], frames(&busmaster));
    for (ours, theirs) in table.lines().zip(busmaster.lines()) {
        let elapsed = (seconds(ours) - seconds(&table)) - (seconds(theirs) - seconds(&busmaster));
        assert!(elapsed.abs() < 1e-3, "{ours}, {theirs}");
    }
}

#[test]
#[ignore = "needs CANHUB_CORPUS"]
fn each_edge_case_is_a_frame_or_has_a_reason() {
    run(canhub(&["convert", &corpus("synthetic-edge-cases.log")])).failure(&[
        "line 13: this is no frame",
        "line 15: a standard id ends at 7FF",
        "line 17: the data must be pairs",
        "line 18: expected a frame",
        "line 20: a _DLC suffix",
        "line 21: a _DLC suffix",
        "line 22: this is a CAN XL frame",
        "lines not understood: 7; frames converted: 13",
    ]);
}

#[test]
#[ignore = "needs CANHUB_CORPUS"]
fn signals_equal_those_of_cantools() {
    assert_eq!(decoded_like_cantools(&corpus("bms.dbc"), &corpus("bms-direction.log")), 15_796);
    assert_eq!(decoded_like_cantools(&corpus("car.dbc"), &corpus("car-first-10000.log")), 4606);
}
