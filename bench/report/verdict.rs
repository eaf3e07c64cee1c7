//! Judging canhub's rows against their targets. A target is left out if a row that it needs was not chosen.

use std::fmt;

use super::Spread;
use crate::endpoint::Transport::{self, Quic, Tcp, Tls};
use crate::plan::{Goal, Variant};
use crate::row::Row;
use crate::sample::Metric;
use crate::subject::Subject;

const TLS_CPU_RATIO: f64 = 1.3;
const CONFINED_RATIO: f64 = 0.95;
/// Fewer often fall on one side by chance, so their spread has to clear the target by its own width.
const TRUSTED_ROUNDS: usize = 5;

#[derive(serde::Serialize)]
pub struct Verdict {
    pub workload: &'static str,
    label: String,
    metric: Metric,
    /// None if the row failed.
    value: Option<f64>,
    /// The row that it is compared with, if any, and the median of the ratios to that, round by round.
    yardstick: Option<String>,
    ratio: Option<f64>,
    /// On the ratio if there is a yardstick, and else on the value.
    bound: Bound,
    /// Of what `bound` is on.
    spread: Option<Spread>,
    pub is_met: bool,
    /// Whether both ends of the spread give the same verdict.
    pub is_steady: bool,
    #[serde(skip)]
    rows: Vec<usize>,
}

#[derive(Clone, Copy, serde::Serialize)]
#[serde(rename_all = "snake_case")]
enum Bound {
    AtMost(f64),
    AtLeast(f64),
    Below(f64),
    Above(f64),
}

impl Bound {
    fn within(metric: Metric, limit: f64) -> Self {
        if metric == Metric::Rate { Self::AtLeast(limit) } else { Self::AtMost(limit) }
    }

    fn ahead(metric: Metric) -> Self {
        if metric == Metric::Rate { Self::Above(1.0) } else { Self::Below(1.0) }
    }

    fn holds(self, value: f64) -> bool {
        match self {
            Self::AtMost(limit) => value <= limit,
            Self::AtLeast(limit) => value >= limit,
            Self::Below(limit) => value < limit,
            Self::Above(limit) => value > limit,
        }
    }

    fn is_clear_of(self, spread: Option<Spread>) -> bool {
        spread.is_none_or(|Spread { low, high, rounds, .. }| {
            let margin = if rounds < TRUSTED_ROUNDS { high - low } else { 0.0 };
            self.holds(low - margin) == self.holds(high + margin)
        })
    }

    fn words(self) -> (&'static str, f64) {
        match self {
            Self::AtMost(limit) => ("at most", limit),
            Self::AtLeast(limit) => ("at least", limit),
            Self::Below(limit) => ("below", limit),
            Self::Above(limit) => ("above", limit),
        }
    }
}

pub fn judge(rows: &[Row]) -> Vec<Verdict> {
    let mut verdicts = Vec::new();
    for (place, row) in rows.iter().enumerate().filter(|(_, row)| row.case.subject == Subject::Canhub) {
        for &goal in row.case.workload.goals {
            verdicts.extend(judge_row(goal, place, rows).into_iter().flatten());
        }
    }
    verdicts
}

