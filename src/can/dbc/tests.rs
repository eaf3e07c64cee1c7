//! Small files whose values were worked out from the bytes.

use proptest::prelude::*;

use super::*;
use crate::can::{Frame, Timestamp};

const FILE: &str = r#"VERSION ""
BU_: Ecu
BO_ 256 Engine: 8 Ecu
 SG_ Speed : 0|16@1+ (0.1,0) [0|0] "km/h" Ecu
 SG_ Heat : 19|12@0- (1,-40) [0|0] "°C" Ecu
 SG_ Gear : 32|2@1+ (1,0) [0|0] "" Ecu
BO_ 2147483904 Wide: 16 Ecu
 SG_ Count : 0|64@1+ (1,0) [0|0] "" Ecu
 SG_ Ratio : 71|32@0- (2,0) [0|0] "" Ecu
BO_ 512 Pages: 3 Ecu
 SG_ Page M : 0|8@1+ (1,0) [0|0] "" Ecu
 SG_ First m1 : 8|8@1+ (1,0) [0|0] "" Ecu
 SG_ Inner m2M : 8|8@1+ (1,0) [0|0] "" Ecu
 SG_ Deep m5 : 16|8@1+ (1,0) [0|0] "" Ecu
BO_ 3221225472 VECTOR__INDEPENDENT_SIG_MSG: 0 Vector__XXX
BA_ "SystemSignalLongSymbol" SG_ 256 Heat "CoolantHeat";
VAL_ 256 Gear 0 "Park"
  3 "Drive" ;
SIG_VALTYPE_ 2147483904 Ratio : 1;
SG_MUL_VAL_ 512 Deep Inner 5-6, 9-9;"#;

const TRUCK: &str = r#"
BO_ 2364540158 Engine: 8 Ecu
 SG_ Speed : 24|16@1+ (0.125,0) [0|8031.875] "rpm" Dash
BO_ 2364539905 SecondEngine: 8 Ecu
 SG_ Speed : 24|16@1+ (0.25,0) [0|0] "rpm" Dash
BO_ 2348876030 Torque: 8 Ecu
 SG_ Mode : 0|2@1+ (1,0) [0|3] "" Dash
 SG_ Side : 2|2@1+ (1,0) [0|3] "" Dash
 SG_ Counter : 4|4@1+ (1,0) [0|15] "" Dash
 SG_ Gear : 8|8@1+ (1,-125) [-125|125] "" Dash
 SG_ Trim : 16|8@1- (1,0) [0|0] "mm" Dash
 SG_ Lamp : 24|1@1+ (1,0) [0|0] "" Dash
 SG_ State : 28|4@1+ (1,0) [0|15] "" Dash
BO_ 2566834942 Faults: 10 Ecu
 SG_ Last : 64|16@1+ (1,0) [0|0] "" Dash
BO_ 2566848513 Plain: 8 Ecu
 SG_ Level : 0|8@1+ (1,0) [0|0] "%" Dash
BA_DEF_ BO_ "VFrameFormat" ENUM "StandardCAN","ExtendedCAN","J1939PG";
BA_ "ProtocolType" "J1939";
BA_ "VFrameFormat" BO_ 2364540158 2;
BA_ "VFrameFormat" BO_ 2566848513 1;
VAL_ 2348876030 Side 3 "Both";
VAL_ 2348876030 Gear 251 "Park";
VAL_ 2348876030 State 15 "NotAvailable";"#;

/// The database, and its warnings on a line each.
fn load(bytes: impl AsRef<[u8]>, encoding: Option<&str>, j1939: bool) -> (Database, String) {
    let (mut database, encoding) = (Database::default(), encoding.map(|name| name.parse().unwrap()));
    let warnings = LoadOptions::new()
        .encoding(encoding)
        .j1939(j1939)
        .add(&mut database, "test", bytes.as_ref())
        .unwrap();
    (database, warnings.join("\n"))
}

fn describe(database: &Database, frame: &str) -> Option<String> {
    let frame = frame.parse().unwrap();
    database.decode(&frame).filter(|decoded| decoded.message().is_some()).map(|decoded| decoded.to_string())
}

