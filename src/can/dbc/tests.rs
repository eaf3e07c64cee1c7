//! Small files whose values were worked out from the bytes.

use proptest::prelude::*;

use super::*;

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

fn decode(frame: &str) -> Option<String> {
    Database::parse("test", FILE).unwrap().decode(&frame.parse().unwrap()).map(|decoded| decoded.to_string())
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
        assert_eq!(load::decode_text(&bytes), FILE);
    }
}

#[test]
fn a_file_that_would_mislead_is_refused() {
    for (from, to, message) in [
        ("SIG_VALTYPE_ 2147483904", "SIG_VALTYPE_ x", "test, line 19: this is not DBC syntax"),
        ("BO_ 256", "BO_ 65792", "test, line 3: the id 65792 has over 11 bits; write 2147549440"),
        ("71|32", "71|16", "in message Wide, the signal Ratio is a float"),
        ("Page M", "Page", "the signal First needs one multiplexer"),
        ("512 Deep Inner", "512 Inner Deep 1-1;\nSG_MUL_VAL_ 512 Deep Inner", "in a circle"),
        (FILE, "", "it has no messages"),
    ] {
        let error = Database::parse("test", &FILE.replace(from, to)).unwrap_err().to_string();
        assert!(error.contains(message), "{error}");
    }
}

proptest! {
    #[test]
    fn no_damage_causes_a_panic(at in 0..FILE.len(), text in "[0-9]{1,20}|.{0,3}") {
        fuzz(&[&FILE.as_bytes()[..at], text.as_bytes(), &FILE.as_bytes()[at + 1..]].concat());
    }
}
