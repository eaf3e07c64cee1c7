use super::*;
use crate::agent::core::injection::Delivery;
use crate::wire::{Origin, Route};

const MS: Duration = Duration::from_millis(1);

/// A transmitter, and a controller that sends one frame in each `frame_time`. A step is a millisecond.
struct Rig {
    transmitter: Transmitter,
    start: Instant,
    now: Instant,
    frame_time: Duration,
    /// Tells by a frame's number whether the controller loses it.
    loses: fn(usize) -> bool,
    taken: usize,
    /// With when each is done.
    in_kernel: VecDeque<(Frame, Instant)>,
    /// The token on each echo.
    echoed: Vec<u8>,
    /// The token of each lost frame, with its outcome and the millisecond.
    lost: Vec<(u8, Outcome, u128)>,
}

impl Rig {
    fn new(frame_time: Duration, loses: fn(usize) -> bool) -> Self {
        let (transmitter, now) = (Transmitter::default(), Instant::now());
        let (in_kernel, echoed, lost) = Default::default();
        Self { transmitter, start: now, now, frame_time, loses, taken: 0, in_kernel, echoed, lost }
    }

    fn send(&mut self, frame: &str, origin: u8) {
        self.transmitter.push(injection(frame, origin, Delivery::Lossy { expires: self.now + 500 * MS }));
    }

    fn send_reliably(&mut self, frame: &str, count: usize) {
        (0..count).for_each(|_| self.transmitter.push(injection(frame, 1, Delivery::Reliable)));
    }

    /// The transmitter runs only when an echo comes or it has asked to.
    fn run(&mut self, millis: u32) {
        for _ in 0..millis {
            let now = self.now;
            let mut is_woken = self.transmitter.next_wake(now).is_some_and(|wake| wake <= now);
            while let Some(&(echo, _)) = self.in_kernel.front().filter(|(_, done)| *done <= now) {
                self.in_kernel.pop_front();
                self.echoed
                    .push(self.transmitter.confirm(&echo, now).map_or(0, |sent| sent.route.origin().0));
                is_woken = true;
            }
            if is_woken {
                self.serve();
            }
            self.now += MS;
        }
    }

    fn serve(&mut self) {
        self.transmitter.expire_unconfirmed(self.now);
        self.transmitter.transmit(self.now, |frames| {
            for frame in frames {
                if !(self.loses)(self.taken) {
                    let free_at = self.in_kernel.back().map_or(self.now, |(_, done)| *done);
                    self.in_kernel.push_back((*frame, free_at + self.frame_time));
                }
                self.taken += 1;
            }
            Written::Taken
        });
        while let Some((injection, outcome)) = self.transmitter.poll_outcome() {
            if outcome != Outcome::Written {
                self.lost.push((injection.route.origin().0, outcome, (self.now - self.start).as_millis()));
            }
        }
    }

    fn repeat(&mut self, frame: &str, period_millis: u32, count: usize) {
        for _ in 0..count {
            self.send(frame, 1);
            self.run(period_millis);
        }
        self.run(5000);
    }
}

fn injection(frame: &str, origin: u8, delivery: Delivery) -> Injection {
    Injection { frame: frame.parse().unwrap(), route: Route::new(false, false, Origin(origin)), delivery }
}

#[test]
fn a_busy_bus_is_waited_out_in_order_and_without_spinning() {
    let (mut transmitter, start) = (Transmitter::default(), Instant::now());
    ["001#", "002#"].iter().for_each(|frame| transmitter.push(injection(frame, 1, Delivery::Reliable)));
    let (mut now, mut tries, mut written) = (start, 0, Vec::new());
    while written.is_empty() {
        now = transmitter.next_wake(now).unwrap();
        transmitter.transmit(now, |frames| {
            tries += 1;
            written.extend(frames.iter().filter(|_| now > start + 1000 * MS).map(Frame::to_string));
            if written.is_empty() { Written::Busy } else { Written::Taken }
        });
    }
    assert_eq!(written, ["001#", "002#"]);
    assert!(tries < 50, "{tries}");
}

