//! Steps of frames, and the ways in which a transaction ends.

use super::*;
use crate::wire::transaction::{KeepAlive, Progress, Roster, RosterReport};

#[test]
fn a_gap_counts_from_the_end_of_the_frame_before() {
    let mut rig = Rig::with(&[Template { gap: 10 * MS, ..Template::default() }, Template::default()]);
    [(0, "001#"), (1, "002#"), (0, "003#")]
        .into_iter()
        .for_each(|(template, frame)| rig.send(template, frame));
    rig.finish();
    rig.run(11 * MS);
    let times: Vec<Duration> = rig.written.iter().map(|(time, _)| *time).collect();
    assert_eq!(times, [Duration::ZERO, FRAME_TIME + 10 * MS, 2 * FRAME_TIME + 10 * MS]);
    assert_eq!(rig.outcome(), done(3));
}

#[test]
fn pending_comes_before_failure_and_restarts_the_wait() {
    let template = Template {
        failure: Some(on_7e8().byte(1, 0x7F)),
        pending: Some(on_7e8().byte(1, 0x7F).byte(3, 0x78)),
        timeout_after_pending: Some(500 * MS),
        ..waiting(on_7e8().byte(1, 0x50), 50)
    };
    let mut rig = Rig::with(&[template]);
    ["7E0#021002", "7E0#021003", "7E0#021004"].into_iter().for_each(|frame| rig.send(0, frame));
    rig.hear(&["7E8#037F1078", "7E8#0299", "123#0250"]);
    rig.run(490 * MS);
    rig.hear(&["7E8#025002"]);
    rig.hear(&["7E8#037F1022"]);
    let frame = "7E8#037F1022".parse().ok();
    assert_eq!(
        rig.outcome(),
        Some(Outcome { frame, frame_length: 4, ..Outcome::aborted(AbortReason::FailureMatched, 1) })
    );
    assert_eq!(rig.frames(), ["7E0#021002", "7E0#021003"]);
}

#[test]
fn an_expected_value_replaces_the_patterns_and_a_mismatch_tells_both() {
    let mut rig =
        Rig::with(&[Template { aborts_on_mismatch: true, ..waiting(on_7e8().byte(1, 0x76).byte(2, 0), 50) }]);
    let content = Content::Frame("7E0#023601".parse().unwrap());
    rig.push(Record { template: 0, content, expected: Some(0x01_7600) });
    rig.push(Record { template: 0, content, expected: Some(0x03_7600) });
    rig.hear(&["7E8#027601"]);
    rig.hear(&["7E8#027602"]);
    let outcome = rig.outcome().unwrap();
    assert_eq!((outcome.reason, outcome.failing_step), (Some(AbortReason::ValueMismatch), 1));
    assert_eq!((outcome.expected, outcome.got), (0x03_7600, 0x02_7602));
}

#[test]
fn no_frame_falls_between_two_steps_and_no_echo_or_error_frame_counts() {
    let any = Pattern::new(Filter::new(0, 0));
    let mut rig = Rig::with(&[Template { mode: Mode::Count(2), ..waiting(any, 50) }]);
    rig.send(0, "001#");
    rig.step(0, Content::Wait(id(0)));
    rig.step(0, Content::Wait(id(0)));
    rig.hear(&["002#", "002#", "002#", "002#", "002#"]);
    rig.deliver(&"002#".parse().unwrap(), true);
    rig.deliver(&Frame::error(4, &[]).unwrap(), false);
    rig.run(48 * MS);
    assert_eq!(rig.outcome(), None);
    rig.run(2 * MS);
    assert_eq!(rig.outcome().map(|it| (it.reason, it.failing_step)), Some((Some(AbortReason::Timeout), 2)));
}

