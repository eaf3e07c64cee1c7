//! What one view shows, without I/O: events in, and updates of a bounded size out, however seldom they are taken.

use std::sync::Arc;
use std::time::{Duration, Instant};

use serde::Deserialize;
use serde_json::{Value, json};

use super::rows::Rows;
use super::trace::Trace;
use crate::can::dbc::{Database, Decoder};
use crate::can::{Filter, Kind, Timestamp};
use crate::client::{Direction, Event, LossReason, Received};
use crate::console::signals::{Line, MAX_SIGNALS, fit_channel, is_silence, parse_filters};
use crate::console::thin::Envelope;

const SLOT_MICROS: u64 = 10_000;
/// Of one signal in one update.
const MAX_POINTS: usize = 1024;
/// A frame that is this much older than expected means that the agent's clock is not where it was thought to be.
const CLOCK_STEP_MICROS: u64 = 2_000_000;
/// A feed has one bus, so the decoder needs no name for it.
const BUS: &str = "";

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize)]
#[serde(rename_all = "lowercase")]
enum Mode {
    Table,
    Trace,
    /// The signals alone.
    #[default]
    Plot,
}

#[derive(Debug, Clone, Default, PartialEq, Eq, Deserialize)]
#[serde(default)]
pub(super) struct View {
    mode: Mode,
    paused: bool,
    filter: String,
    signals: Vec<String>,
    every_ms: u16,
    pub dbc: Option<String>,
}

/// What to ask of the hub.
#[derive(Debug, Clone, PartialEq, Eq)]
pub(super) struct Demand {
    /// None passes everything.
    pub filters: Vec<Filter>,
    pub every: Duration,
}

enum Pane {
    Table(Rows),
    Trace(Trace),
}

enum Reach {
    Connecting,
    Live,
    Offline(String),
}

struct Plotted {
    line: Line,
    /// The last value, as text.
    text: Option<String>,
    /// When that came, or else when the signal was asked for.
    seen: Instant,
}

pub(super) struct Feed {
    view: View,
    decoder: Decoder,
    pane: Option<Pane>,
    /// What the pane shows, unless it is paused or its filter cannot be read.
    pane_filters: Option<Vec<Filter>>,
    plotted: Vec<Plotted>,
    /// What is wrong with the view.
    problem: Option<String>,
    reach: Reach,
    /// Since the last update, with the last reason.
    lost: Option<(u64, LossReason)>,
    /// A time on the agent's clock, and when that was on ours.
    clock: (Timestamp, Instant),
    has_seen_frame: bool,
}

impl Feed {
    /// Until a frame comes, the agent's clock is taken to show `wall_time`.
    pub(super) fn new(wall_time: Timestamp, now: Instant) -> Self {
        Self {
            view: View::default(),
            decoder: Decoder::new(Database::default()),
            pane: None,
            pane_filters: None,
            plotted: Vec::new(),
            problem: None,
            reach: Reach::Connecting,
            lost: None,
            clock: (wall_time, now),
            has_seen_frame: false,
        }
    }

    /// Keeps what the change does not touch: ticking a signal leaves the table as it is.
    pub(super) fn set_view(&mut self, view: View, database: Result<Arc<Database>, String>, now: Instant) {
        self.problem = database.as_ref().err().cloned();
        let database = database.unwrap_or_default();
        let is_same_database = Arc::ptr_eq(&database, self.decoder.database());
        if !is_same_database || view.every_ms != self.view.every_ms {
            self.decoder = Decoder::new(database.clone()).thinned(view.every_ms > 0);
        }
        if !is_same_database {
            self.plotted.clear();
        }
        let filters = parse_filters(&view.filter, &database).map_err(|problem| self.complain(problem)).ok();
        let is_same_pane =
            is_same_database && View { signals: self.view.signals.clone(), ..view.clone() } == self.view;
        match (&mut self.pane, view.mode) {
            _ if is_same_pane => {}
            (Some(Pane::Trace(trace)), Mode::Trace) if view.paused => trace.resend_all(),
            (Some(Pane::Table(_)), Mode::Table) if view.paused => {}
            (_, Mode::Table) => self.pane = Some(Pane::Table(Rows::new(now))),
            (_, Mode::Trace) => self.pane = Some(Pane::Trace(Trace::new())),
            (_, Mode::Plot) => self.pane = None,
        }
        self.pane_filters = filters.filter(|_| self.pane.is_some() && !view.paused);

        let keys = &view.signals[..view.signals.len().min(MAX_SIGNALS)];
        self.plotted.retain(|plotted| keys.contains(&plotted.line.key));
        for key in keys {
            if self.plotted.iter().all(|plotted| plotted.line.key != *key) {
                match Line::find(key, &database, Envelope::new(SLOT_MICROS, MAX_POINTS)) {
                    Ok(line) => self.plotted.push(Plotted { line, text: None, seen: now }),
                    Err(problem) => self.complain(problem),
                }
            }
        }
        self.view = view;
    }

    fn complain(&mut self, problem: String) {
        self.problem.get_or_insert(problem);
    }

