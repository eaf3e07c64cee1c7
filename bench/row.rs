//! What the trials of a row add up to.

use std::collections::BTreeMap;

use crate::Result;
use crate::plan::Case;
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
    rounds: BTreeMap<Metric, Vec<f64>>,
    /// Of all rounds together.
    pub delays: Option<Delays>,
    /// Why a trial failed. The row then has no figures.
    pub failure: Option<String>,
}

impl Row {
    pub fn new(case: Case) -> Self {
        Self { case, rounds: BTreeMap::new(), delays: None, failure: None }
    }

    pub fn add(&mut self, trial: Result<Sample>) {
        match trial {
            Err(error) => *self = Self { failure: Some(error.to_string()), ..Self::new(self.case) },
            Ok(Sample { figures, delays }) => {
                for (metric, value) in figures {
                    self.rounds.entry(metric).or_default().push(value);
                }
                if let Some(delays) = delays {
                    *self.delays.get_or_insert_with(new_delays) += delays;
                }
            }
        }
    }

    pub fn figure(&self, metric: Metric) -> Option<Figure> {
        let rounds = self.rounds.get(&metric)?.clone();
        let mut sorted = rounds.clone();
        sorted.sort_by(f64::total_cmp);
        let last = sorted.len() - 1;
        let median = f64::midpoint(sorted[last / 2], sorted[last.div_ceil(2)]);
        let value = if metric == Metric::Lost { sorted.iter().sum() } else { median };
        Some(Figure { value, min: sorted[0], max: sorted[last], rounds })
    }

    pub fn figures(&self) -> BTreeMap<Metric, Figure> {
        self.rounds.keys().filter_map(|&metric| Some((metric, self.figure(metric)?))).collect()
    }
}