fn decode(frame: &str) -> Option<String> {
    describe(&Database::parse("test", FILE).unwrap(), frame)
}

fn json(decoded: Decoded<'_>) -> String {
    let mut out = Vec::new();
    decoded.write_json(&mut out);
    String::from_utf8(out).unwrap()
}

#[test]
fn both_byte_orders_signs_scales_and_labels() {
    assert_eq!(
        decode("100#03000FFE03").unwrap(),
        "Engine: Speed=0.3 km/h, CoolantHeat=-42 °C, Gear=3 (Drive)"
    );
}

#[test]
fn an_extended_id_is_another_message_and_64_bits_stay_exact() {
    let decoded = decode("00000100##0FFFFFFFFFFFFFFFF3FC00000").unwrap();
    assert_eq!(decoded, "Wide: Count=18446744073709551615, Ratio=3");
}

#[test]
fn multiplexers_select_at_each_level() {
    assert_eq!(decode("200#010507").unwrap(), "Pages: Page=1, First=5");
    assert_eq!(decode("200#020907").unwrap(), "Pages: Page=2, Inner=9, Deep=7");
    assert_eq!(decode("200#020707").unwrap(), "Pages: Page=2, Inner=7");
    assert_eq!(decode("200#030507").unwrap(), "Pages: Page=3");
}

#[test]
fn nothing_is_made_up_for_bytes_that_did_not_come() {
    assert_eq!(decode("100#0A000F").unwrap(), "Engine: Speed=1 km/h");
    for frame in ["100#R8", "101#00", "20000100#00", "00000000#00"] {
        assert_eq!(decode(frame), None);
    }
}

#[test]
fn each_encoding_gives_the_same_text() {
    let windows = encoding_rs::WINDOWS_1252.encode(FILE).0.into_owned();
    let utf16 = format!("\u{FEFF}{FILE}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    for bytes in [windows, utf16, format!("\u{FEFF}{FILE}").into_bytes()] {
        let (database, warnings) = load(bytes, None, false);
        assert_eq!((describe(&database, "100#03000FFE03"), &*warnings), (decode("100#03000FFE03"), ""));
    }
}

#[test]
fn a_legacy_encoding_is_named_or_warned_of() {
    // The second byte of 表, 功 and 乗 is a backslash, which would escape the closing quote.
    for (name, label) in [
        ("gbk", "开启"),
        ("cp936", "乗"),
        ("Shift-JIS", "表"),
        ("big5", "功"),
        ("euc_kr", "켜짐"),
        ("iso-2022-jp", "あ"),
        ("cp1251", "Вкл"),
        ("windows-1250", "Wł"),
    ] {
        let text = format!("BO_ 1 A: 1 X\n SG_ B : 0|8@1+ (1,0) [0|0] \"\" X\nVAL_ 1 B 1 \"{label}\";");
        let label_of_standard = name.parse::<Encoding>().unwrap().to_string();
        let bytes = encoding_rs::Encoding::for_label(label_of_standard.as_bytes()).unwrap().encode(&text).0;
        let (database, warnings) = load(&bytes, Some(name), false);
        assert_eq!((describe(&database, "001#01").unwrap(), &*warnings), (format!("A: B=1 ({label})"), ""));
        assert!(load(&bytes, None, false).1.contains("--dbc-encoding"), "{name}");
    }
    assert!(load(FILE.replace("Park", "Straße"), Some("latin1"), false).1.contains("may be UTF-8"));
    assert!(
        load(b"BO_ 1 A: 1 X\n SG_ B : 0|8@1+ (1,0) [0|0] \"\xFF\"", Some("gbk"), false)
            .1
            .contains("not valid GBK")
    );
    assert_eq!("klingon".parse::<Encoding>(), Err(ParseEncodingError));
}

