//! A real hub on ports from the system, and the programs that talk to it.

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::process::Command;
use std::time::Instant;

use canhub::can::{Frame, Id};
use canhub::client::{ChannelId, Client, Event, OpenOptions, Options, Received};
use serde_json::Value;
use tempfile::TempDir;

use super::{PATIENCE, Process, canhub, eventually, run, with_program};

pub const SCHEMES: [&str; 4] = ["unix", "tcp", "tls", "quic"];

pub struct Hub {
    pub process: Process,
    /// Holds the hub's state in `hub`, and each other program's in a folder of its own.
    folder: TempDir,
    /// In the order of `SCHEMES`.
    urls: Vec<String>,
    flags: Vec<String>,
    program: PathBuf,
}

impl Hub {
    pub fn start() -> Self {
        Self::with_flags(&[])
    }

    pub fn with_flags(flags: &[&str]) -> Self {
        Self::in_folder(tempfile::tempdir().unwrap(), flags)
    }

    /// For a test that prepares the state in `folder/hub`.
    pub fn in_folder(folder: TempDir, flags: &[&str]) -> Self {
        Self::of_program(env!("CARGO_BIN_EXE_canhub").into(), folder, flags)
    }

    /// The hub of another release. Its agents and clients are still this one's.
    pub fn of_program(program: PathBuf, folder: TempDir, flags: &[&str]) -> Self {
        // An address of its own keeps the ports free for a restart, while other tests take and drop theirs.
        let host = format!("127.{}.{}.{}", fastrand::u8(1..), fastrand::u8(..), fastrand::u8(1..255));
        let url = |scheme| match scheme {
            "unix" => format!("unix://{}/hub.sock", folder.path().display()),
            _ => format!("{scheme}://{host}:0"),
        };
        let flags: Vec<String> = flags.iter().map(|flag| flag.to_string()).collect();
        let process = launch(&program, &folder, &SCHEMES.map(url), &flags);
        let urls = SCHEMES
            .map(|scheme| format!("{scheme}://{}", process.await_log(&format!("listening on {scheme}://"))));
        Self { process, folder, urls: urls.to_vec(), flags, program }
    }

    /// Kills the hub if it runs, and starts it again with the same addresses and state.
    pub fn restart(&mut self) {
        self.process.kill();
        self.process = launch(&self.program, &self.folder, &self.urls, &self.flags);
    }

    pub fn restart_as(&mut self, program: PathBuf) {
        self.program = program;
        self.restart();
    }

    pub fn url(&self, scheme: &str) -> &str {
        &self.urls[SCHEMES.iter().position(|known| *known == scheme).unwrap()]
    }

    pub fn address(&self, scheme: &str) -> SocketAddr {
        self.url(scheme).split_once("://").unwrap().1.parse().unwrap()
    }

    /// A path in the test's temporary folder.
    pub fn path(&self, name: &str) -> String {
        format!("{}/{name}", self.folder.path().display())
    }

    /// `canhub agent` with the state folder `name`, not yet started. `arguments` are its buses and flags.
    pub fn agent_command(&self, url: &str, name: &str, arguments: &[&str]) -> Command {
        canhub(
            &[&["agent", "--connect", url, "--state-dir", &self.path(name), "--name", name], arguments]
                .concat(),
        )
    }

    /// An agent that has registered.
    pub fn agent(&self, scheme: &str, name: &str, arguments: &[&str]) -> Process {
        self.agent_at(self.url(scheme), name, arguments)
    }

    pub fn agent_at(&self, url: &str, name: &str, arguments: &[&str]) -> Process {
        let agent = Process::start(self.agent_command(url, name, arguments));
        agent.await_log("registered with");
        agent
    }

    /// `canhub client`, with the same identity as `connect` has.
    pub fn client(&self, scheme: &str, arguments: &[&str]) -> Command {
        canhub(
            &[&["client", "--connect", self.url(scheme), "--state-dir", &self.path("client")], arguments]
                .concat(),
        )
    }

    /// A client command that runs on, once its channel is online.
    pub fn client_online(&self, scheme: &str, arguments: &[&str]) -> Process {
        let client = Process::start(self.client(scheme, arguments));
        client.await_log("is online");
        client
    }

    /// The library's client.
    pub fn connect(&self, scheme: &str) -> Client {
        self.connect_at(self.url(scheme))
    }

