//! Who gets in, from where, and what each may do.

use std::io::Write;
use std::net::TcpStream;
use std::os::unix::fs::PermissionsExt;

use serde_json::{Value, json};

use super::rig::{Answer, Console, UPGRADE};
use crate::harness::{Hub, canhub, eventually, run};

#[test]
fn the_link_is_exchanged_for_a_cookie_and_nothing_else_gets_in() {
    let hub = Hub::start();
    let console = Console::start(&hub, "unix", &[]);
    assert_eq!(console.link, format!("http://127.0.0.1:{}/?token={}", &console.address[10..], console.token));
    let exchange = console.ask_raw(&format!("GET /?token={}", console.token), "");
    assert!(exchange.status == 303 && exchange.head.contains("; HttpOnly; SameSite=Strict\r\n"));
    assert!(exchange.head.contains("Location: ./\r\n") && !exchange.head.contains(&console.token));
    let page = console.ask_raw("GET /", "").head;
    assert!(page.contains("default-src 'none'") && page.contains("frame-ancestors 'none'"));

    let cookie = console.cookie(&console.token);
    assert_eq!(console.ask_raw("GET /api/buses", &cookie).success()["buses"], json!([]));
    assert_eq!(console.get("/api/buses").success()["total"], 0);
    for headers in
        ["", "Authorization: Bearer wrong", "Authorization: Bearer ", UPGRADE, &format!("{cookie}0")]
    {
        console.ask_raw("GET /api/buses", headers).refusal(401, "error");
    }
    console.ask_raw(&format!("GET /api/buses?token={}", console.token), "").refusal(401, "Bearer");
    console.ask_raw("DELETE /session", &cookie).success();
    console.ask_raw("GET /api/buses", &cookie).refusal(401, "sign in");

    let statuses: Vec<u16> = (0..12).map(|_| console.ask_raw("GET /?token=guess", "").status).collect();
    assert_eq!((statuses[0], statuses[11]), (401, 429));
    console.get("/api/buses").success();
    assert!(!console.process.stderr().contains(&console.token));
    console.process.stop().success();
}

#[test]
fn other_hosts_other_pages_and_large_bodies_are_refused() {
    let hub = Hub::start();
    let console = Console::start(&hub, "unix", &[]);
    let (cookie, live) = (console.cookie(&console.token), "GET /api/live?bus=a/b");
    let own = format!("Origin: http://{}", console.address);
    for (start, headers, status) in [
        ("GET /", "Host: rebound.test".to_owned(), 403),
        ("GET /api/buses", "Host: rebound.test".to_owned(), 403),
        ("GET /api/buses", "Origin: http://127.0.0.1:1".to_owned(), 403),
        ("GET /api/buses", "Sec-Fetch-Site: same-site".to_owned(), 403),
        ("POST /api/arm", "Accept: */*".to_owned(), 403),
        (live, UPGRADE.to_owned(), 403),
        (live, format!("{UPGRADE}\r\nOrigin: http://other.test"), 403),
        (live, format!("{UPGRADE}\r\n{own}"), 101),
        ("POST /api/arm", format!("{own}\r\nContent-Length: 4097"), 413),
        ("POST /api/dbc", format!("{own}\r\nContent-Length: 9000000"), 413),
        ("POST /api/dbc", format!("{own}\r\nContent-Length: -1"), 400),
    ] {
        assert_eq!(
            console.ask_raw(start, &format!("{cookie}\r\n{headers}")).status,
            status,
            "{start} {headers}"
        );
    }

    let (ann, bob) = (console.users(&["add", "ann", "view"]), console.users(&["add", "bob", "view"]));
    let _views: Vec<_> = (0..16).map(|_| console.watch(&ann, "a/b", json!({}))).collect();
    console.ask_raw(live, &format!("Authorization: Bearer {ann}\r\n{UPGRADE}")).refusal(429, "close some");
    assert_eq!(console.watch(&bob, "a/b", json!({})).next().unwrap()["state"], "idle");
}

#[test]
fn each_role_is_refused_what_it_may_not_do() {
    let hub = Hub::start();
    let console = Console::start(&hub, "unix", &[]);
    let tables = ["peers", "pins", "grants", "bridges", "groups"].map(|table| format!("/api/admin/{table}"));
    let mut administering: Vec<String> =
        tables.iter().flat_map(|path| ["GET", "DELETE"].map(|method| format!("{method} {path}"))).collect();
    administering.extend(tables[1..].iter().map(|path| format!("POST {path}")));
    let rest = ["GET /api/admin/pending", "GET /api/admin/audit", "GET /api/settings", "POST /api/settings"];
    administering.extend(rest.map(String::from));
    let sending = ["POST /api/arm", "DELETE /api/arm", "POST /api/send"].map(String::from);
    let viewing =
        ["GET /api/buses", "GET /api/history", "GET /api/download", "POST /api/dbc"].map(String::from);
    for (rank, role) in ["view", "write", "admin"].into_iter().enumerate() {
        let token = console.users(&["add", role, role]);
        for (least, routes) in [&viewing[..], &sending, &administering].into_iter().enumerate() {
            for route in routes {
                let expected: &[u16] = if rank >= least { &[200, 400] } else { &[403] };
                assert!(
                    expected.contains(&console.ask_as(&token, route, &json!({})).status),
                    "{role}: {route}"
                );
            }
        }
    }
}

