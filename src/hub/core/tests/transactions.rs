//! Transactions and ISO-TP sockets: who may begin one, the lease, and every ending.

use super::fixture::*;
use crate::can::{Id, Timestamp, isotp};
use crate::wire::admin::{self, LongStatusReply};
use crate::wire::isotp::*;
use crate::wire::transaction::*;
use crate::wire::{self, decode_page};

const ID: TransactionId = TransactionId::new(0x1234);
const SOCKET: TransactionId = TransactionId::new(77);
const UPSTREAM: u32 = capability::RELIABLE | capability::TRANSACTIONS;
const OURS: u32 = UPSTREAM | capability::EXTENDED | capability::ISOTP_STEPS | capability::ISOTP_SOCKETS;

struct Rig {
    hub: Hub,
    agent: PeerId,
    owner: PeerId,
    channel: Channel,
}

impl Rig {
    fn new() -> Self {
        Self::with(OURS, OURS)
    }

    /// An agent and a client with these capabilities, and a reliable channel that is not the agent's number.
    fn with(agent_can: u32, owner_can: u32) -> Self {
        let mut hub = Hub::new();
        hub.grant("owner", Access::FULL);
        let agent = hub.connect_with(Via::Quic("rig"), Role::Agent, agent_can);
        hub.register(agent, "rig");
        let owner = hub.connect_with(Via::Quic("owner"), Role::Client, owner_can);
        hub.open(owner, agent, 0);
        hub.send(owner, &hub.open_request(agent, Open::RELIABLE));
        hub.send(agent, &ReliableUplink { channel: BUS, on: 1, reserved: [0; 2] });
        hub.send_bytes(agent, &[0x7F, 1, 0, 0]);
        let channel = hub.take(owner).one::<OpenAck>().channel;
        hub.take(agent);
        Self { hub, agent, owner, channel }
    }

    /// Asks for a transaction, and tells what the hub itself answers.
    fn ask(&mut self, client: PeerId, channel: Channel, begin: &Begin) -> Option<BeginStatus> {
        let mut request = Vec::new();
        begin.encode(channel, &mut request);
        self.hub.send_bytes(client, &request);
        self.hub.take(client).all::<BeginAck>().first().map(BeginAck::status)
    }

    fn ask_for_lease(&mut self) {
        assert_eq!(
            self.ask(self.owner, self.channel, &Begin { wants_lease: true, ..Begin::default() }),
            None
        );
        let mail = self.hub.take(self.agent);
        assert_eq!(mail.0.last().map(|message| Begin::decode(message).unwrap().0), Some(BUS));
    }

    fn grant(&mut self) -> Mail {
        self.hub
            .send(self.agent, &BeginAck { channel: BUS, status: 0, id: ID, window_bytes: u32::MAX.into() });
        self.hub.take(self.owner)
    }

    fn begun(mut self) -> Self {
        self.ask_for_lease();
        let granted =
            BeginAck { channel: self.channel, status: 0, id: ID, window_bytes: MAX_WINDOW_BYTES.into() };
        assert_eq!(self.grant().one::<BeginAck>(), granted);
        self
    }

    fn send_steps(&mut self, client: PeerId, id: TransactionId, count: usize) {
        let (mut writer, mut bytes) = (BatchWriter::new(self.channel, id), Vec::new());
        for _ in 0..count {
            writer.push(Record { template: 0, content: Content::Wait(Id::ZERO), expected: None }, &mut bytes);
            writer.flush(&mut bytes);
        }
        self.hub.feed(client, Lane::Reliable(self.channel), &bytes);
        self.hub.flush();
    }

    fn open_socket(&mut self, client: PeerId, channel: Channel) -> Vec<SocketNews> {
        let config =
            isotp::Config { send_id: Id::ZERO, receive_id: Id::ZERO, options: isotp::Options::default() };
        news(&self.hub.ask(client, &SocketOpen::new(channel, SOCKET, &config)))
    }

    fn table(&mut self) -> Vec<TransactionEntry> {
        decode_page(&self.hub.administer(&Transactions::default()).0[0]).unwrap().0.to_vec()
    }
}

