//! The fuzzer's bytes, read as choices, and the messages that they choose.

use std::time::Duration;

use super::transactions;
use crate::can::{Filter, Frame};
use crate::net::trust::Fingerprint;
use crate::net::{Arrival, Lane, Sink};
use crate::wire::admin::{AclRevoke, AclSet, Configure, Forget, GrantEntry, Kick, PinAdd, PinEntry};
use crate::wire::block::Receipt;
use crate::wire::control::{
    Close, Ifconfig, IfconfigReply, InterfaceStatus, List, ListEntry, Open, OpenAck, Pace, Ping, Register,
    RegisterAck, Subscribe, capability,
};
use crate::wire::demand::{AgentPath, BusTraffic, Demand, DemandAck};
use crate::wire::extension::{
    Availability, BridgeAdd, BridgeDelete, BridgeRule, ChannelState, Clock, LossReport, ReliableUplink,
    Welcome, Window,
};
use crate::wire::fetch::{Fetch, FetchCredit, FetchData, FetchEnd, FetchNumber, FetchReceipt, WithTail};
use crate::wire::history::RecorderStatus;
use crate::wire::settings::*;
use crate::wire::{
    self, Channel, FrameBuffer, FrameView, HEADER_BYTES, Message, Origin, ReadBuffer, Route, Text, frame_flag,
};

/// Gives zeros once the input has run out.
pub(super) struct Script<'a> {
    rest: &'a [u8],
    /// Valid messages to alter, since the fuzzer would take long to guess names that agree.
    models: Vec<Vec<u8>>,
}

impl<'a> Script<'a> {
    pub(super) fn new(input: &'a [u8], models: Vec<Vec<u8>>) -> Self {
        Self { rest: input, models }
    }

    pub(super) fn is_over(&self) -> bool {
        self.rest.is_empty()
    }

    pub(super) fn byte(&mut self) -> u8 {
        self.rest.split_off_first().copied().unwrap_or_default()
    }

    pub(super) fn below(&mut self, limit: usize) -> usize {
        usize::from(self.byte()) % limit
    }

    pub(super) fn flag(&mut self) -> bool {
        self.below(2) == 1
    }

    /// Up to a minute.
    pub(super) fn pause(&mut self) -> Duration {
        Duration::from_millis(u64::from(self.byte()).pow(2))
    }

    pub(super) fn sink(&mut self, has_lanes: bool) -> Drain {
        Drain { has_lanes, room: [usize::MAX, 0, 100, 5000][self.below(4)] }
    }

    /// Anything that a connection can read.
    pub(super) fn arrival(&mut self, has_lanes: bool, buffer: &mut ReadBuffer) -> Arrival {
        let (choice, channel) = (if has_lanes { self.below(12) } else { 0 }, Channel(self.below(3) as u8));
        let lane = match choice {
            7 => return Arrival::LaneOpened(channel),
            8 => return Arrival::LaneFinished(channel),
            9 => return Arrival::Gap(channel, u32::MAX >> self.below(32)),
            10 => Lane::Datagrams,
            11 => Lane::Reliable(channel),
            _ => Lane::Main,
        };
        let message = self.message();
        let is_flood = wire::kind(&message) == FrameView::KIND && self.below(16) == 15;
        buffer.clear();
        Arrival::Messages(lane, buffer.append(&message.repeat(if is_flood { 1300 } else { 1 })))
    }

    /// A whole message of any type and content.
    fn message(&mut self) -> Vec<u8> {
        let choice = self.below(self.models.len() + 1);
        let mut message = self.models.get(choice).cloned().unwrap_or_else(|| {
            let length = self.byte();
            [vec![self.byte(), 0, length, 0], vec![0; length.into()]].concat()
        });
        for _ in 0..self.below(16).saturating_sub(7) {
            let place = usize::from(u16::from_le_bytes([self.byte(), self.byte()])) % message.len();
            let (value, count) = (self.byte(), [1, 1, 4, 8][self.below(4)]);
            let place = if (2..HEADER_BYTES).contains(&place) { 1 } else { place };
            let count = if place < HEADER_BYTES { 1 } else { count };
            message.iter_mut().skip(place).take(count).for_each(|byte| *byte = value);
        }
        message
    }
}

/// A connection that checks what it is offered, and takes so many bytes of it.
pub(super) struct Drain {
    has_lanes: bool,
    room: usize,
}

impl Sink for Drain {
    fn has_lanes(&self) -> bool {
        self.has_lanes
    }

    fn send(&mut self, _: Lane, offer: &[u8]) -> usize {
        assert_eq!(wire::messages(offer).map(<[u8]>::len).sum::<usize>(), offer.len());
        let taken = wire::messages(&offer[..offer.len().min(self.room)]).inspect(|message| {
            assert!(message.len() <= wire::MAX_MESSAGE_BYTES);
            assert!(wire::kind(message) != FrameView::KIND || FrameView::parse(message).is_ok());
        });
        let taken = taken.map(<[u8]>::len).sum();
        self.room -= taken;
        taken
    }
}

pub(super) fn encoded(message: impl Message) -> Vec<u8> {
    written(|out| message.encode(out))
}

pub(super) fn written(write: impl FnOnce(&mut Vec<u8>)) -> Vec<u8> {
    let mut out = Vec::new();
    write(&mut out);
    out
}

pub(super) fn frames() -> [Frame; 3] {
    ["123#11", "18FEF100##1112233", "20000004#0000000000000000"].map(|text| text.parse().unwrap())
}

