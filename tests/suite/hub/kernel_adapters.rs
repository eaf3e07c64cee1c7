//! Drivers that lose echoes, echo early and go bus-off, under a real kernel.

use std::os::fd::AsRawFd;
use std::path::Path;

use canhub::client::Error;

use super::kernel::rig;
use super::*;
use crate::harness::kernel::*;
use crate::harness::*;

/// A queue on can0 that loses frames without an echo, until it is dropped.
struct Netem;

impl Netem {
    fn losing(percent: u8) -> Self {
        shell(&format!("tc qdisc replace dev can0 root netem loss {percent}%"));
        Self
    }

    fn lost(&self) -> u64 {
        let statistics = shell("tc -s qdisc show dev can0");
        statistics.split_once("dropped ").unwrap().1.split(',').next().unwrap().parse().unwrap()
    }
}

impl Drop for Netem {
    fn drop(&mut self) {
        run(tool("tc qdisc del dev can0 root"));
    }
}

/// An adapter that the kernel's real `driver` takes for one of its own. It is can2 until it is dropped.
pub(super) struct UsbAdapter(pub Process);

impl UsbAdapter {
    pub(super) fn plug_in(driver: &str) -> Self {
        let process = Process::start(python("usb_adapter.py", &[driver]));
        eventually("the adapter's interface", || Path::new("/sys/class/net/can2").exists().then_some(()));
        Self(process)
    }
}

impl Drop for UsbAdapter {
    fn drop(&mut self) {
        self.0.kill();
        if !std::thread::panicking() {
            eventually("the unplugging", || (!Path::new("/sys/class/net/can2").exists()).then_some(()));
        }
    }
}

