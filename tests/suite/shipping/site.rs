//! A process's HTTP port, and peers that give it something to show.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::process::Command;

use crate::harness::raw::{AGENT, Raw, message};
use crate::harness::{Hub, PATIENCE, Process, eventually};

/// Each would break out of markup, JSON or a metric's label that took it unescaped.
pub const HOSTILE_NAMES: [&str; 4] = [
    "<img src=x onerror=\"window.hacked=1\">",
    "</td></script><script>window.hacked=1</script>",
    "a\\\",evil=\"1\"} 9 # é車",
    "__proto__",
];

/// The address of an HTTP port.
pub struct Site(pub String);

impl Site {
    pub fn of(process: &Process) -> Self {
        Self(process.await_log("listening on http://"))
    }

    pub fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.0).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        stream
    }

    /// The status and the body of the response to `request`.
    pub fn ask(&self, request: &[u8]) -> (u16, String) {
        let (mut stream, mut response) = (self.connect(), String::new());
        stream.write_all(request).unwrap();
        stream.read_to_string(&mut response).unwrap();
        (response[9..12].parse().unwrap(), response.split_once("\r\n\r\n").unwrap().1.to_owned())
    }

    #[track_caller]
    pub fn get(&self, path: &str) -> String {
        let (status, body) = self.ask(format!("GET {path} HTTP/1.1\r\nHost: {}\r\n\r\n", self.0).as_bytes());
        assert_eq!(status, 200, "{body}");
        body
    }

    /// Waits for a scrape with this line, and has promtool check it.
    #[track_caller]
    pub fn await_metric(&self, wanted: &str) -> String {
        let has_it = |text: &String| text.lines().any(|line| line == wanted);
        let text = eventually(wanted, || Some(self.get("/metrics")).filter(has_it));
        let mut command = Command::new("promtool");
        command.args(["check", "metrics"]);
        let mut promtool = Process::start(command);
        promtool.type_line(&text);
        promtool.finish().success();
        text
    }
}

pub fn hub_with_site() -> (Hub, Site) {
    let hub = Hub::with_flags(&["--http", "0"]);
    let site = Site::of(&hub.process);
    (hub, site)
}

/// An agent with the bus `can0`, and that bus's channel.
pub fn raw_agent(hub: &Hub, name: &str) -> (Raw, u8) {
    Raw::connect(hub, "unix").hello(AGENT).serving(name)
}

/// `sick/can0`, at 500k/2M and error-passive, with error counters of 130 and 5, after 4 bus-offs and 3 restarts.
pub fn sick_agent(hub: &Hub) -> Raw {
    let mut agent = Raw::connect(hub, "unix");
    agent.send(&message(0x01, 12, &[(5, &[AGENT]), (11, &[1 << 3])]));
    let (mut agent, channel) = agent.serving("sick");
    let settings = [0x105_u32, 500_000, 2_000_000].map(u32::to_le_bytes).concat();
    let counters: [(usize, &[u8]); 5] = [(8, &[3]), (12, &[130]), (14, &[5]), (20, &[4]), (24, &[3])];
    agent.send(&message(
        0x78,
        132,
        &[&counters[..], &[(4, &[channel]), (44, &settings), (77, &[2])]].concat(),
    ));
    agent
}

/// `truck1` to `truck1000`.
pub fn thousand_agents(hub: &Hub) -> Vec<(Raw, u8)> {
    use nix::sys::resource::{Resource::RLIMIT_NOFILE, getrlimit, setrlimit};
    let (_, most) = getrlimit(RLIMIT_NOFILE).unwrap();
    setrlimit(RLIMIT_NOFILE, most, most).unwrap();
    (1..=1000).map(|number| raw_agent(hub, &format!("truck{number}"))).collect()
}
