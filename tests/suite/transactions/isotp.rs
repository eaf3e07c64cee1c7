//! `client isotp`, and the library's ISO-TP socket.

use std::io::{BufRead, BufReader, Write};
use std::net::TcpStream;

use canhub::client::{AbortReason, Error};

use super::*;

fn longest_answer() -> Vec<u8> {
    [0x62, 0xFD, 0x01].into_iter().chain((3..4095).map(|index| index as u8)).collect()
}

#[test]
fn whole_answers_are_printed_and_no_frame_crosses_to_the_client() {
    let (hub, _agent) = rig("quic");
    let vin = spaced(&[b"\x62\xF1\x90", VIN.as_bytes()].concat());
    for (scheme, flags) in
        [("unix", &[][..]), ("tcp", &["--padding", "none"]), ("tls", &["--fd", "64", "--brs"]), ("quic", &[])]
    {
        let requests = ["rig/can0", "7E0:7E8", "22F190", "3E80", "31 01 FF 00", "99", "22FD01"];
        let output =
            run(hub.client(scheme, &[&["isotp", "--timeout", "30"], flags, &requests].concat())).success();
        assert_eq!(
            output.lines().collect::<Vec<_>>(),
            [&vin, "", "71 01 FF 00", "7F 99 11", &spaced(&longest_answer())]
        );
    }
    await_running(&hub, 0);
    let status = hub.admin_json(&["status"]);
    assert_eq!((&status["transactions"]["steps"], &status["frames"]["forwarded"]), (&20.into(), &0.into()));
}

#[test]
fn socketcand_sends_through_a_metered_agent_while_a_reader_listens_in() {
    let hub = Hub::start();
    let _agent = hub.agent("quic", "rig", &["--metered", "can0=sim"]);
    let server = Process::start(hub.client("unix", &["socketcand", "--listen", "0"]));
    let address = server.await_log("listening on ");
    let await_reply = |stream: &mut BufReader<TcpStream>, start: &str| {
        let mut replies = stream.split(b'>').map(|reply| String::from_utf8(reply.unwrap()).unwrap());
        replies.find(|reply| reply.starts_with(start)).unwrap()
    };
    let connect = |flags: &str| {
        let mut stream = BufReader::new(TcpStream::connect(&address).unwrap());
        stream.get_ref().set_read_timeout(Some(PATIENCE)).unwrap();
        write!(stream.get_ref(), "< open rig/can0 >< isotpmode >< isotpconf 7E0 7E8 {flags} 0 0 >< echo >")
            .unwrap();
        await_reply(&mut stream, "< echo");
        stream
    };
    // Flag 1 only listens, which needs nothing of the agent.
    let (listener, tester) = (connect("1"), connect("0"));
    await_running(&hub, 1);
    write!(tester.get_ref(), "< sendpdu 22F190 >").unwrap();
    for mut stream in [tester, listener] {
        assert!(await_reply(&mut stream, "< pdu").contains(&hex::encode_upper(VIN)));
    }
    await_running(&hub, 0);
}

#[test]
fn the_options_shape_the_frames() {
    let (hub, _agent) = rig("tcp");
    let mut tap = hub.open("unix", "rig/can1", reliable());
    for (arguments, expected) in [
        (&["7E0:7E8"][..], "7E0#023E80CCCCCCCCCC"),
        (&["--padding", "55", "--address", "10:F1", "18DA10F1:18DAF110"], "18DA10F1#10023E8055555555"),
        (&["--padding", "none", "--fd", "12", "--brs", "7E0:7E8"], "7E0##1023E80"),
    ] {
        run(hub.client("tcp", &[&["isotp", "rig/can1"], arguments, &["3E80"]].concat())).success();
        assert_eq!(tap.receive().frame.to_string(), expected);
    }
}

#[test]
fn mistakes_and_silence_are_explained() {
    let (hub, _agent) = rig("tcp");
    for (arguments, phrase) in [
        (&["7E0:7E8"][..], "no request was given"),
        (&["7E0", "3E00"], "two ids in hex"),
        (&["7E0:7E8", "3E0"], "whole bytes"),
        (&["7E0:7E8", &"00".repeat(4096)], "not 4096"),
        (&["--fd", "9", "7E0:7E8", "3E00"], "48 or 64 bytes"),
        (&["--brs", "7E0:7E8", "3E00"], "add --fd"),
        (&["--timeout", "0.05", "7E0:7E8", "3E00"], "no answer came on 7E8"),
        (&["7E0:7E8", "0001020304050607"], "no flow control came"),
    ] {
        run(hub.client("tcp", &[&["isotp", "rig/can1"], arguments].concat())).failure(&[phrase]);
    }
}

#[test]
fn with_an_agent_that_cannot_the_client_cuts_and_joins_the_frames_itself() {
    let hub = Hub::start();
    for is_reliable in [true, false] {
        let (agent, name) = (raw::Raw::connect(&hub, "tcp"), format!("old-{is_reliable}"));
        let (mut agent, channel) =
            if is_reliable { agent.hello_b(raw::AGENT, "") } else { agent.hello(raw::AGENT) }.serving(&name);
        let bus = format!("{name}/can0");
        let client = Process::start(
            hub.client("tcp", &["isotp", "--padding", "none", &bus, "7E0:7E8", "0102030405060708"]),
        );
        let script: [(&[u8], &[u8]); 3] = [
            (&[0x10, 8, 1, 2, 3, 4, 5, 6], &[0x30, 0, 0]),
            (&[0x21, 7, 8], &[0x10, 8, 8, 7, 6, 5, 4, 3]),
            (&[0x30, 0, 0], &[0x21, 2, 1]),
        ];
        for (expected, answer) in script {
            assert_eq!(&agent.skip_to(raw::FRAME)[20..], expected);
            agent.send(&raw::frame_message(channel, 0x7E8, answer, 0));
        }
        assert_eq!(client.finish().success(), "08 07 06 05 04 03 02 01\n");
    }
}

#[test]
fn two_sockets_talk_through_loss_and_one_outlives_its_agent() {
    let hub = Hub::start();
    hub.allow_writing();
    let relay = Relay::new(&hub, "quic", Weather { loss: 0.02, ..Weather::default() });
    let mut agent = hub.agent_at(&relay.url, "rig", &["can0=sim"]);
    let (mut client, bus) = (hub.connect_at(&relay.url), || "rig/can0".parse().unwrap());
    let mut listener = client.isotp(bus(), &IsoTp::new(id(2), id(1)).flow_control(8, 0)).unwrap();
    let mut talker = client.isotp(bus(), &IsoTp::new(id(1), id(2))).unwrap();
    talker.send(&longest_answer()).unwrap();
    assert_eq!(listener.receive(PATIENCE), Ok(Some(longest_answer())));

    let mut socket = client.isotp(bus(), &IsoTp::new(id(3), id(4))).unwrap();
    assert_eq!(socket.send(&[0; 8]), Err(Error::IsoTp(AbortReason::FlowControlTimeout)));

    let mut socket = client.isotp(bus(), &ecu()).unwrap();
    agent.kill();
    let _agent = hub.agent("quic", "rig", &["can0=sim"]);
    assert_eq!(eventually("an answer", || socket.request(&[0x3E, 0], PATIENCE).ok()), [0x7E, 0]);
}
