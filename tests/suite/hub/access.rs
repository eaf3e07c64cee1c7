//! The ACL.

use canhub::client::Error;

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

#[test]
fn encrypted_clients_read_by_default_and_write_only_by_the_most_specific_grant() {
    let hub = Hub::start();
    let (_agent, me) = (hub.agent("quic", "rig", &["can0=virtual"]), hub.fingerprint("client", "client"));
    let denial = run(hub.client("quic", &["send", "rig/can0", "123#"])).failure(&["write denied"]);
    assert!(denial.contains(&format!("canhub admin acl add {me} rig/can0 rw")));
    let mut client = Raw::connect(&hub, "tls").hello(CLIENT);
    assert_eq!([client.try_open("rig", 0).0, client.try_open("rig", 2).0], [0, 2]);
    for (subject, object, level, statuses) in [
        ("*", "*/*", "rw", [0, 0]),
        ("*", "rig/*", "none", [3, 3]),
        ("*", "rig/can0", "ro", [0, 2]),
        (&me, "*", "rw", [0, 0]),
        (&me, "rig/can0", "none", [3, 3]),
    ] {
        hub.admin(&["acl", "add", subject, object, level]);
        assert_eq!(
            [client.try_open("rig", 0).0, client.try_open("rig", 2).0],
            statuses,
            "{subject} {object}"
        );
    }
    run(hub.client("tls", &["dump", "rig/can0"])).failure(&["read denied"]);
    run(hub.client("tcp", &["send", "rig/can0", "123#"])).success();
    hub.admin(&["acl", "delete", &me, "rig/can0"]);
    run(hub.client("quic", &["send", "rig/can0", "123#"])).success();
    run(hub.admin_command(&["acl", "delete", &me, "rig/can0"])).failure(&["no such grant"]);
}

#[test]
fn a_client_that_lies_at_open_still_cannot_write_and_changes_reach_open_channels() {
    let hub = Hub::start();
    let (mut agent, bus) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let (mut liar, channel) = Raw::connect(&hub, "tls").hello(CLIENT).opening("rig", 0);
    for (level, reads, writes) in [
        ("ro", true, false),
        ("rw", true, true),
        ("none", false, false),
        ("rw", true, true),
        ("ro", true, false),
    ] {
        hub.admin(&["acl", "add", "*", "rig/can0", level]);
        liar.send(&frame_message(channel, 1, &[], 0));
        liar.sync();
        (0..u8::from(writes)).for_each(|_| drop(agent.expect(FRAME)));
        agent.send(&frame_message(bus, 2, &[], 0));
        agent.sync();
        (0..u8::from(reads)).for_each(|_| drop(liar.expect(FRAME)));
        liar.sync();
    }
    assert_eq!(hub.admin_json(&["status"])["dropped_by_hub"]["denied"], 3);
}

#[test]
fn a_channel_that_resumes_is_judged_again_and_its_owner_is_told() {
    let hub = Hub::start();
    hub.allow_writing();
    let agent = hub.agent("quic", "rig", &["can0=virtual"]);
    let mut tap = hub.open("quic", "rig/can0", lossy().write(true));
    agent.stop().success();
    assert!(matches!(await_offline(&mut tap), Error::AgentGone(_)));
    hub.admin(&["acl", "add", "*", "rig/*", "ro"]);
    let _agent = hub.agent("quic", "rig", &["can0=virtual"]);
    await_online(&mut tap);
    assert!(matches!(tap.client.send(tap.channel, &[frame("123#")]), Err(Error::WriteDenied { .. })));
    hub.admin(&["acl", "add", "*", "rig/*", "none"]);
    assert!(matches!(await_offline(&mut tap), Error::ReadDenied { .. }));
    hub.admin(&["acl", "delete", "*", "rig/*"]);
    await_online(&mut tap);
    tap.confirm("123#");
}
