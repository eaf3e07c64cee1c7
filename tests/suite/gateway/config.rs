//! The configuration file and `--check`.

use std::net::TcpListener;

use super::can::DBC;
use super::hpfeeds_peer::{SECTION, users};
use super::rig::folder_with;
use crate::harness::{Finished, canhub, run};

const LINK: &str = "[[fabric]]\ndevice = 'tty'\nnode = 'a'\npeer = 'b'\n";
const MQTT: &str = "[mqtt]\nbroker = 'mqtt://127.0.0.1:1'\n";

fn gateway(options: &[&str], config: &[u8]) -> Finished {
    let folder = folder_with(&[("users.json", &users(&[])), ("broken.json", "{\n\"a\": hunter2}")]);
    std::fs::write(folder.path().join("g.toml"), config).unwrap();
    let mut command = canhub(&[&["gateway"], options, &["g.toml"]].concat());
    command.current_dir(&folder);
    let finished = run(command);
    assert_eq!(folder.path().read_dir().unwrap().count(), 3, "something was left behind");
    finished
}

#[test]
fn an_error_gives_file_line_and_key_and_never_a_secret() {
    for (config, expected) in [
        ("", "g.toml:1: there is nothing to run"),
        ("\nsokcet = 's'", "g.toml:2: sokcet: unknown field"),
        ("socket\u{A0}= 's'", "non-breaking space"),
        ("socket = “s”", "curly quotes"),
        ("\nconnect = 'quic://u:hunter2@hub'", "g.toml:2: connect:"),
        ("hub_fingerprint = 'abc'", "g.toml:1: hub_fingerprint:"),
        ("[[can]]\nbus = 'can0'", "g.toml:2: can.bus: a bus is written AGENT/INTERFACE"),
        ("[[can]]\nbus = 'a/b'\ndbc = 'absent.dbc'", "g.toml:3: can.dbc: cannot read absent.dbc"),
        ("[[can]]\nbus = 'a/b'\nwritable = 'yes'", "g.toml:3: can.writable: expected a boolean"),
        ("[[can]]\nbus = 'a/b'\nwritable = true\nreliable = true", "g.toml:4: can.reliable: cannot go with"),
        ("[[can]]\nbus = 'a/b'\n[[can]]\nbus = 'a/b'", "g.toml:4: can.bus: an earlier section"),
        (
            "[[liquidcan]]\nname = 'x'\nbus = 'a/b'\n[[liquidcan]]\nname = 'y'\nbus = 'a/b'",
            "g.toml:6: liquidcan.bus: an earlier section",
        ),
        ("socket = 'users.json'", "g.toml:1: socket: users.json exists and is not a socket"),
        ("mqtt = 'mqtt://u:hunter2@host'", "g.toml:1: mqtt: expected"),
        ("[mqtt]\nbroker = 'mqtt://u:hunter2@host'", "g.toml:2: mqtt.broker: must not hold a login"),
        ("\n[mqtt]\nprefix = 'a'", "g.toml:2: mqtt: missing field `broker`"),
        (&format!("{MQTT}password = hunter2"), "g.toml:3: mqtt.password:"),
        (&format!("{MQTT}password = \"hunter2"), "g.toml:3: mqtt.password:"),
        (&format!("{MQTT}password = \"hunter2\\q\""), "g.toml:3: mqtt.password:"),
        (&format!("{MQTT}password = 31337"), "g.toml:3: mqtt.password: a secret is text"),
        (&format!("{MQTT}password = 'hunter2'"), "g.toml:1: mqtt.username: is needed with a password"),
        (&format!("{MQTT}pasword = 'hunter2'"), "g.toml:3: mqtt.pasword: unknown field"),
        (&format!("{MQTT}hunter2"), "g.toml:3:"),
        (&format!("{MQTT}hunter2=="), "g.toml:3:"),
        (&format!("{MQTT}password_file = 'absent'"), "g.toml:3: mqtt.password_file: cannot read absent"),
        (&format!("{MQTT}ca = 'users.json'"), "g.toml:3: mqtt.ca: has no effect without TLS"),
        (&format!("{MQTT}export = [\n'a',\n'#/b']"), "mqtt.export: `#` must be the last"),
        (&format!("{MQTT}import = ['a/#', '+/b']"), "g.toml:3: mqtt.import: a/# and +/b overlap"),
        (&format!("{LINK}baud = 'fast'"), "g.toml:5: fabric.baud: expected a whole number"),
        (&format!("{LINK}{LINK}baud = 0"), "g.toml:9: fabric.baud: must be from 300"),
        (&format!("{LINK}{LINK}"), "g.toml:5: fabric.name: an earlier section is `fabric b` too"),
        (&format!("{LINK}listen = 's'"), "g.toml:2: fabric.device: a link needs exactly one of"),
        (
            &format!("{LINK}import = [{{ local = 'a/#', remote = 'b/+' }}]"),
            "g.toml:5: fabric.import: `local` and `remote`",
        ),
        ("[fabric]\nnode = 'a'", "g.toml:1: fabric: expected a list; write [[fabric]]"),
        (
            &format!("{SECTION}cert = 'users.json'\nkey = 'users.json'"),
            "g.toml:4: hpfeeds.cert: users.json holds no certificate",
        ),
        (&SECTION.replace("users", "broken"), "g.toml:3: hpfeeds.auth: broken.json:2:6:"),
        (&SECTION.replace("127.0.0.1:0", "10000"), "g.toml:2: hpfeeds.listen: must be an address and a port"),
    ] {
        let error = gateway(&["--check"], config.as_bytes()).failure(&[expected]);
        assert!(!error.contains("hunter2") && !error.contains("31337"), "{error}");
    }
}

