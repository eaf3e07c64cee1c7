//! Events 1 to 25 of the protocol between a server and its TCP clients.

mod packet;
#[cfg(test)]
mod tests;

use std::time::{Duration, UNIX_EPOCH};

pub(super) use packet::{DecodeError, MAX_VALUE_BYTES};
use packet::{Reader, counted};

use super::image::Block;
use super::network::{Channel, ChannelId, MAX_MESSAGE_BYTES, NodeId, NodeInfo, NodeState, Udid};

/// "EM", version 1.0. Clients accept nothing else.
pub(super) const GREETING: [u8; 4] = [0x45, 0x4D, 1, 0];
pub(super) const PROGRESS_DONE: u8 = 0xFE;
pub(super) const PROGRESS_FAILED: u8 = 0xFF;
pub(super) const STATUS_POWERED: u8 = 1 << 6;
/// Our own property, which a server has only if it refuses every order.
pub(super) const READ_ONLY: &str = "read_only";
const FORCE: u8 = 0x80;
const MAX_KEY_BYTES: usize = 127;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum Ack {
    Success = 0,
    Malformed = 1,
    Unauthorised = 2,
    NotFound = 3,
    Failure = 4,
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(super) enum ChannelStatus {
    Created = 0,
    Updated = 1,
    Destroyed = 2,
    NotFound = 3,
}

#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Firmware {
    pub node: NodeId,
    /// The most bytes to download, where zero means all.
    pub limit: u32,
    pub blocks: Vec<Block>,
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Property {
    Null,
    Bool(bool),
    Text(String),
    I32(i32),
    U32(u32),
    F32(f32),
}

#[derive(Debug, Clone, PartialEq)]
pub(super) enum Event {
    ClientHello,
    Auth(Vec<u8>),
    Subscribe(Vec<u8>),
    Ack(Ack),
    ServerHello([u8; 4]),
    PowerStatus { status: u8, volts: f32, current_sense: u16, reference_volts: f32 },
    Power(bool),
    ChannelRequest { id: ChannelId, name: String },
    Channel(ChannelStatus, Channel),
    ChannelListRequest,
    ChannelList(Vec<Channel>),
    NodeRequest(NodeId),
    Node(NodeInfo),
    NodeListRequest,
    NodeList(Vec<NodeInfo>),
    Upload(Firmware),
    DownloadRequest(Firmware),
    Download(Firmware),
    Progress { node: NodeId, percent: u8, bytes: u32 },
    Reboot { node: NodeId, force: bool },
    PowerStatusRequest,
    DeviceRequest,
    Device { model: [u8; 8], signature: [u8; 4], version: [u8; 2], chip_id: [u8; 12] },
    PropertiesRequest,
    Properties(Vec<(String, Property)>),
}

impl Event {
    pub(super) const POWER_STATUS: u8 = 6;
    pub(super) const CHANNEL: u8 = 9;

    /// The event that `bytes` begin with and its size, once all of it is there. `limit` bounds its value.
    pub(super) fn decode(bytes: &[u8], limit: usize) -> Result<Option<(Self, usize)>, DecodeError> {
        // A hello is empty. In the later dialect, the same first byte is followed by the client's name.
        if let [1, b'A'..=b'z', ..] = bytes {
            return Err(DecodeError::LaterDialect);
        }
        let Some(packet) = packet::split(bytes, limit)? else { return Ok(None) };
        if !(1..=25).contains(&packet.number) {
            return Err(DecodeError::UnknownEvent(packet.number));
        }
        let mut reader = Reader(packet.value);
        let event = Self::read(packet.number, &mut reader).filter(|_| reader.0.is_empty());
        match (event, packet.number) {
            (Some(event), _) => Ok(Some((event, packet.size))),
            (None, number @ (8 | 9)) => Err(DecodeError::MalformedChannel(number)),
            (None, number) => Err(DecodeError::Malformed(number)),
        }
    }

    fn read(number: u8, input: &mut Reader<'_>) -> Option<Self> {
        use Ack::*;
        Some(match number {
            1 => Self::ClientHello,
            2 => Self::Auth(input.list(Reader::u8)?),
            3 => Self::Subscribe(input.list(Reader::u8)?),
            4 => Self::Ack(
                *[Success, Malformed, Unauthorised, NotFound, Failure].get(usize::from(input.u8()?))?,
            ),
            5 => Self::ServerHello(input.array()?),
            6 => Self::PowerStatus {
                status: input.u8()?,
                volts: f32::from_bits(input.u32()?),
                current_sense: u16::from_be_bytes(input.array()?),
                reference_volts: f32::from_bits(input.u32()?),
            },
            7 => Self::Power(input.u8().filter(|&on| on <= 1)? == 1),
            8 => Self::ChannelRequest { id: read_channel_id(input)?, name: input.text(MAX_MESSAGE_BYTES)? },
            9 => read_channel(input).map(|(status, channel)| Self::Channel(status, channel))?,
            10 => Self::ChannelListRequest,
            11 => Self::ChannelList(input.list(|input| Some(read_channel(input)?.1))?),
            12 => Self::NodeRequest(NodeId(input.u8()?)),
            13 => Self::Node(read_node(input)?),
            14 => Self::NodeListRequest,
            15 => Self::NodeList(input.list(read_node)?),
            16 => Self::Upload(read_firmware(input, false)?),
            17 => Self::DownloadRequest(read_firmware(input, true)?),
            18 => Self::Download(read_firmware(input, true)?),
            19 => Self::Progress { node: NodeId(input.u8()?), percent: input.u8()?, bytes: input.u32()? },
            20 => input
                .u8()
                .map(|byte| Self::Reboot { node: NodeId(byte & !FORCE), force: byte & FORCE != 0 })?,
            21 => Self::PowerStatusRequest,
            22 => Self::DeviceRequest,
            23 => Self::Device {
                model: input.array()?,
                signature: input.array()?,
                version: input.array()?,
                chip_id: input.array()?,
            },
            24 => Self::PropertiesRequest,
            25 => Self::Properties(input.list(read_property)?),
            _ => return None,
        })
    }

    /// The whole packet, whose first byte is the event's number.
    pub(super) fn encode(&self) -> Vec<u8> {
        let (number, value) = match self {
            Self::ClientHello => (1, Vec::new()),
            Self::Auth(token) => (2, token.clone()),
            Self::Subscribe(numbers) => (3, numbers.clone()),
            Self::Ack(code) => (4, vec![*code as u8]),
            Self::ServerHello(greeting) => (5, greeting.to_vec()),
            Self::PowerStatus { status, volts, current_sense, reference_volts } => {
                let (volts, reference) = (volts.to_be_bytes(), reference_volts.to_be_bytes());
                (6, [&[*status][..], &volts, &current_sense.to_be_bytes(), &reference].concat())
            }
            Self::Power(on) => (7, vec![(*on).into()]),
            Self::ChannelRequest { id, name } => {
                (8, [&id.0.to_be_bytes()[..], &counted(name.as_bytes())].concat())
            }
            Self::Channel(status, channel) => (Self::CHANNEL, channel_bytes(*status, channel)),
            Self::ChannelListRequest => (10, Vec::new()),
            Self::ChannelList(channels) => (
                11,
                channels.iter().flat_map(|channel| channel_bytes(ChannelStatus::Updated, channel)).collect(),
            ),
            Self::NodeRequest(node) => (12, vec![node.0]),
            Self::Node(node) => (13, node_bytes(node)),
            Self::NodeListRequest => (14, Vec::new()),
            Self::NodeList(nodes) => (15, nodes.iter().flat_map(node_bytes).collect()),
            Self::Upload(firmware) => (16, firmware_bytes(firmware, false)),
            Self::DownloadRequest(firmware) => (17, firmware_bytes(firmware, true)),
            Self::Download(firmware) => (18, firmware_bytes(firmware, true)),
            Self::Progress { node, percent, bytes } => {
                (19, [&[node.0, *percent][..], &bytes.to_be_bytes()].concat())
            }
            Self::Reboot { node, force } => (20, vec![if *force { node.0 | FORCE } else { node.0 }]),
            Self::PowerStatusRequest => (21, Vec::new()),
            Self::DeviceRequest => (22, Vec::new()),
            Self::Device { model, signature, version, chip_id } => {
                (23, [&model[..], signature, version, chip_id].concat())
            }
            Self::PropertiesRequest => (24, Vec::new()),
            Self::Properties(properties) => (25, properties.iter().flat_map(property_bytes).collect()),
        };
        packet::join(number, &value)
    }
}

fn read_channel_id(input: &mut Reader<'_>) -> Option<ChannelId> {
    ChannelId::from_bytes(input.bytes(2)?)
}

fn read_channel(input: &mut Reader<'_>) -> Option<(ChannelStatus, Channel)> {
    use ChannelStatus::*;
    let status = *[Created, Updated, Destroyed, NotFound].get(usize::from(input.u8()?))?;
    let (id, name) = (read_channel_id(input)?, input.text(MAX_MESSAGE_BYTES)?);
    Some((status, Channel { id, name, value: input.counted(MAX_MESSAGE_BYTES)? }))
}

fn channel_bytes(status: ChannelStatus, Channel { id, name, value }: &Channel) -> Vec<u8> {
    let value = if status == ChannelStatus::Updated { &value[..] } else { &[] };
    [&[status as u8][..], &id.0.to_be_bytes(), &counted(name.as_bytes()), &counted(value)].concat()
}

fn read_node(input: &mut Reader<'_>) -> Option<NodeInfo> {
    Some(NodeInfo {
        id: NodeId(input.u8()?),
        state: NodeState::from_code(input.u8()?)?,
        udid: Udid(input.array()?),
        last_seen: UNIX_EPOCH.checked_add(Duration::from_nanos(u64::from_be_bytes(input.array()?)))?,
    })
}

fn node_bytes(node: &NodeInfo) -> Vec<u8> {
    let nanos = node.last_seen.duration_since(UNIX_EPOCH).unwrap_or_default().as_nanos();
    let nanos = u64::try_from(nanos).unwrap_or(u64::MAX);
    [&[node.id.0, node.state as u8][..], &node.udid.0, &nanos.to_be_bytes()].concat()
}

/// An upload that calls itself a download is refused rather than flashed.
fn read_firmware(input: &mut Reader<'_>, download: bool) -> Option<Firmware> {
    let node = NodeId(input.u8()?);
    input.u8().filter(|&direction| download || direction == 0)?;
    let read_block = |input: &mut Reader<'_>| {
        let (address, size) = (input.u32()?, input.u32()?);
        Some(Block { address, data: input.bytes(size as usize)?.to_vec() })
    };
    Some(Firmware { node, limit: input.u32()?, blocks: input.list(read_block)? })
}

