//! The socketcand server, with python-can, can-isotp and a client of the test's own.

use std::collections::BTreeSet;
use std::io::{BufRead, BufReader, Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::time::Duration;

use super::{BUS, Rig, next_frames};
use crate::files::Scratch;
use crate::harness::{PATIENCE, Process, Relay, Signal, Weather, canhub, eventually, numbered, python, run};

const SERVE: [&str; 3] = ["socketcand", "--listen", "0"];

struct Client(BufReader<TcpStream>);

impl Client {
    fn connect(address: SocketAddr) -> Self {
        let stream = TcpStream::connect(address).unwrap();
        stream.set_read_timeout(Some(PATIENCE)).unwrap();
        let mut client = Self(BufReader::new(stream));
        assert_eq!(client.hear(), "< hi >");
        client
    }

    /// A client that has opened `BUS` and switched to `mode`, unless that is empty.
    fn open(address: SocketAddr, mode: &str) -> Self {
        let mut client = Self::connect(address);
        assert_eq!(client.ask(&format!("< open {BUS} >")), "< ok >");
        if !mode.is_empty() {
            assert_eq!(client.ask(&format!("< {mode} >")), "< ok >");
        }
        client
    }

    fn say(&mut self, text: &str) {
        self.0.get_mut().write_all(text.as_bytes()).unwrap();
    }

    /// Says `text`, and waits until the server has carried it out.
    fn settle(&mut self, text: &str) {
        assert_eq!(self.ask(&format!("{text}< echo >")), "< echo >");
    }

    fn ask(&mut self, text: &str) -> String {
        self.say(text);
        self.hear()
    }

    /// The next message, with `T` for its time.
    fn hear(&mut self) -> String {
        let mut message = Vec::new();
        self.0.read_until(b'>', &mut message).unwrap();
        let words = str::from_utf8(&message).unwrap().split(' ');
        words.map(|word| if word.contains('.') { "T" } else { word }).collect::<Vec<_>>().join(" ")
    }
}

#[test]
fn python_can_connects_fifty_times_running_to_a_busy_bus_and_exchanges_frames() {
    let (rig, scratch) = (Rig::start(), Scratch::new());
    let log: String = (0..1000).map(|milli| format!("(0.{milli:03}) can0 123#0102030405060708\n")).collect();
    let _busy = rig.hub.agent("unix", "car", &[&format!("can0=replay:{}", scratch.file("log", log))]);
    rig.hub.allow_writing();
    let (server, address) = rig.serve("tls", &SERVE);
    assert!(address.ip().is_loopback());
    let arguments = ["exchange", &address.port().to_string(), "car/can0", "50"];
    assert_eq!(run(python("tools_socketcand.py", &arguments)).success(), "exchanged 50\n");
    server.stop().success();
}

#[test]
fn a_bus_is_opened_by_any_name_that_means_only_it() {
    let rig = Rig::start();
    let _other = rig.hub.agent("unix", "other", &["can0=virtual", "can1=virtual"]);
    let (server, address) = rig.serve("unix", &SERVE);
    assert_eq!(Client::connect(address).ask("< open can1 >"), "< ok >");
    for (name, reason) in
        [("can0", "open it by its full name"), ("can9", "no bus can9"), ("a/b", "no bus a/b")]
    {
        let mut client = Client::connect(address);
        assert_eq!(client.ask(&format!("< open {name} >")), "< error could not open bus >");
        assert_eq!(client.0.read(&mut [0]).unwrap(), 0);
        server.await_log(reason);
    }
    run(rig.hub.client("unix", &["socketcand", "--listen", &address.to_string()]))
        .failure(&["cannot listen on"]);
}

#[test]
fn each_mode_hears_the_bus_in_its_own_way() {
    let rig = Rig::start();
    let (_server, address) = rig.serve("unix", &SERVE);
    let [mut raw, mut bcm, mut control] =
        ["rawmode", "", "controlmode"].map(|mode| Client::open(address, mode));
    bcm.settle("< subscribe 0 0 123 >");
    raw.say("< send 122 1 1 >< send 123 2 de ad >");
    assert_eq!(bcm.hear(), "< frame 123 T DE AD  >");
    bcm.say("< send 00000124 0 >");
    assert_eq!(raw.hear(), "< frame 00000124 T  >");
    control.say("< statistics 10 >");
    assert!((0..6000).any(|_| control.hear() == "< stat 3 3 0 0 >"));
}

#[test]
fn clients_share_one_connection_until_it_has_no_more_reliable_channels() {
    let rig = Rig::start();
    let (_server, address) = rig.serve("unix", &SERVE);
    let connections = || {
        let rows = rig.hub.admin_json(&["clients"]);
        rows.as_array().unwrap().iter().map(|row| row["peer_id"].to_string()).collect::<BTreeSet<_>>().len()
    };
    let mut clients: Vec<Client> = (0..32).map(|_| Client::open(address, "rawmode")).collect();
    assert_eq!(connections(), 1);
    clients.push(Client::open(address, "rawmode"));
    assert_eq!(connections(), 2);
    clients[0].say("< send 123 1 1 >");
    clients[1..].iter_mut().for_each(|client| assert_eq!(client.hear(), "< frame 123 T 01 >"));
    clients[32].say("< send 124 1 2 >");
    assert_eq!(clients[0].hear(), "< frame 124 T 02 >");
}

#[test]
fn cyclic_jobs_end_with_their_connection() {
    let rig = Rig::start();
    let ((server, address), mut tap) = (rig.serve("unix", &SERVE), rig.tap());
    let mut client = Client::open(address, "");
    client.say("< add 0 2000 123 1 01 >");
    assert_eq!(next_frames(&mut tap, 5), ["123#01"; 5]);
    drop(client);
    server.await_log("has left");
    let mut clock = Client::open(address, "");
    clock.say("< add 0 20000 7FF 0 >");
    tap.until("7FF#");
    assert_eq!(next_frames(&mut tap, 5), ["7FF#"; 5]);
}

#[test]
fn what_a_client_says_before_it_hangs_up_all_reaches_the_bus() {
    let rig = Rig::start();
    let ((_server, address), mut tap) =
        (rig.serve("unix", &[&SERVE[..], &["--reliable"]].concat()), rig.tap());
    let sends: String =
        (0..3000).map(|n| format!("< send 100 8 0 0 0 0 0 0 {:x} {:x} >", n >> 8, n & 255)).collect();
    Client::connect(address).say(&format!("< open {BUS} >{sends}< send 7FF 0 >"));
    assert_eq!(tap.until("7FF#"), numbered(0..3000).iter().map(ToString::to_string).collect::<Vec<_>>());
}

#[test]
fn a_client_without_the_right_to_write_still_reads() {
    let rig = Rig::start();
    let ((server, address), mut tap) = (rig.serve("quic", &SERVE), rig.tap());
    let mut client = Client::open(address, "rawmode");
    client.settle("< send 666 0 >");
    server.await_log("dropped 1 frame: write denied");
    tap.confirm("123#01");
    assert_eq!(client.hear(), "< frame 123 T 01 >");
    assert_eq!(next_frames(&mut tap, 1), ["123#01"]);
}

#[test]
fn a_connection_outlives_the_hub_and_sends_nothing_old() {
    let mut rig = Rig::start();
    let (server, address) = rig.serve("tcp", &SERVE);
    let mut client = Client::open(address, "rawmode");
    rig.hub.process.kill();
    server.await_log("trying again");
    client.settle("< send 666 0 >");
    server.signal(Signal::SIGSTOP);
    rig.hub.restart();
    rig.restart_agent();
    let mut tap = rig.tap();
    server.signal(Signal::SIGCONT);
    server.await_nth_log("is online", 2);
    client.say("< bcmmode >< add 0 10000 7FF 0 >");
    assert_eq!(tap.until("7FF#"), [""; 0]);
}

#[test]
fn sends_do_not_queue_up_behind_a_hub_that_has_stalled() {
    let rig = Rig::start();
    let (server, address) = rig.serve("unix", &SERVE);
    let mut client = Client::open(address, "");
    let sends = format!("< sendfd 666 49{} >", " 0".repeat(49)).repeat(2000);
    eventually("a full queue", || {
        rig.hub.process.signal(Signal::SIGSTOP);
        (0..4).for_each(|_| client.settle(&sends));
        rig.hub.process.signal(Signal::SIGCONT);
        server.stderr().contains("the send queue is full").then_some(())
    });
}

#[test]
fn the_channel_is_reliable_only_while_isotp_needs_it() {
    for (commands, news) in
        [(&[][..], "; opening it again"), (&["< bcmmode >"], "disconnected; waiting for it")]
    {
        let mut rig = Rig::start();
        let (server, address) = rig.serve("unix", &SERVE);
        let mut client = Client::open(address, "isotpmode");
        commands.iter().for_each(|command| assert_eq!(client.ask(command), "< ok >"));
        rig.agent.kill();
        server.await_log(news);
    }
}

#[test]
fn isotp_carries_4095_bytes_to_can_isotp_and_back_through_delay_and_loss() {
    let rig = Rig::start();
    rig.hub.allow_writing();
    let weather =
        Weather { loss: 0.05, reordering: 0.05, delay: Duration::from_millis(10), ..Weather::default() };
    let (relay, state) = (Relay::new(&rig.hub, "quic", weather), rig.hub.path("client"));
    let far = Process::start(canhub(
        &[&["client", "--connect", &relay.url, "--state-dir", &state], &SERVE[..]].concat(),
    ));
    let mut client = Client::open(far.await_log("listening on ").parse().unwrap(), "isotpmode");
    client.settle("< isotpconf 7E0 7E8 3C 15 0 0 AA 55 >");
    let (_near, address) = rig.serve("unix", &[&SERVE[..], &["--reliable"]].concat());

    for (block_size, separation, lengths) in [("32", "0", &[4095, 7, 8][..]), ("4", "2", &[100])] {
        let arguments = ["isotp", &address.port().to_string(), BUS, block_size, separation];
        let peer = Process::start(python("tools_socketcand.py", &arguments));
        peer.await_stdout("ready");
        for &length in lengths {
            let mut message: Vec<u8> = (0..length).map(|index| (index % 251) as u8).collect();
            let answer = client.ask(&format!("< sendpdu {} >", hex::encode(&message)));
            message.reverse();
            assert_eq!(answer, format!("< pdu T {} >", hex::encode_upper(message)));
        }
        peer.finish().success();
    }
}
