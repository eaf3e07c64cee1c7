//! The MQTT edge, against a real broker.

use std::process::Command;

use boring::hash::MessageDigest;
use boring::pkey::PKey;
use boring::x509::X509;
use serde_json::json;

use super::rig::{Gateway, Mosquitto, MqttMessage, certificate, folder_with};
use crate::harness::{canhub, run};

fn start(broker: &Mosquitto, settings: &str) -> Gateway {
    let gateway =
        Gateway::start(&format!("[mqtt]\nbroker = '{}'\nprefix = 'site7'\n{settings}", broker.url()));
    gateway.process.await_log("mqtt: connected");
    gateway
}

fn message(topic: &str, payload: &str, retained: bool) -> MqttMessage {
    MqttMessage { topic: topic.into(), payload: payload.into(), retained }
}

#[test]
fn exports_keep_their_retain_flags_and_removals() {
    let broker = Mosquitto::start();
    let gateway = start(&broker, "export = ['out/#']");
    let mut live = broker.subscribe("+/out/#");
    gateway.publish("private", "0");
    gateway.publish("out/a%2Bb", "1");
    gateway.retain("out/gone", "2");
    gateway.retain("out/kept", "3");
    run(gateway.topic(&["unretain", "out/gone"])).success();
    for (topic, payload) in [("a%2Bb", "1"), ("gone", "2"), ("kept", "3"), ("gone", "")] {
        assert_eq!(live.next_message(), message(&format!("site7/out/{topic}"), payload, false));
    }
    let mut late = broker.subscribe("+/out/#");
    gateway.publish("out/end", "4");
    assert_eq!(late.next_message(), message("site7/out/kept", "3", true));
    assert_eq!(late.next_message(), message("site7/out/end", "4", false));
}

#[test]
fn imports_arrive_and_nothing_comes_back_to_its_sender() {
    let broker = Mosquitto::start();
    let gateway = start(&broker, "export = ['both/#']\nimport = ['both/#']");
    let (watch, mut fleet) = (gateway.watch("both/#"), broker.subscribe("site7/both/#"));
    gateway.publish("both/ours", "1");
    assert_eq!(fleet.next_message().topic, "site7/both/ours");
    fleet.publish("site7/both//odd", "2", false);
    fleet.publish("site7/both/text", "on", true);
    gateway.await_value("both/text", |value| value == "on");
    fleet.publish("site7/both/text", "", true);
    fleet.publish("site7/both/end", "3", false);
    watch.await_stdout("both/end");
    assert_eq!(watch.stdout(), "both/ours 1\nboth/text \"on\"\nboth/text\nboth/end 3\n");
    let counters = gateway.counters("mqtt");
    assert_eq!((&counters["exported"], &counters["dropped"]["bad_topic"]), (&json!(1), &json!(1)));
}

#[test]
fn a_publish_makes_a_call_unless_it_is_retained() {
    let broker = Mosquitto::start();
    let mut fleet = broker.subscribe("site7/gateway/#");
    fleet.publish("site7/gateway/counters", "{}", true);
    fleet.next_message();
    let _gateway = start(&broker, "import = ['gateway/#']");
    fleet.publish("site7/gateway/counters", "{}", true);
    fleet.publish("site7/gateway/counters", "{}", false);
    let reply = fleet.next_on("site7/gateway/counters/reply");
    assert_eq!(reply["ok"], true);
    let counters = &reply["payload"]["mqtt"];
    assert_eq!((&counters["calls"], &counters["dropped"]["retained_call"]), (&json!(1), &json!(2)));
}

#[test]
fn the_will_tells_of_a_stop_and_of_a_crash() {
    let broker = Mosquitto::start();
    let mut fleet = broker.subscribe("site7/gateway/status");
    let mut online = || fleet.next_on("site7/gateway/status")["online"] == true;
    let gateway = start(&broker, "");
    assert!(online());
    let folder = gateway.stop();
    assert!(!online());
    let mut gateway = Gateway::start_in(folder);
    assert!(online());
    gateway.process.kill();
    assert!(!online());
    assert!(broker.subscribe("site7/#").next_message().retained);
}

