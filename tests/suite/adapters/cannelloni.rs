//! The cannelloni tunnel, against the bytes that the real one sends.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::time::Duration;

use canhub::client::OpenOptions;
use socket2::{Domain, Socket, Type};

use super::{BUS, Rig, next_frames};
use crate::harness::{PATIENCE, Process, Signal, Tap, eventually, numbered, run};

const GREETING: &str = "43414e4e454c4c4f4e497631";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

/// A peer on UDP, and the tunnel that has it as its peer.
fn udp_pair(rig: &Rig, flags: &[&str]) -> (UdpSocket, Process, SocketAddr) {
    let peer = UdpSocket::bind("127.0.0.1:0").unwrap();
    peer.set_read_timeout(Some(PATIENCE)).unwrap();
    let url = format!("udp://{}", peer.local_addr().unwrap());
    let (tunnel, address) =
        rig.serve("unix", &[&["cannelloni", BUS, "--listen", "udp://0", "--peer", &url], flags].concat());
    (peer, tunnel, address)
}

/// Sends 7FF# until it arrives, and gives the frames that came before it.
fn frames_until_through(peer: &UdpSocket, address: SocketAddr, tap: &mut Tap) -> Vec<String> {
    let mut frames = Vec::new();
    eventually("a frame through the tunnel", || {
        peer.send_to(&bytes("0200000001 000007ff00"), address).unwrap();
        let frame = tap.client.receive(Duration::from_millis(20)).unwrap()?.frame.to_string();
        if frame == "7FF#" {
            return Some(());
        }
        frames.push(frame);
        None
    });
    frames
}

#[track_caller]
fn expect(stream: &mut TcpStream, text: &str) {
    let mut read = bytes(text);
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    stream.read_exact(&mut read).unwrap();
    assert_eq!(read, bytes(text));
}

#[test]
fn udp_carries_frames_both_ways_and_only_for_its_peer() {
    let rig = Rig::start();
    let ((peer, tunnel, address), mut tap) = (udp_pair(&rig, &[]), rig.tap());
    UdpSocket::bind("127.0.0.2:0").unwrap().send_to(&bytes("0200000001 0000066600"), address).unwrap();
    tunnel.await_log("ignored a datagram from 127.0.0.2");
    peer.send_to(&bytes("0200070002 0000012303112233 400007ff04"), address).unwrap();
    peer.send_to(&bytes("0200090005 20000004 00 00000456 81 05 aa 00000001 09"), address).unwrap();
    assert_eq!(next_frames(&mut tap, 3), ["123#112233", "7FF#R4", "456##1AA"]);
    for (frame, datagram) in [("1ABCDEF0#AA", "0200000001 9abcdef001aa"), ("001#", "0200010001 0000000100")] {
        tap.confirm(frame);
        let mut buffer = [0; 1500];
        let length = peer.recv(&mut buffer).unwrap();
        assert_eq!(buffer[..length], bytes(datagram));
    }
    let log = tunnel.stop().stderr;
    assert!(
        log.contains("lost or overtaken (1 so far)") && log.contains("3 frames sent, 2 received, 4 dropped"),
        "{log}"
    );
}

#[test]
fn frames_that_waited_through_a_stall_never_reach_the_bus() {
    let rig = Rig::start();
    let ((peer, tunnel, address), mut tap) = (udp_pair(&rig, &[]), rig.tap());
    tunnel.signal(Signal::SIGSTOP);
    peer.send_to(&bytes("0200000001 0000066600"), address).unwrap();
    // The age of the frame is what is being tested.
    std::thread::sleep(Duration::from_secs(1));
    tunnel.signal(Signal::SIGCONT);
    assert_eq!(frames_until_through(&peer, address, &mut tap), [""; 0]);
    tunnel.await_log("while this process was not running");
}

#[test]
fn a_tunnel_resumes_after_its_agent_even_on_a_reliable_channel() {
    for flags in [&[][..], &["--reliable"]] {
        let mut rig = Rig::start();
        let (peer, tunnel, address) = udp_pair(&rig, flags);
        rig.agent.kill();
        tunnel.await_log("has disconnected");
        peer.send_to(&bytes("0200000001 0000066600"), address).unwrap();
        tunnel.await_log("dropped 1 frame");
        rig.restart_agent();
        assert_eq!(frames_until_through(&peer, address, &mut rig.tap()), [""; 0]);
    }
}