fn show(hub: &Hub, bus: &str) -> serde_json::Value {
    serde_json::from_str(&run(hub.client("quic", &["show", "--json", bus])).success()).unwrap()
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_lost_frame_is_counted_and_its_retries_succeed() {
    let (hub, _agent) = rig(&["can0"]);
    let (other_node, send) = (candump("can1"), || run(hub.client("unix", &["send", "rig/can0", "123#01"])));
    let netem = Netem::losing(100);
    send().failure(&["no echo of 123#01"]);
    drop(netem);
    hub.await_admin(&["status"], |status| status["lost_elsewhere"]["unconfirmed"] == 1);
    (0..3).for_each(|_| drop(send().success()));
    shell("cansend can0 7FF#");
    other_node.await_stdout("7FF#");
    assert_eq!(logged_frames(&other_node.stdout()), ["123#01", "123#01", "123#01", "7FF#"]);
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_heartbeat_loses_only_what_the_driver_loses() {
    const BEATS: u64 = 400;
    let (hub, agent) = rig(&["can0"]);
    let (mut tap, netem) = (hub.open("unix", "rig/can0", lossy()), Netem::losing(5));
    for _ in 0..BEATS {
        tap.send(&[frame("123#01")]);
        std::thread::sleep(std::time::Duration::from_millis(20));
    }
    let (mut echoed, mut lost) = (0, 0);
    tap.await_event(|event| {
        match event {
            Event::Frame(received) if received.own => echoed += 1,
            Event::Lost { loss, .. } if loss.reason == LossReason::Unconfirmed => lost += loss.frames,
            _ => {}
        }
        (echoed + lost == BEATS).then_some(())
    });
    assert_eq!(lost, netem.lost(), "{}", agent.stderr());
    assert!(lost > 0);
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_reliable_channel_fails_when_the_driver_loses_one_of_its_frames() {
    let (hub, _agent) = rig(&["can0"]);
    let (mut writer, netem) = (hub.open("unix", "rig/can0", reliable()), Netem::losing(100));
    writer.send(&numbered(0..1));
    eventually("the loss", || (netem.lost() == 1).then_some(()));
    drop(netem);
    assert!(await_failure(&mut writer).contains("never confirmed"));
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_driver_that_confirms_nothing_is_given_only_a_few_frames() {
    let (hub, _agent) = rig(&["can0"]);
    let (mut tap, netem) = (hub.open("unix", "rig/can0", lossy()), Netem::losing(100));
    tap.send(&numbered(0..200));
    assert_eq!(await_outgoing_loss(&mut tap), LossReason::Unconfirmed);
    assert!((8..=14).contains(&netem.lost()), "{}", netem.lost());
}

#[test]
#[ignore = "needs SocketCAN"]
fn every_short_bus_off_is_noticed_and_writing_goes_on() {
    let mut adapter = UsbAdapter::plug_in("peak_usb");
    shell("ip link set can2 up type can bitrate 500000 restart-ms 100");
    let (hub, agent) = rig(&["can2"]);
    let mut tap = hub.open("unix", "rig/can2", lossy());
    for _ in 0..4 {
        tap.confirm("123#01");
        adapter.0.type_line("bus-off");
        assert!(matches!(await_offline(&mut tap), Error::BusDown(_)));
        await_online(&mut tap);
    }
    tap.confirm("123#02");
    agent.await_log("can2 is bus-off, and restarts in 100 ms");
    assert!(!agent.stderr().contains("restart-ms"));
    let counts = |info: serde_json::Value| [info["bus_offs"].clone(), info["restarts"].clone()];
    eventually("the counters", || (counts(show(&hub, "rig/can2")) == [4, 4]).then_some(()));
}

#[test]
#[ignore = "needs SocketCAN"]
fn up_restarts_a_controller_that_is_bus_off() {
    let mut adapter = UsbAdapter::plug_in("peak_usb");
    shell("ip link set can2 up type can bitrate 500000");
    let (hub, agent) = rig(&["can2"]);
    adapter.0.type_line("bus-off");
    agent.await_log("give it a restart-ms");
    eventually("the state", || (show(&hub, "rig/can2")["state"] == "bus-off").then_some(()));
    hub.admin(&["interface", "up", "rig/can2"]);
    assert!(shell("ip -details link show can2").contains("ERROR-ACTIVE"));

    let sent = run(hub.client("unix", &["send", "rig/can2", "123#01"]));
    assert!(sent.stderr.contains("echoes a frame before it is on the bus"), "{}", sent.stderr);
    sent.success();
    adapter.0.await_stdout("sent");
    agent.await_log("an echo from can2 means only that the adapter has the frame");
    let info = show(&hub, "rig/can2");
    assert_eq!([&info["driver"], &info["echo"]], ["peak_usb", "transferred"]);
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_serial_adapter_is_known_to_echo_on_queueing() {
    let line = nix::pty::openpty(None, None).unwrap();
    let port = std::fs::read_link(format!("/proc/self/fd/{}", line.slave.as_raw_fd())).unwrap();
    let _slcand = Process::start(tool(&format!("slcand -F {} serial0", port.display())));
    eventually("the interface", || run(tool("ip link set serial0 up")).stderr.is_empty().then_some(()));
    let (hub, agent) = rig(&["serial0", "can0", "vcan0"]);
    agent.await_log("an echo from serial0 means only that the kernel has queued the frame");
    let echoes = ["rig/serial0", "rig/can0", "rig/vcan0"].map(|bus| show(&hub, bus)["echo"].clone());
    assert_eq!(echoes, ["queued", "sent", "virtual"]);
    assert!(
        run(hub.client("unix", &["show", "rig/serial0"])).success().contains("not that it was on the bus")
    );
    assert_eq!(agent.stderr().matches("an echo from").count(), 1);
}

#[test]
#[ignore = "needs SocketCAN"]
fn a_write_in_listen_only_mode_is_refused_at_once() {
    let (hub, agent) = rig(&["can0"]);
    let mut tap = hub.open("unix", "rig/can0", lossy());
    hub.admin(&["interface", "set", "rig/can0", "listen-only", "on"]);
    run(hub.client("unix", &["send", "rig/can0", "123#"])).failure(&["rig/can0 is in listen-only mode"]);
    agent.await_log("can0 is in listen-only mode");
    let (mut other, channel) = raw::Raw::connect(&hub, "unix").hello_b(raw::CLIENT, "").opening("rig", 0);
    other.send(&raw::frame_message(channel, 0x123, &[], 0));
    hub.await_admin(&["status"], |status| status["dropped_by_hub"]["invalid"] == 1);
    shell("cansend can1 222#");
    assert_eq!(tap.receive().frame, frame("222#"));
    hub.admin(&["interface", "set", "rig/can0", "listen-only", "off"]);
    run(hub.client("unix", &["send", "rig/can0", "123#"])).success();
}
