//! How a CAN interface is set up, and how its controller fares.

mod info;
mod rates;
mod words;

use std::fmt;

pub use info::{Confirmation, ControllerStatistics, ErrorCounters, InterfaceInfo};
pub(crate) use rates::FdRates;
pub use words::ParseSettingsError;

/// Settings to apply to an interface, or those that it has. What is `None` stays as it is, or does not exist.
///
/// It parses from and displays as the words of `ip link set ... type can`:
///
/// ```
/// use canhub::client::{InterfaceSettings, Mode};
///
/// let settings: InterfaceSettings = "bitrate 500k dbitrate 2M fd on up".parse()?;
/// assert_eq!((settings.data_bitrate, settings.modes.get(Mode::Fd)), (Some(2_000_000), Some(true)));
/// assert_eq!(settings.to_string(), "up bitrate 500000 dbitrate 2000000 fd on");
/// # Ok::<(), Box<dyn std::error::Error>>(())
/// ```
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct InterfaceSettings {
    /// Whether the link is up. Bringing up a controller that is bus-off restarts it.
    pub up: Option<bool>,
    /// In bit/s.
    pub bitrate: Option<u32>,
    /// In thousandths of a bit.
    pub sample_point: Option<u16>,
    /// Instead of a bitrate and sample point. Only `sjw` may accompany those in a change.
    pub bit_timing: Option<BitTiming>,
    /// Of CAN FD's data phase, in bit/s.
    pub data_bitrate: Option<u32>,
    /// Of the data phase, in thousandths of a bit.
    pub data_sample_point: Option<u16>,
    /// Of the data phase.
    pub data_bit_timing: Option<BitTiming>,
    /// The controller's modes.
    pub modes: Modes,
    /// How long after a bus-off the kernel restarts the controller, in milliseconds; 0 is never.
    pub restart_ms: Option<u32>,
    /// How many frames the kernel's transmit queue holds.
    pub queue_length: Option<u32>,
    /// A switchable termination resistor, in ohms; 0 is off.
    pub termination: Option<u16>,
    /// Only reported. It has no effect in a change.
    pub state: Option<ControllerState>,
}

/// The settings of the arbitration phase, or of the data phase.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Phase {
    pub bitrate: Option<u32>,
    pub sample_point: Option<u16>,
    pub timing: Option<BitTiming>,
}

impl InterfaceSettings {
    pub(crate) fn nominal_phase(&self) -> Phase {
        Phase { bitrate: self.bitrate, sample_point: self.sample_point, timing: self.bit_timing }
    }

    pub(crate) fn data_phase(&self) -> Phase {
        Phase {
            bitrate: self.data_bitrate,
            sample_point: self.data_sample_point,
            timing: self.data_bit_timing,
        }
    }

    /// Refuses a change that no interface could take. The reason fits the wire's 63 bytes.
    pub(crate) fn check(&self) -> Result<(), &'static str> {
        for Phase { bitrate, sample_point, timing } in [self.nominal_phase(), self.data_phase()] {
            if bitrate == Some(0) {
                return Err("a bitrate cannot be 0");
            }
            if sample_point.is_some_and(|thousandths| thousandths >= 1000) {
                return Err("a sample point lies within the bit, such as 0.875");
            }
            if (bitrate.is_some() || sample_point.is_some()) && timing.is_some_and(BitTiming::sets_rate) {
                return Err("give a bitrate and sample point, or raw timing, not both");
            }
        }
        Ok(())
    }

    pub(crate) fn is_listen_only(&self) -> bool {
        self.modes.get(Mode::ListenOnly) == Some(true)
    }
}

/// The parts of a bit, as the controller counts them. In a change, 0 means "not given".
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct BitTiming {
    /// The time quantum, in nanoseconds.
    pub tq: u32,
    /// The propagation segment, in quanta.
    pub prop_seg: u32,
    /// The first phase segment, in quanta.
    pub phase_seg1: u32,
    /// The second phase segment, in quanta.
    pub phase_seg2: u32,
    /// The synchronisation jump width, in quanta.
    pub sjw: u32,
    /// The prescaler: the controller's clock cycles in a quantum. It counts where `tq` is not given.
    pub brp: u32,
}

impl BitTiming {
    /// Whether anything but `sjw` is given.
    pub(crate) fn sets_rate(self) -> bool {
        Self { sjw: 0, ..self } != Self::default()
    }
}

