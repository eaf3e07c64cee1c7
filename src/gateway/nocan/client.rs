//! A blocking client of an event server.

use std::collections::VecDeque;
use std::io::{self, Read, Write};
use std::net::TcpStream;
use std::time::{Duration, Instant};

use super::event::{
    Ack, ChannelStatus, Event, Firmware, GREETING, MAX_VALUE_BYTES, PROGRESS_DONE, PROGRESS_FAILED,
    READ_ONLY, STATUS_POWERED,
};
use super::image::{APPLICATION_BYTES, APPLICATION_START, Image};
use super::network::{Channel, ChannelId, MAX_MESSAGE_BYTES, NodeId, NodeInfo};
use crate::base::clock;
use crate::gateway::Secret;
use crate::net::resolver;

const REPLY_LIMIT: Duration = Duration::from_secs(10);
/// Longer than any step of a firmware transfer.
const PROGRESS_LIMIT: Duration = Duration::from_secs(30);

/// Why a request failed. The server closes the connection after most failures, so connect again.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum ClientError {
    /// The connection could not be made, or broke.
    #[error("{0}; is the server running there?")]
    Io(#[from] io::Error),
    /// The server closed the connection.
    #[error("the server closed the connection; its log may say why")]
    Closed,
    /// The server did not answer in time. The request may have been carried out all the same.
    #[error("the server did not answer in time")]
    Timeout,
    /// The server does not speak this protocol.
    #[error("{0}; this is no NoCAN event server, or a nocand with the later encrypted protocol")]
    Protocol(String),
    /// The token was refused.
    #[error("the server refused the token; use the one in its configuration")]
    WrongToken,
    /// The server lets clients read, and nothing else.
    #[error("the network is read-only; set `writable = true` in its section of the gateway's configuration")]
    ReadOnly,
    /// The server knows no such node or channel.
    #[error("the server knows no such node or channel; list them to see what there is")]
    NotFound,
    /// A channel's name is empty or too long, or a value is too long. Nothing was sent.
    #[error("a channel's name has 1 to {MAX_MESSAGE_BYTES} bytes, and a value at most {MAX_MESSAGE_BYTES}")]
    BadLength,
    /// The server could not do it, most likely because the bus is not reachable. If the bus was only
    /// slow, the message may yet arrive.
    #[error(
        "the server could not do it, or not in time; check that the bus is reachable, and see the server's log"
    )]
    Failed,
    /// A firmware transfer did not start.
    #[error(
        "the transfer was refused: the node is unknown, another transfer is running, or the bus is not \
         reachable; the server's log says which"
    )]
    TransferRefused,
    /// A firmware transfer failed after this many bytes. It can be repeated.
    #[error("the transfer failed after {0} bytes, and can be repeated; the server's log says why")]
    TransferFailed(u32),
}

/// A connection to the gateway's event server, or to a `nocand` from before its encrypted protocol.
///
/// ```no_run
/// use canhub::gateway::nocan::Client;
///
/// let mut client = Client::connect("127.0.0.1:4242", "the token")?;
/// client.publish("node1/led", b"on")?;
/// println!("{:?}", client.read("node1/temperature")?.value);
/// # Ok::<(), canhub::gateway::nocan::ClientError>(())
/// ```
#[derive(Debug)]
pub struct Client {
    stream: TcpStream,
    server: String,
    token: Secret,
    /// Never more than one event and one read.
    input: VecDeque<u8>,
}

impl Client {
    /// Connects to `HOST:PORT` and authenticates.
    pub fn connect(server: &str, token: &str) -> Result<Self, ClientError> {
        let mut client = Self {
            stream: resolver::connect(server, REPLY_LIMIT)?,
            server: server.to_owned(),
            token: token.into(),
            input: VecDeque::new(),
        };
        client.stream.set_write_timeout(Some(PROGRESS_LIMIT))?;
        match client.ask(&Event::ClientHello, Some) {
            Ok(Event::ServerHello(GREETING)) => {}
            Ok(_) | Err(ClientError::Timeout) => {
                return Err(ClientError::Protocol("no greeting came".to_owned()));
            }
            Err(error) => return Err(error),
        }
        match client.command(&Event::Auth(token.into())) {
            Err(ClientError::ReadOnly) => Err(ClientError::WrongToken),
            outcome => outcome.map(|()| client),
        }
    }

    /// The nodes that are connected, in the order of their addresses.
    pub fn nodes(&mut self) -> Result<Vec<NodeInfo>, ClientError> {
        let pick = |event| if let Event::NodeList(nodes) = event { Some(nodes) } else { None };
        let mut nodes = self.ask(&Event::NodeListRequest, pick)?;
        nodes.sort_by_key(|node| node.id);
        Ok(nodes)
    }