    /// `None` if the view needs no frame.
    pub(super) fn demand(&self) -> Option<Demand> {
        let every = Duration::from_millis(self.view.every_ms.into());
        if self.pane_filters.as_ref().is_some_and(Vec::is_empty) {
            return Some(Demand { filters: Vec::new(), every });
        }
        let plotted = self.plotted.iter().flat_map(|plotted| &plotted.line.filters);
        let filters = fit_channel(self.pane_filters.iter().flatten().chain(plotted).copied().collect());
        (!filters.is_empty()).then_some(Demand { filters, every })
    }

    fn agent_time(&self, now: Instant) -> Timestamp {
        let (time, at) = self.clock;
        Timestamp::from_micros(
            time.as_micros().saturating_add(now.saturating_duration_since(at).as_micros() as u64),
        )
    }

    pub(super) fn handle_event(&mut self, event: &Event, now: Instant) {
        match event {
            Event::Frame(received) => self.handle_frame(received, now),
            Event::Lost { loss, .. } if loss.direction == Direction::Incoming => {
                let before = self.lost.map_or(0, |(frames, _)| frames);
                self.lost = Some((before.saturating_add(loss.frames), loss.reason));
                self.decoder.interrupt(BUS);
                self.note(loss.to_string(), now);
            }
            Event::Online { .. } => self.reach = Reach::Live,
            Event::Offline { reason, .. }
            | Event::Failed { error: reason, .. }
            | Event::Disconnected { reason } => {
                if matches!(self.reach, Reach::Live) {
                    self.note(reason.to_string(), now);
                }
                self.handle_closed();
                self.reach = Reach::Offline(reason.to_string());
            }
            _ => {}
        }
    }

    /// Frames are missed from now until the next `Online`.
    pub(super) fn handle_closed(&mut self) {
        self.reach = Reach::Connecting;
        self.decoder.interrupt(BUS);
        self.plotted.iter_mut().for_each(|plotted| plotted.line.interrupt());
    }

    fn note(&mut self, text: String, now: Instant) {
        let time = self.agent_time(now);
        if let (Some(Pane::Trace(trace)), Some(_)) = (&mut self.pane, &self.pane_filters) {
            trace.note(time, text);
        }
    }

    fn handle_frame(&mut self, received: &Received, now: Instant) {
        let (frame, time, expected) = (&received.frame, received.time, self.agent_time(now));
        if !self.has_seen_frame
            || time > expected
            || expected.as_micros() - time.as_micros() > CLOCK_STEP_MICROS
        {
            (self.clock, self.has_seen_frame) = ((time, now), true);
        }
        let decoded = self.decoder.decode(BUS, Some(time), frame);
        for plotted in &mut self.plotted {
            if let Some(signal) = decoded.and_then(|decoded| plotted.line.record(time, &decoded)) {
                (plotted.text, plotted.seen) = (Some(signal.to_string()), now);
            }
        }
        let passes =
            |filters: &Vec<Filter>| frame.kind() == Kind::Error || Filter::any_passes(filters, frame.word());
        match self.pane.as_mut().filter(|_| self.pane_filters.as_ref().is_some_and(passes)) {
            Some(Pane::Table(rows)) => rows.record(received, decoded, now),
            Some(Pane::Trace(trace)) => trace.record(received, decoded),
            None => {}
        }
    }