fn firmware_bytes(firmware: &Firmware, download: bool) -> Vec<u8> {
    let mut bytes = [&[firmware.node.0, download.into()][..], &firmware.limit.to_be_bytes()].concat();
    for Block { address, data } in &firmware.blocks {
        bytes.extend([address.to_be_bytes(), (data.len() as u32).to_be_bytes()].as_flattened());
        bytes.extend(data);
    }
    bytes
}

fn read_property(input: &mut Reader<'_>) -> Option<(String, Property)> {
    let key = input.text(MAX_KEY_BYTES)?;
    let property = match input.u8()? {
        0 => Property::Null,
        1 => Property::Bool(input.u8()? != 0),
        2 => Property::Text(input.text(u8::MAX.into())?),
        3 => Property::I32(i32::from_be_bytes(input.array()?)),
        4 => Property::U32(input.u32()?),
        5 => Property::F32(f32::from_bits(input.u32()?)),
        _ => return None,
    };
    Some((key, property))
}

fn property_bytes((key, property): &(String, Property)) -> Vec<u8> {
    let (code, data) = match property {
        Property::Null => (0, Vec::new()),
        Property::Bool(on) => (1, vec![(*on).into()]),
        Property::Text(text) => (2, counted(text.as_bytes())),
        Property::I32(number) => (3, number.to_be_bytes().to_vec()),
        Property::U32(number) => (4, number.to_be_bytes().to_vec()),
        Property::F32(number) => (5, number.to_be_bytes().to_vec()),
    };
    [counted(key.as_bytes()), vec![code], data].concat()
}

/// Whatever decodes also encodes, to bytes that a second pass leaves alone.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(mut input: &[u8]) {
    while let Ok(Some((event, size))) = Event::decode(input, MAX_VALUE_BYTES) {
        let bytes = event.encode();
        let (again, again_size) = Event::decode(&bytes, MAX_VALUE_BYTES).unwrap().unwrap();
        assert_eq!((again_size, again.encode()), (bytes.len(), bytes));
        input = &input[size..];
    }
}
