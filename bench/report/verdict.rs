//! Judging canhub's rows against their targets. A target is left out if a row that it needs was not chosen.

use std::fmt;

use crate::endpoint::Transport::{self, Quic, Tcp, Tls};
use crate::plan::{Goal, Variant};
use crate::row::Row;
use crate::sample::Metric;
use crate::subject::Subject;

const TLS_CPU_RATIO: f64 = 1.3;

#[derive(serde::Serialize)]
pub struct Verdict {
    pub workload: &'static str,
    label: String,
    metric: Metric,
    /// None if the row failed.
    value: Option<f64>,
    /// The row that it is compared with, if any, and the ratio to that.
    yardstick: Option<String>,
    ratio: Option<f64>,
    /// On the ratio if there is a yardstick, and else on the value.
    bound: Bound,
    pub is_met: bool,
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
    for group in super::by_workload(rows) {
        for &goal in group[0].case.workload.goals {
            for row in group.iter().filter(|row| row.case.subject == Subject::Canhub) {
                verdicts.extend(judge_row(goal, row, rows).into_iter().flatten());
            }
        }
    }
    verdicts
}

fn judge_row(goal: Goal, row: &Row, rows: &[Row]) -> Vec<Option<Verdict>> {
    let (name, transport) = (row.case.workload.name, row.case.transport);
    let versus = |(workload, subject, transport): (&str, Subject, Transport), metric, bound| {
        let yardstick = rows.iter().find(|Row { case, .. }| {
            (case.workload.name, case.subject, case.transport) == (workload, subject, transport)
                && case.variant == Variant::DEFAULT
        })?;
        Verdict::relative(row, yardstick, metric, bound)
    };
    let relay = (name, Subject::Relay, transport);
    match goal {
        Goal::BusyPoll(metric) if row.case.variant == Variant::BUSY_POLL => {
            vec![versus(relay, metric, Bound::ahead(metric))]
        }
        _ if row.case.variant != Variant::DEFAULT => Vec::new(),
        Goal::Relay(metric, ratio) => vec![versus(relay, metric, Bound::within(metric, ratio))],
        Goal::QuicAim(metric) if transport == Quic => vec![versus(relay, metric, Bound::ahead(metric))],
        Goal::AtMost(metric, limit) => vec![Some(Verdict::absolute(row, metric, Bound::AtMost(limit)))],
        Goal::AtMostWithLog(metric, limit) if row.case.log.is_some() => {
            judge_row(Goal::AtMost(metric, limit), row, rows)
        }
        Goal::AtMostOn(on, metric, limit) if transport == on => {
            judge_row(Goal::AtMost(metric, limit), row, rows)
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
    fn absolute(row: &Row, metric: Metric, bound: Bound) -> Self {
        let value = row.figure(metric).map(|figure| figure.value);
        Self {
            workload: row.case.workload.name,
            label: row.case.label(),
            metric,
            value,
            yardstick: None,
            ratio: None,
            bound,
            is_met: value.is_some_and(|value| bound.holds(value)),
        }
    }

    /// There is none against a yardstick that has failed.
    fn relative(row: &Row, yardstick: &Row, metric: Metric, bound: Bound) -> Option<Self> {
        let (own, theirs) = (Self::absolute(row, metric, bound), yardstick.figure(metric)?.value);
        let ratio = own.value.map(|value| value / theirs);
        let name = match yardstick.case.workload.name {
            same if same == own.workload => yardstick.case.label(),
            other => other.to_owned(),
        };
        Some(Self {
            yardstick: Some(name),
            ratio,
            is_met: ratio.is_some_and(|ratio| bound.holds(ratio)),
            ..own
        })
    }
}

impl fmt::Display for Verdict {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (outcome, (words, limit)) = (if self.is_met { "met" } else { "MISSED" }, self.bound.words());
        write!(out, "{outcome:6}  {}, {}: ", self.label, self.metric.heading())?;
        match (self.value, self.ratio.zip(self.yardstick.as_ref())) {
            (None, _) => write!(out, "the row failed"),
            (_, Some((ratio, yardstick))) => write!(out, "{ratio:.2} x {yardstick} ({words} {limit})"),
            (Some(value), None) => {
                write!(out, "{} ({words} {})", self.metric.show(value), self.metric.show(limit))
            }
        }
    }
}
