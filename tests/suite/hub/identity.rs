//! Who is believed on the encrypted transports.

use std::os::unix::fs::PermissionsExt;

use super::quic_peer::QuicPeer;
use super::*;
use crate::harness::raw::*;
use crate::harness::*;

fn mode(path: &str) -> u32 {
    std::fs::metadata(path).unwrap().permissions().mode() & 0o777
}

#[test]
fn a_hub_is_pinned_on_first_use_and_a_changed_one_is_refused_with_the_remedy() {
    let mut hub = Hub::start();
    let old = hub.fingerprint("hub", "hub");
    for scheme in ["tls", "quic"] {
        run(hub.client(scheme, &["list"])).success();
    }
    let pins = hub.path("client/known_hubs");
    assert_eq!(
        std::fs::read_to_string(&pins).unwrap(),
        format!("{} {old}\n{} {old}\n", hub.address("tls"), hub.address("quic"))
    );
    assert_eq!(
        ["hub/hub.key", "client/client.key", "hub.sock"].map(|name| mode(&hub.path(name))),
        [0o600, 0o600, 0o660]
    );

    ["hub/hub.key", "hub/hub.crt"].iter().for_each(|name| std::fs::remove_file(hub.path(name)).unwrap());
    hub.restart();
    let new = hub.fingerprint("hub", "hub");
    for scheme in ["tls", "quic"] {
        run(hub.client(scheme, &["list"])).failure(&[&old, &new, &pins, "remove the line"]);
        run(hub.client(scheme, &["--hub-fingerprint", &old, "list"])).failure(&[
            &old,
            &new,
            "--hub-fingerprint",
        ]);
        run(hub.client(scheme, &["--hub-fingerprint", &new, "list"])).success();
    }
}

#[test]
fn a_certificate_without_its_key_is_refused_and_so_is_none() {
    let hub = Hub::start();
    let [(certificate, key), (_, wrong_key)] = ["victim", "thief"].map(|name| {
        hub.fingerprint("client", name);
        (hub.path(&format!("{name}/client.crt")), hub.path(&format!("{name}/client.key")))
    });
    let greeting = [message(0x01, 12, &[(5, &[CLIENT])]), message(0x04, 8, &[])].concat();
    for (files, is_admitted) in
        [(Some((&*certificate, &*key)), true), (Some((&*certificate, &*wrong_key)), false), (None, false)]
    {
        let mut tls = Raw::with_files(&hub, files);
        let _ = tls.0.write_all(&greeting);
        assert_eq!(tls.try_read().is_some(), is_admitted, "TLS with {files:?}");
        assert_eq!(
            QuicPeer::dial(hub.address("quic"), files).ask(&greeting, 0x05).is_some(),
            is_admitted,
            "QUIC with {files:?}"
        );
    }
}

#[test]
fn a_hub_can_present_an_ecdsa_certificate_of_its_own() {
    let (folder, made) =
        (tempfile::tempdir().unwrap(), rcgen::generate_simple_self_signed(["hub".to_owned()]).unwrap());
    let [certificate, key] =
        [("crt", made.cert.pem()), ("key", made.signing_key.serialize_pem())].map(|(name, pem)| {
            std::fs::write(folder.path().join(name), pem).unwrap();
            folder.path().join(name).display().to_string()
        });
    let hub = Hub::in_folder(folder, &["--cert", &certificate, "--key", &key]);
    let fingerprint = hex::encode(boring::sha::sha256(made.cert.der()));
    for scheme in ["tls", "quic"] {
        run(hub.client(scheme, &["--hub-fingerprint", &fingerprint, "list"])).success();
    }
}

#[test]
fn a_name_belongs_to_its_first_key_and_the_same_key_replaces_its_dead_connection() {
    let hub = Hub::start();
    let frozen = hub.agent("tls", "truck", &["can0=virtual"]);
    let (genuine, other) = (hub.fingerprint("agent", "truck"), hub.fingerprint("agent", "other"));
    assert_eq!(cells(&hub.admin(&["pins"])), [["agent", "fingerprint"], ["truck", &genuine]]);
    frozen.signal(Signal::SIGSTOP);

    let state = hub.path("other");
    let impostor = Process::start(canhub(&[
        "agent",
        "--connect",
        hub.url("quic"),
        "--state-dir",
        &state,
        "--name",
        "truck",
        "can0=sim",
    ]));
    impostor.await_log(&format!("pinned to another key; choose another --name, or to take it over, run on the hub: canhub admin pins add truck {other}"));
    assert_eq!(Raw::connect(&hub, "tcp").hello(AGENT).register("truck", &["can0"])[4], 1);
    let successor = hub.agent("quic", "truck", &["can0=virtual"]);
    assert!(!successor.stderr().contains("WARN"));
    hub.open("tcp", "truck/can0", lossy()).confirm("123#");

    drop(frozen);
    hub.admin(&["pins", "add", "truck", &other]);
    successor.await_log("changed this name's pin");
    impostor.await_log("registered with");
}

#[test]
fn an_unknown_agent_leaves_nothing_stored_and_says_what_would_admit_it() {
    let hub = Hub::with_flags(&["--require-known-agents"]);
    let agent = Process::start(hub.agent_command(hub.url("quic"), "truck", &["can0=virtual"]));
    let command = agent.await_log("run on the hub: canhub admin ");
    assert_eq!(hub.process.await_log("run: canhub admin "), command);
    assert_eq!(Raw::connect(&hub, "tls").hello(AGENT).register("raw", &["can0"])[4], 3);
    assert_eq!(hub.admin_json(&["pins"]), serde_json::json!([]));

    hub.admin(&command.split(' ').collect::<Vec<_>>());
    agent.await_log("registered with");
    hub.admin(&["pins", "delete", "truck"]);
    agent.await_log("changed this name's pin");
    run(hub.admin_command(&["pins", "delete", "truck"])).failure(&["not pinned"]);
}