fn news(mail: &Mail) -> Vec<SocketNews> {
    mail.all::<SocketReport>().iter().filter_map(SocketReport::news).collect()
}

fn reasons(mail: &Mail) -> Vec<Option<AbortReason>> {
    mail.all::<Status>().iter().map(|status| status.to_outcome().reason).collect()
}

fn is_leased(mail: &Mail) -> Vec<bool> {
    mail.all::<InterfaceStatus>().iter().map(|status| status.paces()[0].flags & Pace::LEASED != 0).collect()
}

#[test]
fn the_hub_refuses_what_it_can_tell_will_not_work() {
    let (mut rig, plain) = (Rig::with(UPSTREAM, OURS), Begin::default());
    let reader = rig.hub.client(Via::Tls("reader"));
    let read_only = rig.hub.open(reader, rig.agent, Open::RELIABLE);
    assert_eq!(rig.ask(reader, read_only, &plain), Some(BeginStatus::Denied));
    assert_eq!(rig.ask(rig.owner, Channel(0), &plain), Some(BeginStatus::NotReliable));
    assert_eq!(rig.ask(rig.owner, Channel(9), &plain), Some(BeginStatus::Invalid));
    assert_eq!(
        rig.ask(rig.owner, rig.channel, &Begin { uses_isotp: true, ..plain.clone() }),
        Some(BeginStatus::Unsupported)
    );
    assert_eq!(rig.open_socket(rig.owner, rig.channel), [SocketNews::Refused(BeginStatus::Unsupported)]);
    assert_eq!([(); 2].map(|()| rig.ask(rig.owner, rig.channel, &plain)), [None, Some(BeginStatus::Busy)]);
    assert_eq!(rig.hub.administer(&admin::Status {}).one::<LongStatusReply>().refused.get(), 6);
}

#[test]
fn only_the_owners_steps_are_relayed_and_to_another_program_on_the_reliable_stream() {
    for (capabilities, lane) in [(UPSTREAM, Lane::Reliable(BUS)), (OURS, Lane::Main)] {
        let mut rig = Rig::with(capabilities, UPSTREAM).begun();
        let other = rig.hub.client(Via::Tcp);
        [0, Open::RELIABLE].into_iter().for_each(|flags| _ = rig.hub.open(other, rig.agent, flags));
        rig.send_steps(other, ID, 1);
        rig.hub.send(other, &Abort { channel: rig.channel, reserved: 0, id: ID });
        rig.send_steps(rig.owner, ID.next(), 1);
        rig.send_steps(rig.owner, ID, 2);
        let sent: Vec<_> = rig
            .hub
            .sink(rig.agent)
            .sent
            .iter()
            .map(|(lane, message)| (*lane, message[0], message[4]))
            .collect();
        assert_eq!(sent, [(lane, Batch::KIND, BUS.0); 2]);

        let progress = Progress {
            channel: BUS,
            reserved: 0,
            id: ID,
            completed_steps: 1.into(),
            released_bytes: 8.into(),
        };
        rig.hub.send(rig.agent, &progress);
        assert_eq!(rig.hub.take(rig.owner).one::<Progress>(), Progress { channel: rig.channel, ..progress });
        let row = rig.table()[0];
        assert_eq!(
            (row.id, row.state, row.flags, row.completed_steps.get(), row.bytes_in_flight.get()),
            (ID, 2, 1, 1, 8)
        );

        rig.hub.send(rig.agent, &Status::new(BUS, ID, &Outcome { completed_steps: 2, ..Outcome::default() }));
        assert_eq!((reasons(&rig.hub.take(rig.owner)), rig.table()), (vec![None], Vec::new()));
        let totals = rig.hub.administer(&admin::Status {}).one::<LongStatusReply>();
        assert_eq!([totals.granted, totals.done, totals.aborted, totals.steps].map(u64::from), [1, 1, 0, 2]);
    }
}