#[test]
fn a_roster_counts_each_of_its_nodes_once_and_reports_the_missing() {
    let all = Template { mode: Mode::AllNodes, ..waiting(Pattern::new(Filter::new(0x700, 0x7F0)), 50) };
    let soft = Template { is_soft: true, ..all.clone() };
    let mut rig = Rig::with(&[all.clone(), soft, Template { mode: Mode::AnyNodes(2), ..all }]);
    rig.tell(&RosterMessage::new(CHANNEL, rig.id, &Roster::in_id(0x0F, &[1, 2, 5])));
    [0, 1, 2, 0].into_iter().for_each(|template| rig.send(template, "7FF#"));
    rig.hear(&["705#", "701#", "702#"]);
    rig.hear(&["701#", "701#", "703#", "705#"]);
    rig.run(50 * MS);
    rig.hear(&["702#", "702#", "705#"]);
    rig.hear(&["702#"]);
    rig.run(50 * MS);
    let reports: Vec<_> =
        rig.told::<RosterReport>().iter().map(|it| (it.step.get(), it.answered.get())).collect();
    assert_eq!(reports, [(1, 0b101), (2, 0b110)]);
    let outcome = rig.outcome().unwrap();
    assert_eq!((outcome.failing_step, outcome.answered, outcome.node), (3, Some(0b010), 2));
}

#[test]
fn the_keep_alive_and_the_idle_timeout_are_bounded() {
    let keep_alive = Some(KeepAlive { frame: "7E0#023E80".parse().unwrap(), period: MS });
    let begin = Begin { keep_alive, idle_timeout: Some(u32::MAX * MS), ..Begin::default() };
    let mut rig = Rig::begun(&begin, &[waiting(on_7e8(), 1000)]);
    rig.run(35 * MS);
    rig.send(0, "001#");
    rig.run(500 * MS);
    assert_eq!(rig.frames(), ["7E0#023E80", "7E0#023E80", "7E0#023E80", "001#"]);
    rig.hear(&["7E8#"]);
    rig.run(299_990 * MS);
    assert_eq!(rig.outcome(), None);
    rig.run(60_000 * MS);
    assert_eq!((rig.reason(), rig.written.len()), (Some(AbortReason::Starved), 4 + 29_999));
}

#[test]
fn a_bus_that_refuses_or_never_confirms_fails_the_step() {
    for (verdict, confirms, frames) in
        [(Written::Busy, true, 0), (Written::Refused(LossReason::NotFd), true, 0), (Written::Taken, false, 1)]
    {
        let mut rig = Rig { verdict, confirms, ..Rig::with(&[Template::default()]) };
        (0..5).for_each(|_| rig.send(0, "001#"));
        rig.run(1000 * MS);
        assert_eq!(
            (rig.outcome(), rig.written.len()),
            (Some(Outcome::aborted(AbortReason::TransmitFailed, 0)), frames)
        );
    }
    let mut rig = Rig { verdict: Written::Busy, ..Rig::with(&[Template::default()]) };
    rig.send(0, "001#");
    rig.finish();
    rig.run(500 * MS);
    rig.verdict = Written::Taken;
    rig.run(50 * MS);
    assert_eq!(rig.outcome(), done(1));
}

#[test]
fn nothing_runs_after_an_abort_or_once_the_bus_has_been_down() {
    let abort = |rig: &mut Rig| rig.tell(&Abort { channel: CHANNEL, reserved: 0, id: rig.id });
    let bounce = |rig: &mut Rig| {
        for status in [BusStatus::ABSENT, BusStatus::VIRTUAL] {
            rig.engine.handle_bus_status(BUS, status, &mut rig.to_hub);
        }
    };
    for (end, reason) in
        [(abort as fn(&mut Rig), AbortReason::Cancelled), (bounce, AbortReason::TransmitFailed)]
    {
        let mut rig = Rig::with(&[Template { gap: 10 * MS, ..Template::default() }]);
        (0..5).for_each(|_| rig.send(0, "001#"));
        rig.tell(&Abort { channel: CHANNEL, reserved: 0, id: rig.id.next() });
        rig.run(15 * MS);
        end(&mut rig);
        // Steps that the end has overtaken do not join the next transaction.
        assert_eq!(rig.begin(CHANNEL, &Begin::default()).status(), BeginStatus::Granted);
        rig.send(0, "001#");
        rig.run(1000 * MS);
        assert_eq!((rig.outcome(), rig.written.len()), (Some(Outcome::aborted(reason, 2)), 2));
    }
}