fn judge_row(goal: Goal, place: usize, rows: &[Row]) -> Vec<Option<Verdict>> {
    let row = &rows[place];
    let (name, transport) = (row.case.workload.name, row.case.transport);
    let versus_variant =
        |yardstick: (&str, Subject, Transport), variant: Variant, metric: Metric, bound: Bound| {
            let other = rows.iter().position(|Row { case, .. }| {
                (case.workload.name, case.subject, case.transport) == yardstick && case.variant == variant
            })?;
            Verdict::relative([place, other], rows, metric, bound)
        };
    let versus = |yardstick, metric, bound| versus_variant(yardstick, Variant::DEFAULT, metric, bound);
    let relay = (name, Subject::Relay, transport);
    match goal {
        Goal::BusyPoll(metric) if row.case.variant == Variant::BUSY_POLL => {
            vec![versus(relay, metric, Bound::ahead(metric))]
        }
        _ if row.case.variant != Variant::DEFAULT => Vec::new(),
        Goal::Relay(metric, ratio) => vec![versus(relay, metric, Bound::within(metric, ratio))],
        Goal::RelayOn(on, metric, ratio) if transport == on => {
            judge_row(Goal::Relay(metric, ratio), place, rows)
        }
        Goal::Confined(metric) => {
            // For a cost, 0.95 times as good is 1.05 times as much.
            let ratio = if metric == Metric::Rate { CONFINED_RATIO } else { 2.0 - CONFINED_RATIO };
            let own = (name, Subject::Canhub, transport);
            vec![versus_variant(own, Variant::CONFINED, metric, Bound::within(metric, ratio))]
        }
        Goal::QuicAim(metric) if transport == Quic => vec![versus(relay, metric, Bound::ahead(metric))],
        Goal::AtMost(metric, limit) => {
            vec![Some(Verdict::absolute(place, rows, metric, Bound::AtMost(limit)))]
        }
        Goal::AtMostWithLog(metric, limit) if row.case.log.is_some() => {
            judge_row(Goal::AtMost(metric, limit), place, rows)
        }
        Goal::AtMostOn(on, metric, limit) if transport == on => {
            judge_row(Goal::AtMost(metric, limit), place, rows)
        }
        Goal::Workload(other, metric, ratio) => {
            vec![versus((other, Subject::Canhub, transport), metric, Bound::within(metric, ratio))]
        }
        Goal::Tls if transport == Tls => {
            vec![versus((name, Subject::Canhub, Tcp), Metric::CpuPerFrame, Bound::AtMost(TLS_CPU_RATIO))]
        }
        Goal::Brokers(metric) if transport == Tcp => {
            [Subject::Nats, Subject::Mosquitto, Subject::MosquittoNagle]
                .map(|broker| versus((name, broker, Tcp), metric, Bound::ahead(metric)))
                .into()
        }
        Goal::Python(ratio) => {
            vec![versus((name, Subject::Python, Tcp), Metric::Rate, Bound::AtLeast(ratio))]
        }
        _ => Vec::new(),
    }
}

impl Verdict {
    /// The places of the rows that it rests on.
    pub fn rows(&self) -> Vec<usize> {
        self.rows.clone()
    }

    fn absolute(place: usize, rows: &[Row], metric: Metric, bound: Bound) -> Self {
        let row = &rows[place];
        let figure = row.figure(metric);
        let value = figure.as_ref().map(|figure| figure.value);
        // One lost frame settles it.
        let spread = figure
            .filter(|_| metric != Metric::Lost)
            .and_then(|figure| Spread::of(figure.rounds.into_iter()));
        Self {
            workload: row.case.workload.name,
            label: row.case.label(),
            metric,
            value,
            yardstick: None,
            ratio: None,
            bound,
            spread,
            is_met: value.is_some_and(|value| bound.holds(value)),
            is_steady: bound.is_clear_of(spread),
            rows: vec![place],
        }
    }

    /// There is none against a yardstick that has failed.
    fn relative([place, other]: [usize; 2], rows: &[Row], metric: Metric, bound: Bound) -> Option<Self> {
        let (own, yardstick) = (Self::absolute(place, rows, metric, bound), &rows[other]);
        let (ours, theirs) = (rows[place].rounds(metric).into_iter().flatten(), yardstick.rounds(metric)?);
        let spread = Spread::of(ours.filter_map(|(round, value)| Some(value / theirs.get(round)?)));
        let name = match yardstick.case.workload.name {
            same if same == own.workload => yardstick.case.label(),
            other => other.to_owned(),
        };
        Some(Self {
            yardstick: Some(name),
            ratio: spread.map(|spread| spread.median),
            spread,
            is_met: spread.is_some_and(|spread| bound.holds(spread.median)),
            is_steady: bound.is_clear_of(spread),
            rows: vec![place, other],
            ..own
        })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (outcome, (words, limit)) = (if self.is_met { "met" } else { "MISSED" }, self.bound.words());
        let outcome = format!("{outcome}{}", if self.is_steady { "" } else { "?" });
        write!(out, "{outcome:7} {}, {}: ", self.label, self.metric.heading())?;
        let Some(value) = self.ratio.or(self.value) else { return write!(out, "the row failed") };
        let show =
            |value: f64| if self.ratio.is_some() { format!("{value:.2}") } else { self.metric.show(value) };
        let yardstick = self.yardstick.as_ref().map_or(String::new(), |name| format!(" x {name}"));
        write!(out, "{}{yardstick} ({words} {})", show(value), show(limit))?;
        match self.spread.filter(|spread| spread.rounds > 1) {
            Some(Spread { low, high, rounds, .. }) => {
                write!(out, ", {} to {} in {rounds} rounds", show(low), show(high))
            }
            None => Ok(()),
        }
    }
}