#[test]
fn only_a_hash_is_stored_and_deleting_a_user_ends_their_sessions() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "truck", &["can0=sim"]);
    let console = Console::start(&hub, "unix", &[]);
    let token = console.users(&["add", "ann", "view"]);
    assert_eq!(console.users(&[]), "name  role\nann   view");
    for file in
        ["console-users.json", "console-audit.log"].map(|name| format!("{}/{name}", console.state_dir))
    {
        let text = std::fs::read_to_string(&file).unwrap();
        assert!(text.contains("ann") && !text.contains(&token));
        assert_eq!(std::fs::metadata(file).unwrap().permissions().mode() & 0o777, 0o600);
    }
    for (words, complaint) in
        [(["ann", "admin"], "already"), (["owner", "view"], "name is"), (["x", "root"], "give view")]
    {
        let mut command = canhub(&["console", "users", "add", "--state-dir", &console.state_dir]);
        command.args(words);
        run(command).failure(&[complaint]);
    }

    let (cookie, mut watcher) =
        (console.cookie(&token), console.watch(&token, "truck/can0", json!({"mode": "table"})));
    watcher.until("frames", |update| update["state"] == "live");
    console.users(&["delete", "ann"]);
    console.ask_raw("GET /api/buses", &cookie).refusal(401, "sign in");
    console.ask_as(&token, "GET /api/buses", &Value::Null).refusal(401, "not valid");
    assert_eq!(eventually("the end of the view", || watcher.next().err()), "the session has ended");
    hub.await_admin(&["interfaces"], |buses| buses[0]["subscribers"] == 0);
}

#[test]
fn no_role_exceeds_the_consoles_own_grants() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "truck", &["can0=virtual"]);
    let (console, bus) = (Console::start(&hub, "quic", &[]), json!({"bus": "truck/can0"}));
    let key = hub.fingerprint("console", "console");
    console.ask("POST /api/arm", bus.clone()).refusal(403, &format!("acl add {key} truck/can0 rw"));
    console.ask("POST /api/settings", json!({"bus": "truck/can0", "settings": "down"})).refusal(403, "rwa");
    console.get("/api/admin/peers").refusal(403, "the hub's own socket");

    hub.admin(&["acl", "add", &key, "truck/*", "rw"]);
    console.ask("POST /api/arm", bus).success();
    hub.admin(&["acl", "add", &key, "truck/*", "none"]);
    console.ask("POST /api/send", json!({"bus": "truck/can0", "frame": "123#01"})).refusal(403, "denied");
    let mut watcher = console.watch(&console.token, "truck/can0", json!({"mode": "table"}));
    let refused = watcher.until("a refusal", |update| update["state"] == "offline");
    assert!(refused["reason"].as_str().unwrap().starts_with("read denied"), "{refused}");
    hub.admin(&["acl", "delete", &key, "truck/*"]);
    watcher.until("the bus", |update| update["state"] == "live");
}

#[test]
fn beyond_loopback_it_needs_tls_of_its_own_or_of_a_proxy() {
    let hub = Hub::start();
    let state = ["console", "--connect", hub.url("unix"), "--state-dir", &hub.path("console")];
    run(canhub(&[&state[..], &["--listen", "0.0.0.0:0"]].concat()))
        .failure(&["--cert and --key", "--behind-proxy"]);

    let proxied = Console::start(&hub, "unix", &["--behind-proxy", "can.test"]);
    assert!(proxied.link.starts_with("https://can.test/?token="));
    let sign_in =
        format!("Authorization: Bearer {}\r\nHost: can.test\r\nOrigin: https://can.test", proxied.token);
    assert!(proxied.ask_raw("POST /session", &sign_in).head.contains("; Secure\r\n"));

    let made = rcgen::generate_simple_self_signed(["can.test".to_owned()]).unwrap();
    std::fs::write(hub.path("cert.pem"), made.cert.pem()).unwrap();
    std::fs::write(hub.path("key.pem"), made.signing_key.serialize_pem()).unwrap();
    let console =
        Console::start(&hub, "unix", &["--cert", &hub.path("cert.pem"), "--key", &hub.path("key.pem")]);
    let mut roots = rustls::RootCertStore::empty();
    roots.add(made.cert.der().clone()).unwrap();
    #[allow(deprecated, reason = "it takes the one provider that is built in")]
    let config = rustls::ClientConfig::builder().with_root_certificates(roots).with_no_client_auth();
    for (start, host, status) in
        [("/api/buses", "can.test", 200), ("/plot.js", "can.test", 200), ("/", "x.test", 403)]
    {
        let tls =
            rustls::ClientConnection::new(config.clone().into(), "can.test".try_into().unwrap()).unwrap();
        let mut stream = rustls::StreamOwned::new(tls, TcpStream::connect(&console.address).unwrap());
        write!(
            stream,
            "GET {start} HTTP/1.1\r\nHost: {host}\r\nAuthorization: Bearer {}\r\n\r\n",
            console.token
        )
        .unwrap();
        assert_eq!(Answer::read(&mut stream).status, status);
    }
}
