//! All that an agent reports of an interface.

use std::fmt;

use serde_json::Value;

use super::InterfaceSettings;
use super::words::spell;

/// An interface's settings and health. It displays as a line for each thing that is known.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct InterfaceInfo {
    /// With the controller's state. All are `None` while the interface is missing.
    pub settings: InterfaceSettings,
    /// If the driver reads them from the controller.
    pub errors: Option<ErrorCounters>,
    /// A virtual bus has none.
    pub statistics: Option<ControllerStatistics>,
    /// The kernel's driver, such as `peak_usb`.
    pub driver: Option<String>,
    /// What an echo proves.
    pub confirmation: Option<Confirmation>,
}

/// The controller's own counters, which errors raise and good frames lower.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub struct ErrorCounters {
    /// TEC. Beyond 255 the controller is bus-off.
    pub transmit: u16,
    /// REC.
    pub receive: u16,
}

/// What the kernel has counted since the interface appeared.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct ControllerStatistics {
    /// Most drivers count these only in the `berr-reporting` mode.
    pub bus_errors: u32,
    /// How often the controller has gone bus-off.
    pub bus_offs: u32,
    /// How often it has been restarted by `restart-ms`, or by `ip link`'s `restart`.
    pub restarts: u32,
}

/// When an interface echoes a frame that was written to it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Confirmation {
    /// When its driver says that the frame has been sent.
    Sent = 1,
    /// When a USB adapter has received the frame, which may never reach the bus.
    Transferred = 2,
    /// When the kernel has queued the frame, which may never reach the adapter.
    Queued = 3,
    /// At once, for there is no wire.
    Virtual = 4,
}

impl Confirmation {
    pub(crate) fn from_code(code: u8) -> Option<Self> {
        [Self::Sent, Self::Transferred, Self::Queued, Self::Virtual]
            .into_iter()
            .find(|kind| *kind as u8 == code)
    }

    /// Whether the echo is known to come before the frame is on the bus.
    pub fn is_early(self) -> bool {
        matches!(self, Self::Transferred | Self::Queued)
    }

    /// `sent`, `transferred`, `queued` or `virtual`.
    pub fn name(self) -> &'static str {
        self.words().0
    }

    fn words(self) -> (&'static str, &'static str) {
        match self {
            Self::Sent => ("sent", "the driver reports the frame as sent"),
            Self::Transferred => ("transferred", "the adapter has the frame, not that it was on the bus"),
            Self::Queued => ("queued", "the kernel has queued the frame, not that it was on the bus"),
            Self::Virtual => ("virtual", "the frame was on a bus that has no wire"),
        }
    }
}

/// What follows "an echo means that".
impl fmt::Display for Confirmation {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(self.words().1)
    }
}

impl From<InterfaceSettings> for InterfaceInfo {
    fn from(settings: InterfaceSettings) -> Self {
        Self { settings, ..Self::default() }
    }
}

impl InterfaceInfo {
    fn rows(&self) -> Vec<(String, Value)> {
        let link = match self.settings.up {
            Some(true) => "up",
            Some(false) => "down",
            None => "missing",
        };
        let health: [(&str, Option<Value>); 9] = [
            ("link", Some(link.into())),
            ("state", self.settings.state.map(|state| state.name().into())),
            ("tx-errors", self.errors.map(|errors| errors.transmit.into())),
            ("rx-errors", self.errors.map(|errors| errors.receive.into())),
            ("bus-errors", self.statistics.map(|counts| counts.bus_errors.into())),
            ("bus-offs", self.statistics.map(|counts| counts.bus_offs.into())),
            ("restarts", self.statistics.map(|counts| counts.restarts.into())),
            ("driver", self.driver.clone().map(Value::from)),
            ("echo", self.confirmation.map(|confirmation| confirmation.name().into())),
        ];
        let known = health.into_iter().filter_map(|(name, value)| Some((name.to_owned(), value?)));
        known.chain(self.settings.words()).collect()
    }

    /// An object with the names of the lines, spelt with underscores.
    pub(crate) fn to_json(&self) -> Value {
        self.rows().into_iter().map(|(name, value)| (name.replace('-', "_"), value)).collect()
    }
}

impl fmt::Display for InterfaceInfo {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, value) in self.rows() {
            write!(out, "{name:<16} {}", spell(&value))?;
            match self.confirmation.filter(|_| name == "echo") {
                Some(meaning) => writeln!(out, " (it means that {meaning})")?,
                None => writeln!(out)?,
            }
        }
        Ok(())
    }
}
