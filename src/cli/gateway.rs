//! `canhub gateway`.

use std::fmt::Display;
use std::path::PathBuf;

use crate::base::{Stop, ThreadGroup};
use crate::cli::options::listen_address;
use crate::cli::{Outcome, print};
use crate::gateway::{self, Config};
use crate::status::{GatewaySite, HttpListener};

/// Join CAN buses, hpfeeds, fabric links, MQTT, LiquidCAN and NoCAN on one topic bus.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "gateway",
    example = "echo 'socket = \"gateway.sock\"' > gateway.toml\n{command_name} gateway.toml",
    note = "The configuration is TOML, with paths relative to the file. It may hold connect, hub_fingerprint,\nstate_dir, socket and http, and the sections [[can]], [[liquidcan]], [[nocan]], [[fabric]],\n[hpfeeds] and [mqtt].\ndoc/gateway.md describes every key. `canhub topic` talks to a running gateway."
)]
pub(super) struct Gateway {
    /// check the configuration and the files that it names, and start nothing
    #[argh(switch)]
    check: bool,
    /// the configuration file
    #[argh(positional, arg_name = "CONFIG")]
    config: PathBuf,
}

impl Gateway {
    pub(super) fn run(self) -> Outcome {
        let config = Config::load(&self.config)?;
        let invalid = |problem: &dyn Display| config.invalid("http", problem);
        let http = config.http().map(listen_address).transpose().map_err(|error| invalid(&error))?;
        if self.check {
            return print(&format!("{} is valid: {}", self.config.display(), config.summary()));
        }
        let stop = Stop::on_signals()?;
        let http = http.map(HttpListener::bind).transpose().map_err(|error| invalid(&error))?;
        let (gateway, threads) = (gateway::Gateway::start(&config)?, ThreadGroup::new(stop.clone()));
        if let Some(http) = http {
            http.serve(GatewaySite(gateway.monitor().clone()), &threads, &stop)?;
        }
        gateway.run(&stop)?;
        Ok(threads.outcome()?)
    }
}
