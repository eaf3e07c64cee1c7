//! Transactions through the library.

use std::time::Duration;

use canhub::can::Filter;
use canhub::client::{AbortReason, Error, Pattern, Response, Roster, Step, TransactionOptions};

use super::*;

fn answer() -> Pattern {
    Pattern::new(Filter::exact(id(0x7E8)))
}

#[test]
fn more_steps_than_the_window_holds_run_in_order_and_no_gap_is_short() {
    for scheme in ["tls", "quic"] {
        let (hub, _agent) = rig(scheme);
        let mut tap = hub.open(scheme, "rig/can1", reliable());
        let gap = |serial: usize| Duration::from_micros(if serial < 50 { 1500 } else { 0 });
        let frames = numbered(0..4000);
        let steps: Vec<Step> =
            frames.iter().enumerate().map(|(serial, frame)| Step::frame(*frame).gap(gap(serial))).collect();
        let mut transaction = tap.client.transaction(tap.channel, TransactionOptions::new()).unwrap();
        transaction.push(&steps).unwrap();
        assert_eq!(transaction.finish(PATIENCE).unwrap().steps, 4000);
        let echoes: Vec<_> = frames.iter().map(|_| tap.receive()).collect();
        assert!(echoes.iter().zip(&frames).all(|(echo, frame)| echo.frame == *frame && echo.echo));
        assert!(
            echoes[..=50].windows(2).all(|pair| pair[1].time.as_micros() - pair[0].time.as_micros() >= 1500)
        );
    }
}

#[test]
fn steps_wait_for_answers_and_a_failure_says_what_was_heard() {
    let (hub, _agent) = rig("quic");
    let mut tap = hub.open("quic", "rig/can0", reliable());
    let options = TransactionOptions::new().roster(Roster::in_id(0x0F, &[1, 9]));
    let engine = Response::new(Pattern::new(Filter::new(0x0C0, 0x7F0)), PATIENCE).any_nodes(1);
    // These differ only in a value, so all twenty share a template.
    let session = |number| {
        Step::message(&ecu(), &[0x10, number]).expect(Response::new(answer().byte(1, number), PATIENCE))
    };
    let mut transaction = tap.client.transaction(tap.channel, options).unwrap();
    transaction.push(&(1..=20).map(session).collect::<Vec<_>>()).unwrap();
    transaction.wait(PATIENCE).unwrap();
    transaction.push(&[Step::wait(engine)]).unwrap();
    let absences = transaction.finish(PATIENCE).unwrap().absences;
    assert_eq!(absences.iter().map(|it| (it.step, &it.nodes[..])).collect::<Vec<_>>(), [(20, &[1][..])]);

    let refused = Response::new(answer().byte(0, 0x62), PATIENCE).failure(answer().byte(0, 0x7F));
    let mut transaction = tap.client.transaction(tap.channel, TransactionOptions::new()).unwrap();
    assert!(matches!(transaction.push(&[Step::message(&ecu(), &[])]), Err(Error::Invalid(_))));
    transaction.push(&[session(1), Step::message(&ecu(), &[0x22, 0, 0]).expect(refused)]).unwrap();
    assert_eq!(
        transaction.finish(PATIENCE).unwrap_err().to_string(),
        "the transaction was aborted at step 1: the answer matched the failure pattern; the last answer was 7E8#7F2231"
    );
    let totals = &hub.admin_json(&["status"])["transactions"];
    assert_eq!(
        ["granted", "done", "aborted", "steps"].map(|name| totals[name].as_u64().unwrap()),
        [2, 1, 1, 22]
    );
}

#[test]
fn a_lease_keeps_other_clients_off_its_bus_alone() {
    let (hub, _agent) = rig("tls");
    let mut owner = hub.open("tls", "rig/can0", reliable());
    let options = TransactionOptions::new().exclusive(true).idle_timeout(PATIENCE);
    let transaction = owner.client.transaction(owner.channel, options.clone()).unwrap();
    let row = &hub.admin_json(&["transactions"])[0];
    assert_eq!((row["bus"].as_str(), row["kind"].as_str()), (Some("rig/can0"), Some("exclusive")));
    owner.confirm("100#01");

    let mut other = hub.open("quic", "rig/can0", reliable());
    assert!(matches!(other.client.transaction(other.channel, options.clone()), Err(Error::Busy(_))));
    assert!(matches!(other.client.send(other.channel, &[frame("200#")]), Err(Error::Leased(_))));
    run(hub.client("tcp", &["isotp", "rig/can0", "7E0:7E8", "3E00"]))
        .failure(&["another client has rig/can0 to itself"]);
    let mut beside = hub.open("quic", "rig/can1", reliable());
    beside.client.transaction(beside.channel, options).unwrap().finish(PATIENCE).unwrap();

    let Err(Error::Aborted(aborted)) = transaction.abort(PATIENCE) else { panic!("it was not aborted") };
    assert_eq!(aborted.reason, AbortReason::Cancelled);
    eventually("the end of the lease", || other.client.send(other.channel, &[frame("200#")]).ok());
}

#[test]
fn each_refusal_names_its_remedy() {
    let (hub, _agent) = rig("tls");
    let _foreign = raw::Raw::connect(&hub, "tcp").hello_b(raw::AGENT, "").serving("old");
    hub.admin(&["acl", "add", "*", "rig/can1", "ro"]);
    for (bus, options, phrase) in [
        ("rig/can0", OpenOptions::new(), "needs a reliable channel"),
        ("rig/can1", reliable(), "write denied"),
        ("old/can0", reliable(), "has no transactions"),
    ] {
        let mut tap = hub.open("tls", bus, options);
        let error = tap.client.transaction(tap.channel, TransactionOptions::new()).unwrap_err().to_string();
        assert!(error.contains(phrase), "{error}");
    }
}