#[test]
fn a_restarted_broker_gets_the_retained_values_again_and_no_stale_message() {
    let mut broker = Mosquitto::start();
    let gateway = start(&broker, "export = ['out/#']\nimport = ['in']");
    gateway.retain("out/before", "1");
    broker.process.kill();
    gateway.await_value("mqtt/state", |value| value["state"] == "down");
    gateway.publish("out/stale", "2");
    gateway.retain("out/during", "3");
    broker.restart();
    let mut fleet = broker.subscribe("site7/out/#");
    let mut topics = [fleet.next_message().topic, fleet.next_message().topic];
    topics.sort();
    assert_eq!(topics, ["site7/out/before", "site7/out/during"]);
    fleet.publish("site7/in", "4", true);
    gateway.await_value("in", |value| value == 4);
    assert_eq!(gateway.counters("mqtt")["exported"], 3);
}

#[test]
fn tls_and_a_password_are_both_checked() {
    let ((cert, key), (other_cert, _)) = (certificate(), certificate());
    let files = folder_with(&[("cert", &cert), ("key", &key), ("passwords", "truck:hunter2\n")]);
    let mut hash = Command::new("mosquitto_passwd");
    hash.arg("-U").arg(files.path().join("passwords"));
    run(hash).success();
    let files = files.path().display();
    let broker = Mosquitto::with_settings(&format!(
        "certfile {files}/cert\nkeyfile {files}/key\npassword_file {files}/passwords"
    ));
    let config = format!(
        "[mqtt]\nbroker = 'mqtts://localhost:{}'\nca = 'ca'\nusername = 'truck'\npassword_file = 'password'",
        broker.port
    );
    for (ca, password, outcome) in [
        (&cert, "hunter2\r\n", "mqtt: connected"),
        (&cert, "hunter3", "the broker refused the login"),
        (&other_cert, "hunter2", "invalid peer certificate"),
    ] {
        let gateway = Gateway::with_files(&config, &[("ca", ca), ("password", password)]);
        gateway.process.await_log(outcome);
        assert!(!gateway.process.stderr().contains("hunter"));
    }
}

#[test]
fn a_change_on_the_broker_replaces_our_value_as_soon_as_its_stored_ones_are_through() {
    for import in ["both/#", "#"] {
        let broker = Mosquitto::start();
        let gateway = start(&broker, &format!("export = ['both/#']\nimport = ['{import}']"));
        let mut fleet = broker.subscribe("site7/both/#");
        gateway.retain("both/rev", "1");
        fleet.next_on("site7/both/rev");
        fleet.publish("site7/both/rev", "2", true);
        gateway.await_value("both/rev", |value| value == 2);
        assert_eq!(gateway.counters("mqtt")["dropped"]["bad_topic"], 0);
    }
}

#[test]
fn a_broker_without_retained_messages_is_named() {
    let broker = Mosquitto::with_settings("allow_anonymous true\nretain_available false");
    let gateway = Gateway::start(&format!("[mqtt]\nbroker = '{}'", broker.url()));
    assert!(gateway.process.await_log("keeps no retained messages").contains("retain_available"));
}

#[test]
fn a_version_1_certificate_is_named() {
    let (cert, key) = certificate();
    let private_key = PKey::private_key_from_pem(key.as_bytes()).unwrap();
    let (model, mut old) = (X509::from_pem(cert.as_bytes()).unwrap(), X509::builder().unwrap());
    old.set_serial_number(model.serial_number()).unwrap();
    old.set_subject_name(model.subject_name()).and(old.set_issuer_name(model.subject_name())).unwrap();
    old.set_not_before(model.not_before()).and(old.set_not_after(model.not_after())).unwrap();
    old.set_pubkey(&private_key).and(old.sign(&private_key, MessageDigest::sha256())).unwrap();
    let old = String::from_utf8(old.build().to_pem().unwrap()).unwrap();
    let hpfeeds = "[hpfeeds]\nlisten = '127.0.0.1:0'\nauth = 'users'\ncert = 'cert'\nkey = 'key'";
    let files = folder_with(&[("cert", &old), ("key", &key), ("users", "{}"), ("gateway.toml", hpfeeds)]);
    let files = files.path().display();

    let broker = Mosquitto::with_settings(&format!("certfile {files}/cert\nkeyfile {files}/key"));
    let config = format!("[mqtt]\nbroker = 'mqtts://localhost:{}'\nca = 'ca'", broker.port);
    Gateway::with_files(&config, &[("ca", &cert)]).process.await_log("is X.509 version 1");
    run(canhub(&["gateway", "--check", &format!("{files}/gateway.toml")])).failure(&["is X.509 version 1"]);
}