    /// What has changed since the last one.
    pub(super) fn update(&mut self, now: Instant) -> Value {
        let (state, reason) = match &self.reach {
            _ if self.demand().is_none() => ("idle", None),
            Reach::Connecting => ("connecting", None),
            Reach::Live => ("live", None),
            Reach::Offline(reason) => ("offline", Some(reason)),
        };
        let series = self.plotted.iter_mut().map(|Plotted { line, text, seen }| {
            let silent = state == "offline" || is_silence(now - *seen, line.period.unwrap_or_default());
            json!({"key": line.key, "unit": line.unit, "text": text, "silent": silent, "points": line.points.take()})
        });
        let (series, lost) = (series.collect::<Value>(), self.lost.take());
        let mut update = json!({
            "now": self.has_seen_frame.then(|| self.agent_time(now).as_secs_f64()),
            "state": state,
            "reason": reason,
            "problem": self.problem,
            "lost": lost.map_or(0, |(frames, _)| frames),
            "loss": lost.map(|(_, reason)| reason.to_string()),
            "series": series,
        });
        match &mut self.pane {
            Some(Pane::Table(rows)) if !self.view.paused => update["table"] = rows.take_changes(now),
            Some(Pane::Trace(trace)) => update["trace"] = trace.take_changes(),
            _ => {}
        }
        update
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::can::{Frame, Id};
    use crate::client::{ChannelId, Error, Loss};
    use crate::console::signals::tests::vehicle;

    struct Rig {
        feed: Feed,
        database: Arc<Database>,
        start: Instant,
    }

    impl Rig {
        fn showing(view: Value) -> Self {
            let start = Instant::now();
            let mut rig =
                Self { feed: Feed::new(Timestamp::default(), start), database: vehicle().into(), start };
            rig.show(view);
            rig.feed.handle_event(&Event::Online { channel: ChannelId::EXAMPLE }, start);
            rig
        }

        fn show(&mut self, view: Value) {
            self.feed.set_view(serde_json::from_value(view).unwrap(), Ok(self.database.clone()), self.start);
        }

        fn receive(&mut self, micros: u64, frame: Frame) {
            let (channel, time) = (ChannelId::EXAMPLE, Timestamp::from_micros(micros));
            let received = Received { channel, frame, time, echo: false, own: false, bridged: false };
            self.feed.handle_event(&Event::Frame(received), self.start + Duration::from_micros(micros));
        }

        fn update(&mut self, seconds: u64) -> Value {
            self.feed.update(self.start + Duration::from_secs(seconds))
        }
    }

    #[test]
    fn the_hub_is_asked_only_for_what_is_looked_at() {
        for (view, demand) in [
            (json!({"mode": "table"}), Some("")),
            (json!({"mode": "trace", "filter": "123", "signals": ["Engine.Rpm"]}), Some("0C9 123")),
            (json!({"mode": "table", "paused": true, "signals": ["Drive.Gear", "Drive.Speed"]}), Some("1A0")),
            (json!({"mode": "table", "paused": true}), None),
            (json!({"mode": "table", "filter": "mistyped"}), None),
            (json!({"mode": "plot", "signals": ["No.Such"]}), None),
        ] {
            let words =
                |demand: Demand| demand.filters.iter().map(Filter::to_string).collect::<Vec<_>>().join(" ");
            assert_eq!(Rig::showing(view.clone()).feed.demand().map(words).as_deref(), demand, "{view}");
        }
    }

    #[test]
    fn a_full_bus_that_nobody_draws_makes_one_small_update_with_its_spike() {
        for mode in ["table", "trace"] {
            let mut rig = Rig::showing(json!({"mode": mode, "signals": ["Engine.Throttle"]}));
            for index in 0..40_000 {
                let id = if index % 2 == 0 { Id::standard(0xC9) } else { Id::extended(index) };
                let throttle = if index == 12_344 { 99 } else { index as u8 % 7 };
                rig.receive(u64::from(index) * 125, Frame::new(id.unwrap(), &[0, 0, throttle]).unwrap());
            }
            let update = rig.update(5);
            assert!(update.to_string().len() < 64 << 10);
            assert!(update["series"][0]["points"].as_array().unwrap().contains(&json!(99.0)));
            assert!(update["table"]["unlisted"] == 15_905 || update["trace"]["skipped"] == 39_900);
        }
    }

    #[test]
    fn a_pause_shows_the_frames_that_were_thinned_out() {
        let mut rig = Rig::showing(json!({"mode": "trace"}));
        (0..500).for_each(|index| rig.receive(index, "123#01".parse().unwrap()));
        assert_eq!(rig.update(1)["trace"]["skipped"], 400);
        rig.show(json!({"mode": "trace", "paused": true}));
        rig.receive(600, "123#02".parse().unwrap());
        assert_eq!(rig.update(1)["trace"]["lines"].as_array().unwrap().len(), 500);
    }

    #[test]
    fn a_signal_that_returns_once_after_an_hour_is_soon_silent_again() {
        let mut rig = Rig::showing(json!({"mode": "table", "signals": ["Drive.Speed"]}));
        for micros in [0, 100_000, 3_600_000_000] {
            rig.receive(micros, "1A0#14000100".parse().unwrap());
        }
        let update = rig.update(3607);
        assert_eq!(update["series"][0]["silent"], true);
        assert_eq!(update["table"]["rows"][0]["signals"][0]["silent"], true);
    }

    #[test]
    fn changes_silence_losses_and_outages_are_told() {
        let mut rig = Rig::showing(json!({"mode": "table", "signals": ["Drive.Speed"]}));
        rig.receive(0, "1A0#14000100".parse().unwrap());
        rig.receive(100_000, "1A0#14000200".parse().unwrap());
        let row = rig.update(1)["table"]["rows"][0].take();
        assert_eq!(
            (&row["changed"], &row["period_ms"], &row["silent"]),
            (&json!([2]), &json!(100.0), &json!(false))
        );
        assert_eq!(
            row["signals"][0],
            json!({"key": "Drive.Speed", "name": "Speed", "text": "10 km/h", "silent": false})
        );
        let later = rig.update(3);
        assert!(later["table"]["rows"][0]["silent"] == true && later["series"][0]["silent"] == true);
        assert_eq!(rig.update(4)["table"]["rows"], json!([]));

        let loss = Loss { direction: Direction::Incoming, reason: LossReason::Stale, frames: 7 };
        rig.feed.handle_event(&Event::Lost { channel: ChannelId::EXAMPLE, loss }, rig.start);
        rig.feed.handle_event(&Event::Disconnected { reason: Error::TimedOut }, rig.start);
        let last = rig.update(5);
        assert!(
            last["lost"] == 7
                && last["state"] == "offline"
                && last["series"][0]["points"] == json!([0.1, null])
        );
    }
}
