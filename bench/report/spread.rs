//! A median of rounds, and how far it can be trusted.

/// The true median lies between `low` and `high` about nine times in ten; with three rounds, three times in four.
#[derive(Clone, Copy, serde::Serialize)]
pub struct Spread {
    pub median: f64,
    pub low: f64,
    pub high: f64,
    pub rounds: usize,
}

impl Spread {
    /// The ends are order statistics, so they assume nothing about the shape of the noise.
    pub fn of(values: impl Iterator<Item = f64>) -> Option<Self> {
        let mut sorted: Vec<f64> = values.collect();
        sorted.sort_by(f64::total_cmp);
        let (rounds, last) = (sorted.len(), sorted.len().checked_sub(1)?);
        let outliers = (last as f64 / 2.0 - 0.82 * (rounds as f64).sqrt()) as usize;
        let median = f64::midpoint(sorted[last / 2], sorted[last.div_ceil(2)]);
        Some(Self { median, low: sorted[outliers], high: sorted[last - outliers], rounds })
    }
}
