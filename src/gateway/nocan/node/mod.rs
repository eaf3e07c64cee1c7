//! A node with its bootloader and flash, without I/O.

mod flash;

use std::time::{Duration, Instant};

use flash::Flash;

use super::image::Image;
use super::message::{Assembler, Function, Message, Subject};
use super::network::{ChannelId, MAX_MESSAGE_BYTES, NodeId, Udid};
use crate::can::Frame;
use crate::gateway::device::Outbox;

const DRIVER_VERSION: u8 = 4;
const ADDRESS_TRIES: u32 = 3;
const ADDRESS_WAIT: Duration = Duration::from_millis(250);
const ROUND_PAUSE: Duration = Duration::from_millis(750);
/// Added to the pause, and doubled six times at most.
const FIRST_BACKOFF: Duration = Duration::from_millis(125);
const BOOTLOADER_WAIT: Duration = Duration::from_secs(10);
/// Longer than hardware waits, since the manager may be far away.
const CHANNEL_WAIT: Duration = Duration::from_secs(2);
const MAX_CHANNELS: usize = 64;
/// Stands for the application that a new node comes with: a stack pointer and a reset vector.
const STOCK_APPLICATION: [u8; 8] = [0x00, 0x80, 0x00, 0x20, 0x01, 0x21, 0x00, 0x00];

/// How a node uses a channel.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChannelUse {
    /// Registers it, which makes it if need be, to publish on it.
    Publish,
    /// Registers it and subscribes to it.
    Subscribe,
    /// Looks it up at each start, and subscribes to it if it exists by then.
    Follow,
}

/// Why a node cannot do what was asked.
#[derive(Debug, Clone, Copy, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum NodeError {
    /// A channel's name is empty, too long or taken.
    #[error("a channel's name has 1 to {MAX_MESSAGE_BYTES} bytes, and is added once")]
    BadName,
    /// The node has too many channels.
    #[error("a node has at most {MAX_CHANNELS} channels")]
    TooManyChannels,
    /// A value is too long.
    #[error("a value has at most {MAX_MESSAGE_BYTES} bytes")]
    ValueTooLong,
    /// The channel was not added, the manager has not named it, or the application is not running.
    #[error("the channel is not ready; add it, and wait until the node has started")]
    NotReady,
}

/// What a node's application may want to act on. Channels are named as they were added.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum NodeEvent {
    /// The application runs at this address, and has asked for all its channels.
    Started(NodeId),
    /// The manager has restarted the node, which is in its bootloader now.
    Rebooted,
    /// The manager would not register this channel, or does not know it.
    ChannelRefused(String),
    /// Somebody published on a channel that the node subscribes to.
    #[non_exhaustive]
    Received {
        /// The channel's name.
        channel: String,
        /// What was published.
        value: Vec<u8>,
    },
}

#[derive(Debug)]
struct NodeChannel {
    name: String,
    usage: ChannelUse,
    id: Option<ChannelId>,
}