#[test]
fn a_command_that_waited_too_long_never_reaches_the_bus() {
    let (mut transmitter, start) = (Transmitter::default(), Instant::now());
    transmitter.push(injection("001#", 1, Delivery::Lossy { expires: start + 500 * MS }));
    transmitter.transmit(start, |_| Written::Busy);
    transmitter.transmit(start + 501 * MS, |frames| panic!("{frames:?} are stale"));
    assert_eq!(transmitter.poll_outcome().unwrap().1, Outcome::Dropped(LossReason::Stale));
}

/// The ids in each write, which get `answers` in turn.
fn writes(transmitter: &mut Transmitter, now: Instant, answers: &[Written]) -> Vec<Vec<u32>> {
    let mut writes = Vec::new();
    transmitter.transmit(now, |frames| {
        writes.push(frames.iter().map(|frame| frame.id().value()).collect());
        answers[writes.len() - 1]
    });
    writes
}

#[test]
fn one_write_fills_the_window_from_both_queues_in_turn() {
    let (mut transmitter, now) = (Transmitter::default(), Instant::now());
    (0..2).for_each(|_| transmitter.push(injection("001#", 1, Delivery::Lossy { expires: now })));
    (0..20).for_each(|_| transmitter.push(injection("002#", 2, Delivery::Reliable)));
    assert_eq!(writes(&mut transmitter, now, &[Written::Taken]), [[1, 2, 1, 2, 2, 2, 2, 2]]);
    (0..3).for_each(|_| _ = transmitter.confirm(&"002#".parse().unwrap(), now).unwrap());
    // The two frames that those overtook no longer count either.
    assert_eq!(writes(&mut transmitter, now, &[Written::Taken]), [[2; 5]]);
}

#[test]
fn a_stale_frame_behind_a_fresh_one_is_left_out_of_its_write() {
    let (mut transmitter, start) = (Transmitter::default(), Instant::now());
    for (frame, life) in [("001#", 500), ("002#", 10), ("003#", 500)] {
        transmitter.push(injection(frame, 1, Delivery::Lossy { expires: start + life * MS }));
    }
    assert_eq!(writes(&mut transmitter, start + 11 * MS, &[Written::Taken; 2]), [[1], [3]]);
}

#[test]
fn a_short_write_goes_on_later_and_a_refusal_costs_only_its_frame() {
    let (mut transmitter, now) = (Transmitter::default(), Instant::now());
    for frame in ["001#", "002#", "003#", "004#"] {
        transmitter.push(injection(frame, 1, Delivery::Reliable));
    }
    assert_eq!(writes(&mut transmitter, now, &[Written::Partly(2)]), [[1, 2, 3, 4]]);
    let answers = [Written::Refused(LossReason::NotFd), Written::Taken];
    assert_eq!(writes(&mut transmitter, now + FIRST_RETRY, &answers), [vec![3, 4], vec![4]]);
    let outcomes: Vec<_> = iter::from_fn(|| transmitter.poll_outcome()).map(|(_, outcome)| outcome).collect();
    let (written, refused) = (Outcome::Written, Outcome::Dropped(LossReason::NotFd));
    assert_eq!(outcomes, [written, written, refused, written]);
}

#[test]
fn echoes_out_of_order_find_their_own_tokens() {
    let (mut transmitter, now) = (Transmitter::default(), Instant::now());
    for (frame, origin) in [("700#", 1), ("100#", 2), ("701#", 3), ("701#", 4)] {
        transmitter.push(injection(frame, origin, Delivery::Reliable));
    }
    transmitter.transmit(now, |_| Written::Taken);
    let origins = ["100#", "700#", "555#", "701#", "701#"]
        .map(|echo| transmitter.confirm(&echo.parse().unwrap(), now).map(|sent| sent.route.origin().0));
    assert_eq!(origins, [Some(2), Some(1), None, Some(3), Some(4)]);
    assert_eq!(transmitter.next_wake(now), None);
}

#[test]
fn a_lone_frame_without_an_echo_is_counted_once() {
    let mut rig = Rig::new(MS, |_| true);
    rig.send("123#01", 7);
    rig.run(9000);
    assert_eq!(rig.lost, [(7, Outcome::Unconfirmed, 2000)]);
}

