//! The admin plane and `canhub admin`.

use serde_json::json;

use super::*;
use crate::harness::raw::*;
use crate::harness::*;

#[test]
fn tables_have_the_columns_that_scripts_read() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "truck", &["can0=virtual", "can1=virtual"]);
    let fingerprint = hub.fingerprint("agent", "truck");
    let (mut client, channel) =
        Raw::connect(&hub, "tcp").hello_b(CLIENT, "my laptop\x1b").opening("truck", 0);
    client.send(&frame_message(channel, 1, &[], 0));
    client.expect(FRAME);
    let mut idle = Raw::connect(&hub, "unix").hello(CLIENT);
    idle.sync();

    let status = "peers: 4 (agents 1, clients 2)\ninterfaces: 2\nframes: received 2, forwarded 2, dropped 0, unroutable 0\n";
    assert_eq!(hub.admin(&["status"]), status);
    let peers = hub.admin(&["peers"]);
    let peers = cells(&peers);
    assert_eq!(
        peers[0],
        ["peer-id", "role", "via", "name", "origin", "uptime", "forwarded", "dropped", "fingerprint"]
    );
    assert_eq!(
        [&peers[1][..4], &peers[1][6..]].concat(),
        ["0x00000001", "agent", "quic", "truck", "1", "0", &fingerprint]
    );
    assert_eq!(peers[2][1..4], ["client", "tcp", r"my_laptop\u{1b}"]);
    assert!(peers[2][4].starts_with("127.") && peers.iter().all(|row| row.len() == 9));
    assert_eq!(
        cells(&hub.admin(&["agents"])),
        [["peer-id", "name", "interfaces", "fingerprint"], ["0x00000001", "truck", "2", &fingerprint]]
    );
    let clients = [
        ["peer-id", "channel", "interface-id", "agent", "interface", "forwarded", "dropped"],
        ["0x00000002", "0", "1", "truck", "can0", "1", "0"],
        ["0x00000003", "-", "-", "-", "-", "0", "0"],
    ];
    assert_eq!(cells(&hub.admin(&["clients"])), clients);
    let interfaces = [
        ["id", "agent", "interface", "subscribers", "frames", "tx-dropped"],
        ["1", "truck", "can0", "1", "2", "0"],
        ["2", "truck", "can1", "0", "0", "0"],
    ];
    assert_eq!(cells(&hub.admin(&["interfaces"])), interfaces);
    let shown = hub.admin(&["agents", "show", "truck"]);
    assert_eq!(cells(&shown)[3..].concat(), [interfaces.concat(), clients[..2].concat()].concat());
    assert_eq!(
        hub.admin_json(&["interfaces"])[1],
        json!({"id": 2, "agent": "truck", "interface": "can1", "subscribers": 0, "frames": 0, "tx_dropped": 0})
    );
    hub.admin(&["acl", "add", "*", "1", "rw"]);
    assert_eq!(cells(&hub.admin(&["acl"])), [["interface", "perm", "client"], ["truck/can0", "rw", "*"]]);
}

#[test]
fn kicks_say_so_and_unknown_victims_are_errors() {
    let hub = Hub::start();
    let (mut agent, _) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    for id in ["0x00000002", "4"] {
        let mut client = Raw::connect(&hub, "tcp").hello(CLIENT);
        client.sync();
        hub.admin(&["peers", "kick", id]);
        client.expect_expulsion(5);
    }
    hub.admin(&["agents", "kick", "rig"]);
    agent.expect_expulsion(5);
    run(hub.admin_command(&["agents", "kick", "rig"])).failure(&["no agent rig"]);
    run(hub.admin_command(&["agents", "show", "rig"])).failure(&["no agent rig"]);
    run(hub.admin_command(&["peers", "kick", "2"])).failure(&["no peer 0x00000002"]);
    run(canhub(&["admin", "--connect", hub.url("tcp"), "status"])).failure(&["unix://"]);
}