#[test]
fn what_people_and_other_tools_write_loads_without_a_word() {
    for (from, to) in [
        ("\"km/h\" Ecu", "\"km/h\""),
        ("\"km/h\" Ecu", "\"km/h\" Ecu Dash,\n  Ecu2 // fast"),
        ("(0.1,0) [0|0]", "( .1 , 0. )"),
        ("(0.1,0) [0|0]", "(1E-001,+0)\n  [-1.7e+308|1.7e+308]"),
        ("Engine: 8 Ecu", "Engine : 8"),
        ("\"Drive\" ;", "\"Drive\""),
        ("Ratio : 1;", "Ratio 1"),
        ("Page M", "Page m"),
        ("BU_: Ecu", "NS_ :\n\tCM_\n\tBA_ VAL_\n\tFILTER\n\nBS_:\nBU_: FILTER\n  Ecu2"),
        (
            "BU_: Ecu",
            "CM_ \"a \\\" and a ;\nBO_ 256 Fake: 8 X\n\";CM_ SG_ 256\n\"b // c\"\nVAL_TABLE_ T 1 \"a\"\n 0 \"b\";",
        ),
        (
            "BU_: Ecu",
            "BA_DEF_ SG_ \"A\" INT 0 1e+09;\nBA_DEF_DEF_ \"A\" -1;\nBA_ \"A\" BU_ Ecu 1;\nVAL_ Env 0 \"a\";",
        ),
        ("\n", "\r"),
    ] {
        let (database, warnings) = load(FILE.replace(from, to), None, false);
        assert_eq!(warnings, "", "{to}");
        for frame in ["100#03000FFE03", "200#020907", "00000100##0FFFFFFFFFFFFFFFF3FC00000"] {
            assert_eq!(describe(&database, frame), decode(frame), "{to}");
        }
    }
}

#[test]
fn a_flawed_statement_costs_only_what_depends_on_it() {
    let all = "Speed CoolantHeat Gear Count Ratio Page First Inner Deep";
    for (from, to, warning, lost) in [
        ("0|16@1+", "0|16@2+", "line 4: this is not DBC syntax: expected the byte order", "Speed"),
        ("(0.1,0)", "(0,1,0)", "line 4: this is not DBC syntax: expected `)`", "Speed"),
        ("\"km/h\"", "\"km/h", "line 4: this is not DBC syntax: expected the unit's closing quote", "Speed"),
        ("\"km/h\"", "“km/h”", "curly quotes", "Speed"),
        (" SG_ Speed", " SG Speed", "line 4: this is not DBC syntax: expected a keyword", "Speed"),
        ("0|64@1+", "0|65@1+", "line 8: Count of Wide is left out", "Count"),
        ("BO_ 2147483904", "BO_ 0x100", "line 7: this is not DBC syntax", "Count Ratio"),
        ("BO_ 2147483904", "B0_ 2147483904", "line 7: this is not DBC syntax", "Count Ratio"),
        ("BO_ 2147483904", "BO_ 1073741824", "line 7: Wide is left out", "Count Ratio"),
        ("BU_: Ecu", "CM_ \"never closed;", "line 2: this is not DBC syntax: expected a closing quote", ""),
        ("BU_: Ecu", "CM_ \"two\nlines\";\nCM_ \"a 5\" screen\";", "line 4: this is not DBC syntax", ""),
        ("3 \"Drive\"", "3 Drive", "line 17: this is not DBC syntax: expected text in quotes", ""),
        ("Ratio : 1", "Ratio : x", "line 19: this is not DBC syntax", "Ratio"),
        ("71|32", "71|16", "line 9: Ratio of Wide is left out: it is a float", "Ratio"),
        (
            "Page M",
            "Page",
            "line 12: First of Pages is left out: it needs one multiplexer",
            "First Inner Deep",
        ),
        (
            "M : 0|8",
            "M : 0|0",
            "line 14: Deep of Pages is left out: so is its multiplexer",
            "Page First Inner Deep",
        ),
        ("512 Deep Inner", "512 Inner Deep 1-1;\nSG_MUL_VAL_ 512 Deep Inner", "in a circle", "Inner Deep"),
    ] {
        let (database, warnings) = load(FILE.replace(from, to), None, false);
        assert!(warnings.contains(warning), "{to}: {warnings}");
        let kept = database.messages.iter().flat_map(|message| &message.signals).map(|signal| &*signal.name);
        let expected = all.split(' ').filter(|name| !lost.split(' ').any(|lost| lost == *name));
        assert_eq!(kept.collect::<Vec<_>>(), expected.collect::<Vec<_>>(), "{to}");
    }
}