#[test]
fn a_frame_that_is_overtaken_is_counted_soon() {
    let mut rig = Rig::new(MS, |number| number == 0);
    rig.send("123#01", 1);
    rig.send("123#02", 2);
    rig.run(3000);
    assert_eq!((rig.echoed, rig.lost), (vec![2], vec![(1, Outcome::Unconfirmed, 201)]));
}

#[test]
fn retries_of_a_lost_frame_get_their_own_echoes_however_soon_they_come() {
    for pause in [10, 500, 3000] {
        let mut rig = Rig::new(MS, |number| number == 0);
        rig.send("123#01", 1);
        rig.run(pause);
        for origin in [2, 2, 3] {
            rig.send("123#01", origin);
            rig.run(1);
        }
        rig.run(3000);
        assert_eq!((rig.echoed, rig.lost), (vec![2, 2, 3], vec![(1, Outcome::Unconfirmed, 2000)]), "{pause}");
    }
}

#[test]
fn a_heartbeat_loses_only_what_the_controller_loses() {
    for period in [1, 2, 20, 100] {
        let mut rig = Rig::new(MS / 4, |number| number % 20 == 3);
        rig.repeat("123#01", period, 1000);
        assert_eq!((rig.taken, rig.echoed.len(), rig.lost.len()), (1000, 950, 50), "{period}");
        assert!(rig.echoed.iter().all(|&origin| origin == 1));
    }
}

#[test]
fn a_heartbeat_outlasts_losses_on_a_machine_that_stalls() {
    for seed in 0..20 {
        let (mut rig, mut random) = (Rig::new(MS, |number| number % 20 == 3), fastrand::Rng::with_seed(seed));
        for _ in 0..1000 {
            rig.frame_time =
                if random.u8(..20) == 0 && rig.in_kernel.is_empty() { random.u32(..150) * MS } else { MS };
            rig.send("123#01", 1);
            rig.run(20);
        }
        rig.run(5000);
        assert_eq!((rig.taken, rig.echoed.len(), rig.lost.len()), (1000, 950, 50), "{seed}");
    }
}

#[test]
fn a_slow_bus_that_loses_nothing_is_never_said_to() {
    for (frame_time, period) in [(13, 10), (13, 12), (30, 20), (100, 20), (700, 300)] {
        let mut rig = Rig::new(frame_time * MS, |_| false);
        for _ in 0..300 {
            rig.send_reliably("123#01", 1);
            rig.run(period);
        }
        rig.run(300 * frame_time);
        assert_eq!((rig.echoed, rig.lost), (vec![1; 300], vec![]), "{frame_time} {period}");
    }
}

#[test]
fn a_stuck_bus_is_given_only_a_few_frames() {
    let mut rig = Rig::new(MS, |_| true);
    rig.send_reliably("001#", 100);
    rig.run(5000);
    assert_eq!((rig.taken, rig.lost.len()), (10, 9));

    let mut rig = Rig::new(MS, |number| number >= 20);
    rig.send_reliably("001#", 100);
    rig.run(5000);
    assert_eq!(rig.taken, 20 + 12);
}

#[test]
fn a_late_echo_is_nobodys_own_and_is_not_bridged_again() {
    let (mut transmitter, start) = (Transmitter::default(), Instant::now());
    let sent =
        Injection { route: Route::new(true, false, Origin(5)), ..injection("123#", 0, Delivery::Reliable) };
    transmitter.push(sent);
    transmitter.transmit(start, |_| Written::Taken);
    transmitter.expire_unconfirmed(start + 60_000 * MS);
    let confirmed = transmitter.confirm(&sent.frame, start + 60_000 * MS).unwrap();
    assert_eq!(confirmed.route, Route::new(true, false, Origin::NONE));
}

#[test]
fn a_restart_frees_the_window_at_once_even_if_the_first_frames_after_it_vanish() {
    let mut rig = Rig::new(MS, |number| number < 16);
    rig.send_reliably("001#", 8);
    rig.run(300);
    rig.transmitter.handle_bus_down(rig.now);
    rig.transmitter.handle_bus_up(rig.now);
    rig.send_reliably("001#", 20);
    rig.run(70);
    assert_eq!((rig.lost.len(), rig.echoed.len()), (8, 12));
}
