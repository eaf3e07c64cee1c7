//! python-can-hub, unmodified. Its script gives itself a time limit.

use super::*;

fn client(hub: &Hub, scheme: &str, mode: &str) -> Process {
    Process::start(python(
        "upstream_transactions.py",
        &[hub.url(scheme), &hub.path("client"), "rig/can0", mode],
    ))
}

#[test]
fn its_transactions_and_scripts_work_on_every_transport() {
    for scheme in SCHEMES {
        let (hub, _agent) = rig(scheme);
        hub.fingerprint("client", "client");
        client(&hub, scheme, "everything").finish().success();
    }
}

#[test]
fn it_is_told_when_its_grant_or_its_agent_goes() {
    for scheme in ["tls", "quic"] {
        let (hub, mut agent) = rig("tcp");
        hub.fingerprint("client", "client");
        for (level, reason) in
            [(Some("ro"), "cancelled"), (Some("none"), "cancelled"), (None, "agent_disconnected")]
        {
            hub.allow_writing();
            let waiting = client(&hub, scheme, "wait");
            waiting.await_log("running");
            await_running(&hub, 1);
            match level {
                Some(level) => drop(hub.admin(&["acl", "add", "*", "*/*", level])),
                None => agent.kill(),
            }
            assert_eq!(waiting.finish().success().trim(), reason, "{scheme} {level:?}");
        }
    }
}