impl NodeChannel {
    fn request(&self) -> Function {
        if self.usage == ChannelUse::Follow { Function::LOOKUP } else { Function::REGISTER }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Stage {
    /// Asking for an address, for the bootloader or else for the application.
    Joining {
        bootloader: bool,
        requests: u32,
    },
    Bootloader(NodeId),
    /// Asking for the channel with this index. Answers carry no name, so it is one at a time.
    Naming(NodeId, usize),
    Running(NodeId),
}

/// A NoCAN node. It does no I/O and reads no clock: see the [module's example](super).
///
/// Its bootloader keeps firmware in 256 KiB of memory. The firmware is never executed: whenever the flash
/// is not blank, the application is the code that holds this value.
#[derive(Debug)]
pub struct Node {
    udid: Udid,
    flash: Flash,
    channels: Vec<NodeChannel>,
    stage: Stage,
    wake: Option<Instant>,
    assembler: Assembler,
    frames: Outbox<Frame>,
    events: Outbox<NodeEvent>,
}

impl Node {
    /// Powers up a node that has an application. A manager gives no address to a `udid` of all zeros.
    pub fn new(udid: Udid, now: Instant) -> Self {
        Self {
            udid,
            flash: Flash::new(&STOCK_APPLICATION),
            channels: Vec::new(),
            stage: Stage::Joining { bootloader: true, requests: 0 },
            wake: Some(now),
            assembler: Assembler::default(),
            frames: Outbox::default(),
            events: Outbox::default(),
        }
    }

    /// Replaces what is in its flash. With `None` the flash is blank, and the node stays in its bootloader.
    #[must_use]
    pub fn with_firmware(self, image: Option<&Image>) -> Self {
        Self { flash: Flash::new(&image.map(Image::to_bytes).unwrap_or_default()), ..self }
    }

    /// Adds a channel, which the application asks for at each start. The manager replaces `$(ID)` and
    /// `$(UDID)` in `name`.
    pub fn with_channel(mut self, name: &str, usage: ChannelUse) -> Result<Self, NodeError> {
        if !(1..=MAX_MESSAGE_BYTES).contains(&name.len()) || self.channels.iter().any(|it| it.name == name) {
            return Err(NodeError::BadName);
        }
        if self.channels.len() == MAX_CHANNELS {
            return Err(NodeError::TooManyChannels);
        }
        self.channels.push(NodeChannel { name: name.to_owned(), usage, id: None });
        Ok(self)
    }

    /// Its address, while it has one.
    pub fn id(&self) -> Option<NodeId> {
        match self.stage {
            Stage::Joining { .. } => None,
            Stage::Bootloader(id) | Stage::Naming(id, _) | Stage::Running(id) => Some(id),
        }
    }

    /// The 248 KiB of application flash, from address 0x2000.
    pub fn flash(&self) -> &[u8] {
        self.flash.application()
    }

    /// Publishes on one of its channels. Nobody acknowledges it.
    pub fn publish(&mut self, channel: &str, value: &[u8]) -> Result<(), NodeError> {
        if value.len() > MAX_MESSAGE_BYTES {
            return Err(NodeError::ValueTooLong);
        }
        let channel = self.channels.iter().find(|it| it.name == channel).and_then(|it| it.id);
        let (id, channel) = self.id().zip(channel).ok_or(NodeError::NotReady)?;
        self.send(&Message::publish(id, channel, value));
        Ok(())
    }

    /// Takes any frame of the bus, and ignores those that are not for this node.
    pub fn handle_frame(&mut self, frame: &Frame, now: Instant) {
        let passes = |(node, subject)| match subject {
            Subject::Publish(channel) => self.subscription(channel).is_some(),
            Subject::System(..) => node == self.id().unwrap_or(NodeId::NONE),
        };
        if !Message::header(frame).is_some_and(passes) {
            return;
        }
        let Some(Message { subject, data, .. }) = self.assembler.push(frame, now) else { return };
        match subject {
            Subject::System(function, parameter) => self.handle_command(function, parameter, &data, now),
            Subject::Publish(channel) => {
                if let Some(name) = self.subscription(channel) {
                    self.events.push(NodeEvent::Received { channel: name.to_owned(), value: data });
                }
            }
        }
    }

    /// Does what is due by `now`.
    pub fn handle_timeout(&mut self, now: Instant) {
        if self.wake.take_if(|wake| now >= *wake).is_none() {
            return;
        }
        match self.stage {
            Stage::Joining { bootloader, requests } => self.ask_for_address(bootloader, requests, now),
            Stage::Bootloader(_) => self.start_application(now),
            // After a new handshake, a late answer cannot be taken for that of the next channel.
            Stage::Naming(..) => self.ask_for_address(false, 0, now),
            Stage::Running(_) => {}
        }
    }

    /// When [`handle_timeout`](Self::handle_timeout) next has work.
    pub fn next_wake(&self) -> Option<Instant> {
        self.wake
    }

    /// The next frame to put on the bus.
    pub fn poll_frame(&mut self) -> Option<Frame> {
        self.frames.pop()
    }

    /// The next thing that happened.
    pub fn poll_event(&mut self) -> Option<NodeEvent> {
        self.events.pop()
    }

    /// How many frames and events were dropped, oldest first, because 1,024 were waiting to be polled.
    pub fn dropped(&self) -> u64 {
        self.frames.dropped() + self.events.dropped()
    }

    fn subscription(&self, id: ChannelId) -> Option<&str> {
        let channel = self.channels.iter().find(|it| it.id == Some(id) && it.usage != ChannelUse::Publish);
        channel.map(|channel| channel.name.as_str())
    }

    fn send(&mut self, message: &Message) {
        message.frames().for_each(|frame| self.frames.push(frame));
    }

    fn tell(&mut self, function: Function, parameter: u8, data: &[u8]) {
        self.send(&Message::system(self.id().unwrap_or(NodeId::NONE), function, parameter, data));
    }

    fn handle_command(&mut self, function: Function, parameter: u8, data: &[u8], now: Instant) {
        match (self.stage, function) {
            (Stage::Joining { bootloader, .. }, _) => {
                let is_ours = function == Function::ADDRESS_CONFIGURE && data == self.udid.0;
                if let Some(id) = NodeId::new(parameter).filter(|_| is_ours) {
                    self.take_address(id, bootloader, now);
                }
            }
            (_, Function::PING) => self.tell(Function::PING_ACK, 0, &[]),
            (_, Function::BOOT) if matches!(parameter, 1..=3) => {
                self.events.push(NodeEvent::Rebooted);
                self.ask_for_address(true, 0, now);
            }
            (Stage::Bootloader(_), Function::LEAVE) if parameter == 0 => {
                self.tell(function.ack(), 0, &[]);
                self.start_application(now);
            }
            (Stage::Bootloader(_), _) => {
                if let Some((parameter, data)) = self.flash.handle_command(function, parameter, data) {
                    self.tell(function.ack(), parameter, &data);
                    self.wake = Some(now + BOOTLOADER_WAIT);
                }
            }
            (Stage::Naming(id, index), _) if function == self.channels[index].request().ack() => {
                self.take_channel(index, ChannelId::from_bytes(data).filter(|_| parameter == 0));
                self.ask_for_channel(id, index + 1, now);
            }
            _ => {}
        }
    }

    /// Rounds of three requests, with a growing pause between rounds.
    fn ask_for_address(&mut self, bootloader: bool, earlier_requests: u32, now: Instant) {
        let requests = earlier_requests.wrapping_add(1);
        self.stage = Stage::Joining { bootloader, requests };
        self.channels.iter_mut().for_each(|channel| channel.id = None);
        self.tell(Function::ADDRESS_REQUEST, DRIVER_VERSION, &{ self.udid.0 });
        let pause = ROUND_PAUSE + FIRST_BACKOFF * (1 << (earlier_requests / ADDRESS_TRIES).min(6));
        self.wake = Some(
            now + ADDRESS_WAIT + if requests.is_multiple_of(ADDRESS_TRIES) { pause } else { Duration::ZERO },
        );
    }

    fn take_address(&mut self, id: NodeId, bootloader: bool, now: Instant) {
        self.send(&Message::system(id, Function::ADDRESS_ACK, id.0, &[]));
        if !bootloader {
            return self.ask_for_channel(id, 0, now);
        }
        (self.stage, self.wake) = (Stage::Bootloader(id), Some(now + BOOTLOADER_WAIT));
        self.tell(Function::BOOT_ACK, 0, &{ self.udid.0 });
    }

    fn start_application(&mut self, now: Instant) {
        if !self.flash.is_blank() {
            self.ask_for_address(false, 0, now);
        }
    }

    fn ask_for_channel(&mut self, id: NodeId, index: usize, now: Instant) {
        let Some(channel) = self.channels.get(index) else {
            (self.stage, self.wake) = (Stage::Running(id), None);
            return self.events.push(NodeEvent::Started(id));
        };
        self.send(&Message::system(id, channel.request(), 0, channel.name.as_bytes()));
        (self.stage, self.wake) = (Stage::Naming(id, index), Some(now + CHANNEL_WAIT));
    }

    fn take_channel(&mut self, index: usize, id: Option<ChannelId>) {
        let channel = &mut self.channels[index];
        channel.id = id;
        match id {
            None => self.events.push(NodeEvent::ChannelRefused(channel.name.clone())),
            Some(_) if channel.usage == ChannelUse::Publish => {}
            Some(id) => self.tell(Function::SUBSCRIBE, 0, &id.0.to_be_bytes()),
        }
    }
}
