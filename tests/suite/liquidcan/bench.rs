//! A hub with one virtual bus, for both kinds of network.

use canhub::client::OpenOptions;

use crate::gateway::rig::folder_with;
use crate::harness::{Hub, Process, Tap, canhub, project_path, run};

pub const BUS: &str = "rig/can0";
/// On a busy test machine a command on a lossy channel would otherwise be dropped as late.
const PATIENT: [&str; 2] = ["--max-frame-age", "5000"];

pub struct Bench {
    pub agent: Process,
    pub hub: Hub,
}

impl Bench {
    pub fn start() -> Self {
        let hub = Hub::with_flags(&PATIENT);
        hub.allow_writing();
        Self { agent: agent(&hub), hub }
    }

    /// Takes the bus away.
    pub fn unplug(&mut self) {
        self.agent.kill();
    }

    pub fn plug_in(&mut self) {
        self.hub.await_admin(&["agents"], |agents| !agents.to_string().contains("rig"));
        self.agent = agent(&self.hub);
    }

    /// `canhub sim`, once it has reached the bus.
    pub fn sim(&self, network: &str, options: &[&str]) -> Process {
        let sim = Process::start(canhub(
            &[&["sim", "--connect", self.hub.url("tcp"), network, BUS], options].concat(),
        ));
        sim.await_log("is online");
        sim
    }

    /// A reliable channel that hears what passes `filters`.
    pub fn tap(&self, filters: &[&str]) -> Tap {
        let filters: Vec<_> = filters.iter().map(|filter| filter.parse().unwrap()).collect();
        self.hub.open("unix", BUS, OpenOptions::new().reliable(true).filters(&filters))
    }
}

fn agent(hub: &Hub) -> Process {
    hub.agent("unix", "rig", &[&PATIENT[..], &["can0=virtual"]].concat())
}

/// Checks that the configuration on a page of the manual is valid, and that each mistake (a text, what
/// replaces it, and a phrase of the error) makes it fail.
pub fn check_example(page: &str, mistakes: &[(&str, &str, &str)]) {
    let page = std::fs::read_to_string(project_path(page)).unwrap();
    let example = page.split("```").nth(1).unwrap().strip_prefix("toml\n").unwrap();
    let check = |config: &str| {
        let folder = folder_with(&[("gateway.toml", config)]);
        run(canhub(&["gateway", "--check", folder.path().join("gateway.toml").to_str().unwrap()]))
    };
    check(example).success();
    for (right, wrong, phrase) in mistakes {
        check(&example.replace(right, wrong)).failure(&["gateway.toml:", phrase]);
    }
}