    /// Every channel with its latest value, in the order of their ids.
    pub fn channels(&mut self) -> Result<Vec<Channel>, ClientError> {
        let pick = |event| if let Event::ChannelList(channels) = event { Some(channels) } else { None };
        let mut channels = self.ask(&Event::ChannelListRequest, pick)?;
        channels.sort_by_key(Channel::id);
        Ok(channels)
    }

    /// One channel with its latest value.
    pub fn read(&mut self, channel: &str) -> Result<Channel, ClientError> {
        let pick = |event| match event {
            Event::Channel(status, found) => Some((status == ChannelStatus::Updated).then_some(found)),
            _ => None,
        };
        let request = Event::ChannelRequest { id: ChannelId::NONE, name: checked(channel, &[])? };
        self.ask(&request, pick)?.ok_or(ClientError::NotFound)
    }

    /// Publishes on a channel. With the gateway as the server, success means that the bus has carried it.
    pub fn publish(&mut self, channel: &str, value: &[u8]) -> Result<(), ClientError> {
        let update = Channel { id: ChannelId::NONE, name: checked(channel, value)?, value: value.to_vec() };
        // Only a failure is answered, so a question that follows in the same write marks the end.
        let events = [Event::Channel(ChannelStatus::Updated, update), Event::NodeRequest(NodeId(1))];
        self.stream.write_all(&events.map(|event| event.encode()).concat())?;
        self.expect(REPLY_LIMIT, |event| matches!(event, Event::Node(_)).then_some(()))
    }

    /// Restarts a node, without waiting for it. With `force`, the server need not know the node.
    pub fn reboot(&mut self, node: NodeId, force: bool) -> Result<(), ClientError> {
        self.command(&Event::Reboot { node, force })
    }

    /// Whether the bus has power.
    pub fn is_powered(&mut self) -> Result<bool, ClientError> {
        let pick = |event| if let Event::PowerStatus { status, .. } = event { Some(status) } else { None };
        // Only subscribers get the answer.
        self.command(&Event::Subscribe(vec![Event::POWER_STATUS]))?;
        let status = self.ask(&Event::PowerStatusRequest, pick)?;
        self.command(&Event::Subscribe(Vec::new()))?;
        Ok(status & STATUS_POWERED != 0)
    }

    /// Switches the bus's power. The gateway needs a `power_command` for that, and waits for it.
    pub fn set_power(&mut self, on: bool) -> Result<(), ClientError> {
        self.command(&Event::Power(on))
    }

    /// Replaces a node's firmware, and starts it. `progress` gets the bytes done and the bytes in all.
    pub fn upload(
        &mut self,
        node: NodeId,
        image: &Image,
        progress: impl FnMut(u32, u32),
    ) -> Result<(), ClientError> {
        let request = Event::Upload(Firmware { node, limit: 0, blocks: image.blocks() });
        self.transfer(&request, image.size() as u32, progress)
    }

    /// Reads a node's firmware, up to `limit` bytes or all 248 KiB. This restarts the node.
    pub fn download(
        &mut self,
        node: NodeId,
        limit: Option<u32>,
        progress: impl FnMut(u32, u32),
    ) -> Result<Image, ClientError> {
        let limit = limit.map_or(APPLICATION_BYTES, |limit| limit.clamp(1, APPLICATION_BYTES));
        self.transfer(
            &Event::DownloadRequest(Firmware { node, limit, blocks: Vec::new() }),
            limit,
            progress,
        )?;
        let pick = |event| if let Event::Download(firmware) = event { Some(firmware.blocks) } else { None };
        let blocks = self.expect(PROGRESS_LIMIT, pick)?;
        let block = blocks.first().filter(|block| block.address == APPLICATION_START);
        let image = block.and_then(|block| Image::new(block.address, block.data.get(..limit as usize)?).ok());
        image.ok_or_else(|| ClientError::Protocol("the download is not what was asked for".to_owned()))
    }

    /// Turns the connection into one that hears every value that is published from now on.
    pub fn watch(mut self) -> Result<Watcher, ClientError> {
        self.command(&Event::Subscribe(vec![Event::CHANNEL]))?;
        Ok(Watcher(self))
    }

