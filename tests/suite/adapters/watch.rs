//! `watch` and the progress of `play`, in a real terminal.

use nix::unistd::Pid;

use super::{BUS, Rig};
use crate::files::{Scratch, command};
use crate::harness::{Signal, eventually, run};

const DBC: &str = "BO_ 291 Door: 2 Ecu\n SG_ Angle : 8|8@1+ (0.5,0) [0|0] \"deg\" Ecu\n";

/// A tmux server of the test's own, whose one window runs a client command and then reports on the terminal.
struct Tmux {
    socket: String,
    pid_file: String,
}

impl Tmux {
    fn start(rig: &Rig, name: &str, arguments: &str) -> Self {
        let tmux = Self { socket: rig.hub.path(name), pid_file: rig.hub.path(&format!("{name}.pid")) };
        let client =
            format!("{} client --connect {} {arguments}", env!("CARGO_BIN_EXE_canhub"), rig.hub.url("unix"));
        let script = format!(
            "before=$(stty -g); sh -c 'echo $$ > {}; exec {client}'; code=$?; \
             test $before = $(stty -g) && echo restored with $code; read line",
            tmux.pid_file
        );
        tmux.run(&["-f", "/dev/null", "new-session", "-d", "-x", "100", "-y", "20", "sh", "-c", &script]);
        tmux
    }

    fn run(&self, arguments: &[&str]) -> String {
        run(command("tmux", &[&["-S", &self.socket], arguments].concat())).success()
    }

    /// The screen, once it shows `text`.
    #[track_caller]
    fn await_text(&self, text: &str) -> String {
        eventually(text, || Some(self.run(&["capture-pane", "-p"])).filter(|screen| screen.contains(text)))
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(std::fs::read_to_string(&self.pid_file).unwrap().trim().parse().unwrap())
    }

    #[track_caller]
    fn await_restored(&self, code: u8) {
        self.await_text(&format!("restored with {code}"));
        assert_eq!(self.run(&["display-message", "-p", "#{alternate_on} #{cursor_flag}"]), "0 1\n");
    }
}

impl Drop for Tmux {
    fn drop(&mut self) {
        let _ = command("tmux", &["-S", &self.socket, "kill-server"]).output();
    }
}

#[test]
fn the_table_follows_the_bus_the_window_and_the_keys() {
    let (mut rig, scratch) = (Rig::start(), Scratch::new());
    let tmux = Tmux::start(&rig, "tmux", &format!("watch --dbc {} {BUS}", scratch.file("dbc", DBC)));
    tmux.await_text("0 ids");
    let mut tap = rig.tap();
    ["123#0102", "123#01FF", "456#0001020304050607"].into_iter().for_each(|frame| tap.confirm(frame));
    let screen = tmux.await_text("00 01 02 03 04 05 06 07");
    assert!(screen.contains("123         2") && screen.contains("Angle=127.5 deg"), "{screen}");
    tmux.run(&["resize-window", "-x", "34", "-y", "12"]);
    tmux.await_text("00 01 02 03\n");
    tmux.run(&["send-keys", "c"]);
    tmux.await_text("0 ids");
    rig.agent.kill();
    tmux.await_text("OFFLINE");
    tmux.run(&["send-keys", "q"]);
    tmux.await_restored(0);
}

#[test]
fn the_terminal_is_restored_on_any_exit() {
    let mut rig = Rig::start();
    let watch = |name: &str, flags: &str| {
        let tmux = Tmux::start(&rig, name, &format!("watch {flags} {BUS}"));
        tmux.await_text("q quit");
        tmux
    };
    for signal in [Signal::SIGTERM, Signal::SIGINT, Signal::SIGHUP, Signal::SIGQUIT] {
        let tmux = watch(signal.as_str(), "");
        nix::sys::signal::kill(tmux.pid(), signal).unwrap();
        tmux.await_restored(0);
    }
    let (typed, failing) = (watch("typed", ""), watch("failing", "--reliable"));
    typed.run(&["send-keys", "C-c"]);
    typed.await_restored(0);
    rig.agent.kill();
    failing.await_restored(1);
    failing.await_text("the reliable channel");
}

#[test]
fn watch_ends_with_its_terminal_and_needs_one() {
    let rig = Rig::start();
    run(rig.hub.client("unix", &["watch", BUS])).failure(&["needs a terminal"]);
    let tmux = Tmux::start(&rig, "tmux", &format!("watch {BUS}"));
    tmux.await_text("q quit");
    drop(tmux);
    rig.hub.await_admin(&["clients"], |clients| clients.as_array().unwrap().is_empty());
}

#[test]
fn play_shows_its_progress() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let log = scratch.file("log", "(0.0) can0 100#\n(900.0) can0 101#\n");
    Tmux::start(&rig, "tmux", &format!("play {BUS} {log}")).await_text("1 of 2 frames");
}

#[test]
fn j1939_groups_and_transfers_show_their_signals() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let dbc = scratch.file("dbc", "BO_ 2566834942 Faults: 10 Ecu\n SG_ Lamp : 0|8@1+ (1,0) [0|0] \"\" Ecu\n");
    let tmux = Tmux::start(&rig, "tmux", &format!("watch --j1939 --dbc {dbc} {BUS}"));
    tmux.await_text("0 ids");
    let frames = [
        "18FECA03#FF",
        "1CECFF00#200A0002FFCAFE00",
        "1CEBFF00#012A000000000000",
        "1CEBFF00#0200000000000000",
    ];
    run(rig.hub.client("unix", &[&["send", "--reliable", "--timeout", "30", BUS], &frames[..]].concat()))
        .success();
    assert!(tmux.await_text("Faults  Lamp=42").contains("Faults  Lamp=n/a"));
}