    pub fn connect_at(&self, url: &str) -> Client {
        Client::connect(Options::new().url(url.parse().unwrap()).state_dir(self.path("client"))).unwrap()
    }

    /// The library's client with one channel open.
    pub fn open(&self, scheme: &str, bus: &str, options: OpenOptions) -> Tap {
        Tap::open(self.connect(scheme), bus, options)
    }

    pub fn admin_command(&self, arguments: &[&str]) -> Command {
        canhub(&[&["admin", "--connect", self.url("unix")], arguments].concat())
    }

    /// The output of an admin command that must succeed.
    #[track_caller]
    pub fn admin(&self, arguments: &[&str]) -> String {
        run(self.admin_command(arguments)).success()
    }

    #[track_caller]
    pub fn admin_json(&self, arguments: &[&str]) -> Value {
        serde_json::from_str(&self.admin(&[arguments, &["--json"]].concat())).unwrap()
    }

    /// Waits until an admin command's JSON is as `is_expected` wants it.
    #[track_caller]
    pub fn await_admin(&self, arguments: &[&str], is_expected: impl Fn(&Value) -> bool) -> Value {
        eventually(&format!("a change in `admin {}`", arguments.join(" ")), || {
            Some(self.admin_json(arguments)).filter(&is_expected)
        })
    }

    /// Lets every encrypted client write every bus.
    pub fn allow_writing(&self) {
        self.admin(&["acl", "add", "*", "*/*", "rw"]);
    }

    /// The fingerprint of `role`'s identity in the state folder `folder`.
    pub fn fingerprint(&self, role: &str, folder: &str) -> String {
        run(canhub(&[role, "--state-dir", &self.path(folder), "--show-identity"])).success().trim().to_owned()
    }
}

fn launch(program: &Path, folder: &TempDir, urls: &[String], flags: &[String]) -> Process {
    let mut command = canhub(&["hub", "--state-dir", &format!("{}/hub", folder.path().display())]);
    command.args(urls.iter().flat_map(|url| ["--listen", url])).args(flags);
    let process = Process::start(with_program(program, &command));
    process.await_log("the hub is ready");
    process
}

/// A library client with one channel.
pub struct Tap {
    pub client: Client,
    pub channel: ChannelId,
}

impl Tap {
    #[track_caller]
    pub fn open(mut client: Client, bus: &str, options: OpenOptions) -> Self {
        let channel = client.open(bus.parse().unwrap(), options).unwrap();
        Self { client, channel }
    }

    #[track_caller]
    pub fn send(&mut self, frames: &[Frame]) {
        self.client.send(self.channel, frames).unwrap();
    }

    /// Sends a frame in cansend notation, and waits for its echo.
    #[track_caller]
    pub fn confirm(&mut self, text: &str) {
        self.client.send_confirmed(self.channel, &[frame(text)], PATIENCE).unwrap();
    }

    #[track_caller]
    pub fn receive(&mut self) -> Received {
        self.client.receive(PATIENCE).unwrap().expect("no frame came")
    }

    /// The frames before the next `marker`. Since a bus keeps order, this shows that something did not come.
    #[track_caller]
    pub fn until(&mut self, marker: &str) -> Vec<String> {
        let deadline = Instant::now() + PATIENCE;
        let mut frames = Vec::new();
        loop {
            assert!(Instant::now() < deadline, "{marker} did not come");
            match self.receive().frame.to_string() {
                text if text == marker => return frames,
                text => frames.push(text),
            }
        }
    }

    /// Passes over events until `pick` takes one.
    #[track_caller]
    pub fn await_event<T>(&mut self, mut pick: impl FnMut(Event) -> Option<T>) -> T {
        let deadline = Instant::now() + PATIENCE;
        loop {
            let left = deadline.checked_duration_since(Instant::now()).expect("the event did not come");
            if let Some(picked) = self.client.next_event(left).unwrap().and_then(&mut pick) {
                return picked;
            }
        }
    }
}

#[track_caller]
pub fn frame(text: &str) -> Frame {
    text.parse().unwrap()
}

/// Frames with id 100 whose eight bytes count through `serials`.
pub fn numbered(serials: std::ops::Range<u64>) -> Vec<Frame> {
    serials.map(|serial| Frame::new(Id::standard(0x100).unwrap(), &serial.to_be_bytes()).unwrap()).collect()
}
