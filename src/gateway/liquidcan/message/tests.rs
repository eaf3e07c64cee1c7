use proptest::collection::vec;
use proptest::prelude::*;

use super::Message::*;
use super::*;
use crate::can::Id;
use crate::gateway::liquidcan::{NodeId, Value};

fn announcement(counts: [u8; 2], firmware_hash: u32, protocol_hash: u32, name: &str) -> Message {
    let ([telemetry_count, parameter_count], name) = (counts, name.to_owned());
    Announcement(super::Announcement { telemetry_count, parameter_count, firmware_hash, protocol_hash, name })
}

fn registration(id: u8, kind: FieldKind, data_type: DataType, name: &str) -> Message {
    Registration(Field { id: FieldId(id), kind, data_type, name: name.to_owned() })
}

/// Frames of the protocol's own implementation, and what they mean.
fn recorded() -> Vec<(u32, &'static str, Message)> {
    use LookupOrder::*;
    let status = |level, text: &str| Status { level, text: text.to_owned() };
    let group =
        |group, ids: std::ops::Range<u8>| GroupDefinition { group, fields: ids.map(FieldId).collect() };
    let values = [Value::F32(12.5), Value::I16(-2), Value::Bool(true)].map(Value::to_bytes).concat();
    let (field, thousand, valve) =
        (FieldId(1), Value::U16(1000).to_bytes(), Some((FieldId(1), DataType::U16)));
    let confirmation = |status| SetConfirmation { field, status, value: thousand.clone() };
    vec![
        (0x03F, "00", InfoRequest),
        (0x061, "01030144332211ddccbbaa4543553100", announcement([3, 1], 0x1122_3344, 0xAABB_CCDD, "ECU1")),
        (0x061, "0100000100000002000000456e67696e65000000", announcement([0, 0], 1, 2, "Engine")),
        (0x061, "0a726561647900", status(Level::Info, "ready")),
        (0x061, "0b6c6f77206261747465727900000000", status(Level::Warning, "low battery")),
        (0x461, "0c76616c766520737475636b00000000", status(Level::Error, "valve stuck")),
        (0x061, "14810074616e6b5f70000000", registration(129, FieldKind::Telemetry, DataType::F32, "tank_p")),
        (0x061, "15010576616c766500000000", registration(1, FieldKind::Parameter, DataType::U16, "valve")),
        (0x061, "1e01818283", group(1, 129..132)),
        (0x061, "1e028485868788898a000000", group(2, 132..139)),
        (0x061, "1f0100004841feff01000000", GroupUpdate { group: 1, values: [values, vec![0; 3]].concat() }),
        (0x023, "2802010000", HeartbeatRequest(258)),
        (0x061, "2903010000", HeartbeatResponse(259)),
        (0x023, "3201e803", SetRequest { field, value: thousand.clone() }),
        (0x061, "330100e803", confirmation(SetStatus::Done)),
        (0x064, "330102e803", confirmation(SetStatus::Locked)),
        (0x023, "340101", LockRequest { field, locked: true }),
        (0x061, "35010100", LockConfirmation { field, locked: true, found: true }),
        (0x023, "3c81", GetRequest(FieldId(129))),
        (
            0x061,
            "3d810000004841",
            GetResponse { field: FieldId(129), value: Some(Value::F32(12.5).to_bytes()) },
        ),
        (0x061, "3d7f0100000000", GetResponse { field: FieldId(127), value: None }),
        (0x083, "3e76616c766500", LookupRequest("valve".to_owned())),
        (0x064, "3f010005", LookupResponse { found: valve, order: StatusFirst }),
        (0x064, "3f010500", LookupResponse { found: valve, order: TypeFirst }),
        (0x064, "3f000106", LookupResponse { found: None, order: StatusFirst }),
        (0x064, "3f000601", LookupResponse { found: None, order: TypeFirst }),
    ]
}

fn decode(text: &str) -> Result<Message, DecodeError> {
    Message::decode(&hex::decode(text).unwrap())
}

#[test]
fn every_recorded_frame_decodes_and_encodes() {
    for (id, text, message) in recorded() {
        let frame = Frame::fd(Id::standard(id).unwrap(), &hex::decode(text).unwrap()).unwrap();
        let (route, decoded) = Message::from_frame(&frame).unwrap();
        assert_eq!(decoded, message);
        assert_eq!(message.to_frame(route), frame);
    }
}

#[test]
fn the_64_byte_frames_of_older_versions_mean_the_same() {
    for (_, text, _) in recorded() {
        let again = hex::encode(decode(&format!("{text:0<128}")).unwrap().encode());
        assert_eq!(format!("{again:0<128}"), format!("{text:0<128}"));
    }
}

#[test]
fn the_identifier_holds_priority_sender_and_receiver() {
    let three = NodeId::new(3).unwrap();
    assert_eq!(Route::new(NodeId::SERVER, NodeId::BROADCAST).id().value(), 0x03F);
    assert_eq!(
        Route::from_id(Id::standard(0x461).unwrap()),
        Some(Route { sender: three, receiver: NodeId::SERVER, priority: true })
    );
    for foreign in ["061#00", "00000061##000", "060##000", "001##000", "3E1##000", "061#R"] {
        assert_eq!(Message::from_frame(&foreign.parse().unwrap()), Err(DecodeError::Foreign), "{foreign}");
    }
}

#[test]
fn loose_senders_are_understood_and_broken_ones_are_not() {
    assert_eq!(decode("3d7f01"), Ok(GetResponse { field: FieldId(127), value: None }));
    assert_eq!(decode("3e6162"), Ok(LookupRequest("ab".to_owned())));
    assert_eq!(decode("63"), Err(DecodeError::UnknownType));
    for broken in ["", "28010203", "340102", "330104e8", "1481086100", "1400006100", "3d8100", "3f010105"] {
        assert_eq!(decode(broken), Err(DecodeError::Malformed), "{broken}");
    }
}

#[test]
fn text_is_sent_as_terminated_ascii_that_fits() {
    let bytes = Status { level: Level::Info, text: format!("é\0{}", "x".repeat(100)) }.encode();
    assert_eq!((&bytes[..4], bytes.len(), bytes[63]), (&b"\x0a??x"[..], 64, 0));
}

proptest! {
    #[test]
    fn any_bytes_decode_or_are_refused(code in 0..70_u8, small in vec(0..9_u8, 0..3), rest in vec(any::<u8>(), 0..64)) {
        fuzz(&[vec![code], small, rest].concat());
    }
}
