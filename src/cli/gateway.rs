//! `canhub gateway`.

use std::path::PathBuf;

use crate::base::Stop;
use crate::cli::{Outcome, print};
use crate::gateway::{self, Config};

/// Join CAN buses, hpfeeds, fabric links, MQTT, LiquidCAN and NoCAN on one topic bus.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "gateway",
    example = "echo 'socket = \"gateway.sock\"' > gateway.toml\n{command_name} gateway.toml",
    note = "The configuration is TOML, with paths relative to the file. It may hold connect, state_dir and socket,\nand the sections [[can]], [[liquidcan]], [[nocan]], [[fabric]], [hpfeeds] and [mqtt].\ndoc/gateway.md describes every key. `canhub topic` talks to a running gateway."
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
        if self.check {
            return print(&format!("{} is valid: {}", self.config.display(), config.summary()));
        }
        let stop = Stop::on_signals()?;
        Ok(gateway::Gateway::start(&config)?.run(&stop)?)
    }
}
