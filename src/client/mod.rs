//! A blocking client: list a hub's buses, open some, send and receive.
//!
//! ```no_run
//! use std::time::Duration;
//!
//! use canhub::client::{Client, OpenOptions, Options};
//!
//! let mut client = Client::connect(Options::new().url("quic://hub.example.com:7227".parse()?))?;
//! for interface in client.list()? {
//!     println!("{} {}", interface.id, interface.name);
//! }
//!
//! let channel = client.open("truck42/can0".parse()?, OpenOptions::new().write(true))?;
//! client.send_confirmed(channel, &["7DF#02010C".parse()?], Duration::from_secs(1))?;
//! while let Some(received) = client.receive(Duration::from_secs(1))? {
//!     println!("{} {}", received.time, received.frame);
//! }
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
//!
//! A client that has connected once reconnects by itself, and its channels resume on the same names with
//! their filters. Nothing is kept to be sent later: [`Client::send`] fails while a bus is out of reach.
//!
//! A client that was given several hubs uses one at a time. It moves to the hub that has the bus it is asked for,
//! unless it has other buses open.

pub mod admin;
mod blocking;
pub(crate) mod core;
mod error;
mod event;
mod fetch;
mod hub_lists;
mod isotp;
#[cfg_attr(not(feature = "full"), allow(dead_code, reason = "only the gateway reads the reasons"))]
mod kept_bus;
mod options;
pub mod play;
#[cfg_attr(not(feature = "full"), allow(dead_code, reason = "the gateway uses the rest"))]
mod remote_bus;
mod scout;
mod search;
mod session;
mod settings;
mod steps;
mod transaction;

pub(crate) use self::core::{SocketEvent, SocketId};
pub use blocking::Client;
pub use error::Error;
pub use event::{ChannelId, Direction, Event, Interface, Loss, Received};
pub use fetch::{FetchId, FetchOptions, Fetched};
pub(crate) use hub_lists::{list_each_hub, merge_lists};
pub use isotp::IsoTpSocket;
pub(crate) use kept_bus::{BusEvent, KeptBus};
pub use options::{BusRef, OpenOptions, Options};
pub(crate) use remote_bus::RemoteBus;
pub(crate) use session::Session;
pub(crate) use settings::Configuring;
pub use steps::{Aborted, Absence, Completed, IsoTp, Response, Step, TransactionOptions};
pub use transaction::Transaction;

pub use crate::can::interface::{
    BitTiming, Confirmation, ControllerState, ControllerStatistics, ErrorCounters, InterfaceInfo,
    InterfaceSettings, Mode, Modes, ParseSettingsError,
};
pub use crate::can::recording::{Gap, GapReason};
pub use crate::net::trust::{Fingerprint, ParseFingerprintError};
pub use crate::net::{Endpoint, ParseEndpointError};
pub use crate::wire::extension::LossReason;
pub use crate::wire::history::{ParseWhenError, Recording, When};
pub use crate::wire::transaction::{AbortReason, Pattern, Roster};
pub use crate::wire::{BusName, InterfaceId, NameError};
