//! Every layout against the offsets and bytes of the specification.

use proptest::prelude::*;

use super::admin::*;
use super::control::*;
use super::extension::*;
use super::*;
use crate::can::{Filter, Frame, any_frame};

/// A message of `total` bytes that is zero but for its header and `fields` at their offsets.
fn literal(kind: u8, total: usize, fields: &[(usize, &[u8])]) -> Vec<u8> {
    let mut bytes = vec![0; total];
    bytes[0] = kind;
    bytes[2..4].copy_from_slice(&(total as u16 - 4).to_le_bytes());
    for (offset, value) in fields {
        bytes[*offset..offset + value.len()].copy_from_slice(value);
    }
    bytes
}

#[track_caller]
fn check<M: Message + PartialEq + std::fmt::Debug>(
    message: M,
    kind: u8,
    total: usize,
    at: &[(usize, &[u8])],
) {
    let (mut encoded, mut expected) = (Vec::new(), literal(kind, total, at));
    message.encode(&mut encoded);
    assert_eq!(encoded, expected);
    assert!(total == 4 || M::decode(&expected[..total - 1]).is_err());
    expected.extend(b"later additions");
    assert_eq!(M::decode(&expected), Ok(message));
}

#[track_caller]
fn check_entry<E>(entry: E, kind: u8, size: usize, at: &[(usize, &[u8])])
where
    E: Entry + Copy + PartialEq + std::fmt::Debug,
{
    let mut fields: Vec<(usize, &[u8])> = at.iter().map(|(offset, value)| (offset + 8, *value)).collect();
    fields.push((4, &[1]));
    let mut encoded = Vec::new();
    encode_page([entry].into_iter(), &mut encoded);
    assert_eq!(encoded, literal(kind, 8 + size, &fields));
    assert_eq!(decode_page(&encoded), Ok((&[entry][..], false)));
    assert!(decode_page::<E>(&encoded[..7 + size]).is_err());
}

fn text<const N: usize>(value: &str) -> Text<N> {
    Text::new(value)
}

#[test]
fn both_hello_lengths_are_read() {
    let short = [1, 0, 8, 0, 0, 2, 0, 0, 1, 0, 0, 0];
    let (named, revision) = NamedHello::decode_either(&short).unwrap();
    assert_eq!(
        (named.hello.role, named.hello.capabilities.get(), revision),
        (Role::Client.into(), 1, Revision::A)
    );
    let fields: &[(usize, &[u8])] = &[(5, &[1]), (8, &[7, 0, 0, 0xDF]), (12, b"me")];
    check(NamedHello::ours(Role::Agent, "me"), 0x01, 76, fields);
    assert_eq!(NamedHello::decode_either(&literal(1, 76, fields)).unwrap().1, Revision::B);
    assert!(NamedHello::decode_either(&short[..11]).is_err());
}

#[test]
fn control_messages_match_the_specification() {
    let mut register = Register { agent: text("truck"), count: 2, ..Default::default() };
    register.interfaces[..2].copy_from_slice(&[text("can0"), text("can1")]);
    check(register, 0x02, 392, &[(4, b"truck"), (132, &[2]), (136, b"can0"), (152, b"can1")]);
    let ack = RegisterAck { status: 2, count: 1, channels: [Channel(7); 16], ..Default::default() };
    check(ack, 0x03, 24, &[(4, &[2, 1]), (8, &[7; 16])]);
    check(List { offset: 0x0102.into(), ..Default::default() }, 0x04, 8, &[(4, &[2, 1])]);
    let listed = ListEntry { id: 9.into(), agent: text("a"), interface: text("i") };
    check_entry(listed, 0x05, 148, &[(0, &[9]), (4, b"a"), (132, b"i")]);
    check(
        Open { interface: 5.into(), flags: 0x0F, ..Default::default() },
        0x06,
        12,
        &[(4, &[5]), (8, &[15])],
    );
    check(Close { channel: Channel(3), ..Default::default() }, 0x07, 8, &[(4, &[3])]);
    check(ErrorReport::new(ErrorCode::HubFull, "hub full"), 0x09, 72, &[(4, &[3]), (8, b"hub full")]);
    let ack = OpenAck { status: 2, channel: Channel(3), interface: 4.into(), ..Default::default() };
    check(ack, 0x0A, 12, &[(4, &[2, 3]), (8, &[4])]);
    let change =
        Ifconfig { interface: text("i"), operation: 2, bitrate: 500_000.into(), ..Default::default() };
    check(change, 0x0B, 28, &[(4, b"i"), (20, &[2]), (24, &[0x20, 0xA1, 0x07])]);
    let reply = IfconfigReply { interface: text("i"), status: 1, ..Default::default() };
    check(reply, 0x0C, 24, &[(4, b"i"), (20, &[1])]);
    let pace = Pace {
        channel: Channel(1),
        rate: 2.into(),
        credit: 3.into(),
        tx_dropped: 4.into(),
        ..Pace::default()
    };
    let fields: &[(usize, &[u8])] = &[(4, &[2]), (28, &[1]), (32, &[2]), (36, &[3]), (40, &[4])];
    check(InterfaceStatus::new([Pace::default(), pace]), 0x0D, 328, fields);
    check(Ping {}, 0x7F, 4, &[]);
    let mut pong = Vec::new();
    Ping::encode_reply(&mut pong);
    assert_eq!(pong, [0x7F, 1, 0, 0]);
}

