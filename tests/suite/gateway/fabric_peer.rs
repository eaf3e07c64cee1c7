//! The other end of a fabric link, played by a test.

use std::fs::File;
use std::io::{BufRead, BufReader, Write};
use std::os::fd::{AsFd, OwnedFd};
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::time::Instant;

use nix::fcntl::OFlag;
use nix::poll::{PollFd, PollFlags, PollTimeout, poll};
use nix::pty::{grantpt, posix_openpt, ptsname_r, unlockpt};
use nix::sys::termios::{SetArg, cfmakeraw, tcgetattr, tcsetattr};
use serde_json::{Value, json};

use crate::harness::PATIENCE;

/// The master of a new pseudo-terminal, whose device appears at `link`. Dropping it unplugs the device.
pub fn plug_in(link: &Path) -> File {
    let master = posix_openpt(OFlag::O_RDWR | OFlag::O_NOCTTY | OFlag::O_CLOEXEC).unwrap();
    grantpt(&master).and_then(|()| unlockpt(&master)).unwrap();
    let mut settings = tcgetattr(&master).unwrap();
    cfmakeraw(&mut settings);
    tcsetattr(&master, SetArg::TCSANOW, &settings).unwrap();
    std::os::unix::fs::symlink(ptsname_r(&master).unwrap(), link).unwrap();
    OwnedFd::from(master).into()
}

/// It calls itself `mcu-1`, and the gateway `cm5-local`.
pub struct FabricPeer(BufReader<File>);

impl FabricPeer {
    /// At the other end of a serial device that appears at `link`.
    pub fn on_device(link: &Path) -> Self {
        Self(BufReader::new(plug_in(link)))
    }

    pub fn on_socket(path: &Path) -> Self {
        Self(BufReader::new(OwnedFd::from(UnixStream::connect(path).unwrap()).into()))
    }

    /// Answers the gateway's `hello`, and returns once the gateway has taken the answer.
    pub fn shake_hands(&mut self) {
        self.expect("hello");
        self.send(json!({"t": "hello_ack", "node": "mcu-1", "sid": "a12f", "proto": 1, "ok": true}));
        self.expect("ping");
    }

    pub fn send(&mut self, line: impl std::fmt::Display) {
        self.0.get_mut().write_all(format!("{line}\n").as_bytes()).unwrap();
    }

    /// Closes our half of a socket, and goes on reading.
    pub fn finish(&self) {
        socket2::SockRef::from(self.0.get_ref()).shutdown(std::net::Shutdown::Write).unwrap();
    }

    /// The next line, or an empty one once the gateway has hung up.
    pub fn line(&mut self) -> String {
        if self.0.buffer().is_empty() {
            let mut wanted = [PollFd::new(self.0.get_ref().as_fd(), PollFlags::POLLIN)];
            assert_eq!(poll(&mut wanted, PollTimeout::try_from(PATIENCE).unwrap()), Ok(1), "no line came");
        }
        let mut line = String::new();
        let _ = self.0.read_line(&mut line);
        line.trim_end().to_owned()
    }

    pub fn next(&mut self) -> Value {
        self.line().parse().expect("the gateway hung up")
    }

    /// The next message of type `kind`, skipping others.
    pub fn expect(&mut self, kind: &str) -> Value {
        let deadline = Instant::now() + PATIENCE;
        let mut timely = std::iter::repeat_with(|| self.next()).take_while(|_| Instant::now() < deadline);
        timely.find(|message| message["t"] == kind).unwrap_or_else(|| panic!("no {kind} came"))
    }

    /// Calls the remote topic `a/b/c`, and gives the whole reply.
    pub fn call(&mut self, topic: &str, payload: Value) -> Value {
        let topic: Vec<&str> = topic.split('/').collect();
        self.send(json!({"t": "call", "id": "1", "topic": topic, "payload": payload, "timeout_ms": 30_000}));
        self.expect("reply")
    }
}
