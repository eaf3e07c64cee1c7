//! Which CPUs the hub's threads run on.

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

use super::*;
use crate::harness::*;

fn cpus_of(thread: i32) -> Vec<usize> {
    let allowed = sched_getaffinity(Pid::from_raw(thread)).unwrap();
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu).unwrap()).collect()
}

/// The CPUs of the router and of each listener's loop, once a frame has passed through them.
fn placement(flags: &[&str]) -> Vec<Vec<usize>> {
    let hub = Hub::with_flags(flags);
    let _agent = hub.agent("quic", "rig", &["can0=sim"]);
    for scheme in SCHEMES {
        hub.open(scheme, "rig/can0", lossy()).receive();
    }
    let threads = std::fs::read_dir(format!("/proc/{}/task", hub.process.id())).unwrap().flatten();
    let moves_frames = |thread: &std::fs::DirEntry| {
        let name = std::fs::read_to_string(thread.path().join("comm")).unwrap_or_default();
        name == "router\n" || name.ends_with(" loop\n")
    };
    threads
        .filter(moves_frames)
        .map(|thread| cpus_of(thread.file_name().to_str().unwrap().parse().unwrap()))
        .collect()
}

#[test]
fn on_two_cpus_frames_stay_on_the_last_unless_the_router_is_unpinned() {
    let two: Vec<usize> = cpus_of(0).into_iter().take(2).collect();
    let mut inherited = CpuSet::new();
    two.iter().for_each(|&cpu| inherited.set(cpu).unwrap());
    sched_setaffinity(Pid::from_raw(0), &inherited).unwrap();
    assert_eq!(placement(&[]), vec![vec![*two.last().unwrap()]; 5]);
    assert_eq!(placement(&["--router-cpu", "none"]), vec![two; 5]);
}
