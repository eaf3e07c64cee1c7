use proptest::collection::vec;
use proptest::prelude::*;

use super::Event::*;
use super::{
    Ack as Code, Block, ChannelId, ChannelStatus, DecodeError, Duration, Event, Firmware, GREETING,
    MAX_VALUE_BYTES, NodeId, NodeInfo, NodeState, Property, UNIX_EPOCH, Udid, fuzz,
};

fn channel(id: u16, name: &str, value: &str) -> super::Channel {
    super::Channel { id: ChannelId(id), name: name.to_owned(), value: value.into() }
}

fn decode(text: &str) -> Result<Option<Event>, DecodeError> {
    Ok(Event::decode(&hex::decode(text).unwrap(), MAX_VALUE_BYTES)?.map(|(event, _)| event))
}

/// Each was recorded between the original client and server.
#[track_caller]
fn check(vectors: &[(&str, Event)]) {
    for (text, event) in vectors {
        assert_eq!(decode(text), Ok(Some(event.clone())));
        assert_eq!(hex::encode(event.encode()), *text);
        for end in (0..text.len()).step_by(2) {
            assert_eq!(decode(&text[..end]), Ok(None));
        }
    }
}

#[test]
fn the_opening() {
    let everything =
        vec![9, 11, 13, 1, 4, 5, 7, 8, 14, 19, 22, 2, 6, 17, 18, 16, 20, 23, 24, 25, 3, 10, 12, 15, 21];
    check(&[
        ("0100", ClientHello),
        ("0504454d0100", ServerHello(GREETING)),
        ("020870617373776f7264", Auth(b"password".to_vec())),
        ("02106d697373696e672d70617373776f7264", Auth(b"missing-password".to_vec())),
        ("040100", Ack(Code::Success)),
        ("040101", Ack(Code::Malformed)),
        ("040102", Ack(Code::Unauthorised)),
        ("040103", Ack(Code::NotFound)),
        ("03021213", Subscribe(vec![18, 19])),
        ("0319090b0d01040507080e1316020611121014171819030a0c0f15", Subscribe(everything)),
    ]);
    for number in [7, 9, 11, 15, 23] {
        check(&[(&format!("0301{number:02x}"), Subscribe(vec![number]))]);
    }
}

#[test]
fn nodes() {
    let node = |nanos| NodeInfo {
        id: NodeId(1),
        state: NodeState::Connected,
        udid: Udid([1, 2, 3, 4, 5, 6, 7, 8]),
        last_seen: UNIX_EPOCH + Duration::from_nanos(nanos),
    };
    check(&[
        ("0e00", NodeListRequest),
        ("0f120102010203040506070818f2ce12ae60806f", NodeList(vec![node(1_797_725_780_904_542_319)])),
        ("0f00", NodeList(vec![])),
        ("0c0101", NodeRequest(NodeId(1))),
        ("0d120102010203040506070818f2ce153189b5b6", Node(node(0x18F2_CE15_3189_B5B6))),
        ("0d12090000000000000000000000000000000000", Node(NodeInfo::unknown(NodeId(9)))),
        ("140101", Reboot { node: NodeId(1), force: false }),
        ("140189", Reboot { node: NodeId(9), force: true }),
    ]);
}

#[test]
fn channels() {
    use ChannelStatus::*;
    let publish = |name: &str, value: &str| Channel(Updated, channel(0xFFFF, name, value));
    let list = ChannelList(vec![channel(0, "temp", "21.5"), channel(1, "node1/led", "")]);
    let long = |head: &str, name| format!("{head}{}40{}", "6e".repeat(name), "76".repeat(64));
    check(&[
        ("0a00", ChannelListRequest),
        ("0b1b0100000474656d700432312e35010001096e6f6465312f6c656400", list),
        ("09090000000474656d7000", Channel(Created, channel(0, "temp", ""))),
        ("0807ffff0474656d70", ChannelRequest { id: ChannelId::NONE, name: "temp".to_owned() }),
        ("0803000000", ChannelRequest { id: ChannelId(0), name: String::new() }),
        ("090d0100000474656d700432312e35", Channel(Updated, channel(0, "temp", "21.5"))),
        ("090903ffff046e6f706500", Channel(NotFound, channel(0xFFFF, "nope", ""))),
        ("09050200020000", Channel(Destroyed, channel(2, "", ""))),
        ("091001ffff096e6f6465312f6c6564026f6e", publish("node1/led", "on")),
        ("090a01ffff046e6f70650178", publish("nope", "x")),
        (&format!("094901ffff0474656d7040{}", "41".repeat(64)), publish("temp", &"A".repeat(64))),
        (&long("098001ffff3b", 59), publish(&"n".repeat(59), &"v".repeat(64))),
        (&long("09818101ffff3c", 60), publish(&"n".repeat(60), &"v".repeat(64))),
    ]);
}