#[test]
fn late_steps_wait_until_the_hub_has_vouched_for_their_owner() {
    let mut rig = Rig { is_link_late: true, ..Rig::with(&[Template::default()]) };
    let answer = OwnerCheck { is_answer: 1, ..OwnerCheck::default() };
    rig.tell(&OwnerCheck::default());
    rig.send(0, "001#");
    rig.send(0, "002#");
    rig.run(2500 * MS);
    rig.tell(&answer);
    rig.run(100 * MS);
    assert_eq!((rig.written.len(), rig.told::<OwnerCheck>().len()), (0, 2));
    rig.tell(&answer);
    rig.run(MS);
    assert_eq!(rig.frames(), ["001#", "002#"]);
}

#[test]
fn each_bus_runs_one_transaction() {
    let mut rig = Rig::with(&[]);
    let statuses = [5, 6, 7].map(|channel| rig.begin(Channel(channel), &Begin::default()).status());
    assert_eq!(statuses, [BeginStatus::Busy, BeginStatus::Granted, BeginStatus::Invalid]);
}

#[test]
fn the_window_is_kept_to_and_progress_is_reported() {
    let mut rig = Rig::with(&[Template::default(), waiting(on_7e8(), 1000)]);
    let progress = |rig: &Rig| -> Vec<_> {
        rig.told::<Progress>().iter().map(|it| (it.completed_steps.get(), it.released_bytes.get())).collect()
    };
    rig.send(0, "001#01");
    rig.run(9 * MS);
    assert_eq!(progress(&rig), []);
    rig.run(MS);
    assert_eq!(progress(&rig), [(1, 16)]);
    (0..MAX_WINDOW_BYTES / 8).for_each(|_| rig.send(1, "001#"));
    assert_eq!(rig.outcome(), None);
    rig.send(1, "001#");
    assert_eq!(rig.reason(), Some(AbortReason::Overrun));
}

#[test]
fn what_makes_no_sense_is_an_invalid_step() {
    let message = |bytes, is_continued| Content::Message { id: id(1), bytes, is_continued };
    let define = |rig: &mut Rig, number, template: &Template| {
        rig.tell(&TemplateMessage::new(CHANNEL, rig.id, number, template))
    };
    let roster = |rig: &mut Rig| rig.tell(&RosterMessage::new(CHANNEL, rig.id, &Roster::in_id(1, &[1])));
    let mistakes: [&dyn Fn(&mut Rig); 12] = [
        &|rig| rig.send(9, "001#"),
        &|rig| rig.send(1, "001#"),
        &|rig| rig.send(2, "001#"),
        &|rig| rig.step(0, message(&[1], false)),
        &|rig| rig.step(1, message(&[1; 4096], false)),
        &|rig| (rig.step(1, message(&[1], true)), rig.finish()).1,
        &|rig| (rig.finish(), rig.send(0, "001#")).1,
        &|rig| (roster(rig), roster(rig)).1,
        &|rig| define(rig, 0, &Template::default()),
        &|rig| define(rig, 16, &Template::default()),
        &|rig| define(rig, 3, &waiting(on_7e8(), 3_600_001)),
        &|rig| {
            rig.writer
                .push(Record { template: 0, content: Content::Wait(id(0)), expected: None }, &mut Vec::new());
            rig.writer.flush(&mut Vec::new());
            rig.send(0, "001#");
        },
    ];
    for (index, mistake) in mistakes.into_iter().enumerate() {
        let isotp = Template { isotp: Some((id(2), Default::default())), ..Template::default() };
        let mut rig = Rig::with(&[
            Template::default(),
            isotp,
            Template { mode: Mode::AllNodes, ..waiting(on_7e8(), 1) },
        ]);
        mistake(&mut rig);
        rig.run(MS);
        assert_eq!((rig.reason(), rig.written.len()), (Some(AbortReason::InvalidStep), 0), "{index}");
    }
}
