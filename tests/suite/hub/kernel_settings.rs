//! Every setting, on real drivers.

use serde_json::{Value, json};

use super::kernel::rig;
use super::kernel_adapters::UsbAdapter;
use super::*;
use crate::harness::kernel::*;
use crate::harness::*;

fn details(interface: &str) -> String {
    shell(&format!("ip -details link show {interface}"))
}

fn configure(hub: &Hub, bus: &str, words: &str) -> Finished {
    run(hub.client("unix", &[&["configure", bus], &words.split(' ').collect::<Vec<_>>()[..]].concat()))
}

#[test]
#[ignore = "needs SocketCAN"]
fn python_can_hub_reads_and_changes_a_controllers_settings() {
    let (hub, _agent) = rig(&["can0"]);
    hub.admin(&["acl", "add", &hub.fingerprint("client", "client"), "rig/can0", "rwa"]);
    let calls = [
        json!({}),
        json!({"bitrate": 250_000, "sample_point": 0.75, "restart_ms": 100, "txqueuelen": 64, "one_shot": true}),
        json!({"bit_timing": {"tq": 500, "prop_seg": 6, "phase_seg1": 7, "phase_seg2": 2}, "up": false}),
        json!({"bitrate": 500_000, "bit_timing": {"tq": 125}}),
        json!({"termination": 120}),
        json!({"bitrate": 500_000, "restart_ms": 0, "txqueuelen": 10, "one_shot": false, "up": true}),
    ]
    .map(|call| call.to_string());
    let (url, state) = (hub.url("quic"), hub.path("client"));
    let arguments = [&[url, &state, "rig/can0"], &calls.each_ref().map(String::as_str)[..]].concat();
    let output = run(python("upstream_settings.py", &arguments)).success();
    let answers: Vec<Value> = output.lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let pick = |index: usize, names: &[&str]| {
        Value::from_iter(names.iter().map(|&name| answers[index][name].clone()))
    };

    assert_eq!(pick(0, &["up", "bitrate", "sample_point", "tq"]), json!([true, 500_000, 0.875, 125]));
    assert!(answers[0]["state"].to_string().to_lowercase().contains("active"), "{output}");
    assert_eq!(
        pick(1, &["up", "bitrate", "sample_point", "restart_ms", "txqueuelen"]),
        json!([true, 250_000, 0.75, 100, 64])
    );
    assert_eq!([&answers[1]["modes"]["one_shot"], &answers[1]["modes"]["fd"]], [true, false]);
    assert_eq!(pick(2, &["up", "bitrate", "restart_ms"]), json!([false, 125_000, 100]));
    assert!(answers[3]["error"].to_string().contains("not both"), "{output}");
    assert!(answers[4]["error"].to_string().contains("Operation not supported"), "{output}");
    assert_eq!(answers[5], answers[0]);
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_refused_change_leaves_the_link_as_it_was_and_says_why() {
    let (hub, _agent) = rig(&["can0", "vcan0", "absent0"]);
    let mut neighbour = hub.open("unix", "rig/vcan0", reliable());
    for (bus, words, reason) in [
        ("can0", "one-shot on restart-ms 5 txqueuelen 99 bitrate 7", "no timing gives that rate"),
        // The kernel has taken the rest by the time that it comes to the termination.
        ("can0", "one-shot on bitrate 250k restart-ms 5 termination 120", "Operation not supported"),
        ("can0", "fd on dbitrate 2M", "Operation not supported"),
        ("can0", "tq 125 phase-seg1 200 down", "out of range"),
        ("can0", "dbitrate 2M", "need `fd on`"),
        ("vcan0", "bitrate 500k txqueuelen 99", "Operation not supported"),
    ] {
        let before = details(bus);
        let message = configure(&hub, &format!("rig/{bus}"), words).failure(&["apply failed"]);
        assert!(message.contains(reason), "{message}");
        assert_eq!(
            details(bus).replace("state UNKNOWN", "state UP"),
            before.replace("state UNKNOWN", "state UP")
        );
    }
    configure(&hub, "rig/absent0", "up").failure(&["there is no interface absent0"]);
    run(hub.admin_command(&["interface", "set", "rig/vcan0", "bitrate", "1M"]))
        .failure(&["Operation not supported"]);
    run(hub.client("unix", &["send", "rig/can0", "123#"])).success();
    neighbour.confirm("001#");
}

#[test]
#[ignore = "needs SocketCAN"]
fn an_fd_adapter_is_set_up_from_nothing_and_carries_fd() {
    let adapter = UsbAdapter::plug_in("gs_usb");
    let (hub, _agent) = rig(&["can2"]);
    configure(&hub, "rig/can2", "up").failure(&["it needs a bitrate"]);
    let words = "bitrate 500k sample-point 0.8 fd on dbitrate 2M dsample-point 0.75 termination 120 up";
    let shown = configure(&hub, "rig/can2", words).success();
    for line in [["link", "up"], ["dbitrate", "2000000"], ["dsample-point", "0.75"], ["termination", "120"]] {
        assert!(cells(&shown).contains(&line.to_vec()), "{shown}");
    }
    run(hub.client("unix", &["send", "rig/can2", "123##1AABBCC"])).success();
    adapter.0.await_stdout("aabbcc");

    // One setting of an FD link changes alone, although the kernel wants all of them again.
    configure(&hub, "rig/can2", "one-shot on").success();
    configure(&hub, "rig/can2", "dbitrate 4M").success();
    let before = details("can2");
    for phrase in ["ONE-SHOT,FD", "bitrate 500000 sample-point 0.800", "dbitrate 4000000", "termination 120"]
    {
        assert!(before.contains(phrase), "{before}");
    }
    // The kernel takes this, and then refuses to bring the link up.
    configure(&hub, "rig/can2", "dbitrate 250k").failure(&["no lower dbitrate"]);
    assert_eq!(
        details("can2").lines().skip(1).collect::<Vec<_>>(),
        before.lines().skip(1).collect::<Vec<_>>()
    );

    configure(&hub, "rig/can2", "fd off").success();
    run(hub.client("unix", &["send", "rig/can2", "123##1AA"])).failure(&["does not carry CAN FD"]);
}

#[test]
#[ignore = "needs SocketCAN"]
fn socketcands_timing_commands_reach_the_controller() {
    use std::io::{Read, Write};

    let (hub, _agent) = rig(&["can0"]);
    let server = Process::start(hub.client("unix", &["socketcand", "--listen", "127.0.0.1:0"]));
    let mut stream = std::net::TcpStream::connect(server.await_log("listening on ")).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut say = |command: &str, reply: &str| {
        stream.write_all(command.as_bytes()).unwrap();
        let mut heard = vec![0; reply.len()];
        stream.read_exact(&mut heard).unwrap();
        assert_eq!(String::from_utf8_lossy(&heard), reply);
    };
    say("< can0 B 125000 750 0 0 0 0 0 0 >< can0 C 0 0 1 >", "< hi >< ok >< ok >");
    let link = details("can0");
    assert!(link.contains("bitrate 125000 sample-point 0.750") && link.contains("TRIPLE-SAMPLING"), "{link}");
    say("< can0 C 0 0 0 >< can0 B 0 0 125 6 7 2 1 0 >< open can0 >", "< ok >< ok >< ok >");
    assert!(details("can0").contains("bitrate 500000 sample-point 0.875"));
}
