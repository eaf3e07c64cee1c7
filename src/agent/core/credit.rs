//! The rate that a bus really sustains, which other nodes' traffic makes less than its bitrate.

/// The credit never falls below this part of the rate, so that it can find its way back.
const FLOOR_DIVISOR: u32 = 20;
/// Each period without a drop gives back this part of the rate.
const STEP_DIVISOR: u32 = 10;

#[derive(Debug, Default)]
pub(super) struct Credit {
    /// In bit/s; `None` is the full rate.
    reduced: Option<u32>,
    bits_written: u64,
    has_dropped: bool,
}

impl Credit {
    pub(super) fn note_written(&mut self, bits: u64) {
        self.bits_written += bits;
    }

    /// A frame was dropped because the bus could not keep up.
    pub(super) fn note_dropped(&mut self) {
        self.has_dropped = true;
    }

    /// Ends a period of one second, and gives the credit for the next.
    pub(super) fn settle(&mut self, rate: u32) -> u32 {
        let last = self.reduced.unwrap_or(rate);
        let credit = if self.has_dropped {
            // A little under what got through, so that the queue drains.
            let achieved = u32::try_from(self.bits_written).unwrap_or(u32::MAX).min(last);
            (achieved - achieved / STEP_DIVISOR).max(rate.div_ceil(FLOOR_DIVISOR))
        } else {
            last.saturating_add(rate.div_ceil(STEP_DIVISOR))
        };
        *self = Self { reduced: (credit < rate).then_some(credit), ..Self::default() };
        credit.min(rate)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credit_follows_drops_down_and_recovers() {
        let mut credit = Credit::default();
        assert_eq!(credit.settle(500_000), 500_000);
        credit.note_written(200_000);
        credit.note_dropped();
        assert_eq!([(); 3].map(|()| credit.settle(500_000)), [180_000, 230_000, 280_000]);
        credit.note_dropped();
        assert_eq!(credit.settle(500_000), 25_000);
        assert_eq!([(); 12].map(|()| credit.settle(500_000))[11], 500_000);
        assert_eq!(credit.settle(0), 0);
    }
}
