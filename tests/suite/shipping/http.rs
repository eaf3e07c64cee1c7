//! The HTTP port: where it is, what it refuses, and what a client can hold.

use std::collections::BTreeSet;
use std::io::{Read, Write};
use std::time::Instant;

use super::site::{Site, hub_with_site};
use crate::harness::{Hub, canhub, eventually, run};

#[test]
fn is_off_by_default_and_on_loopback_for_a_bare_port() {
    assert!(!Hub::start().process.stderr().contains("http://"));
    let (hub, site) = hub_with_site();
    assert!(site.0.starts_with("127.0.0.1:"), "{}", site.0);
    assert_eq!(site.get("/healthz?from=probe"), "ok\n");
    let _idle = site.connect();
    hub.process.stop().success();
}

#[test]
fn a_bad_or_taken_address_is_explained() {
    run(canhub(&["hub", "--http", "http://nowhere"])).failure(&["--http", "IP:PORT"]);
    let (hub, site) = hub_with_site();
    let mut second = canhub(&["hub", "--state-dir", &hub.path("second"), "--http", &site.0]);
    second.args(["--listen", "tcp://0", "--listen", &format!("unix://{}", hub.path("second.sock"))]);
    run(second).failure(&[&format!("cannot listen on http://{}", site.0), "another port"]);
}

#[test]
fn answers_only_reads_of_a_bounded_size() {
    let (_hub, site) = hub_with_site();
    let endless = format!("GET / HTTP/1.1\r\nCookie: {}", "x".repeat(20_000));
    for (request, status) in [
        ("POST /metrics HTTP/1.1\r\nContent-Length: 2\r\n\r\nhi", 405),
        ("GET /healthz HTTP/1.1\r\nContent-Length: 99999999999999\r\n\r\n", 200),
        ("GET /../Cargo.toml HTTP/1.0\n\n", 404),
        ("GET /\r\n\r\n", 400),
        ("\x16\x03\x01", 400),
        (&endless, 431),
    ] {
        assert_eq!(site.ask(request.as_bytes()).0, status, "{request:.40}");
    }
    assert_eq!(site.ask(b"HEAD /metrics HTTP/1.1\r\n\r\n"), (200, String::new()));
}

#[test]
fn idle_clients_take_no_threads_and_lock_nobody_out() {
    let (hub, site) = hub_with_site();
    let count = |what| std::fs::read_dir(format!("/proc/{}/{what}", hub.process.id())).unwrap().count();
    let (threads, files) = (count("task"), count("fd"));
    let idle: Vec<_> = (0..120).map(|_| site.connect()).collect();
    assert_eq!(site.get("/healthz"), "ok\n");
    assert_eq!(count("task"), threads);
    assert!(count("fd") <= files + 64);
    for mut stream in idle {
        assert_eq!(stream.read(&mut [0]).unwrap(), 0);
    }
}

#[test]
fn a_request_that_trickles_is_cut_off() {
    let (_hub, site) = hub_with_site();
    let mut stream = site.connect();
    eventually("the end of the connection", || stream.write_all(b"G").err());
}

#[test]
fn many_requests_share_one_look_at_the_router() {
    let uptime = |site: &Site| {
        serde_json::from_str::<serde_json::Value>(&site.get("/status.json")).unwrap()["uptime"].to_string()
    };
    let ((_hub, site), start) = (hub_with_site(), Instant::now());
    let looks: BTreeSet<String> = (0..100).map(|_| uptime(&site)).collect();
    assert!(looks.len() as u128 <= 1 + start.elapsed().as_millis() / 500, "{looks:?}");
    eventually("a new look", || (!looks.contains(&uptime(&site))).then_some(()));
}