#[test]
fn every_ending_aborts_at_the_agent_and_drops_the_steps_that_wait() {
    type Ending = fn(&mut Rig);
    let endings: [(Ending, bool); 6] = [
        (|rig| rig.hub.send(rig.owner, &Abort { channel: rig.channel, reserved: 0, id: ID }), false),
        (|rig| rig.hub.disconnect(rig.owner), false),
        (|rig| drop(rig.hub.administer(&KickPeer { id: (rig.owner.0 as u32).into() })), false),
        (|rig| rig.hub.send(rig.owner, &Close { channel: rig.channel, reserved: [0; 3] }), true),
        (|rig| rig.hub.grant("owner", Access::READ), true),
        (|rig| rig.hub.grant("owner", Access::NONE), true),
    ];
    for (index, (end, is_told)) in endings.into_iter().enumerate() {
        let mut rig = Rig::new().begun();
        rig.hub.block(rig.agent, true);
        rig.send_steps(rig.owner, ID, 6000);
        end(&mut rig);
        rig.send_steps(rig.owner, ID, 10);
        rig.hub.block(rig.agent, false);
        let kinds = rig.hub.take(rig.agent).kinds();
        let abort = kinds.iter().position(|&kind| kind == Abort::KIND).unwrap();
        assert!(abort < 600 && !kinds[abort..].contains(&Batch::KIND), "{index}");
        assert_eq!(
            reasons(&rig.hub.take(rig.owner)),
            Vec::from_iter(is_told.then_some(Some(AbortReason::Cancelled)))
        );
        rig.hub.send(rig.agent, &Status::new(BUS, ID, &Outcome::aborted(AbortReason::Cancelled, 0)));
        assert_eq!(
            (reasons(&rig.hub.take(rig.owner)).len(), rig.table().len()),
            (usize::from(index == 0), 0)
        );
    }
}

#[test]
fn a_grant_that_nobody_waits_for_any_more_is_aborted() {
    for disconnects in [true, false] {
        let mut rig = Rig::new();
        rig.ask_for_lease();
        match disconnects {
            true => rig.hub.disconnect(rig.owner),
            false => rig
                .hub
                .send(rig.owner, &Abort { channel: rig.channel, reserved: 0, id: TransactionId::PENDING }),
        }
        assert_eq!(rig.table().iter().map(|row| (row.client.get(), row.state)).collect::<Vec<_>>(), [(0, 1)]);
        assert!(rig.grant().0.is_empty());
        assert_eq!(rig.hub.take(rig.agent).one::<Abort>().id, ID);
    }
}

#[test]
fn an_owner_hears_that_the_agent_has_gone_before_it_loses_its_connection() {
    let mut rig = Rig::with(OURS, UPSTREAM).begun();
    rig.hub.disconnect(rig.agent);
    assert_eq!(reasons(&rig.hub.farewells[&rig.owner]), [Some(AbortReason::AgentDisconnected)]);

    let mut rig = Rig::new();
    rig.ask_for_lease();
    rig.hub.disconnect(rig.agent);
    assert_eq!(rig.hub.take(rig.owner).one::<BeginAck>().status(), BeginStatus::Invalid);
}

#[test]
fn a_lease_drops_other_clients_frames_and_sockets_and_tells_them() {
    let mut rig = Rig::new();
    let (early, late) = (
        rig.hub.connect_with(Via::Tcp, Role::Client, OURS),
        rig.hub.connect_with(Via::Tcp, Role::Client, UPSTREAM),
    );
    let channel = rig.hub.open(early, rig.agent, 0);
    rig.open_socket(early, channel);
    let mut rig = rig.begun();
    let mail = rig.hub.take(early);
    assert_eq!((is_leased(&mail), news(&mail)), (vec![true], vec![SocketNews::Leased]));
    assert_eq!(rig.open_socket(early, channel), [SocketNews::Leased]);
    assert_eq!(is_leased(&rig.hub.ask(late, &rig.hub.open_request(rig.agent, Open::RELIABLE))), [true]);

    let inject = |rig: &mut Rig| {
        [early, late, rig.owner]
            .into_iter()
            .for_each(|client| rig.hub.send_bytes(client, &burst(channel, 1)));
        rig.hub.take(rig.agent).frames().len()
    };
    assert_eq!(inject(&mut rig), 1);
    assert_eq!(rig.hub.take(early).lost(LossReason::Leased), 1);
    assert_eq!(rig.hub.administer(&admin::Status {}).one::<LongStatusReply>().dropped_for_lease.get(), 2);
    rig.hub.send(rig.agent, &Status::new(BUS, ID, &Outcome::default()));
    assert_eq!([early, late].map(|client| is_leased(&rig.hub.take(client))), [[false]; 2]);
    assert_eq!(inject(&mut rig), 3);
}

