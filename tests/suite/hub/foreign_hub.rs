//! Our agent and our client against a hub that knows only the specification.

use std::net::TcpListener;

use crate::harness::raw::*;
use crate::harness::*;

/// Starts `canhub COMMAND --connect URL ARGUMENTS...` and takes its call and its HELLO.
fn answer(command: &str, arguments: &[&str]) -> (Process, Raw) {
    let listener = TcpListener::bind("127.0.0.1:0").unwrap();
    listener.set_nonblocking(true).unwrap();
    let url = format!("tcp://{}", listener.local_addr().unwrap());
    let caller = Process::start(canhub(&[&[command, "--connect", &url], arguments].concat()));
    let mut hub = Raw::over(eventually("a call", || listener.accept().ok()).0);
    assert_eq!(hub.expect(0x01).len(), 76);
    (caller, hub)
}

/// The next message of this type. Those before it must not be extensions, which this hub never offered.
fn next(hub: &mut Raw, kind: u8) -> Vec<u8> {
    loop {
        match hub.try_read().unwrap() {
            message if message[0] == kind => return message,
            message => assert!(!(0x60..=0x6F).contains(&message[0]), "{message:?}"),
        }
    }
}

#[test]
fn the_agent_keeps_to_the_channels_it_is_given_and_returns_each_token() {
    let (_agent, mut hub) =
        answer("agent", &["--max-frame-age", "60000", "--name", "rig", "a=virtual", "b=virtual"]);
    let register = next(&mut hub, 0x02);
    assert_eq!([4, 136, 152].map(|offset| text_at(&register, offset)), ["rig", "a", "b"]);
    hub.send(&message(0x03, 24, &[(5, &[2]), (8, &[9, 4])]));
    let status = next(&mut hub, 0x0D);
    assert_eq!([status[4], status[8], status[28]], [2, 9, 4]);

    // An FD frame of nine bytes, bridged, with token 37.
    let mut injection = frame_message(4, 0x123, &[7; 9], 37 << 2 | 1);
    injection[18] = 1;
    hub.send(&injection);
    let echo = next(&mut hub, FRAME);
    assert_eq!((echo[1], &echo[16..20], &echo[28..]), (0, &[4, 12, 1, 37 << 2 | 3][..], &[7, 0, 0, 0][..]));

    hub.send(&message(0x0B, 28, &[(4, b"c"), (20, &[1])]));
    assert_eq!(next(&mut hub, 0x0C)[20], 1);
    hub.send(&[0x7F, 0, 0, 0]);
    while next(&mut hub, 0x7F)[1] != 1 {}
}

#[test]
fn send_knows_its_echo_by_its_content() {
    let (send, mut hub) = answer("client", &["send", "--timeout", "60", "rig/can0", "123#01"]);
    let page = message(0x05, 156, &[(4, &[1]), (8, &[77]), (12, b"rig"), (140, b"can0")]);
    let mut injected = loop {
        let request = hub.try_read().unwrap();
        match request[0] {
            0x04 => hub.send(&page),
            0x06 => hub.send(&message(0x0A, 12, &[(5, &[3]), (8, &request[4..8])])),
            0x08 => {}
            _ => break request,
        }
    };
    assert_eq!((injected[0], injected[1], injected[16]), (FRAME, 0, 3));
    injected[19] = 2;
    hub.send(&injected);
    assert_eq!(next(&mut hub, 0x07)[4], 3);
    next(&mut hub, 0x04);
    hub.send(&page);
    send.finish().success();
}