#[test]
fn the_device_and_its_power() {
    let chip_id = std::array::from_fn(|index| 0xA0 + index as u8);
    let properties = [
        ("nocand_full_version", "Undefined-linux-amd64"),
        ("started_at", "2026-12-20T00:16:17.388241153Z"),
        ("nocand_version", "Undefined"),
    ];
    let recorded = "1970136e6f63616e645f66756c6c5f76657273696f6e0215556e646566696e65642d6c696e75782d616d6436340a\
        737461727465645f6174021e323032362d31322d32305430303a31363a31372e3338383234313135335a0e6e6f63616e645f76\
        657273696f6e0209556e646566696e6564";
    let others =
        [Property::Null, Property::Bool(true), Property::I32(-2), Property::U32(2), Property::F32(12.0)];
    check(&[
        ("1600", DeviceRequest),
        (
            "171a50494d415354455243414e300102a0a1a2a3a4a5a6a7a8a9aaab",
            Device { model: *b"PIMASTER", signature: *b"CAN0", version: [1, 2], chip_id },
        ),
        ("1800", PropertiesRequest),
        (
            recorded,
            Properties(properties.map(|(key, text)| (key.into(), Property::Text(text.into()))).into()),
        ),
        ("070100", Power(false)),
        ("070101", Power(true)),
        ("1500", PowerStatusRequest),
        (
            "060b4041400000006440533333",
            PowerStatus { status: 0x40, volts: 12.0, current_sense: 100, reference_volts: 3.3 },
        ),
    ]);
    let others = Properties(others.map(|property| (String::new(), property)).into());
    assert_eq!(decode("191700000001010003fffffffe000400000002000541400000"), Ok(Some(others.clone())));
    fuzz(&others.encode());
}

#[test]
fn firmware() {
    let written: Vec<u8> = (0..72).collect();
    let read = [written.clone(), vec![0xFF; 56]].concat();
    let firmware = |node, limit, data: Option<&Vec<u8>>| {
        let blocks = data.map(|data| Block { address: 0x2000, data: data.clone() }).into_iter().collect();
        Firmware { node: NodeId(node), limit, blocks }
    };
    let progress = |node, percent, bytes| Progress { node: NodeId(node), percent, bytes };
    check(&[
        (
            &format!("10560100000000000000200000000048{}", hex::encode(&written)),
            Upload(firmware(1, 0, Some(&written))),
        ),
        ("1106010100000048", DownloadRequest(firmware(1, 72, None))),
        ("11060901ffffffff", DownloadRequest(firmware(9, u32::MAX, None))),
        (
            &format!("12818e0101000000480000200000000080{}", hex::encode(&read)),
            Download(firmware(1, 72, Some(&read))),
        ),
        ("1306010000000000", progress(1, 0, 0)),
        ("1306010000000040", progress(1, 0, 64)),
        ("1306015800000048", progress(1, 88, 72)),
        ("1306016400000048", progress(1, 100, 72)),
        ("130601b100000080", progress(1, 177, 128)),
        ("130601fe00000000", progress(1, 0xFE, 0)),
        ("130609ff00000000", progress(9, 0xFF, 0)),
    ]);
}

#[test]
fn every_length_form_is_read_and_the_shortest_is_written() {
    for text in ["020161", "02810161", "0282000161", "028300000161", "02840000000161"] {
        assert_eq!(decode(text), Ok(Some(Auth(b"a".to_vec()))));
    }
    for (length, head) in
        [(128, "0280"), (150, "028196"), (256, "02820100"), (1500, "028205dc"), (1 << 20, "0283100000")]
    {
        let bytes = Auth(vec![7; length]).encode();
        assert_eq!(hex::encode(&bytes[..bytes.len() - length]), head);
        assert!(Event::decode(&bytes, MAX_VALUE_BYTES) == Ok(Some((Auth(vec![7; length]), bytes.len()))));
    }
    for text in ["0285", "0283100001", "0284ffffffff"] {
        assert_eq!(decode(text), Err(DecodeError::BadLength));
    }
}

#[test]
fn what_does_not_add_up_is_malformed() {
    let long_value = format!("094601ffff0041{}", "41".repeat(65));
    for text in [
        "0e0100",
        "070102",
        "0804ffff0261",
        "0804ffff01ff",
        &long_value,
        "1006010100000000",
        "100e01000000000000002000ffffffff",
    ] {
        assert!(
            matches!(decode(text), Err(DecodeError::Malformed(_) | DecodeError::MalformedChannel(_))),
            "{text}"
        );
    }
    assert_eq!(decode("0000"), Err(DecodeError::UnknownEvent(0)));
}

proptest! {
    #[test]
    fn any_bytes_decode_or_are_refused(number in 0..27_u8, value in vec(prop_oneof![0..4_u8, any::<u8>()], 0..30)) {
        fuzz(&[&[number, value.len() as u8][..], &value].concat());
        fuzz(&value);
    }
}