#[test]
fn two_clients_with_one_socket_number_each_get_their_own_messages() {
    let mut rig = Rig::new();
    let other = rig.hub.connect_with(Via::Tcp, Role::Client, OURS);
    let sockets = [(rig.owner, rig.channel), (other, rig.hub.open(other, rig.agent, 0))];
    sockets.into_iter().for_each(|(client, channel)| assert_eq!(rig.open_socket(client, channel), []));
    let mut bytes = Vec::new();
    for (open, data) in rig.hub.take(rig.agent).all::<SocketOpen>().iter().zip([1, 2]) {
        SocketData::encode_with(BUS, open.id, Timestamp::default(), &[data], &mut bytes);
    }
    rig.hub.send_bytes(rig.agent, &bytes);
    for ((client, channel), data) in sockets.into_iter().zip([1, 2]) {
        bytes.clear();
        SocketData::encode_with(channel, SOCKET, Timestamp::default(), &[data], &mut bytes);
        assert_eq!(rig.hub.take(client).0, [&bytes[..]]);
    }
    rig.hub.disconnect(other);
    assert_eq!((rig.hub.take(rig.agent).all::<SocketClose>().len(), rig.table().len()), (1, 1));
}

#[test]
fn floods_cost_their_sender_and_not_the_agent() {
    let mut rig = Rig::new().begun();
    rig.hub.block(rig.agent, true);
    rig.send_steps(rig.owner, ID, 10_000);
    assert_eq!(reasons(&rig.hub.take(rig.owner)), [Some(AbortReason::Overrun)]);
    for _ in 0..10_000 {
        rig.open_socket(rig.owner, rig.channel);
        rig.hub.send(rig.owner, &SocketClose { channel: rig.channel, reserved: 0, id: SOCKET });
        rig.ask(rig.owner, rig.channel, &Begin::default());
        rig.hub.send(rig.owner, &Abort { channel: rig.channel, reserved: 0, id: TransactionId::PENDING });
    }
    rig.hub.block(rig.agent, false);
    assert!(rig.hub.take(rig.agent).0.concat().len() < 16 << 10);
}

#[test]
fn an_owner_that_does_not_read_loses_its_socket_and_keeps_its_connection() {
    let mut rig = Rig::new();
    rig.open_socket(rig.owner, rig.channel);
    rig.hub.block(rig.owner, true);
    let (id, mut bytes) = (rig.hub.take(rig.agent).one::<SocketOpen>().id, Vec::new());
    SocketData::encode_with(BUS, id, Timestamp::default(), &[0; 4095], &mut bytes);
    rig.hub.send_bytes(rig.agent, &bytes.repeat(1000));
    rig.hub.block(rig.owner, false);
    assert_eq!(news(&rig.hub.take(rig.owner)), [SocketNews::Closed(AbortReason::Overrun)]);
    assert_eq!(rig.hub.take(rig.agent).kinds(), [SocketClose::KIND]);
}

#[test]
fn work_follows_a_fresh_check_and_a_question_is_answered() {
    let mut rig = Rig::new().begun();
    rig.hub.wait(100 * MS);
    rig.send_steps(rig.owner, ID, 1);
    rig.send_steps(rig.owner, ID, 1);
    let mail = rig.hub.ask(rig.agent, &OwnerCheck::default());
    let kinds: Vec<u8> = mail.0.iter().map(|message| wire::kind(message)).collect();
    assert_eq!(kinds, [OwnerCheck::KIND, Batch::KIND, Batch::KIND, OwnerCheck::KIND]);
    assert_eq!(mail.all::<OwnerCheck>().iter().map(|check| check.is_answer).collect::<Vec<_>>(), [0, 1]);
}
