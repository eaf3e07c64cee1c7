//! A core, driven as the router drives it, with a disk that answers at once.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

pub(super) use crate::hub::core::{Action, Core, Settings};
pub(super) use crate::hub::policy::{Access, Policy};
pub(super) use crate::net::server::{PeerId, PeerInfo};
pub(super) use crate::net::trust::Fingerprint;
pub(super) use crate::net::{Arrival, DEFAULT_MAX_FRAME_AGE, Lane, Transport};
pub(super) use crate::wire::admin::{AclSet, GrantEntry, KickPeer, PinAdd, PinEntry};
pub(super) use crate::wire::control::*;
pub(super) use crate::wire::extension::*;
pub(super) use crate::wire::{Channel, FrameBuffer, FrameView, InterfaceId, Message, Text};

use crate::can::{Frame, Timestamp};
use crate::net::outbox::tests::Recorder;
use crate::wire::{self, ReadBuffer};

pub(super) const MS: Duration = Duration::from_millis(1);
pub(super) const BUS: Channel = Channel(0);

/// What a peer comes by.
#[derive(Clone, Copy)]
pub(super) enum Via {
    Unix,
    Tcp,
    /// With the key of this name.
    Tls(&'static str),
    Quic(&'static str),
}

pub(super) fn key(name: &str) -> Fingerprint {
    Fingerprint::of(name.as_bytes())
}

pub(super) fn encoded(message: &impl Message) -> Vec<u8> {
    let mut bytes = Vec::new();
    message.encode(&mut bytes);
    bytes
}

pub(super) fn frame(text: &str, channel: Channel) -> FrameBuffer {
    FrameBuffer::new(&text.parse::<Frame>().unwrap()).channel(channel)
}

/// So many frames of 28 bytes.
pub(super) fn burst(channel: Channel, count: usize) -> Vec<u8> {
    frame("123#0011223344556677", channel).bytes().repeat(count)
}

pub(super) fn bus_state(state: Availability) -> ChannelState {
    ChannelState { channel: BUS, state: state.into(), flags: ChannelState::CARRIES_FD, reserved: 0 }
}

/// What has reached a peer.
#[derive(Debug, Default)]
pub(super) struct Mail(pub Vec<Vec<u8>>);

impl Mail {
    pub fn kinds(&self) -> Vec<u8> {
        self.0.iter().map(|message| wire::kind(message)).collect()
    }

    pub fn all<M: Message>(&self) -> Vec<M> {
        self.0
            .iter()
            .filter(|message| message[0] == M::KIND)
            .map(|message| M::decode(message).unwrap())
            .collect()
    }

    pub fn one<M: Message>(&self) -> M {
        let mut all = self.all();
        assert_eq!(all.len(), 1, "expected one 0x{:02X} among {:02X?}", M::KIND, self.kinds());
        all.remove(0)
    }

    pub fn frames(&self) -> Vec<FrameView<'_>> {
        self.0
            .iter()
            .filter(|message| message[0] == FrameView::KIND)
            .map(|message| FrameView::parse(message).unwrap())
            .collect()
    }

    pub fn states(&self) -> Vec<Availability> {
        self.all::<ChannelState>().iter().map(|state| Availability::from_code(state.state).unwrap()).collect()
    }

    pub fn lost(&self, reason: LossReason) -> u64 {
        self.all::<LossReport>()
            .iter()
            .filter(|report| report.reason == reason as u8)
            .map(|report| report.frames.get())
            .sum()
    }
}

pub(super) struct Hub {
    pub core: Core,
    pub now: Instant,
    /// The calls to `Action::Pause`, in order.
    pub pauses: Vec<(PeerId, Channel, bool)>,
    /// The last messages of the peers that were disconnected.
    pub farewells: BTreeMap<PeerId, Mail>,
    sinks: BTreeMap<PeerId, Recorder>,
}

impl Hub {
    pub fn new() -> Self {
        Self::with_places(1000)
    }

    pub fn with_places(max_peers: usize) -> Self {
        Self::with(Settings { max_peers, ..Self::SETTINGS })
    }

    pub const SETTINGS: Settings = Settings {
        max_peers: 1000,
        require_known_agents: false,
        require_known_clients: false,
        max_frame_age: DEFAULT_MAX_FRAME_AGE,
    };

    pub fn with(settings: Settings) -> Self {
        let now = Instant::now();
        let core = Core::new(settings, Policy::default(), now, Timestamp::from_micros(1 << 50));
        Self { core, now, pauses: Vec::new(), farewells: BTreeMap::new(), sinks: BTreeMap::new() }
    }

    /// A peer that has said HELLO with these capabilities.
    pub fn connect_with(&mut self, via: Via, role: Role, capabilities: u32) -> PeerId {
        let (transport, name) = match via {
            Via::Unix => (Transport::Unix, None),
            Via::Tcp => (Transport::Tcp, None),
            Via::Tls(name) => (Transport::Tls, Some(name)),
            Via::Quic(name) => (Transport::Quic, Some(name)),
        };
        let id = PeerId(self.sinks.len() as u64 + 1);
        self.sinks.insert(
            id,
            Recorder { lanes: transport == Transport::Quic, room: usize::MAX, ..Recorder::default() },
        );
        self.core.handle_connected(id, PeerInfo { transport, fingerprint: name.map(key), origin: None });
        let mut hello = NamedHello::ours(role, "");
        hello.hello.capabilities = capabilities.into();
        self.ask(id, &hello);
        id
    }

    /// A peer with the extensions that need no answer from it.
    pub fn connect(&mut self, via: Via, role: Role) -> PeerId {
        let capabilities =
            capability::RELIABLE | capability::PACKED | capability::EXTENDED | capability::LOOKUP;
        self.connect_with(via, role, capabilities)
    }

