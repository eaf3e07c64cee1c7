//! Readiness and the watchdog, with the test in systemd's place.

use std::os::linux::net::SocketAddrExt;
use std::os::unix::net::{SocketAddr, UnixDatagram};
use std::process::Command;

use tempfile::TempDir;

use crate::harness::{PATIENCE, Process, canhub, run};

/// Starts `command`, and sees it become ready and then keep feeding the watchdog while idle.
fn supervise(folder: &TempDir, mut command: Command) -> Process {
    let path = folder.path().join("notify");
    let socket = UnixDatagram::bind(&path).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    command.env("NOTIFY_SOCKET", path).env("WATCHDOG_USEC", "300000");
    // The watchdog is only for the process that systemd started, so this also shows that it does not fork.
    let mut shell = Command::new("sh");
    shell
        .args(["-c", r#"WATCHDOG_PID=$$ exec "$@""#, "sh"])
        .arg(command.get_program())
        .args(command.get_args());
    shell.envs(command.get_envs().filter_map(|(key, value)| Some((key, value?)))).current_dir(folder);
    let process = Process::start(shell);

    let mut messages = std::iter::repeat_with(|| {
        let mut bytes = [0; 64];
        let length = socket.recv(&mut bytes).expect("no notification came");
        String::from_utf8_lossy(&bytes[..length]).trim().to_owned()
    });
    assert!(messages.by_ref().take(600).any(|message| message == "READY=1"));
    assert_eq!(messages.take(3).collect::<Vec<_>>(), ["WATCHDOG=1"; 3]);
    process
}

#[test]
fn a_hub_is_ready_once_it_answers() {
    let folder = tempfile::tempdir().unwrap();
    let url = format!("unix://{}/hub.sock", folder.path().display());
    let hub =
        supervise(&folder, canhub(&["hub", "--state-dir", ".", "--listen", "tcp://0", "--listen", &url]));
    run(canhub(&["admin", "--connect", &url, "status"])).success();
    hub.stop().success();
}

#[test]
fn an_agent_is_ready_and_alive_without_its_hub() {
    let command = canhub(&["agent", "--state-dir", ".", "--name", "truck", "can0=virtual"]);
    supervise(&tempfile::tempdir().unwrap(), command).stop().success();
}

#[cfg(feature = "full")]
#[test]
fn a_gateway_is_ready_and_alive() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("gateway.toml"), "state_dir = '.'\nsocket = 'gateway.sock'").unwrap();
    supervise(&folder, canhub(&["gateway", "gateway.toml"])).stop().success();
}

#[test]
fn the_service_managers_socket_may_be_abstract() {
    let name = format!("canhub-test-{}", fastrand::u64(..));
    let socket = UnixDatagram::bind_addr(&SocketAddr::from_abstract_name(&name).unwrap()).unwrap();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    let mut command = canhub(&["agent", "--name", "truck", "can0=virtual"]);
    let folder = tempfile::tempdir().unwrap();
    command.arg("--state-dir").arg(folder.path()).env("NOTIFY_SOCKET", format!("@{name}"));
    let _agent = Process::start(command);
    let mut bytes = [0; 64];
    let length = socket.recv(&mut bytes).unwrap();
    assert_eq!(&bytes[..length], b"READY=1\n");
}
