//! `canhub client isotp`, and the ISO-TP options that `doip` shares.

use std::str::FromStr;
use std::time::Duration;

use super::Context;
use crate::base::Stop;
use crate::can::{Id, isotp, uds};
use crate::cli::options::seconds;
use crate::cli::{Outcome, print};
use crate::client::{BusRef, Client, IsoTp};

const DEFAULT_PADDING: u8 = 0xCC;
/// How long a refusal may take to follow a request that has no other answer.
const REFUSAL_TIME: Duration = Duration::from_millis(200);

/// Send ISO-TP requests, such as UDS, and print each whole answer in hex.
#[derive(argh::FromArgs)]
#[argh(
    subcommand,
    name = "isotp",
    example = "{command_name} truck42/can0 7E0:7E8 22F190",
    example = "{command_name} --fd 64 truck42/can0 18DA10F1:18DAF110 1003 '19 02 FF'",
    note = "The agent cuts and joins the frames if it can, so a request costs one round trip. UDS's \"response pending\" \
            is waited through. A negative answer is printed like any other, and the next request follows. A request \
            that suppresses its answer, such as 3E80, prints an empty line."
)]
pub(super) struct Isotp {
    /// how long an answer may take to begin; at least 6 after "response pending" (default: 3)
    #[argh(option, arg_name = "SECONDS", default = "Duration::from_secs(3)", from_str_fn(seconds))]
    timeout: Duration,
    /// the byte that fills frames up to 8, or "none" (default: CC)
    #[argh(option, arg_name = "BYTE")]
    padding: Option<Padding>,
    /// send CAN FD frames of up to this many bytes, such as 64
    #[argh(option, arg_name = "LENGTH")]
    fd: Option<u8>,
    /// with --fd, switch to the faster bit rate for the data
    #[argh(switch)]
    brs: bool,
    /// extended addressing: the first byte of our frames and of the node's, in hex
    #[argh(option, arg_name = "TX[:RX]")]
    address: Option<Addresses>,
    /// the bus
    #[argh(positional, arg_name = "IFACE")]
    bus: BusRef,
    /// the ids of the requests and of the answers, in hex
    #[argh(positional, arg_name = "TX:RX")]
    ids: Ids,
    /// one request or more, of up to 4095 bytes each, sent in order
    #[argh(positional, arg_name = "HEX")]
    requests: Vec<Request>,
}

impl Isotp {
    pub(super) fn run(self, context: Context) -> Outcome {
        if self.requests.is_empty() {
            return Err("no request was given; add one, as in 22F190".into());
        }
        let mut isotp = Framing { padding: self.padding, fd: self.fd, brs: self.brs }.for_ids(self.ids)?;
        if let Some(Addresses { send, receive }) = self.address {
            isotp = isotp.addresses(send, receive);
        }
        let mut client = Client::connect(context.options)?;
        // Closing the connection stops a long message at once; dying would leave that to QUIC's timeout.
        client.give_up_on(Stop::on_signals()?)?;
        let mut socket = client.isotp(self.bus, &isotp)?;
        for Request(request) in &self.requests {
            let answer = match socket
                .request(request, if uds::expects_answer(request) { self.timeout } else { REFUSAL_TIME })
            {
                Err(crate::client::Error::NoAnswer(_)) if !uds::expects_answer(request) => Vec::new(),
                answer => answer?,
            };
            print(&answer.iter().map(|byte| format!("{byte:02X}")).collect::<Vec<_>>().join(" "))?;
        }
        Ok(())
    }
}

/// How frames are made, as the options say.
pub(super) struct Framing {
    pub padding: Option<Padding>,
    pub fd: Option<u8>,
    pub brs: bool,
}

impl Framing {
    pub(super) fn for_ids(&self, Ids { send, receive }: Ids) -> Result<IsoTp, Box<dyn std::error::Error>> {
        let Padding(padding) = self.padding.unwrap_or(Padding(Some(DEFAULT_PADDING)));
        let isotp = padding.into_iter().fold(IsoTp::new(send, receive), IsoTp::padding);
        match self.fd {
            Some(frame_bytes) => Ok(isotp.fd(frame_bytes, self.brs)?),
            None if self.brs => Err("--brs is for CAN FD; add --fd 64".into()),
            None => Ok(isotp),
        }
    }
}

/// A number in hex, with or without `0x`, and how many digits it has.
pub(super) fn hex_number<T: TryFrom<u32>>(text: &str) -> Option<(T, usize)> {
    let digits = text.strip_prefix("0x").unwrap_or(text);
    Some((
        u32::from_str_radix(digits, 16).ok().filter(|_| !digits.starts_with('+'))?.try_into().ok()?,
        digits.len(),
    ))
}

#[derive(Clone, Copy)]
pub(super) struct Padding(Option<u8>);

impl FromStr for Padding {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match (text, hex_number(text)) {
            ("none", _) => Ok(Self(None)),
            (_, Some((byte, _))) => Ok(Self(Some(byte))),
            (_, None) => Err("give a byte in hex, as in AA, or none"),
        }
    }
}

struct Addresses {
    send: u8,
    receive: u8,
}

impl FromStr for Addresses {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let (send, receive) = text.split_once(':').unwrap_or((text, text));
        let bytes = hex_number(send).zip(hex_number(receive));
        bytes
            .map(|((send, _), (receive, _))| Self { send, receive })
            .ok_or("give one byte in hex or two, as in 10:F1")
    }
}

/// `TX:RX`. Eight digits or a value above 7FF mean an extended id.
#[derive(Clone, Copy)]
pub(super) struct Ids {
    pub send: Id,
    pub receive: Id,
}

impl FromStr for Ids {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let id = |text| {
            hex_number(text).and_then(|(value, digits)| Id::new(value, digits == 8 || value > 0x7FF).ok())
        };
        let ids = text.split_once(':').and_then(|(send, receive)| id(send).zip(id(receive)));
        ids.map(|(send, receive)| Self { send, receive })
            .ok_or("give two ids in hex, as in 7E0:7E8 or 18DA10F1:18DAF110")
    }
}

struct Request(Vec<u8>);

impl FromStr for Request {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let digits: String =
            text.chars().filter(|&letter| !letter.is_ascii_whitespace() && letter != '.').collect();
        match hex::decode(digits) {
            Ok(bytes) if (1..=isotp::MAX_MESSAGE_BYTES).contains(&bytes.len()) => Ok(Self(bytes)),
            Ok(bytes) => Err(format!("a request has from 1 to 4095 bytes, not {}", bytes.len())),
            Err(_) => Err("give whole bytes in hex, as in 22F190".to_owned()),
        }
    }
}