#[test]
fn subscribe_holds_up_to_sixteen_filters() {
    let bytes = [8, 0, 12, 0, 2, 1, 0, 0, 0x23, 1, 0, 0, 0xFF, 7, 0, 0];
    let (filters, mut encoded) = (vec![Filter::new(0x123, 0x7FF)], Vec::new());
    Subscribe::encode_with(Channel(2), &filters, &mut encoded);
    assert_eq!(encoded, bytes);
    assert_eq!(Subscribe::decode_with(&bytes), Ok((Channel(2), filters)));
    assert!(Subscribe::decode_with(&bytes[..15]).is_err());
    assert!(Subscribe::decode_with(&literal(8, 8 + 17 * 8, &[(5, &[17])])).is_err());
}

#[test]
fn admin_requests_match_the_specification() {
    let (offset, reserved, agent) = (3.into(), [0; 2], text("a"));
    check(Status {}, 0x10, 4, &[]);
    check(Peers { offset, reserved }, 0x12, 8, &[(4, &[3])]);
    check(Kick { agent }, 0x14, 132, &[(4, b"a")]);
    check(Pins { offset, reserved }, 0x16, 8, &[(4, &[3])]);
    check(Forget { agent }, 0x18, 132, &[(4, b"a")]);
    check(KickPeer { id: 7.into() }, 0x1A, 8, &[(4, &[7])]);
    check(Agents { offset, reserved, agent }, 0x1C, 136, &[(4, &[3]), (8, b"a")]);
    check(Clients { offset, reserved, agent }, 0x1E, 136, &[(4, &[3]), (8, b"a")]);
    check(Interfaces { offset, reserved }, 0x20, 8, &[(4, &[3])]);
    let pin = PinEntry { agent, fingerprint: text("f"), padding: [0; 3] };
    check(PinAdd { pin }, 0x22, 200, &[(4, b"a"), (132, b"f")]);
    check_entry(pin, 0x17, 196, &[(0, b"a"), (128, b"f")]);
    let grant = GrantEntry {
        agent,
        interface: text("i"),
        fingerprint: text("f"),
        can_read: 1,
        can_write: 2,
        can_admin: 0,
    };
    let fields: &[(usize, &[u8])] = &[(4, b"a"), (132, b"i"), (148, b"f"), (213, &[1, 2])];
    check(AclSet { grant }, 0x24, 216, fields);
    check(AclRevoke { grant }, 0x26, 216, fields);
    check(AclList { offset, reserved }, 0x28, 8, &[(4, &[3])]);
    check_entry(grant, 0x29, 212, &[(0, b"a"), (128, b"i"), (144, b"f"), (209, &[1, 2])]);
    let change = Configure { agent, interface: text("i"), operation: 1, reserved: [0; 3], bitrate: 9.into() };
    check(change, 0x2A, 156, &[(4, b"a"), (132, b"i"), (148, &[1]), (152, &[9])]);
    let mut reply = Vec::new();
    PlainReply::encode(Configure::KIND, ReplyStatus::AgentUnreachable, &mut reply);
    assert_eq!((PlainReply::decode(&reply), reply), (Ok(2), vec![0x2B, 0, 4, 0, 2, 0, 0, 0]));
}