    pub fn client(&mut self, via: Via) -> PeerId {
        self.connect(via, Role::Client)
    }

    pub fn register(&mut self, agent: PeerId, name: &str) -> Option<RegisterStatus> {
        let mut request = Register { agent: Text::new(name), count: 1, ..Register::default() };
        request.interfaces[0] = Text::new("can0");
        let mail = self.ask(agent, &request);
        RegisterStatus::from_code(self.farewells.get(&agent).unwrap_or(&mail).one::<RegisterAck>().status)
    }

    /// An agent that serves `NAME/can0`.
    pub fn agent(&mut self, via: Via, name: &str) -> PeerId {
        let agent = self.connect(via, Role::Agent);
        assert_eq!(self.register(agent, name), Some(RegisterStatus::Ok));
        agent
    }

    pub fn bus_of(&self, agent: PeerId) -> InterfaceId {
        self.core.cx.peers.get(agent).unwrap().bus(BUS).unwrap()
    }

    pub fn open_request(&self, agent: PeerId, flags: u8) -> Open {
        Open { interface: self.bus_of(agent).0.into(), flags, reserved: [0; 3] }
    }

    /// Opens the bus of `agent`, which confirms a reliable uplink if it is asked for one.
    pub fn open(&mut self, client: PeerId, agent: PeerId, flags: u8) -> Channel {
        self.send(client, &self.open_request(agent, flags));
        if flags & Open::RELIABLE != 0 {
            self.send(agent, &ReliableUplink { channel: BUS, on: 1, reserved: [0; 2] });
        }
        let ack = self.take(client).one::<OpenAck>();
        assert_eq!(OpenStatus::from_code(ack.status), Some(OpenStatus::Ok));
        ack.channel
    }

    /// An administrator connects, makes one request and leaves.
    pub fn administer(&mut self, request: &impl Message) -> Mail {
        let admin = self.connect(Via::Unix, Role::Admin);
        let mail = self.ask(admin, request);
        self.disconnect(admin);
        mail
    }

    /// Sets a key's access to every bus.
    pub fn grant(&mut self, name: &str, access: Access) {
        let grant = GrantEntry {
            agent: Text::new("*"),
            interface: Text::new("*"),
            fingerprint: Text::new(&key(name).to_string()),
            can_read: access.read.into(),
            can_write: access.write.into(),
            can_admin: access.configure.into(),
        };
        self.administer(&AclSet { grant });
    }

    pub fn pin(&mut self, agent: &str, name: &str) {
        let fingerprint = Text::new(&key(name).to_string());
        self.administer(&PinAdd { pin: PinEntry { agent: Text::new(agent), fingerprint, padding: [0; 3] } });
    }

    pub fn disconnect(&mut self, peer: PeerId) {
        self.core.handle_closed(peer, &"closed");
        self.flush();
    }

    /// Hands the core some input, and does not flush.
    pub fn feed(&mut self, peer: PeerId, lane: Lane, bytes: &[u8]) {
        let mut buffer = ReadBuffer::default();
        let range = buffer.append(bytes);
        self.core.handle_arrival(peer, Arrival::Messages(lane, range), &buffer);
    }

    pub fn send_bytes(&mut self, peer: PeerId, bytes: &[u8]) {
        self.feed(peer, Lane::Main, bytes);
        self.flush();
    }

    pub fn send(&mut self, peer: PeerId, message: &impl Message) {
        self.send_bytes(peer, &encoded(message));
    }

    pub fn ask(&mut self, peer: PeerId, message: &impl Message) -> Mail {
        self.send(peer, message);
        self.take(peer)
    }

    /// What a peer has been sent since the last call.
    pub fn take(&mut self, peer: PeerId) -> Mail {
        Mail(self.sink(peer).sent.drain(..).map(|(_, message)| message).collect())
    }

    pub fn sink(&mut self, peer: PeerId) -> &mut Recorder {
        self.sinks.get_mut(&peer).unwrap()
    }

    /// Has a peer stop or resume reading.
    pub fn block(&mut self, peer: PeerId, is_blocked: bool) {
        self.sink(peer).room = if is_blocked { 0 } else { usize::MAX };
        self.core.handle_writable(peer);
        self.flush();
    }

    pub fn is_connected(&self, peer: PeerId) -> bool {
        self.core.cx.peers.get(peer).is_some()
    }

    /// Lets time pass, in steps too short to look like a stall.
    pub fn wait(&mut self, time: Duration) {
        let end = self.now + time;
        while self.now < end {
            self.now = end.min(self.now + 50 * MS);
            self.core.advance(self.now);
            self.core.handle_timeouts();
            self.flush();
        }
    }

    pub fn flush(&mut self) {
        loop {
            while let Some(peer) = self.core.poll_touched() {
                self.core.flush(peer, self.sinks.get_mut(&peer).unwrap());
            }
            match self.core.poll_action() {
                None => return,
                Some(Action::Store(_)) => self.core.handle_stored(Ok(())),
                Some(Action::Pause { peer, channel, paused }) => self.pauses.push((peer, channel, paused)),
                Some(Action::Close { peer, farewell, .. }) => {
                    self.farewells
                        .insert(peer, Mail(wire::messages(&farewell).map(<[u8]>::to_vec).collect()));
                }
            }
        }
    }
}

/// Every test ends with the core's own checks: its tables agree, it leaks nothing, and every frame was counted.
impl Drop for Hub {
    fn drop(&mut self) {
        if !std::thread::panicking() {
            self.core.assert_consistent();
            self.sinks.keys().for_each(|&peer| self.core.handle_closed(peer, &"closed"));
            self.core.assert_deserted();
        }
    }
}