    fn transfer(
        &mut self,
        request: &Event,
        total: u32,
        mut progress: impl FnMut(u32, u32),
    ) -> Result<(), ClientError> {
        self.stream.write_all(&request.encode())?;
        let pick = |event| {
            if let Event::Progress { percent, bytes, .. } = event { Some((percent, bytes)) } else { None }
        };
        let mut done = None;
        loop {
            match self.expect(PROGRESS_LIMIT, pick)? {
                (PROGRESS_DONE, _) => return Ok(()),
                (PROGRESS_FAILED, _) => {
                    return Err(done.map_or_else(|| self.explain_refusal(), ClientError::TransferFailed));
                }
                (_, bytes) => progress(*done.insert(bytes.min(total)), total),
            }
        }
    }

    /// A refused transfer ends its connection without a reason, so this asks on another.
    fn explain_refusal(&self) -> ClientError {
        let pick = |event| if let Event::Properties(properties) = event { Some(properties) } else { None };
        let properties = Self::connect(&self.server, self.token.expose())
            .and_then(|mut client| client.ask(&Event::PropertiesRequest, pick));
        let is_read_only =
            properties.is_ok_and(|properties| properties.iter().any(|(key, _)| key == READ_ONLY));
        if is_read_only { ClientError::ReadOnly } else { ClientError::TransferRefused }
    }

    fn command(&mut self, request: &Event) -> Result<(), ClientError> {
        self.ask(request, |event| (event == Event::Ack(Ack::Success)).then_some(()))
    }

    fn ask<T>(&mut self, request: &Event, pick: impl Fn(Event) -> Option<T>) -> Result<T, ClientError> {
        self.stream.write_all(&request.encode())?;
        self.expect(REPLY_LIMIT, pick)
    }

    /// Gives up the connection when the time is up, so that a late answer cannot pass for the next one.
    fn expect<T>(&mut self, limit: Duration, pick: impl Fn(Event) -> Option<T>) -> Result<T, ClientError> {
        self.pick_by(Some(clock::now() + limit), pick)?.ok_or_else(|| {
            let _ = self.stream.shutdown(std::net::Shutdown::Both);
            ClientError::Timeout
        })
    }

    /// The first event that `pick` takes, unless a refusal or the deadline comes first.
    fn pick_by<T>(
        &mut self,
        deadline: Option<Instant>,
        pick: impl Fn(Event) -> Option<T>,
    ) -> Result<Option<T>, ClientError> {
        while let Some(event) = self.receive(deadline)? {
            match event {
                Event::Ack(Ack::Malformed) => {
                    return Err(ClientError::Protocol("a request was not understood".to_owned()));
                }
                Event::Ack(Ack::Unauthorised) => return Err(ClientError::ReadOnly),
                Event::Ack(Ack::NotFound) => return Err(ClientError::NotFound),
                Event::Ack(Ack::Failure) => return Err(ClientError::Failed),
                event => {
                    if let Some(picked) = pick(event) {
                        return Ok(Some(picked));
                    }
                }
            }
            if deadline.is_some_and(|deadline| clock::now() >= deadline) {
                break;
            }
        }
        Ok(None)
    }

    fn receive(&mut self, deadline: Option<Instant>) -> Result<Option<Event>, ClientError> {
        let mut buffer = [0; 16 << 10];
        loop {
            let decoded = Event::decode(self.input.make_contiguous(), MAX_VALUE_BYTES);
            if let Some((event, size)) = decoded.map_err(|error| ClientError::Protocol(error.to_string()))? {
                self.input.drain(..size);
                return Ok(Some(event));
            }
            // A timeout of zero is not allowed.
            self.stream
                .set_read_timeout(clock::until(deadline).map(|left| left.max(Duration::from_micros(1))))?;
            match self.stream.read(&mut buffer) {
                Ok(0) => return Err(ClientError::Closed),
                Ok(count) => self.input.extend(&buffer[..count]),
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(None),
                Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
                Err(error) => return Err(error.into()),
            }
        }
    }
}

fn checked(name: &str, value: &[u8]) -> Result<String, ClientError> {
    let fits = (1..=MAX_MESSAGE_BYTES).contains(&name.len()) && value.len() <= MAX_MESSAGE_BYTES;
    if fits { Ok(name.to_owned()) } else { Err(ClientError::BadLength) }
}

/// A connection that hears what is published. [`Client::watch`] makes one.
#[derive(Debug)]
pub struct Watcher(Client);

impl Watcher {
    /// The next value on any channel, or `None` if `timeout` passes first.
    pub fn receive(&mut self, timeout: Duration) -> Result<Option<Channel>, ClientError> {
        let pick = |event| {
            if let Event::Channel(ChannelStatus::Updated, channel) = event { Some(channel) } else { None }
        };
        self.0.pick_by(clock::now().checked_add(timeout), pick)
    }
}
