//! How long a CAN FD frame holds a bus.

use super::{InterfaceSettings, Mode};

/// From the start of frame to BRS with a standard id, and from the CRC's delimiter to the end of the pause.
const NOMINAL_BITS: u64 = 32;
const EXTENDED_ID_BITS: u64 = 20;
/// ESI, the length, the stuff count, and the CRC with its fixed stuff bits.
const DATA_PHASE_BITS: u64 = 37;
/// Random data has about 8.27 bits a byte with its stuffing, and the worst has 10.
const HALF_BITS_PER_BYTE: u64 = 17;

/// The two bitrates of a bus that carries CAN FD.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct FdRates {
    nominal: u32,
    data: u32,
}

impl FdRates {
    pub(crate) fn of(settings: &InterfaceSettings) -> Option<Self> {
        let (nominal, data) = (settings.bitrate?, settings.data_bitrate?);
        (settings.modes.get(Mode::Fd) == Some(true) && (1..=data).contains(&nominal))
            .then_some(Self { nominal, data })
    }

    /// The time that an FD frame takes, in bits of the nominal rate.
    pub(crate) fn frame_bits(self, is_extended: bool, switches_rate: bool, bytes: usize) -> u64 {
        // The bus pads a payload to the next length that FD has.
        let bytes = if bytes > 24 { bytes.next_multiple_of(16) } else { bytes.next_multiple_of(4) };
        let data_bits = DATA_PHASE_BITS + bytes as u64 * HALF_BITS_PER_BYTE / 2;
        let data_rate = if switches_rate { self.data } else { self.nominal };
        let data_time = (data_bits * u64::from(self.nominal)).div_ceil(data_rate.into());
        NOMINAL_BITS + u64::from(is_extended) * EXTENDED_ID_BITS + data_time
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_are_paced_a_little_under_what_the_bus_carries() {
        let rates = FdRates::of(&"bitrate 500k dbitrate 2M fd on".parse().unwrap()).unwrap();
        // By ISO 11898-1's layout with random data, 500k/2M carries 2,915 such frames a second, or 815 without BRS.
        assert_eq!([true, false].map(|fast| 500_000 / rates.frame_bits(false, fast, 64)), [2808, 815]);
        assert_eq!(rates.frame_bits(true, true, 49), rates.frame_bits(false, true, 64) + 20);
        assert_eq!(FdRates::of(&"bitrate 500k dbitrate 2M fd off".parse().unwrap()), None);
    }
}