#[test]
fn admin_replies_match_the_specification() {
    let (id, forwarded, dropped, agent, fingerprint) = (1.into(), 2.into(), 3.into(), text("a"), text("f"));
    let status = StatusReply {
        peers: 1.into(),
        agents: 2.into(),
        clients: 3.into(),
        interfaces: 4.into(),
        dropped_packets: 0.into(),
        received: 5.into(),
        forwarded: 6.into(),
        dropped: 7.into(),
        unroutable: 8.into(),
    };
    check(status, 0x11, 48, &[(4, &[1, 0, 2, 0, 3, 0, 4]), (16, &[5]), (24, &[6]), (32, &[7]), (40, &[8])]);
    let shared: &[(usize, &[u8])] = &[(0, &[1]), (4, &[2]), (8, &[3]), (12, &[1]), (16, b"a"), (144, b"f")];
    let peer = PeerEntryA { id, forwarded, dropped, role: 1, agent, fingerprint, ..Default::default() };
    check_entry(peer, 0x13, 212, shared);
    let peer = PeerEntry { id, forwarded, dropped, role: 1, name: agent, fingerprint, ..Default::default() };
    let peer = PeerEntry { transport: 4, uptime_seconds: 9.into(), origin: text("o"), ..peer };
    check_entry(peer, 0x13, 272, &[shared, &[(13, &[4]), (209, &[9]), (213, b"o")]].concat());
    let listed = AgentEntry { id, interfaces: 2, agent, fingerprint, ..Default::default() };
    check_entry(listed, 0x1D, 204, &[(0, &[1]), (4, &[2]), (8, b"a"), (136, b"f")]);
    let (interface, channel) = (text("i"), Channel::NONE);
    let client = ClientEntry {
        id,
        interface_id: 5.into(),
        channel,
        reserved: [0; 3],
        agent,
        interface,
        forwarded,
        dropped,
    };
    let at: &[(usize, &[u8])] =
        &[(0, &[1]), (4, &[5]), (8, &[255]), (12, b"a"), (140, b"i"), (156, &[2]), (160, &[3])];
    check_entry(client, 0x1F, 164, at);
    let common =
        InterfaceEntryA { id, subscribers: 2, mode: 0, reserved: [0; 2], frames: 3.into(), agent, interface };
    let at: &[(usize, &[u8])] = &[(0, &[1]), (4, &[2]), (8, &[3]), (16, b"a"), (144, b"i")];
    check_entry(common, 0x21, 160, at);
    check_entry(InterfaceEntry { common, tx_dropped: 4.into() }, 0x21, 168, &[at, &[(160, &[4])]].concat());
}

#[test]
fn extensions_keep_their_released_layouts() {
    let (channel, reserved) = (Channel(1), [0; 3]);
    let welcome = Welcome { capabilities: 1.into(), hub_time: 2.into(), max_frame_age_micros: 3.into() };
    check(welcome, 0x60, 24, &[(4, &[1]), (8, &[2]), (16, &[3])]);
    let clock = Clock { reserved: [0; 4], asked_at: 1.into(), hub_time: 2.into(), wall_time: 3.into() };
    check(clock, 0x61, 32, &[(8, &[1]), (16, &[2]), (24, &[3])]);
    let loss = LossReport { channel, reason: 2, flags: 3, origin: 4, frames: 5.into() };
    check(loss, 0x62, 16, &[(4, &[1, 2, 3, 4, 5])]);
    check(ChannelState { channel, state: 2, flags: 3, reserved: 0 }, 0x63, 8, &[(4, &[1, 2, 3])]);
    check(ReliableUplink { channel, on: 1, reserved: [0; 2] }, 0x64, 8, &[(4, &[1, 1])]);
    check(Window { channel, reserved, frames: 2.into() }, 0x65, 12, &[(4, &[1]), (8, &[2])]);
    check(Sequence { channel, reserved, sent_before: 2.into() }, 0x66, 12, &[(4, &[1]), (8, &[2])]);
    let rule = BridgeRule { from_agent: text("a"), to_interface: text("j"), count: 1, ..Default::default() };
    check(BridgeAdd { rule }, 0x68, 424, &[(4, b"a"), (276, b"j"), (292, &[1])]);
}

#[test]
fn a_page_stays_under_what_deployed_peers_read() {
    let mut encoded = Vec::new();
    encode_page(std::iter::repeat_n(PeerEntry::default(), 16), &mut encoded);
    let (entries, more) = decode_page::<PeerEntry>(&encoded).unwrap();
    assert_eq!((entries.len(), more, encoded.len()), (15, true, 4088));
}