#[test]
fn multiplexers_still_select_when_a_signal_before_them_is_left_out() {
    let text = FILE.replace(" SG_ Page M", " SG_ Text : 0|136@1+ (1,0) [0|0] \"\" Ecu\n SG_ Page M");
    assert_eq!(describe(&load(text, None, false).0, "200#020907"), decode("200#020907"));
}

#[test]
fn a_long_id_without_its_mark_is_extended_and_claims_no_short_one() {
    let (database, warnings) = load(FILE.replace(" 256 ", " 65792 "), None, false);
    assert_eq!(
        warnings,
        "test, line 3: the id 65792 of Engine has over 11 bits, and is taken as extended; write 2147549440"
    );
    assert_eq!(describe(&database, "00010100#03000FFE03"), decode("100#03000FFE03"));
    assert_eq!(describe(&database, "100#03000FFE03"), None);
}

#[test]
fn warnings_are_bounded_and_a_file_without_messages_is_refused() {
    let warnings = load(format!("{FILE}{}", "\nBO_ x".repeat(100)), None, false).1;
    assert_eq!((warnings.lines().count(), warnings.lines().last()), (21, Some("test: 80 more warnings")));
    for (text, message) in
        [("", "test: it has no messages"), ("\n(1.0) can0 123#", "test, line 2: this is not DBC")]
    {
        assert!(Database::parse("test", text).unwrap_err().to_string().starts_with(message));
    }
}

#[test]
fn quotes_that_never_close_are_not_searched_for_again_and_again() {
    let warnings = load(format!("{FILE}{}", "\nCM_ \\\"".repeat(1000)), None, false).1;
    assert!((1..12).contains(&warnings.lines().count()), "{warnings}");
}

#[test]
fn json_is_escaped() {
    let database = load(FILE.replace("km/h", "\\\"\t").replace("Drive", "a\\b"), None, false).0;
    let expected = r#","message":"Engine","signals":{"Speed":{"value":0.5,"unit":"\"\t"},"CoolantHeat":{"value":-42,"unit":"°C"},"Gear":{"value":3,"label":"a\\b"}}"#;
    assert_eq!(json(database.decode(&"100#05000FFE03".parse().unwrap()).unwrap()), expected);
}

#[test]
fn j1939_matches_the_id_then_the_sender_then_the_group() {
    let (database, warnings) = load(TRUCK, None, false);
    assert_eq!(warnings, "");
    for (id, message) in [
        ("0CF004FE", Some("Engine")),
        ("0CF00400", Some("Engine")),
        ("0CF00401", Some("SecondEngine")),
        ("18F00401", Some("SecondEngine")),
        ("0C010F27", Some("Torque")),
        ("0CF00500", None),
        ("0DF00400", None),
        ("18FF0001", Some("Plain")),
        ("18FF0002", None),
        ("400", None),
    ] {
        let frame: Frame = format!("{id}#00").parse().unwrap();
        assert_eq!(database.decode(&frame).and_then(|decoded| decoded.message()), message, "{id}");
    }
}

#[test]
fn j1939_is_declared_by_the_file_or_the_message_or_the_caller() {
    let bare = &TRUCK[..TRUCK.find("BA_DEF_").unwrap()];
    for (declaration, is_forced, matches) in [
        ("", false, false),
        ("", true, true),
        ("BA_ \"ProtocolType\" \"J1939\";\nBA_DEF_DEF_ \"ProtocolType\" \"\";", false, true),
        ("BA_DEF_DEF_ \"ProtocolType\" \"J1939\";", false, true),
        ("BA_DEF_DEF_ \"ProtocolType\" \"J1939\";\nBA_ \"ProtocolType\" \"CAN\";", false, false),
        ("BA_DEF_DEF_ \"VFrameFormat\" \"J1939PG\";", false, true),
        ("BA_ \"VFrameFormat\" BO_ 2364540158 3;", false, true),
    ] {
        let database = load(format!("{bare}{declaration}"), None, is_forced).0;
        let expected = matches.then_some("Engine: Speed=1000 rpm");
        assert_eq!(describe(&database, "0CF00400#FFFFFF401FFFFFFF").as_deref(), expected, "{declaration}");
    }
}

