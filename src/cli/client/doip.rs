//! `canhub client doip`.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::str::FromStr;

use super::Context;
use super::isotp::{Framing, Ids, Padding, hex_number};
use crate::adapter::HubSide;
use crate::adapter::doip::{self, Address};
use crate::can::Filter;
use crate::cli::Outcome;
use crate::cli::options::listen_address;
use crate::client::{BusRef, Error, OpenOptions};

const DEFAULT_ADDRESS: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 13400);

/// Be a DoIP gateway, so that any UDS tester reaches the ECUs of a remote bus.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "doip",
    example = "{command_name} truck42/can0 0010=7E0:7E8 0011=7E1:7E9",
    note = "It speaks ISO 13400-2 over TCP, and announces nothing: give the tester this address. DoIP has no \
            authentication: whoever reaches the port can do with these ECUs what this client may."
)]
pub(super) struct Doip {
    /// where to listen; a port alone means loopback (default: 127.0.0.1:13400)
    #[argh(option, arg_name = "[IP:]PORT", from_str_fn(listen_address), default = "DEFAULT_ADDRESS")]
    listen: SocketAddr,
    /// the byte that fills frames up to 8, or "none" (default: CC)
    #[argh(option, arg_name = "BYTE")]
    padding: Option<Padding>,
    /// send CAN FD frames of up to this many bytes, such as 64
    #[argh(option, arg_name = "LENGTH")]
    fd: Option<u8>,
    /// with --fd, switch to the faster bit rate for the data
    #[argh(switch)]
    brs: bool,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// for each ECU, its logical address and the ids of its requests and answers, all in hex
    #[argh(positional, arg_name = "ADDRESS=TX:RX")]
    ecus: Vec<Ecu>,
}

struct Ecu {
    address: Address,
    ids: Ids,
}

impl FromStr for Ecu {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parts = text.split_once('=').and_then(|(address, ids)| Some((hex_number(address)?.0, ids)));
        let (address, ids) = parts.ok_or("give a 16-bit address and two ids in hex, as in 0010=7E0:7E8")?;
        Ok(Self { address: Address(address), ids: ids.parse()? })
    }
}

impl Doip {
    pub(super) fn run(self, context: Context) -> Outcome {
        if self.ecus.is_empty() {
            return Err("no ECU was given; add one, as in 0010=7E0:7E8".into());
        }
        let (framing, mut ecus) = (Framing { padding: self.padding, fd: self.fd, brs: self.brs }, Vec::new());
        for (index, &Ecu { address, ids }) in self.ecus.iter().enumerate() {
            if self.ecus[..index].iter().any(|other| other.address == address) {
                return Err(format!("the address {address} is given twice; give each ECU its own").into());
            }
            if self.ecus[..index].iter().any(|other| other.ids.receive == ids.receive) {
                let remedy = "give an address for functional requests an RX id that nothing uses";
                return Err(format!("two addresses take their answers from {}; {remedy}", ids.receive).into());
            }
            ecus.push((address, framing.for_ids(ids)?));
        }
        let connect = |is_reliable| {
            let options = OpenOptions::new().reliable(is_reliable).filters(&[Filter::NOTHING]);
            HubSide::connect(context.options.clone(), self.bus.clone(), options)
        };
        let hub = match connect(true) {
            Err(Error::NotReliable(_)) => connect(false)?,
            connected => connected?,
        };
        Ok(doip::run(hub, self.listen, ecus)?)
    }
}