/// The order of the kernel, the wire and socketcand.
impl From<[u32; 6]> for BitTiming {
    fn from([tq, prop_seg, phase_seg1, phase_seg2, sjw, brp]: [u32; 6]) -> Self {
        Self { tq, prop_seg, phase_seg1, phase_seg2, sjw, brp }
    }
}

impl From<BitTiming> for [u32; 6] {
    fn from(BitTiming { tq, prop_seg, phase_seg1, phase_seg2, sjw, brp }: BitTiming) -> Self {
        [tq, prop_seg, phase_seg1, phase_seg2, sjw, brp]
    }
}

/// Something that a controller can have on or off.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Mode {
    /// It receives its own frames, and needs no other node.
    Loopback = 0x01,
    /// It neither sends nor acknowledges.
    ListenOnly = 0x02,
    /// It samples each bit three times.
    TripleSampling = 0x04,
    /// It does not repeat a frame that has failed.
    OneShot = 0x08,
    /// It makes an error frame of every bus error.
    BerrReporting = 0x10,
    /// CAN FD.
    Fd = 0x20,
}

impl Mode {
    const ALL: [Self; 6] = [
        Self::Loopback,
        Self::ListenOnly,
        Self::TripleSampling,
        Self::OneShot,
        Self::BerrReporting,
        Self::Fd,
    ];

    /// Its word on the command line, such as `listen-only`.
    pub fn name(self) -> &'static str {
        match self {
            Self::Loopback => "loopback",
            Self::ListenOnly => "listen-only",
            Self::TripleSampling => "triple-sampling",
            Self::OneShot => "one-shot",
            Self::BerrReporting => "berr-reporting",
            Self::Fd => "fd",
        }
    }
}

/// For each [`Mode`]: on, off, or not given.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct Modes {
    mask: u32,
    values: u32,
}

impl Modes {
    /// The kernel's bits for all of `Mode`.
    pub(crate) const KNOWN: u32 = 0x3F;

    /// From the kernel's bits: which are given, and which of those are on.
    pub(crate) fn from_bits(mask: u32, values: u32) -> Self {
        Self { mask, values: values & mask }
    }

    pub(crate) fn mask(self) -> u32 {
        self.mask
    }

    pub(crate) fn values(self) -> u32 {
        self.values
    }

    /// Whether `mode` is on, if it is given.
    pub fn get(self, mode: Mode) -> Option<bool> {
        (self.mask & mode as u32 != 0).then_some(self.values & mode as u32 != 0)
    }

    /// Turns `mode` on or off.
    pub fn set(&mut self, mode: Mode, on: bool) {
        *self = self.overlaid(Self::from_bits(mode as u32, if on { u32::MAX } else { 0 }));
    }

    /// These, except where `other` gives a mode.
    pub(crate) fn overlaid(self, other: Self) -> Self {
        Self { mask: self.mask | other.mask, values: self.values & !other.mask | other.values }
    }
}

/// How far errors have driven a controller from the bus.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ControllerState {
    /// All is well.
    ErrorActive = 0,
    /// An error counter has reached 96.
    ErrorWarning = 1,
    /// An error counter has reached 128.
    ErrorPassive = 2,
    /// It has left the bus, until it is restarted.
    BusOff = 3,
    /// The link is down.
    Stopped = 4,
    /// It is asleep.
    Sleeping = 5,
}

impl ControllerState {
    pub(crate) const ALL: [Self; 6] = [
        Self::ErrorActive,
        Self::ErrorWarning,
        Self::ErrorPassive,
        Self::BusOff,
        Self::Stopped,
        Self::Sleeping,
    ];

    /// From the kernel's number, which the wire shares.
    pub(crate) fn from_code(code: u32) -> Option<Self> {
        Self::ALL.into_iter().find(|state| *state as u32 == code)
    }

    /// Such as `error-active` or `bus-off`.
    pub fn name(self) -> &'static str {
        match self {
            Self::ErrorActive => "error-active",
            Self::ErrorWarning => "error-warning",
            Self::ErrorPassive => "error-passive",
            Self::BusOff => "bus-off",
            Self::Stopped => "stopped",
            Self::Sleeping => "sleeping",
        }
    }
}

impl fmt::Display for ControllerState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.name())
    }
}
