//! SocketCAN, under a real kernel.

use canhub::client::Error;

use super::transports::KINDS;
use super::*;
use crate::harness::kernel::*;
use crate::harness::*;

/// Emulation is slow enough to make frames stale by itself.
pub(super) fn rig(interfaces: &[&str]) -> (Hub, Process) {
    let hub = Hub::with_flags(&AGELESS);
    let agent = hub.agent("quic", "rig", &[&AGELESS, interfaces].concat());
    (hub, agent)
}

#[test]
#[ignore = "needs SocketCAN"]
fn cansend_appears_in_dump_and_send_in_candump() {
    let (hub, _agent) = rig(&["vcan0"]);
    hub.allow_writing();
    let dump =
        hub.client_online("quic", &["dump", "--format", "log", "--errors", "--count", "7", "rig/vcan0"]);
    let (local, sent) =
        (candump("vcan0,0:0,#FFFFFFFF"), [&KINDS[..], &["20000040#0000000000000000"]].concat());
    sent.iter().for_each(|frame| drop(shell(&format!("cansend vcan0 {frame}"))));
    let dumped = dump.finish().success();
    assert_eq!(logged_frames(&dumped), sent);
    local.await_stdout("20000040#");
    // Both show the kernel's own timestamp.
    assert_eq!(dumped.split(' ').next(), local.stdout().split(' ').next());

    let local = candump("vcan0");
    run(hub.client("quic", &[&["send", "rig/vcan0"], &KINDS[..]].concat())).success();
    local.await_stdout("AABBCC");
    // Newer kernels mark FD frames with flag 4.
    assert_eq!(logged_frames(&local.stdout().replace("##4", "##0").replace("##5", "##1")), KINDS);
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_real_controller_confirms_each_writers_frames_and_a_burst_waits_its_turn() {
    let (hub, _agent) = rig(&["can0"]);
    let (other_node, mut watcher) = (candump("can1"), hub.open("unix", "rig/can0", lossy()));
    let mut writer = hub.open("unix", "rig/can0", reliable().echo(false));
    writer.send(&numbered(0..500));
    for expected in numbered(0..500) {
        let received = watcher.receive();
        assert_eq!((received.frame, received.echo, received.own), (expected, true, false));
    }
    other_node.await_stdout("100#00000000000001F3");
    shell("cansend can1 222#");
    let received = writer.receive();
    assert_eq!((received.frame, received.echo), (frame("222#"), false));
}

#[test]
#[ignore = "needs SocketCAN"]
fn the_administrator_sets_a_controllers_bitrate_and_state() {
    let (hub, agent) = rig(&["can0", "vcan0"]);
    hub.admin(&["interface", "set", "rig/can0", "bitrate", "250000"]);
    assert!(shell("ip -details link show can0 up").contains("bitrate 250000"));
    let (mut client, _) = raw::Raw::connect(&hub, "unix").hello_b(raw::CLIENT, "").opening("rig", 0);
    assert_eq!(raw::u32_at(&client.skip_to(0x0D), 12), 250_000);

    hub.admin(&["interface", "down", "rig/can0"]);
    assert_eq!(shell("ip link show can0 up"), "");
    run(hub.client("unix", &["send", "rig/can0", "123#"]))
        .failure(&["rig/can0 is down", "canhub admin interface up"]);
    agent.await_log("can0 is down; bring it up with `ip link set can0 up`");
    hub.admin(&["interface", "up", "rig/can0"]);
    run(hub.client("unix", &["send", "rig/can0", "123#"])).success();

    for (bus, bitrate, reason) in [("vcan0", "500000", "not supported"), ("can0", "7", "os error")] {
        run(hub.admin_command(&["interface", "set", &format!("rig/{bus}"), "bitrate", bitrate]))
            .failure(&["apply failed"]);
        assert!(agent.await_log(&format!("cannot set {bus} to {bitrate} bit/s: ")).contains(reason));
        assert_ne!(shell(&format!("ip link show {bus} up")), "");
    }
    hub.admin(&["interface", "set", "rig/can0", "bitrate", "500000"]);
}

#[test]
#[ignore = "needs SocketCAN"]
fn an_agent_without_the_capability_says_which_it_lacks() {
    let hub = Hub::start();
    let line = format!(
        "setpriv --bounding-set -net_admin {} agent --connect {} --name rig vcan0",
        env!("CARGO_BIN_EXE_canhub"),
        hub.url("tcp")
    );
    let agent = Process::start(tool(&line));
    agent.await_log("registered with");
    run(hub.admin_command(&["interface", "down", "rig/vcan0"])).failure(&["apply failed"]);
    agent.await_log("Operation not permitted (os error 1); the agent needs CAP_NET_ADMIN");
}

#[test]
#[ignore = "needs SocketCAN"]
fn an_interface_that_is_missing_goes_down_or_is_replugged_is_picked_up_and_harms_no_other() {
    let (hub, agent) = rig(&["usb0", "vcan0"]);
    agent.await_log("there is no interface usb0");
    let (mut tap, mut neighbour) =
        (hub.open("unix", "rig/usb0", lossy()), hub.open("unix", "rig/vcan0", reliable()));
    let plug = ["ip link add usb0 type vcan", "ip link set usb0 up"];
    for (mend, spoil) in [
        (&plug[..], "ip link set usb0 down"),
        (&plug[1..], "ip link del usb0"),
        (&plug[..], "ip link del usb0"),
    ] {
        assert!(matches!(await_offline(&mut tap), Error::BusDown(_)));
        neighbour.confirm("001#");
        mend.iter().for_each(|line| drop(shell(line)));
        await_online(&mut tap);
        shell("cansend usb0 123#01");
        assert_eq!(tap.receive().frame, frame("123#01"));
        tap.confirm("002#");
        shell(spoil);
    }
}

#[test]
#[ignore = "needs SocketCAN"]
fn an_fd_frame_for_a_classic_bus_is_refused_or_counted() {
    let (hub, _agent) = rig(&["vcan0", "can0"]);
    run(hub.client("unix", &["send", "rig/can0", "123##1AA"])).failure(&["does not carry CAN FD"]);
    hub.admin(&["bridges", "add", "rig/vcan0", "rig/can0"]);
    let other_node = candump("can1");
    ["123##1AA", "124#BB"].iter().for_each(|frame| drop(shell(&format!("cansend vcan0 {frame}"))));
    other_node.await_stdout("124#BB");
    assert_eq!(cells(&hub.admin(&["bridges"]))[1][4..], ["1", "1"]);
    assert_eq!(hub.admin_json(&["status"])["dropped_by_hub"]["not_fd"], 1);
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_receive_overrun_in_the_kernel_is_counted_to_the_frame() {
    let hub = Hub::with_flags(&AGELESS);
    let agent = hub.agent("unix", "rig", &[&AGELESS[..], &["vcan0"]].concat());
    let (mut tap, mut strict) =
        (hub.open("unix", "rig/vcan0", lossy()), hub.open("unix", "rig/vcan0", reliable()));
    agent.signal(Signal::SIGSTOP);
    shell("cangen vcan0 -g 0 -I 100 -L 0 -n 8000");
    agent.signal(Signal::SIGCONT);
    let (mut delivered, mut lost) = (0, 0);
    tap.await_event(|event| {
        match event {
            Event::Frame(_) => delivered += 1,
            Event::Lost { loss, .. } if loss.reason == LossReason::BusOverrun => lost += loss.frames,
            _ => {}
        }
        (delivered + lost == 8000).then_some(())
    });
    assert!(lost > 0);
    assert!(await_failure(&mut strict).contains("frames were lost"));
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_bus_that_takes_nothing_holds_only_a_few_frames_and_the_rest_go_stale() {
    let hub = Hub::with_flags(&AGELESS);
    let _agent = hub.agent("unix", "rig", &["--max-frame-age", "2000", "--pace-rate", "100000000", "vcan1"]);
    let (mut tap, (mut paced, _)) = (
        hub.open("unix", "rig/vcan1", lossy()),
        raw::Raw::connect(&hub, "unix").hello_b(raw::CLIENT, "").opening("rig", 0),
    );
    // A queue that lets one frame out every 16 s stands in for a controller that nobody acknowledges.
    shell("tc qdisc add dev vcan1 root tbf rate 8bit burst 80 limit 100000");
    tap.send(&numbered(0..200));
    assert_eq!(await_outgoing_loss(&mut tap), LossReason::Stale);
    let queue = shell("tc -s qdisc show dev vcan1");
    let held: u32 =
        queue.split_once("backlog ").unwrap().1.split([' ', 'p']).nth(1).unwrap().parse().unwrap();
    assert!((1..=9).contains(&held), "{queue}");
    while raw::u32_at(&paced.skip_to(0x0D), 12) == 100_000_000 {}
    shell("tc qdisc del dev vcan1 root");
    tap.confirm("001#");
}

#[test]
#[ignore = "needs SocketCAN, and sets the clock"]
fn steps_of_the_wall_clock_disturb_no_timer_and_no_bridge() {
    assert!(shell("cat /proc/cmdline").contains(" job="), "only the guest's clock may be set");
    let hub = Hub::with_flags(&["--max-frame-age", "5000"]);
    let agent = hub.agent("quic", "rig", &["--max-frame-age", "5000", "vcan0", "vcan1"]);
    hub.admin(&["bridges", "add", "rig/vcan0", "rig/vcan1"]);
    let (mut writer, mut reader) =
        (hub.open("unix", "rig/vcan0", lossy()), hub.open("quic", "rig/vcan1", reliable()));
    for step in ["+1hour", "-2hours", "+1hour"] {
        shell(&format!("date --set={step}"));
        writer.confirm("123#");
        assert_eq!(reader.receive().frame, frame("123#"));
    }
    assert!(!agent.stderr().contains("WARN"));
}