#[test]
fn each_revision_gets_its_own_layouts_in_pages_and_in_the_order_asked() {
    let hub = Hub::start();
    let _agents: Vec<_> = (0..20)
        .map(|index| Raw::connect(&hub, "tcp").hello(AGENT).serving(&format!("a{index:02}")))
        .collect();
    let _clients: Vec<_> = (0..20)
        .map(|index| Raw::connect(&hub, "tcp").hello(CLIENT).opening(&format!("a{:02}", index % 2), 0))
        .collect();
    let (mut old, mut new) =
        (Raw::connect(&hub, "unix").hello(ADMIN), Raw::connect(&hub, "unix").hello_b(ADMIN, ""));
    let fingerprint = "ab".repeat(32);
    let changes = (0..20).flat_map(|index| {
        let name = format!("a{index:02}");
        let pin = message(0x22, 200, &[(4, name.as_bytes()), (132, fingerprint.as_bytes())]);
        [pin, message(0x24, 216, &[(4, name.as_bytes()), (132, b"*"), (148, b"*"), (213, &[1, 1])])].concat()
    });
    old.send(&changes.chain(message(0x28, 8, &[(4, &[19])])).collect::<Vec<u8>>());
    (0..20).for_each(|_| assert_eq!([old.expect(0x23)[4], old.expect(0x25)[4]], [0, 0]));
    assert_eq!(text_at(&old.expect(0x29), 8), "a19");

    // The request's type and size, the entry's size in each revision, and the rows in all.
    for (kind, total, sizes, rows) in [
        (0x12, 8, [212, 272], 42),
        (0x16, 8, [196; 2], 20),
        (0x1C, 136, [204; 2], 20),
        (0x1E, 136, [164; 2], 20),
        (0x20, 8, [160, 168], 20),
        (0x28, 8, [212; 2], 20),
    ] {
        for (admin, size) in [&mut old, &mut new].into_iter().zip(sizes) {
            let (mut seen, mut more) = (0, true);
            while more {
                let page = admin.ask(&message(kind, total, &[(4, &[seen])]), kind + 1);
                assert!(page.len() == 8 + size * usize::from(page[4]) && page.len() < 4096, "0x{kind:02X}");
                (seen, more) = (seen + page[4], page[5] == 1);
            }
            assert_eq!(seen, rows, "0x{kind:02X}");
        }
    }
    assert_eq!(old.ask(&message(0x1C, 136, &[(8, b"a07")]), 0x1D)[4], 1);
    assert_eq!(old.ask(&message(0x1E, 136, &[(8, b"a01")]), 0x1F)[4], 10);
    assert_eq!(old.ask(&message(0x10, 4, &[]), 0x11)[4..12], [42, 0, 20, 0, 20, 0, 20, 0]);
    let (forget, revoke) =
        (message(0x18, 132, &[(4, b"a00")]), message(0x26, 216, &[(4, b"a00"), (132, b"*"), (148, b"*")]));
    assert_eq!([0, 1].map(|_| [old.ask(&forget, 0x19)[4], old.ask(&revoke, 0x27)[4]]), [[0, 0], [1, 1]]);
    assert_eq!(hub.admin_json(&["peers"]).as_array().unwrap().len(), 43);
}

#[test]
fn interface_configuration_ends_in_every_status() {
    let hub = Hub::start();
    let (mut agent, _) = Raw::connect(&hub, "tcp").hello(AGENT).serving("rig");
    let answer = |status: u8| message(0x0C, 24, &[(4, b"can0"), (20, &[status])]);
    let ask = |agent: &mut Raw, words: &[&str]| {
        let admin = Process::start(hub.admin_command(&[&["interface"], words].concat()));
        (admin, agent.expect(0x0B))
    };

    let (admin, request) = ask(&mut agent, &["set", "rig/can0", "bitrate", "250000"]);
    assert_eq!(request, message(0x0B, 28, &[(4, b"can0"), (24, &250_000_u32.to_le_bytes())]));
    agent.send(&answer(0));
    admin.finish().success();
    for (status, words) in [(1, "unknown interface"), (2, "apply failed")] {
        let (admin, request) = ask(&mut agent, &["up", "1"]);
        agent.send(&answer(status));
        assert_eq!(request[20], 1);
        admin.finish().failure(&[words]);
    }
    run(hub.admin_command(&["interface", "up", "rig/can9"])).failure(&["unknown interface"]);

    // The late answer to a request that has timed out is not taken for the next one's.
    ask(&mut agent, &["down", "rig/can0"]).0.finish().failure(&["agent unreachable"]);
    let (admin, _) = ask(&mut agent, &["down", "rig/can0"]);
    agent.send(&[answer(0), answer(2)].concat());
    admin.finish().failure(&["apply failed"]);
    let (admin, _) = ask(&mut agent, &["down", "rig/can0"]);
    drop(agent);
    admin.finish().failure(&["agent unreachable"]);

    let ours = hub.agent("quic", "ours", &["can0=virtual"]);
    run(hub.admin_command(&["interface", "down", "ours/can0"])).failure(&["apply failed"]);
    ours.await_log("only a SocketCAN interface can be configured");
}
