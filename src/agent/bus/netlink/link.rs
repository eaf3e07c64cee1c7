//! What the kernel says of an interface.

use std::io;

use zerocopy::FromBytes;

use super::message::{self, Attributes, LinkHeader, can};
use crate::can::interface::{
    Confirmation, ControllerState, ControllerStatistics, ErrorCounters, InterfaceInfo, InterfaceSettings,
    Modes, Phase,
};

/// Drivers that echo a frame when its USB transfer ends, without hearing from the controller.
const ECHO_ON_TRANSFER: [&str; 4] = ["ems_usb", "mcba_usb", "peak_usb", "usb_8dev"];

#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub(in crate::agent) struct Link {
    pub index: u32,
    pub carries_fd: bool,
    pub info: InterfaceInfo,
    /// The controller's, in Hz, or 0.
    pub(super) clock: u32,
    /// All the kernel's bits, of which the settings have only those that can be changed from afar.
    pub(super) modes: u32,
}

impl Link {
    /// `None` if there is no such interface.
    pub(super) fn read(name: &str) -> io::Result<Option<Self>> {
        let reply = match message::get_link(name) {
            Err(refusal) if refusal.error.raw_os_error() == Some(libc::ENODEV) => return Ok(None),
            reply => reply.map_err(|refusal| refusal.error)?,
        };
        let (header, attributes) =
            LinkHeader::read_from_prefix(&reply).map_err(|_| io::ErrorKind::UnexpectedEof)?;
        Ok(Some(Self::parse(&header, Attributes(attributes), driver_of(name))))
    }

    fn parse(header: &LinkHeader, attributes: Attributes<'_>, driver: Option<String>) -> Self {
        let details = attributes.find(libc::IFLA_LINKINFO).unwrap_or_default();
        let kind = details.text(libc::IFLA_INFO_KIND);
        // Other kinds of link have other things under the same numbers.
        let controller = if kind == Some("can") { details } else { Attributes::default() };
        let data = controller.find(libc::IFLA_INFO_DATA).unwrap_or_default();
        let (nominal, fast) = (phase(data.get(can::BITTIMING)), phase(data.get(can::DATA_BITTIMING)));
        let modes = data.get(can::CTRLMODE).map(|[_, on]: [u32; 2]| on);
        let settings = InterfaceSettings {
            up: Some(header.flags & libc::IFF_UP as u32 != 0),
            bitrate: nominal.bitrate,
            sample_point: nominal.sample_point,
            bit_timing: nominal.timing,
            data_bitrate: fast.bitrate,
            data_sample_point: fast.sample_point,
            data_bit_timing: fast.timing,
            modes: modes.map(|on| Modes::from_bits(Modes::KNOWN, on)).unwrap_or_default(),
            restart_ms: data.get(can::RESTART_MS),
            queue_length: attributes.get(libc::IFLA_TXQLEN),
            termination: data.get(can::TERMINATION),
            state: data.get(can::STATE).and_then(ControllerState::from_code),
        };
        let confirmation = match (kind, driver.as_deref()) {
            (Some("vcan" | "vxcan"), _) => Confirmation::Virtual,
            _ if header.flags & libc::IFF_ECHO as u32 == 0 => Confirmation::Queued,
            (_, Some(driver)) if ECHO_ON_TRANSFER.contains(&driver) => Confirmation::Transferred,
            _ => Confirmation::Sent,
        };
        let statistics = |[bus_errors, _, _, bus_offs, _, restarts]: [u32; 6]| ControllerStatistics {
            bus_errors,
            bus_offs,
            restarts,
        };
        Self {
            index: header.index,
            carries_fd: attributes.get(libc::IFLA_MTU) != Some(libc::CAN_MTU as u32),
            info: InterfaceInfo {
                settings,
                errors: data
                    .get(can::BERR_COUNTER)
                    .map(|[transmit, receive]: [u16; 2]| ErrorCounters { transmit, receive }),
                statistics: controller.get(libc::IFLA_INFO_XSTATS).map(statistics),
                driver,
                confirmation: Some(confirmation),
            },
            clock: data.get(can::CLOCK).unwrap_or(0),
            modes: modes.unwrap_or(0),
        }
    }

    pub(in crate::agent) fn is_controller(&self) -> bool {
        self.info.settings.state.is_some()
    }

    pub(in crate::agent) fn is_bus_off(&self) -> bool {
        self.info.settings.state == Some(ControllerState::BusOff) && self.is_up()
    }

    pub(in crate::agent) fn is_up(&self) -> bool {
        self.info.settings.up == Some(true)
    }
}

/// From the kernel's `can_bittiming`. An adapter with a fixed list of bitrates has nothing but the rate.
fn phase(timing: Option<[u32; 8]>) -> Phase {
    let [bitrate, sample_point, parts @ ..] = timing.unwrap_or_default();
    Phase {
        bitrate: Some(bitrate).filter(|&rate| rate > 0),
        sample_point: u16::try_from(sample_point).ok().filter(|&point| point > 0),
        timing: (parts != [0; 6]).then(|| parts.into()),
    }
}

fn driver_of(name: &str) -> Option<String> {
    let path = std::fs::read_link(format!("/sys/class/net/{name}/device/driver")).ok()?;
    Some(path.file_name()?.to_str()?.to_owned())
}