#[test]
fn check_starts_nothing_and_a_failed_start_names_its_key() {
    let taken = TcpListener::bind("127.0.0.1:0").unwrap();
    let section = SECTION.replace("127.0.0.1:0", &taken.local_addr().unwrap().to_string());
    let config = format!("socket = 's'\n{section}{}", LINK.replace("device", "listen"));
    assert_eq!(
        gateway(&["--check"], config.as_bytes()).success(),
        "g.toml is valid: fabric b, hpfeeds, socket\n"
    );
    gateway(&[], config.as_bytes()).failure(&["g.toml:3: hpfeeds.listen: cannot listen on", "in use"]);
}

#[test]
fn files_from_windows_are_read_and_a_code_page_is_not_guessed() {
    let text = format!("\u{FEFF}{}", LINK.replace("'b'", "'é'").replace('\n', "\r\n"));
    for bytes in [text.as_bytes().to_vec(), text.encode_utf16().flat_map(u16::to_le_bytes).collect()] {
        assert_eq!(gateway(&["--check"], &bytes).success(), "g.toml is valid: fabric é\n");
    }
    gateway(&["--check"], b"\nsocket = '\xE9'").failure(&["g.toml:2:", "save the file as UTF-8"]);
}

#[test]
fn every_kind_of_section_is_accepted_in_one_file() {
    let folder = folder_with(&[("g.toml", EVERY_SECTION), ("users.json", &users(&[])), ("truck.dbc", DBC)]);
    let mut command = canhub(&["gateway", "--check", "g.toml"]);
    command.current_dir(&folder);
    assert_eq!(
        run(command).success(),
        "g.toml is valid: can truck42/can0, liquidcan stand, nocan house, fabric mcu-1, hpfeeds, mqtt, socket\n"
    );
}

const EVERY_SECTION: &str = r#"
connect = "quic://hub.example.com:7227"   # optional, as is state_dir; not dialled if no section names a bus
socket = "gateway.sock"                   # paths are relative to this file; an unknown key is an error

[[can]]
bus = "truck42/can0"
dbc = "truck.dbc"                         # optional

[[liquidcan]]
name = "stand"
bus = "rig/can0"
writable = true                           # allows set and lock; heartbeats are always sent

[[nocan]]
name = "house"
bus = "pi/can0"
listen = "127.0.0.1:4242"
token = "..."                             # or token_file; there is no default

[hpfeeds]
listen = "127.0.0.1:10000"
auth = "users.json"                       # the Python broker's format; cert and key turn on TLS

[[fabric]]
device = "/dev/ttyAMA0"                   # baud = 115200
node = "cm5-local"
peer = "mcu-1"
import = [{ remote = "state/#", local = "peer/mcu-1/state/#" }]
export = [{ local = "config/mcu-1/#", remote = "config/#" }]
call_out = [{ local = "rpc/mcu-1/#", remote = "rpc/mcu/#" }]
call_in = [{ remote = "rpc/can/send", local = "can/truck42/can0/send" }]

[mqtt]
broker = "mqtt://127.0.0.1:1883"          # or mqtts://, with username, password_file, ca
prefix = "site7"
export = ["can/+/+/signal/#"]
import = []
"#;