#[test]
fn a_frame_matches_the_specification() {
    let bytes = [0x40, 0, 18, 0, 0x23, 1, 0, 0x80, 1, 2, 0, 0, 0, 0, 0, 0, 7, 2, 3, 0x16, 0xDE, 0xAD];
    let (frame, route) = ("00000123##1DEAD".parse::<Frame>().unwrap(), Route::new(false, true, Origin(5)));
    assert_eq!(FrameBuffer::new(&frame).channel(Channel(7)).timestamp(0x201).route(route).bytes(), bytes);
    let view = FrameView::parse(&bytes).unwrap();
    assert_eq!((view.to_frame(), view.channel(), view.timestamp()), (frame, Channel(7), 0x201));
    assert_eq!(view.route(), route);
    let remote = FrameBuffer::new(&"001#R3".parse().unwrap());
    assert_eq!(remote.bytes(), literal(0x40, 23, &[(4, &[1, 0, 0, 0x40]), (17, &[3])]));
}

#[test]
fn frames_that_no_bus_could_carry_are_malformed() {
    for bytes in [
        literal(0x40, 19, &[]),
        literal(0x40, 21, &[(17, &[2])]),
        literal(0x40, 29, &[(17, &[9])]),
        literal(0x40, 85, &[(17, &[65, 1])]),
        literal(0x40, 20, &[(4, &[0, 8])]),
        literal(0x40, 20, &[(7, &[0x40]), (18, &[1])]),
    ] {
        assert!(FrameView::parse(&bytes).is_err(), "{bytes:?}");
    }
}

fn frame_in_pieces(pieces: &[&[u8]]) -> (Vec<u8>, Result<(), Oversized>) {
    let (mut framer, mut buffer) = (Framer::default(), ReadBuffer::default());
    for mut piece in pieces.iter().copied() {
        let range =
            framer.read(&mut buffer, piece.len(), |room| std::io::Read::read(&mut piece, room)).unwrap();
        assert_eq!(messages(buffer.get(range.clone())).map(<[u8]>::len).sum::<usize>(), range.len());
    }
    (buffer.get(0..buffer.filled()).to_vec(), framer.check())
}

#[test]
fn the_framer_is_right_at_every_split_point_and_on_one_huge_read() {
    let stream =
        [literal(0x7F, 4, &[]), literal(0x40, 28, &[(20, &[9; 8])]), literal(0x55, 4096, &[])].concat();
    for split in 0..=stream.len() {
        assert_eq!(frame_in_pieces(&[&stream[..split], &stream[split..]]), (stream.clone(), Ok(())));
    }
    let huge = stream.repeat(500);
    assert_eq!(frame_in_pieces(&[&huge]), (huge, Ok(())));
}

#[test]
fn an_oversized_message_is_refused_after_those_before_it() {
    let ping = literal(0x7F, 4, &[]);
    let stream = [ping.clone(), literal(0x55, 4097, &[]), ping.clone()].concat();
    assert_eq!(frame_in_pieces(&[&stream]), (ping.clone(), Err(Oversized)));
    assert_eq!(frame_in_pieces(&[&stream[..8]]), (ping, Err(Oversized)));
}

#[test]
fn text_is_cut_at_a_character_and_must_be_terminated() {
    assert_eq!(Text::<4>::new("abé").get(), Some("ab"));
    assert_eq!(<Text<2> as zerocopy::FromBytes>::read_from_bytes(b"ab").unwrap().get(), None);
    for name in ["can0", "/can0", "a/", "*/can0", "a/*", "a\x1b/can0", "a/0123456789abcdef"] {
        assert!(name.parse::<BusName>().is_err(), "{name}");
    }
}

proptest! {
    #[test]
    fn frames_survive_the_wire(frame in any_frame(), channel: u8, time: u64) {
        let buffer = FrameBuffer::new(&frame).channel(Channel(channel)).timestamp(time);
        let view = FrameView::parse(buffer.bytes()).unwrap();
        prop_assert_eq!((view.to_frame(), view.channel().0, view.timestamp()), (frame, channel, time));
    }

    #[test]
    fn any_bytes_are_framed_alike_however_they_are_cut(
        input in proptest::collection::vec(prop_oneof![Just(0), Just(16), Just(0x40), any::<u8>()], 0..400),
    ) {
        fuzz(&input);
    }
}
