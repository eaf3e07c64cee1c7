//! The cyclic traffic of a car that speeds up and slows down.

use std::time::Duration;

use crate::can::{Frame, Id};

/// Describes what `Vehicle` sends.
pub(crate) const VEHICLE_DBC: &str = include_str!("vehicle.dbc");

const SLOT: Duration = Duration::from_millis(25);
const SLOTS_PER_LAP: u64 = 800;

/// Sends in one slot after another: the engine in every second one, the rest in between.
#[derive(Default)]
pub(super) struct Vehicle {
    slot: u64,
}

impl Vehicle {
    fn frame(&self) -> Option<Frame> {
        let angle = (self.slot % SLOTS_PER_LAP) as f64 / SLOTS_PER_LAP as f64 * std::f64::consts::TAU;
        let (speed, acceleration) = (70.0 + 50.0 * angle.sin(), angle.cos());
        let gear = (speed / 28.0).ceil();
        let frame = match (self.slot % 4, self.slot % 40) {
            (0 | 2, _) => {
                let [low, high] = (((800.0 + 100.0 * speed / gear) * 4.0) as u16).to_le_bytes();
                Frame::new(
                    Id::standard(0x0C9).ok()?,
                    &[low, high, (acceleration * 80.0) as u8, 0, 0, 0, 0, 0],
                )
            }
            (1, _) => {
                let [low, high] = ((speed * 2.0) as u16).to_le_bytes();
                Frame::new(
                    Id::standard(0x1A0).ok()?,
                    &[low, high, gear as u8 | u8::from(acceleration < -0.5) << 4, 0],
                )
            }
            (_, 3) => {
                let coolant = (60 + self.slot / 40).min(90) as u8;
                Frame::new(
                    Id::extended(0x18FE_EE00).ok()?,
                    &[coolant + 40, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF, 0xFF],
                )
            }
            _ => return None,
        };
        frame.ok()
    }
}

impl Iterator for Vehicle {
    type Item = (Duration, Frame);

    fn next(&mut self) -> Option<Self::Item> {
        (1..).find_map(|slots| {
            self.slot += 1;
            self.frame().map(|frame| (SLOT * slots, frame))
        })
    }
}
