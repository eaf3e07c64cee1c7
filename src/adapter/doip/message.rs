//! DoIP's messages on TCP: an eight-byte header, and a payload in network byte order.

use std::fmt;
use std::ops::RangeInclusive;

const HEADER_BYTES: usize = 8;
/// Those of ISO 13400-2:2012, 2019 and its amendment.
const VERSIONS: RangeInclusive<u8> = 2..=4;
/// A longer payload is passed over without being stored. It leaves room to name a message as too long for CAN.
const MAX_PAYLOAD_BYTES: usize = 16 << 10;

const GENERIC_NACK: u16 = 0x0000;
const ACTIVATION_REQUEST: u16 = 0x0005;
const ACTIVATION_RESPONSE: u16 = 0x0006;
const ALIVE_REQUEST: u16 = 0x0007;
const ALIVE_RESPONSE: u16 = 0x0008;
const DIAGNOSTIC: u16 = 0x8001;
const DIAGNOSTIC_ACK: u16 = 0x8002;
const DIAGNOSTIC_NACK: u16 = 0x8003;

/// The logical address of a tester or an ECU.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Address(pub u16);

impl fmt::Display for Address {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:04X}", self.0)
    }
}

/// The codes of the generic negative acknowledgement.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
pub(super) enum HeaderError {
    #[error("the header is not DoIP of version 2 to 4")]
    Pattern = 0,
    #[error("the payload type is not one that is served over TCP")]
    UnknownType = 1,
    #[error("the payload is too long")]
    TooLarge = 2,
    #[error("the payload has the wrong length for its type")]
    Length = 4,
}

impl HeaderError {
    pub(super) fn ends_connection(self) -> bool {
        matches!(self, Self::Pattern | Self::Length)
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Activation {
    NoFreeSocket = 0x01,
    OtherAddress = 0x02,
    AddressInUse = 0x03,
    UnsupportedType = 0x06,
    Done = 0x10,
}

/// The codes of a diagnostic message's negative acknowledgement.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Nack {
    InvalidSource = 2,
    UnknownTarget = 3,
    TooLarge = 4,
    OutOfMemory = 5,
    Unreachable = 6,
    TransportError = 8,
}

#[derive(Debug, PartialEq, Eq)]
pub(super) enum Request {
    Activate {
        source: Address,
        kind: u8,
    },
    AliveCheck,
    AliveResponse(Address),
    Diagnostic {
        source: Address,
        target: Address,
        data: Vec<u8>,
    },
    /// An acknowledgement, which is never answered.
    Acknowledgement,
}

pub(super) enum Reply<'a> {
    HeaderError(HeaderError),
    Activation { tester: Address, entity: Address, result: Activation },
    AliveCheck,
    AliveResponse(Address),
    Diagnostic { ecu: Address, tester: Address, data: &'a [u8] },
    Acknowledgement { ecu: Address, tester: Address, result: Result<(), Nack> },
}

/// One connection's bytes, both ways.
pub(super) struct Codec {
    /// The tester's, which our messages repeat.
    version: u8,
    input: Vec<u8>,
    consumed: usize,
    /// What is still to come of a payload that is passed over.
    skipping: usize,
    pub output: Vec<u8>,
}

impl Codec {
    pub(super) fn new() -> Self {
        Self { version: *VERSIONS.start(), input: Vec::new(), consumed: 0, skipping: 0, output: Vec::new() }
    }

    pub(super) fn feed(&mut self, bytes: &[u8]) {
        self.input.drain(..std::mem::take(&mut self.consumed));
        self.input.extend(bytes);
    }

    pub(super) fn next_request(&mut self) -> Option<Result<Request, HeaderError>> {
        let skipped = self.skipping.min(self.input.len() - self.consumed);
        (self.consumed, self.skipping) = (self.consumed + skipped, self.skipping - skipped);
        let (header, rest) = self.input[self.consumed..].split_first_chunk::<HEADER_BYTES>()?;
        let [version, inverse, high, low, length @ ..] = *header;
        let (kind, length) = (u16::from_be_bytes([high, low]), u32::from_be_bytes(length) as usize);
        let request = match kind {
            _ if inverse != !version || !VERSIONS.contains(&version) => {
                return Some(Err(HeaderError::Pattern));
            }
            GENERIC_NACK | DIAGNOSTIC_ACK | DIAGNOSTIC_NACK => Ok(Request::Acknowledgement),
            ACTIVATION_REQUEST | ALIVE_REQUEST | ALIVE_RESPONSE | DIAGNOSTIC => match length {
                ..=MAX_PAYLOAD_BYTES => parse(kind, rest.get(..length)?),
                _ => Err(HeaderError::TooLarge),
            },
            _ => Err(HeaderError::UnknownType),
        };
        (self.version, self.consumed, self.skipping) = (version, self.consumed + HEADER_BYTES, length);
        Some(request)
    }

    pub(super) fn reply(&mut self, reply: Reply<'_>) {
        let (kind, addresses, rest): (u16, &[Address], &[u8]) = match reply {
            Reply::HeaderError(error) => (GENERIC_NACK, &[], &[error as u8]),
            Reply::Activation { tester, entity, result } => {
                (ACTIVATION_RESPONSE, &[tester, entity], &[result as u8, 0, 0, 0, 0])
            }
            Reply::AliveCheck => (ALIVE_REQUEST, &[], &[]),
            Reply::AliveResponse(entity) => (ALIVE_RESPONSE, &[entity], &[]),
            Reply::Diagnostic { ecu, tester, data } => (DIAGNOSTIC, &[ecu, tester], data),
            Reply::Acknowledgement { ecu, tester, result: Ok(()) } => (DIAGNOSTIC_ACK, &[ecu, tester], &[0]),
            Reply::Acknowledgement { ecu, tester, result: Err(nack) } => {
                (DIAGNOSTIC_NACK, &[ecu, tester], &[nack as u8])
            }
        };
        self.output.extend([self.version, !self.version]);
        self.output.extend(kind.to_be_bytes());
        self.output.extend(((2 * addresses.len() + rest.len()) as u32).to_be_bytes());
        self.output.extend(addresses.iter().flat_map(|address| address.0.to_be_bytes()));
        self.output.extend(rest);
    }
}

fn parse(kind: u16, payload: &[u8]) -> Result<Request, HeaderError> {
    let address = |high, low| Address(u16::from_be_bytes([high, low]));
    Ok(match (kind, payload) {
        (ACTIVATION_REQUEST, &[high, low, kind, ref reserved @ ..]) if matches!(reserved.len(), 4 | 8) => {
            Request::Activate { source: address(high, low), kind }
        }
        (ALIVE_REQUEST, []) => Request::AliveCheck,
        (ALIVE_RESPONSE, &[high, low]) => Request::AliveResponse(address(high, low)),
        (DIAGNOSTIC, &[source_high, source_low, high, low, ref data @ ..]) if !data.is_empty() => {
            Request::Diagnostic {
                source: address(source_high, source_low),
                target: address(high, low),
                data: data.to_vec(),
            }
        }
        _ => return Err(HeaderError::Length),
    })
}