#[test]
fn what_j1939_reserves_is_no_reading() {
    let database = load(TRUCK, None, false).0;
    for (frame, text) in [
        ("0CF00400#FFFFFFFFFA", "Engine: Speed=8031.875 rpm"),
        ("0CF00400#FFFFFF00FB", "Engine: Speed=n/a"),
        ("0CF00400#FFFFFF12FE", "Engine: Speed=error"),
        ("0CF00400#FFFFFF00FF", "Engine: Speed=n/a"),
        (
            "0C010000#FFFFFFFF",
            "Torque: Mode=n/a, Side=3 (Both), Counter=15, Gear=n/a, Trim=-1 mm, Lamp=1, State=n/a",
        ),
        ("0C010000#01FB", "Torque: Mode=1, Side=0, Counter=0, Gear=126 (Park)"),
        ("18FF0001#FF", "Plain: Level=255 %"),
    ] {
        assert_eq!(describe(&database, frame).unwrap(), text);
    }
    let expected = r#","pgn":61444,"source":0,"destination":255,"message":"Engine","signals":{"Speed":{"value":null,"unit":"rpm","label":"not available"}}"#;
    assert_eq!(json(database.decode(&"0CF00400#FFFFFFFFFF".parse().unwrap()).unwrap()), expected);
}

#[test]
fn a_message_tells_the_filters_that_it_needs() {
    let database = load(TRUCK, None, false).0;
    let filters =
        |message: &Message| message.filters().iter().map(ToString::to_string).collect::<Vec<_>>().join(" ");
    let expected = ["00010000:83FF0000", "00FECA00:83FFFF00 00EC0000:83FF0000 00EB0000:83FF0000", "18FF0001"];
    assert_eq!(database.messages()[2..].iter().map(filters).collect::<Vec<_>>(), expected);
}

#[test]
fn each_bus_has_its_own_transfers_and_a_loss_ends_them() {
    let mut decoder = Decoder::new(load(TRUCK, None, false).0);
    let feed = |decoder: &mut Decoder, bus, frame: &str| {
        json(decoder.decode(bus, Some(Timestamp::default()), &frame.parse().unwrap()).unwrap())
    };
    for frame in ["1CECFF03#200A0002FFCAFE00", "1CEBFF03#0100000000000000"] {
        feed(&mut decoder, "a", frame);
        feed(&mut decoder, "b", frame);
    }
    decoder.interrupt("b");
    let last = "1CEBFF03#02003412FFFFFFFF";
    assert_eq!(feed(&mut decoder, "b", last), r#","pgn":60160,"source":3,"destination":255"#);
    let expected = r#","pgn":65226,"source":3,"destination":255,"payload":"00000000000000003412","message":"Faults","signals":{"Last":{"value":4660}}"#;
    assert_eq!(feed(&mut decoder, "a", last), expected);
    assert_eq!(decoder.incomplete_transfers(), 1);
}

#[test]
fn a_sample_of_a_bus_is_never_reassembled() {
    for is_thinned in [false, true] {
        let mut decoder = Decoder::new(load(TRUCK, None, false).0).thinned(is_thinned);
        let frames = ["1CECFF03#200A0002FFCAFE00", "1CEBFF03#0100000000000000", "1CEBFF03#0200000000000000"];
        let is_whole =
            |frame: &str| decoder.decode("a", None, &frame.parse().unwrap()).unwrap().reassembled().is_some();
        assert_eq!(frames.map(is_whole), [false, false, !is_thinned]);
    }
}

proptest! {
    #[test]
    fn no_damage_causes_a_panic(at in 0..FILE.len(), text in "[0-9]{1,20}|.{0,3}") {
        fuzz(&[&FILE.as_bytes()[..at], text.as_bytes(), &FILE.as_bytes()[at + 1..]].concat());
    }
}
