//! Changing an interface: all of a change, or none of it.

use zerocopy::IntoBytes;

use super::link::Link;
use super::message::{self, LinkHeader, Refusal, attribute, can};
use crate::can::interface::{BitTiming, InterfaceSettings, Mode, Modes, Phase};

/// The kernel's bit for CAN FD as it was before the standard, which a change of other modes must repeat.
const FD_NON_ISO: u32 = 0x80;
const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// Why a change was not made.
#[derive(Debug, thiserror::Error)]
pub(super) enum Failure {
    #[error("{0}")]
    Incomplete(&'static str),
    #[error("{}{}", .refusal.error, suffix(.refusal.words.as_deref().or(*.hint)))]
    Kernel { refusal: Refusal, hint: Option<&'static str> },
}

fn suffix(words: Option<&str>) -> String {
    words.map(|words| format!("; {words}")).unwrap_or_default()
}

impl Failure {
    /// For the wire, which has 63 bytes.
    pub(super) fn brief(&self) -> String {
        match self {
            Self::Incomplete(reason) => (*reason).to_owned(),
            Self::Kernel { refusal: Refusal { words: Some(words), .. }, .. } => words.clone(),
            Self::Kernel { refusal, hint } => {
                let error = refusal.error.to_string();
                format!("{}{}", error.split(" (os error").next().unwrap_or_default(), suffix(*hint))
            }
        }
    }

    /// `invalid` is what EINVAL most likely means for the request that was refused.
    fn of(refusal: Refusal, invalid: &'static str) -> Self {
        let hint = match refusal.error.raw_os_error() {
            Some(libc::EPERM | libc::EACCES) => Some("the agent needs CAP_NET_ADMIN"),
            Some(libc::EOPNOTSUPP) => Some("the interface lacks such a setting"),
            Some(libc::EDOM) => Some("no timing gives that rate"),
            Some(libc::ERANGE) => Some("beyond the controller's limits"),
            Some(libc::EINVAL) => Some(invalid),
            _ => None,
        };
        Self::Kernel { refusal, hint }
    }
}

/// Applies `change` to a link that is as `before` says, and puts it back if any part is refused.
pub(super) fn apply(before: &Link, change: &InterfaceSettings) -> Result<(), Failure> {
    let attributes = encode(before, change).map_err(Failure::Incomplete)?;
    // Taking the link down and up restarts every controller, and also empties the queue of what has grown stale.
    let restarts = change.up == Some(true) && before.is_bus_off();
    let needs_down = before.is_controller() && (changes_controller(change) || restarts);
    if needs_down && before.is_up() {
        set_up(before, false)?;
    }
    let result = set(before, &attributes).and_then(|()| match change.up {
        None if !needs_down => Ok(()),
        up => set_up(before, up.unwrap_or(before.is_up())),
    });
    if result.is_err() {
        // The kernel applies a request piece by piece, and keeps the pieces before the one that it refuses.
        let undo = encode(before, &previous(&before.info.settings, change)).unwrap_or_default();
        let _ = set(before, &undo);
        let _ = set_up(before, before.is_up());
    }
    result
}

/// Whether the kernel takes it only while the link is down.
fn changes_controller(change: &InterfaceSettings) -> bool {
    let rest = InterfaceSettings { up: None, queue_length: None, termination: None, state: None, ..*change };
    rest != InterfaceSettings::default()
}

/// The change that undoes `change`. A phase that is "given" without any value is set as it was.
fn previous(before: &InterfaceSettings, change: &InterfaceSettings) -> InterfaceSettings {
    let had_timing = changes_controller(change) && before.bitrate.is_some();
    let had_data_timing = had_timing && before.modes.get(Mode::Fd) == Some(true);
    InterfaceSettings {
        bit_timing: had_timing.then(BitTiming::default),
        data_bit_timing: had_data_timing.then(BitTiming::default),
        modes: if changes_controller(change) { before.modes } else { Modes::default() },
        restart_ms: change.restart_ms.and(before.restart_ms),
        queue_length: change.queue_length.and(before.queue_length),
        termination: change.termination.and(before.termination),
        ..InterfaceSettings::default()
    }
}

fn set_up(link: &Link, is_up: bool) -> Result<(), Failure> {
    let up = libc::IFF_UP as u32;
    let header = LinkHeader {
        index: link.index,
        flags: if is_up { up } else { 0 },
        changed_flags: up,
        ..LinkHeader::default()
    };
    message::set_link(&header, &[])
        .map_err(|refusal| Failure::of(refusal, "it needs a bitrate, and no lower dbitrate"))
}

fn set(link: &Link, attributes: &[u8]) -> Result<(), Failure> {
    if attributes.is_empty() {
        return Ok(());
    }
    message::set_link(&LinkHeader { index: link.index, ..LinkHeader::default() }, attributes)
        .map_err(|refusal| Failure::of(refusal, "the controller cannot take such a value"))
}

/// The attributes of one request for all but the link's state.
fn encode(before: &Link, change: &InterfaceSettings) -> Result<Vec<u8>, &'static str> {
    let current = &before.info.settings;
    let modes = current.modes.overlaid(change.modes);
    let changes_data = change.data_phase() != Phase::default();
    let is_fd = modes.get(Mode::Fd) == Some(true);
    if changes_data && !is_fd {
        return Err("the data phase's settings need `fd on`");
    }
    // The kernel takes the modes of an FD link and its two timings only together.
    let sends_modes = changes_data || change.modes.mask() != 0;
    let sends_data = sends_modes && is_fd;
    let mut data = Vec::new();
    if sends_modes {
        let kept = before.modes & FD_NON_ISO;
        data.extend(attribute(can::CTRLMODE, [modes.mask() | kept, modes.values() | kept].as_bytes()));
    }
    if sends_data || change.nominal_phase() != Phase::default() {
        let timing = timing(change.nominal_phase(), current.nominal_phase(), before.clock);
        data.extend(attribute(can::BITTIMING, timing.ok_or("it has no bitrate yet; give one")?.as_bytes()));
    }
    if sends_data {
        let timing = timing(change.data_phase(), current.data_phase(), before.clock);
        data.extend(attribute(
            can::DATA_BITTIMING,
            timing.ok_or("CAN FD needs a dbitrate; give one")?.as_bytes(),
        ));
    }
    data.extend(change.restart_ms.iter().flat_map(|millis| attribute(can::RESTART_MS, millis.as_bytes())));
    data.extend(change.termination.iter().flat_map(|ohms| attribute(can::TERMINATION, ohms.as_bytes())));

    let mut attributes = Vec::new();
    if !data.is_empty() {
        let details = [attribute(libc::IFLA_INFO_KIND, b"can\0"), attribute(libc::IFLA_INFO_DATA, &data)];
        attributes = attribute(libc::IFLA_LINKINFO, &details.concat());
    }
    attributes.extend(
        change.queue_length.iter().flat_map(|frames| attribute(libc::IFLA_TXQLEN, frames.as_bytes())),
    );
    Ok(attributes)
}

/// The kernel's `can_bittiming`, with what `wanted` leaves open taken from `current`.
///
/// It holds either a rate, for the kernel to work out the rest, or a quantum and segments.
fn timing(wanted: Phase, current: Phase, clock: u32) -> Option<[u32; 8]> {
    let given = wanted.timing.unwrap_or_default();
    let is_by_rate = wanted.bitrate.is_some() || wanted.sample_point.is_some();
    if is_by_rate || !given.sets_rate() && current.timing.is_none() {
        let (bitrate, sample_point) = (wanted.bitrate.or(current.bitrate)?, wanted.sample_point.unwrap_or(0));
        return Some([bitrate, sample_point.into(), 0, 0, 0, 0, given.sjw, 0]);
    }
    let current = current.timing.unwrap_or_default();
    let or = |given: u32, current: u32| if given == 0 { current } else { given };
    let by_prescaler =
        (u64::from(given.brp) * NANOS_PER_SECOND + u64::from(clock / 2)).checked_div(clock.into());
    let tq =
        or(given.tq, or(by_prescaler.map_or(0, |nanos| nanos.try_into().unwrap_or(u32::MAX)), current.tq));
    // Controllers see only the sum of the first two segments, so 0 is a fair value beside the second.
    let prop_seg = if given.phase_seg1 == 0 { or(given.prop_seg, current.prop_seg) } else { given.prop_seg };
    let (phase_seg1, phase_seg2) =
        (or(given.phase_seg1, current.phase_seg1), or(given.phase_seg2, current.phase_seg2));
    Some([0, 0, tq, prop_seg, phase_seg1, phase_seg2, or(given.sjw, current.sjw.min(phase_seg2)), 0])
}

#[cfg(test)]
mod tests {
    use super::super::message::Attributes;
    use super::*;