pub(super) fn key(number: u8) -> Fingerprint {
    Fingerprint::of(&[number])
}

/// What goes both to a hub and from it.
fn common_models() -> Vec<Vec<u8>> {
    let [classic, fd, error] = frames().map(|frame| FrameBuffer::new(&frame));
    let pace = Pace { rate: 125_000.into(), ..Pace::default() };
    let loss = LossReport { reason: 6, origin: 1, frames: 1.into(), ..LossReport::default() };
    let frames = [
        classic,
        classic.route(Route::new(false, true, Origin(1))),
        classic.flags(frame_flag::RELIABLE),
        fd.channel(Channel(1)).flags(frame_flag::STAMPED),
        error,
    ];
    let others = [
        encoded(Ping {}),
        written(Ping::encode_reply),
        encoded(Clock { hub_time: 1.into(), ..Clock::default() }),
        encoded(InterfaceStatus::new([pace])),
        encoded(ChannelState { flags: ChannelState::WRITABLE, ..ChannelState::default() }),
        encoded(ChannelState { state: Availability::BusDown.into(), ..ChannelState::default() }),
        encoded(ReliableUplink { on: 1, ..ReliableUplink::default() }),
        encoded(loss),
        encoded(AgentPath { max_frame_age_millis: 1.into(), ..AgentPath::default() }),
        encoded(LossReport { flags: LossReport::INJECTED | LossReport::RELIABLE, ..loss }),
    ];
    frames.iter().map(|frame| frame.bytes().to_vec()).chain(others).collect()
}

/// They are about the buses `a/0` and `a/1`.
pub(super) fn models_for_hub() -> Vec<Vec<u8>> {
    let (agent, interface) = (Text::new("a"), Text::new("0"));
    let mut register = Register { agent, count: 2, ..Register::default() };
    register.interfaces[..2].copy_from_slice(&[interface, Text::new("1")]);
    let grant = GrantEntry { agent, interface, fingerprint: Text::new("*"), ..GrantEntry::default() };
    let pin = PinEntry { agent, fingerprint: Text::new(&key(0).to_string()), padding: [0; 3] };
    let rule = BridgeRule::between(&"a/0".parse().unwrap(), &"a/1".parse().unwrap());
    let fetch = FetchNumber::new(1);
    let open = Open { interface: 1.into(), ..Open::default() };
    let own = vec![
        encoded(register),
        encoded(Fetch { fetch, agent, interface, ..Fetch::default() }),
        written(|out| FetchData { fetch }.encode_with(&[0; 600], out)),
        encoded(FetchCredit { fetch, bytes: 600.into() }),
        encoded(FetchEnd { fetch, ..FetchEnd::default() }),
        encoded(FetchReceipt { messages: 1.into() }),
        encoded(RecorderStatus::default()),
        encoded(open),
        encoded(Open { flags: Open::RELIABLE, ..open }),
        encoded(Close::default()),
        encoded(List::default()),
        written(|out| Subscribe::encode_with(Channel(0), &[Filter::new(0x100, 0x700)], out)),
        encoded(Window { frames: 256.into(), ..Window::default() }),
        encoded(DemandAck::default()),
        written(|out| BusTraffic::encode_all(&[BusTraffic::default()], out)),
        encoded(AclSet { grant }),
        encoded(AclSet { grant: GrantEntry { can_read: 1, can_write: 1, ..grant } }),
        encoded(AclRevoke { grant }),
        encoded(PinAdd { pin }),
        encoded(Forget { agent }),
        encoded(Kick { agent }),
        encoded(BridgeAdd { rule }),
        encoded(BridgeDelete { rule }),
        encoded(Configure { agent, interface, ..Configure::default() }),
        encoded(IfconfigReply { interface, ..IfconfigReply::default() }),
        encoded(ConfigureBus { agent, interface, ..ConfigureBus::default() }),
        encoded(LongIfconfigReply::default()),
        encoded(LongIfconfigReply { request: 1.into(), ..LongIfconfigReply::default() }),
        encoded(BusInfo::default()),
        encoded(Show { agent, interface }),
    ];
    [own, common_models(), transactions::requests(), transactions::answers()].concat()
}

pub(super) fn models_from_hub() -> Vec<Vec<u8>> {
    let mut registered = RegisterAck { count: 2, ..RegisterAck::default() };
    registered.channels[1] = Channel(1);
    let entry = ListEntry { id: 1.into(), agent: Text::new("a"), interface: Text::new("0") };
    let capabilities = (capability::ALL | capability::METERED).into();
    let own = vec![
        encoded(Welcome { capabilities, hub_time: 1.into(), max_frame_age_micros: 500_000.into() }),
        encoded(registered),
        written(|out| wire::encode_page([entry].into_iter(), out)),
        encoded(OpenAck::default()),
        written(|out| Demand::default().encode(Channel(0), out)),
        written(|out| Demand::everything().encode(Channel(0), out)),
        encoded(Receipt { weight: 1024.into(), ..Receipt::default() }),
        encoded(OpenAck { channel: Channel(1), ..OpenAck::default() }),
        encoded(Ifconfig { interface: Text::new("0"), ..Ifconfig::default() }),
        encoded(LongIfconfig { interface: Text::new("0"), ..LongIfconfig::default() }),
        encoded(ConfigureReply::default()),
    ];
    [own, common_models(), transactions::requests(), transactions::answers()].concat()
}
