//! Fewer points for a plot, with every spike and every break still in them.

use serde_json::Value;

use crate::can::Timestamp;

#[derive(Debug, Clone, Copy, PartialEq)]
struct Point {
    time: Timestamp,
    /// `None` is a break in the line.
    value: Option<f64>,
}

/// Of each slot of time it keeps the first point, the lowest, the highest, a break and the last.
///
/// If that makes more than its bound, the slots become twice as wide.
pub(super) struct Envelope {
    least_slot_micros: u64,
    slot_micros: u64,
    max_points: usize,
    points: Vec<Point>,
    /// Where the points of the last slot begin.
    slot_start: usize,
}

impl Envelope {
    /// `max_points` is at least 10.
    pub(super) fn new(slot_micros: u64, max_points: usize) -> Self {
        let slot_micros = slot_micros.max(1);
        Self { least_slot_micros: slot_micros, slot_micros, max_points, points: Vec::new(), slot_start: 0 }
    }

    /// What is not a finite number is a break.
    pub(super) fn push(&mut self, time: Timestamp, value: Option<f64>) {
        self.insert(Point { time, value: value.filter(|value| value.is_finite()) });
        while self.points.len() > self.max_points {
            (self.slot_micros, self.slot_start) = (self.slot_micros.saturating_mul(2), 0);
            std::mem::take(&mut self.points).into_iter().for_each(|point| self.insert(point));
        }
    }

    fn insert(&mut self, point: Point) {
        // The bound keeps the very last microsecond out of a slot of its own, however wide they are.
        let slot = |point: &Point| point.time.as_micros().min(u64::MAX - 1) / self.slot_micros;
        if self.points.last().is_none_or(|last| slot(last) != slot(&point)) {
            self.slot_start = self.points.len();
        }
        self.points.push(point);
        let own = &self.points[self.slot_start..];
        let numbers = || own.iter().enumerate().filter_map(|(place, point)| Some((place, point.value?)));
        let kept = [
            numbers().min_by(|one, other| one.1.total_cmp(&other.1)).map(|(place, _)| place),
            numbers().max_by(|one, other| one.1.total_cmp(&other.1)).map(|(place, _)| place),
            own.iter().position(|point| point.value.is_none()),
        ];
        for place in (1..own.len() - 1).rev().filter(|&place| !kept.contains(&Some(place))) {
            self.points.remove(self.slot_start + place);
        }
    }

    /// Empties it into a list of times and values in turn.
    pub(super) fn take(&mut self) -> Value {
        (self.slot_micros, self.slot_start) = (self.least_slot_micros, 0);
        self.points
            .drain(..)
            .flat_map(|point| [Value::from(point.time.as_secs_f64()), point.value.into()])
            .collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    #[test]
    fn one_odd_frame_among_a_hundred_thousand_stays_with_its_time() {
        let mut envelope = Envelope::new(10_000, 100);
        for index in 0..100_000 {
            envelope
                .push(Timestamp::from_micros(index * 125), Some(if index == 54_321 { 99.0 } else { 1.0 }));
        }
        assert!(envelope.points.len() <= 100);
        assert!(
            envelope
                .points
                .contains(&Point { time: Timestamp::from_micros(54_321 * 125), value: Some(99.0) })
        );
    }

    proptest! {
        #[test]
        fn any_points_keep_their_extremes_their_ends_and_a_break_within_the_bound(
            given in prop::collection::vec(
                (prop_oneof![0..1000_u64, any::<u64>(), Just(u64::MAX)], prop::option::weighted(0.98, -99..99)),
                1..200,
            ),
        ) {
            let point = |&(micros, value): &(u64, Option<i32>)| {
                Point { time: Timestamp::from_micros(micros), value: value.map(f64::from) }
            };
            let (given, mut envelope): (Vec<Point>, _) = (given.iter().map(point).collect(), Envelope::new(7, 10));
            given.iter().for_each(|point| envelope.push(point.time, point.value));
            let outline = |points: &[Point]| {
                let numbers = || points.iter().filter_map(|point| point.value);
                let has_break = points.iter().any(|point| point.value.is_none());
                (numbers().reduce(f64::min), numbers().reduce(f64::max), has_break, points[0], points.last().copied())
            };
            prop_assert!(envelope.points.len() <= 10);
            prop_assert_eq!(outline(&envelope.points), outline(&given));
        }
    }
}