#[test]
fn the_tcp_server_has_one_peer_at_a_time_and_hangs_up_on_a_bad_length() {
    let rig = Rig::start();
    let ((tunnel, address), mut tap) =
        (rig.serve("unix", &["cannelloni", BUS, "--listen", "tcp://0"]), rig.tap());
    for _ in 0..2 {
        let mut peer = TcpStream::connect(address).unwrap();
        expect(&mut peer, GREETING);
        peer.write_all(&bytes(&format!("{GREETING} 400007ff04 0000012301aa"))).unwrap();
        assert_eq!(next_frames(&mut tap, 2), ["7FF#R4", "123#AA"]);
        assert_eq!(TcpStream::connect(address).unwrap().read(&mut [0]).unwrap(), 0);
        tap.confirm("456##1BB");
        tap.until("456##1BB");
        expect(&mut peer, "00000456 81 01 bb");
        peer.write_all(&bytes("0000066609")).unwrap();
        assert_eq!(peer.read(&mut [0]).unwrap(), 0);
    }
    tunnel.await_log("a frame claims to have 9 bytes");
}

#[test]
fn the_tcp_client_dials_again_and_keeps_nothing_for_the_next_connection() {
    let (rig, listener) = (Rig::start(), TcpListener::bind("127.0.0.1:0").unwrap());
    listener.set_nonblocking(true).unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let (tunnel, mut tap) =
        (Process::start(rig.hub.client("unix", &["cannelloni", BUS, "--peer", &url])), rig.tap());
    tunnel.await_log("is online");
    for round in 1..=2 {
        tap.confirm("666#");
        let (mut peer, _) = eventually("the tunnel's call", || listener.accept().ok());
        expect(&mut peer, GREETING);
        drop(peer);
        tunnel.await_nth_log("no tunnel with", round);
    }
    let (mut peer, _) = eventually("the tunnel's call", || listener.accept().ok());
    peer.write_all(&bytes(GREETING)).unwrap();
    tunnel.await_log("is up");
    tap.confirm("123#");
    expect(&mut peer, &format!("{GREETING} 0000012300"));
    let log = tunnel.stop().stderr;
    assert!(log.contains("3 received, 2 dropped"), "{log}");
}

#[test]
fn old_frames_do_not_pile_up_in_the_kernel_for_a_slow_tcp_peer() {
    let rig = Rig::start();
    let (tunnel, address) = rig.serve("unix", &["cannelloni", BUS, "--listen", "tcp://0"]);
    let mut peer = Socket::new(Domain::IPV4, Type::STREAM, None).unwrap();
    peer.set_recv_buffer_size(0).unwrap();
    peer.connect(&address.into()).unwrap();
    peer.write_all(&bytes(GREETING)).unwrap();
    tunnel.await_log("is up");
    let mut tap = rig.tap();
    tap.send(&numbered(0..1500));
    tap.confirm("7FF#");
    tunnel.await_log("dropped");
}

#[test]
fn two_tunnels_join_two_buses_without_a_loop() {
    let rig = Rig::start();
    let _far = rig.hub.agent("unix", "far", &["can0=virtual"]);
    let (server, address) = rig.serve("unix", &["cannelloni", BUS, "--listen", "tcp://0"]);
    let url = format!("tcp://{address}");
    let client = Process::start(rig.hub.client("unix", &["cannelloni", "far/can0", "--peer", &url]));
    server.await_log("is up");
    client.await_log("is up");
    let (mut near, mut far) = (rig.tap(), rig.hub.open("unix", "far/can0", OpenOptions::new().write(true)));
    let sent = numbered(0..500);
    near.send(&sent);
    let sent: Vec<String> = sent.iter().map(ToString::to_string).collect();
    assert_eq!(next_frames(&mut far, 500), sent);
    far.confirm("7FF#");
    assert_eq!(near.until("7FF#"), sent);
}

#[test]
fn a_tunnel_to_itself_is_refused() {
    let (rig, taken) = (Rig::start(), UdpSocket::bind("127.0.0.1:0").unwrap());
    let url = format!("udp://{}", taken.local_addr().unwrap());
    run(rig.hub.client("unix", &["cannelloni", BUS, "--listen", &url, "--peer", &url]))
        .failure(&["this tunnel itself"]);
}
