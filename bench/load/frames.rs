//! The frames of the load: how they are made, and how their arrival is counted.
//!
//! A frame's id is its bus, and its data are its serial number and the time at which it was due to be sent.

use std::time::{Instant, SystemTime, UNIX_EPOCH};

use super::dialect::Envelope;
use crate::sample::{Delays, new_delays};
use crate::wire::{self, FRAME_BYTES};

const ID_AT: usize = 4;
const TIMESTAMP_AT: usize = 8;
const CHANNEL_AT: usize = 16;
const SERIAL_AT: usize = 20;
const STAMP_AT: usize = 24;
const EXTENDED_ID: u32 = 1 << 31;
/// A stamp has 32 bits, so it can tell delays of up to 68 s.
const TICK_NANOS: u64 = 16;

/// Turns instants into the times that frames carry.
#[derive(Clone, Copy)]
pub struct Epoch {
    start: Instant,
    wall_micros: u64,
}

impl Epoch {
    pub fn now() -> Self {
        let wall = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        Self { start: Instant::now(), wall_micros: wall.as_micros() as u64 }
    }

    fn nanos(self, time: Instant) -> u64 {
        (time - self.start).as_nanos() as u64
    }

    pub fn stamp(self, time: Instant) -> u32 {
        (self.nanos(time) / TICK_NANOS) as u32
    }
}

/// Makes an agent's frames.
pub struct Source {
    /// A frame in its envelope.
    template: Vec<u8>,
    frame_at: usize,
    /// How many it has made.
    pub serial: u32,
}

impl Source {
    pub fn new(bus: usize, envelope: Envelope) -> Self {
        let (frame_at, mut template) = (envelope.before.len(), envelope.before);
        let id = (bus as u32 | EXTENDED_ID).to_le_bytes();
        wire::put(
            &mut template,
            wire::FRAME,
            FRAME_BYTES,
            &[(ID_AT, &id), (CHANNEL_AT, &[envelope.channel, 8])],
        );
        template.extend(envelope.after);
        Self { template, frame_at, serial: 0 }
    }

    /// Sets the time at which the next frames were due.
    pub fn set_time(&mut self, due: Instant, epoch: Epoch) {
        let frame = &mut self.template[self.frame_at..];
        frame[TIMESTAMP_AT..][..8]
            .copy_from_slice(&(epoch.wall_micros + epoch.nanos(due) / 1000).to_le_bytes());
        frame[STAMP_AT..][..4].copy_from_slice(&epoch.stamp(due).to_le_bytes());
    }

    pub fn append(&mut self, count: u32, out: &mut Vec<u8>) {
        let (start, length) = (out.len(), self.template.len());
        let end = start + length * count as usize;
        out.extend_from_slice(&self.template);
        // Doubling takes a few large copies in place of many small ones.
        while out.len() < end {
            out.extend_from_within(start..out.len().min(start + end - out.len()));
        }
        out.truncate(end);
        for message in out[start..].chunks_exact_mut(length) {
            message[self.frame_at + SERIAL_AT..][..4].copy_from_slice(&self.serial.to_le_bytes());
            self.serial += 1;
        }
    }
}

/// What became of the frames of some buses.
pub struct Tally {
    /// The deliveries that the frames sent call for.
    pub expected: u64,
    pub delivered: u64,
    pub delays: Delays,
}

impl Default for Tally {
    fn default() -> Self {
        Self { expected: 0, delivered: 0, delays: new_delays() }
    }
}

/// A client's place in its bus's frames.
#[derive(Default)]
pub struct Cursor {
    pub bus: usize,
    /// The serial number after the latest that has come.
    pub next: u32,
    /// Earlier frames belong to the warm-up.
    pub first_counted: u32,
}

/// Counts the frames of one read. Neighbours that were due together are recorded together, when it is dropped.
pub struct Receipt<'a> {
    cursor: &'a mut Cursor,
    tally: &'a mut Tally,
    arrived: u32,
    due: u32,
    frames: u64,
}

impl<'a> Receipt<'a> {
    pub fn new(cursor: &'a mut Cursor, tally: &'a mut Tally, arrived: u32) -> Self {
        Self { cursor, tally, arrived, due: 0, frames: 0 }
    }

    /// A frame that is cut short, misrouted, repeated or overtaken is not a delivery, and so shows as a loss.
    #[inline]
    pub fn take(&mut self, frame: &[u8]) {
        let Ok(frame) = <&[u8; FRAME_BYTES]>::try_from(frame) else { return };
        let [id, serial, due] = [ID_AT, SERIAL_AT, STAMP_AT].map(|offset| wire::u32_at(frame, offset));
        if id != self.cursor.bus as u32 | EXTENDED_ID || serial < self.cursor.next {
            return;
        }
        self.cursor.next = serial.saturating_add(1);
        if due != self.due {
            self.record();
            self.due = due;
        }
        self.frames += u64::from(serial >= self.cursor.first_counted);
    }

    fn record(&mut self) {
        if self.frames > 0 {
            let delay = u64::from(self.arrived.wrapping_sub(self.due)) * TICK_NANOS;
            self.tally.delays.saturating_record_n(delay, self.frames);
            self.tally.delivered += std::mem::take(&mut self.frames);
        }
    }
}

impl Drop for Receipt<'_> {
    fn drop(&mut self) {
        self.record();
    }
}
