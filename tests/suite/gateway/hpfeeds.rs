//! The hpfeeds broker and the library's client, each against the Python package.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use canhub::gateway::hpfeeds::{Client, Error};

use super::hpfeeds_peer::{IDENT, SECRET, SECTION, address, next_json, subscriber, users};
use super::rig::{Gateway, certificate, folder_with};
use crate::harness::{PATIENCE, Process, python};

const TLS: &str = "cert = 'cert.pem'\nkey = 'key.pem'";

fn start(settings: &str, channels: &[&str]) -> Gateway {
    let (cert, key) = certificate();
    let files = [("users.json", &*users(channels)), ("cert.pem", &cert), ("key.pem", &key)];
    Gateway::with_files(&format!("{SECTION}{settings}"), &files)
}

fn port(gateway: &Gateway) -> String {
    address(gateway).rsplit_once(':').unwrap().1.to_owned()
}

#[track_caller]
fn refusal<T: std::fmt::Debug>(result: Result<T, Error>) -> String {
    match result {
        Err(Error::Refused(text)) => text,
        other => panic!("{other:?} is no refusal"),
    }
}

fn serve_python(client: &str, settings: &str) {
    let gateway = start(settings, &["café//+/#", "from/gateway", "to/gateway", "start"]);
    gateway.retain("start", "true");
    let (watch, port, ca) = (gateway.watch("to/#"), port(&gateway), gateway.path("cert.pem"));
    let arguments = [client, &port, ca.to_str().unwrap()];
    let peer = Process::start(python("hpfeeds_peer.py", &arguments[..if settings == TLS { 3 } else { 2 }]));
    peer.await_stdout("listening");
    gateway.publish("from/gateway", r#"{"value":88.5}"#);
    assert_eq!(peer.finish().success(), "listening\ncanhub {\"value\":88.5}\n");
    watch.await_stdout(r#"to/gateway {"value":88.5}"#);
}

#[test]
fn serves_pythons_blocking_client() {
    serve_python("blocking", "");
    serve_python("blocking", TLS);
}

#[test]
fn serves_pythons_asyncio_client() {
    serve_python("asyncio", "");
    serve_python("asyncio", TLS);
}

/// What the library's client must be able to do with any broker on which it may use the channel `a`.
fn exercise(connect: impl Fn(&str) -> Client) {
    let mut client = connect(SECRET);
    (0..2).for_each(|_| client.subscribe("a").unwrap());
    let large = vec![0xFE; (1 << 20) - 3 - IDENT.len()];
    assert!(matches!(client.publish("a", &[&large[..], &[0]].concat()), Err(Error::Invalid(_))));
    for payload in [&b"\0\xFF"[..], &large] {
        client.publish("a", payload).unwrap();
        let message = client.receive(Duration::MAX).unwrap().unwrap();
        assert!((&*message.ident, &*message.channel, &*message.payload) == (IDENT, "a", payload));
    }
    assert_eq!(client.receive(Duration::ZERO).unwrap(), None);
    client.unsubscribe("a").unwrap();
    client.publish("a", b"unheard").unwrap();
    client.publish("b", b"forbidden").unwrap();
    assert_eq!(refusal(client.receive(PATIENCE)), "Authkey not allowed to pub here. ident=sondé, chan=b");
    assert_eq!(refusal(connect("wrong").close()), "Authentication failed for sondé");
    connect(SECRET).close().unwrap();
}

#[test]
fn the_client_works_with_pythons_broker() {
    let folder = folder_with(&[("users.json", &users(&["a"]))]);
    let broker = Process::start(python(
        "hpfeeds_peer.py",
        &["broker", folder.path().join("users.json").to_str().unwrap()],
    ));
    let address = broker.await_stdout("listening on ");
    exercise(|secret| Client::connect(&address, IDENT, secret).unwrap());
}

#[test]
fn the_client_works_with_our_broker_and_checks_its_certificate() {
    let plain = start("", &["a"]);
    exercise(|secret| Client::connect(&address(&plain), IDENT, secret).unwrap());
    let secure = start(TLS, &["a"]);
    let (name, ca) = (format!("localhost:{}", port(&secure)), secure.path("cert.pem"));
    exercise(|secret| Client::connect_tls(&name, IDENT, secret, Some(&ca)).unwrap());
    for (address, ca) in [(&name, plain.path("cert.pem")), (&address(&secure), ca)] {
        let error = Client::connect_tls(address, IDENT, SECRET, Some(&ca)).unwrap_err();
        assert!(error.to_string().contains("certificate"), "{error}");
    }
    assert!(!plain.process.stderr().contains(SECRET));
}

#[test]
fn ten_subscribers_each_get_a_burst_whole_and_in_order() {
    let gateway = start("", &["a"]);
    let readers: Vec<_> = (0..10).map(|_| subscriber(&gateway, &["a"])).collect();
    let mut publisher = subscriber(&gateway, &[]);
    (0..10_000).for_each(|number: u32| publisher.publish("a", number.to_string().as_bytes()).unwrap());
    publisher.close().unwrap();
    for mut reader in readers {
        assert!((0..10_000).all(|number| next_json(&mut reader) == number));
    }
}

#[test]
fn a_reader_that_stalls_is_disconnected_and_holds_up_nobody() {
    let gateway = start("backlog_mib = 2", &["a"]);
    let (_stalled, mut lively) = (subscriber(&gateway, &["a"]), subscriber(&gateway, &["a"]));
    for _ in 0..400 {
        lively.publish("a", &[0; 100_000]).unwrap();
        assert!(lively.receive(PATIENCE).unwrap().is_some());
    }
    gateway.process.await_log("reads too slowly");
    assert_eq!(gateway.counters("hpfeeds")["dropped"]["slow_subscriber"], 1);
}

#[test]
fn the_auth_file_is_reloaded_and_a_bad_one_changes_nothing() {
    let gateway = start("", &["a"]);
    let mut early = subscriber(&gateway, &["a"]);
    std::fs::write(gateway.path("users.json"), r#"{"sondé": {"secret": "hunter2"}}"#).unwrap();
    gateway.process.await_log("missing field `owner`");
    subscriber(&gateway, &["a"]).close().unwrap();
    std::fs::write(gateway.path("new.json"), users(&["b"])).unwrap();
    std::fs::rename(gateway.path("new.json"), gateway.path("users.json")).unwrap();
    assert!(refusal(early.receive(PATIENCE)).contains("not allowed to sub"));
    let mut late = Client::connect(&address(&gateway), IDENT, SECRET).unwrap();
    late.publish("b", b"").and_then(|()| late.close()).unwrap();
    assert!(!gateway.process.stderr().contains("hunter2"));
}

#[test]
fn strangers_get_a_fresh_nonce_and_little_patience() {
    let (hasty, patient) = (start("login_ms = 50", &[]), start("login_ms = 600000", &[]));
    let said_to = |gateway: &Gateway, bytes: &[u8]| {
        let (mut stranger, mut heard) = (TcpStream::connect(address(gateway)).unwrap(), Vec::new());
        stranger.set_read_timeout(Some(PATIENCE)).unwrap();
        stranger.write_all(bytes).and_then(|()| stranger.read_to_end(&mut heard)).unwrap();
        assert!(heard.starts_with(b"\0\0\0\x10\x01\x06canhub"));
        (heard[12..16].to_vec(), String::from_utf8(heard[21..].to_vec()).unwrap())
    };
    let (silent, greedy) = (said_to(&hasty, b""), said_to(&patient, b"\0\x10\0\x06\x03"));
    assert_ne!(silent.0, said_to(&hasty, b"").0);
    assert_eq!(silent.1, "Login deadline expired");
    assert!(greedy.1.contains("limit of 1048576 bytes"), "{}", greedy.1);
}
