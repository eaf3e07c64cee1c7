//! What the trials of a row add up to.

use std::collections::BTreeMap;

use crate::Result;
use crate::plan::Case;
use crate::report::Spread;
use crate::sample::{Delays, Metric, Sample, new_delays};

/// One metric over the rounds.
#[derive(serde::Serialize)]
pub struct Figure {
    /// The median; of losses, the sum.
    pub value: f64,
    pub min: f64,
    pub max: f64,
    pub rounds: Vec<f64>,
}

pub struct Row {
    pub case: Case,
    /// Each value under the number of its round.
    rounds: BTreeMap<Metric, BTreeMap<usize, f64>>,
    /// Of all rounds together.
    pub delays: Option<Delays>,
    /// Why a trial failed. The row then has no figures.
    pub failure: Option<String>,
}

impl Row {
    pub fn new(case: Case) -> Self {
        Self { case, rounds: BTreeMap::new(), delays: None, failure: None }
    }

    pub fn add(&mut self, round: usize, trial: Result<Sample>) {
        match trial {
            Err(error) => *self = Self { failure: Some(error.to_string()), ..Self::new(self.case) },
            Ok(Sample { figures, delays }) => {
                for (metric, value) in figures {
                    self.rounds.entry(metric).or_default().insert(round, value);
                }
                if let Some(delays) = delays {
                    *self.delays.get_or_insert_with(new_delays) += delays;
                }
            }
        }
    }

    pub fn rounds(&self, metric: Metric) -> Option<&BTreeMap<usize, f64>> {
        self.rounds.get(&metric)
    }

    pub fn figure(&self, metric: Metric) -> Option<Figure> {
        self.figure_beside(&[], metric)
    }

    /// Of the rounds that `others` had too, since the machine's speed drifts. Every loss counts.
    pub fn figure_beside(&self, others: &[Self], metric: Metric) -> Option<Figure> {
        let is_shared = |round: &usize| {
            others.iter().filter_map(|other| other.rounds(metric)).all(|rounds| rounds.contains_key(round))
        };
        let counted =
            self.rounds(metric)?.iter().filter(|(round, _)| metric == Metric::Lost || is_shared(round));
        let rounds: Vec<f64> = counted.map(|(_, value)| *value).collect();
        let values = || rounds.iter().copied();
        let value = if metric == Metric::Lost { values().sum() } else { Spread::of(values())?.median };
        Some(Figure { value, min: values().reduce(f64::min)?, max: values().reduce(f64::max)?, rounds })
    }

    pub fn figures(&self) -> BTreeMap<Metric, Figure> {
        self.rounds.keys().filter_map(|&metric| Some((metric, self.figure(metric)?))).collect()
    }
}