    /// At 500 kbit/s from an 8 MHz clock.
    fn classic() -> Link {
        let mut settings: InterfaceSettings = "up bitrate 500k fd off one-shot on".parse().unwrap();
        settings.bit_timing = Some([125, 6, 7, 2, 1, 1].into());
        Link { info: settings.into(), clock: 8_000_000, ..Link::default() }
    }

    fn request<T: zerocopy::FromBytes>(link: &Link, words: &str, kind: u16) -> Option<T> {
        let bytes = encode(link, &words.parse().unwrap()).unwrap();
        Attributes(&bytes).find(libc::IFLA_LINKINFO)?.find(libc::IFLA_INFO_DATA)?.get(kind)
    }

    #[test]
    fn what_a_timing_leaves_open_stays_as_it_is() {
        for (words, timing) in [
            ("bitrate 250k sjw 2", [250_000, 0, 0, 0, 0, 0, 2, 0]),
            ("sample-point 0.75", [500_000, 750, 0, 0, 0, 0, 0, 0]),
            ("sjw 2", [0, 0, 125, 6, 7, 2, 2, 0]),
            ("brp 2", [0, 0, 250, 6, 7, 2, 1, 0]),
            ("tq 250 phase-seg1 12 phase-seg2 3", [0, 0, 250, 0, 12, 3, 1, 0]),
        ] {
            assert_eq!(request::<[u32; 8]>(&classic(), words, can::BITTIMING), Some(timing), "{words}");
        }
        assert_eq!(request::<[u32; 8]>(&classic(), "restart-ms 5 loopback on", can::BITTIMING), None);
    }

    #[test]
    fn fd_goes_with_both_timings_and_the_other_modes() {
        let words = "fd on dbitrate 2M";
        assert_eq!(request(&classic(), words, can::CTRLMODE), Some([0x28_u32, 0x28]));
        assert_eq!(request(&classic(), words, can::BITTIMING), Some([0_u32, 0, 125, 6, 7, 2, 1, 0]));
        assert_eq!(
            request(&classic(), words, can::DATA_BITTIMING),
            Some([2_000_000_u32, 0, 0, 0, 0, 0, 0, 0])
        );
        for (words, missing) in [("fd on", "needs a dbitrate"), ("dbitrate 2M", "need `fd on`")] {
            assert!(encode(&classic(), &words.parse().unwrap()).unwrap_err().contains(missing));
        }
    }
}
