//! The agent's ISO-TP against the kernel's own, as the ECU.

use canhub::can::Filter;
use canhub::client::{Pattern, Response, Step, TransactionOptions};

use super::*;

fn kernel_ecu(arguments: &[&str]) -> Process {
    let ecu = Process::start(python("kernel_ecu.py", arguments));
    ecu.await_log("ready");
    ecu
}

fn message(length: usize) -> Vec<u8> {
    (0..length).map(|index| (index % 100) as u8).collect()
}

#[test]
#[ignore = "needs SocketCAN"]
fn messages_of_every_form_pass_both_ways() {
    let hub = Hub::start();
    let _agent = hub.agent("tcp", "rig", &["vcan0"]);
    let mut client = hub.connect("tcp");
    let padded = ecu().padding(0xCC);
    for (variant, isotp) in [
        ("", padded.clone()),
        ("address", padded.clone().addresses(0x10, 0xF1)),
        ("fd", padded.fd(64, false).unwrap()),
    ] {
        let _ecu = kernel_ecu(&["vcan0", "7E0", "7E8", variant]);
        let mut socket = client.isotp("rig/vcan0".parse().unwrap(), &isotp).unwrap();
        for length in [1, 6, 7, 8, 62, 63, 4095] {
            let mut answer = socket.request(&message(length), PATIENCE).unwrap();
            answer.reverse();
            assert_eq!(answer, message(length), "{variant}");
        }
    }
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_transaction_on_a_real_controller_keeps_to_the_kernels_gaps() {
    let hub = Hub::start();
    let _agent = hub.agent("tcp", "rig", &["can0"]);
    let _ecu = kernel_ecu(&["can1", "7E0", "7E8"]);
    let mut tap = hub.open("tcp", "rig/can0", reliable().filters(&[Filter::exact(id(0x7E0))]));
    // Asking for gaps keeps the emulated controller's small buffer from overflowing.
    let isotp = ecu().padding(0xCC).flow_control(1, 0);
    let reversed = Response::new(Pattern::new(Filter::exact(id(0x7E8))).byte(0, 99).byte(7, 92), PATIENCE);
    let mut transaction = tap.client.transaction(tap.channel, TransactionOptions::new()).unwrap();
    transaction.push(&[Step::message(&isotp, &message(300)).expect(reversed)]).unwrap();
    transaction.finish(PATIENCE).unwrap();
    let times: Vec<u64> = (0..43).map(|_| tap.receive().time.as_micros()).collect();
    assert!(times[1..].windows(2).all(|pair| pair[1] - pair[0] >= 1000), "{times:?}");
}
