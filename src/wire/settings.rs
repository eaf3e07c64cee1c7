//! Reading and changing an interface's settings, and our own reports of its health.

use zerocopy::little_endian::{U16, U32};

use super::control::{Ifconfig, LinkOperation};
use super::{BusName, Channel, Text};
use crate::can::interface::{
    BitTiming, Confirmation, ControllerState, ControllerStatistics, ErrorCounters, InterfaceInfo,
    InterfaceSettings, Modes,
};

layout!(SettingsBlock, 88, {
    /// A bit of `member` for each setting that counts.
    present: U32,
    bitrate: U32,
    data_bitrate: U32,
    sample_point: U16,
    data_sample_point: U16,
    mode_mask: U32,
    mode_values: U32,
    restart_ms: U32,
    queue_length: U32,
    up: u8,
    state: u8,
    termination: U16,
    timing: [U32; 6],
    data_timing: [U32; 6],
    reserved: [u8; 4],
});

mod member {
    pub(super) const BITRATE: u32 = 1;
    pub(super) const SAMPLE_POINT: u32 = 1 << 1;
    pub(super) const DATA_BITRATE: u32 = 1 << 2;
    pub(super) const DATA_SAMPLE_POINT: u32 = 1 << 3;
    pub(super) const MODES: u32 = 1 << 4;
    pub(super) const RESTART: u32 = 1 << 5;
    pub(super) const QUEUE_LENGTH: u32 = 1 << 6;
    pub(super) const LINK: u32 = 1 << 7;
    pub(super) const STATE: u32 = 1 << 8;
    pub(super) const TIMING: u32 = 1 << 9;
    pub(super) const DATA_TIMING: u32 = 1 << 10;
    pub(super) const TERMINATION: u32 = 1 << 11;
    pub(super) const ALL: u32 = (1 << 12) - 1;
}

impl SettingsBlock {
    /// Whether it holds a setting or a mode that a later program has added, which must not be passed over.
    pub(crate) fn has_unknown(&self) -> bool {
        self.present.get() & !member::ALL != 0
            || InterfaceSettings::from(self).modes.mask() & !Modes::KNOWN != 0
    }
}

/// The value or zeros. `present` gains `bit` if there is one.
fn field<T: Default>(value: Option<T>, bit: u32, present: &mut u32) -> T {
    *present |= if value.is_some() { bit } else { 0 };
    value.unwrap_or_default()
}

impl From<&InterfaceSettings> for SettingsBlock {
    fn from(settings: &InterfaceSettings) -> Self {
        let present = &mut 0;
        let parts = |timing: BitTiming| <[u32; 6]>::from(timing).map(U32::new);
        let modes = field(Some(settings.modes).filter(|modes| modes.mask() != 0), member::MODES, present);
        Self {
            bitrate: field(settings.bitrate, member::BITRATE, present).into(),
            data_bitrate: field(settings.data_bitrate, member::DATA_BITRATE, present).into(),
            sample_point: field(settings.sample_point, member::SAMPLE_POINT, present).into(),
            data_sample_point: field(settings.data_sample_point, member::DATA_SAMPLE_POINT, present).into(),
            mode_mask: modes.mask().into(),
            mode_values: modes.values().into(),
            restart_ms: field(settings.restart_ms, member::RESTART, present).into(),
            queue_length: field(settings.queue_length, member::QUEUE_LENGTH, present).into(),
            up: field(settings.up, member::LINK, present).into(),
            state: field(settings.state.map(|state| state as u8), member::STATE, present),
            termination: field(settings.termination, member::TERMINATION, present).into(),
            timing: parts(field(settings.bit_timing, member::TIMING, present)),
            data_timing: parts(field(settings.data_bit_timing, member::DATA_TIMING, present)),
            reserved: [0; 4],
            present: (*present).into(),
        }
    }
}

impl From<&SettingsBlock> for InterfaceSettings {
    fn from(block: &SettingsBlock) -> Self {
        let has = |bit: u32| block.present.get() & bit != 0;
        let mode_mask = if has(member::MODES) { block.mode_mask.get() } else { 0 };
        Self {
            up: has(member::LINK).then_some(block.up != 0),
            bitrate: has(member::BITRATE).then_some(block.bitrate.get()),
            sample_point: has(member::SAMPLE_POINT).then_some(block.sample_point.get()),
            bit_timing: has(member::TIMING).then_some(block.timing.map(U32::get).into()),
            data_bitrate: has(member::DATA_BITRATE).then_some(block.data_bitrate.get()),
            data_sample_point: has(member::DATA_SAMPLE_POINT).then_some(block.data_sample_point.get()),
            data_bit_timing: has(member::DATA_TIMING).then_some(block.data_timing.map(U32::get).into()),
            modes: Modes::from_bits(mode_mask, block.mode_values.get()),
            restart_ms: has(member::RESTART).then_some(block.restart_ms.get()),
            queue_length: has(member::QUEUE_LENGTH).then_some(block.queue_length.get()),
            termination: has(member::TERMINATION).then_some(block.termination.get()),
            state: ControllerState::from_code(block.state.into()).filter(|_| has(member::STATE)),
        }
    }
}

codes!(SettingsOperation { Apply = 0, Query = 1 });

message!(
    /// CONFIGURE, from a client or an administrator.
    ConfigureBus = 0x0E, 240, {
        agent: Text<128>,
        interface: Text<16>,
        operation: u8,
        reserved: [u8; 3],
        settings: SettingsBlock,
    }
);

impl ConfigureBus {
    /// Applies `change`, or without one only asks.
    pub(crate) fn new(bus: &BusName, change: Option<&InterfaceSettings>) -> Self {
        Self {
            agent: Text::new(bus.agent()),
            interface: Text::new(bus.interface()),
            operation: change.map_or(SettingsOperation::Query, |_| SettingsOperation::Apply).into(),
            reserved: [0; 3],
            settings: change.map(SettingsBlock::from).unwrap_or_default(),
        }
    }
}

codes!(
    /// The first four are also those of ADMIN_IFCONFIG's reply.
    ConfigureStatus { Ok = 0, UnknownInterface = 1, AgentUnreachable = 2, Failed = 3, NotAllowed = 4 }
);

message!(ConfigureReply = 0x0F, 160, { status: u8, reserved: [u8; 3], settings: SettingsBlock, detail: Text<64> });

/// Why a change has failed. Older agents and hubs do not say.
pub(crate) fn reason(detail: &Text<64>) -> String {
    Some(detail.to_string())
        .filter(|text| !text.is_empty())
        .unwrap_or_else(|| "the agent's log has the reason".to_owned())
}

message!(
    /// The reply to ADMIN_IFCONFIG, for an administrator with `capability::HEALTH`. Others get its first 8 bytes.
    ExplainedReply = 0x2B, 72, { status: u8, reserved: [u8; 3], detail: Text<64> }
);

message!(
    /// IFCONFIG as upstream has it from 0.4 on. Only its length tells it from `control::Ifconfig`.
    LongIfconfig = 0x0B, 116, {
        request: U32,
        interface: Text<16>,
        operation: u8,
        reserved: [u8; 3],
        settings: SettingsBlock,
    }
);
message!(LongIfconfigReply = 0x0C, 164, {
    request: U32,
    status: u8,
    reserved: [u8; 3],
    settings: SettingsBlock,
    detail: Text<64>,
});

impl Ifconfig {
    /// What it asks for, unless its operation is unknown.
    pub(crate) fn settings(&self) -> Option<InterfaceSettings> {
        let operation = LinkOperation::from_code(self.operation)?;
        Some(InterfaceSettings {
            up: Some(operation != LinkOperation::Down),
            bitrate: (operation == LinkOperation::SetBitrate).then_some(self.bitrate.get()),
            ..InterfaceSettings::default()
        })
    }

    /// The short form of `change`, if it has one. A bitrate alone has, although that brings the link up.
    pub(crate) fn for_change(interface: Text<16>, change: &InterfaceSettings) -> Option<Self> {
        let operation = match (change.bitrate, change.up) {
            (Some(_), None | Some(true)) => LinkOperation::SetBitrate,
            (None, Some(true)) => LinkOperation::Up,
            (None, Some(false)) => LinkOperation::Down,
            _ => return None,
        };
        let bitrate = change.bitrate.unwrap_or_default().into();
        let is_all = InterfaceSettings { bitrate: None, up: None, ..*change } == InterfaceSettings::default();
        is_all.then_some(Self { interface, operation: operation.into(), reserved: [0; 3], bitrate })
    }
}

layout!(InfoBlock, 124, {
    flags: u8,
    /// 0 if it is not known.
    confirmation: u8,
    reserved: [u8; 2],
    transmit_errors: U16,
    receive_errors: U16,
    bus_errors: U32,
    bus_offs: U32,
    restarts: U32,
    driver: Text<16>,
    settings: SettingsBlock,
});

impl InfoBlock {
    const HAS_ERRORS: u8 = 1;
    const HAS_STATISTICS: u8 = 1 << 1;
}

impl From<&InterfaceInfo> for InfoBlock {
    fn from(info: &InterfaceInfo) -> Self {
        let (errors, statistics) = (info.errors.unwrap_or_default(), info.statistics.unwrap_or_default());
        Self {
            flags: info.errors.map_or(0, |_| Self::HAS_ERRORS)
                | info.statistics.map_or(0, |_| Self::HAS_STATISTICS),
            confirmation: info.confirmation.map_or(0, |confirmation| confirmation as u8),
            reserved: [0; 2],
            transmit_errors: errors.transmit.into(),
            receive_errors: errors.receive.into(),
            bus_errors: statistics.bus_errors.into(),
            bus_offs: statistics.bus_offs.into(),
            restarts: statistics.restarts.into(),
            driver: Text::new(info.driver.as_deref().unwrap_or_default()),
            settings: (&info.settings).into(),
        }
    }
}

impl From<&InfoBlock> for InterfaceInfo {
    fn from(block: &InfoBlock) -> Self {
        let errors =
            ErrorCounters { transmit: block.transmit_errors.get(), receive: block.receive_errors.get() };
        let statistics = ControllerStatistics {
            bus_errors: block.bus_errors.get(),
            bus_offs: block.bus_offs.get(),
            restarts: block.restarts.get(),
        };
        Self {
            settings: (&block.settings).into(),
            errors: (block.flags & InfoBlock::HAS_ERRORS != 0).then_some(errors),
            statistics: (block.flags & InfoBlock::HAS_STATISTICS != 0).then_some(statistics),
            driver: Some(block.driver.to_string()).filter(|name| !name.is_empty()),
            confirmation: Confirmation::from_code(block.confirmation),
        }
    }
}

message!(
    /// Ours: an agent says how an interface is, on registering and when that changes.
    BusInfo = 0x78, 132, { channel: Channel, reserved: [u8; 3], info: InfoBlock }
);
message!(
    /// Ours: asks for the hub's copy of a bus's last `BusInfo`.
    Show = 0x79, 148, { agent: Text<128>, interface: Text<16> }
);

impl Show {
    pub(crate) fn new(bus: &BusName) -> Self {
        Self { agent: Text::new(bus.agent()), interface: Text::new(bus.interface()) }
    }
}

codes!(ShowStatus {
    Ok = 0,
    UnknownInterface = 1,
    /// The agent is another program, or an older one.
    NotReported = 2,
    ReadDenied = 3,
});

message!(ShowReply = 0x7A, 132, { status: u8, reserved: [u8; 3], info: InfoBlock });

#[cfg(test)]
mod tests {
    use super::*;
    use crate::wire::Message;

    /// `total` bytes, zero but for the hex at each offset.
    fn bytes(total: usize, parts: &[(usize, &str)]) -> Vec<u8> {
        let mut bytes = vec![0; total];
        for (offset, part) in parts {
            let part = hex::decode(part).unwrap();
            bytes[*offset..][..part.len()].copy_from_slice(&part);
        }
        bytes
    }

    fn encoded(message: impl Message) -> Vec<u8> {
        let mut out = Vec::new();
        message.encode(&mut out);
        out
    }

    #[test]
    fn requests_are_those_of_python_can_hub() {
        let request = |parts: &[(usize, &str)]| {
            bytes(240, &[&[(0, "0e00ec00726967"), (132, "63616e30")], parts].concat())
        };
        let bus = "rig/can0".parse().unwrap();
        assert_eq!(encoded(ConfigureBus::new(&bus, None)), request(&[(148, "01")]));
        for (words, parts) in [
            (
                "bitrate 500k sample-point 0.875 fd on dbitrate 2M dsample-point 0.75",
                &[(152, "1f00000020a1070080841e006b03ee022000000020")][..],
            ),
            ("down", &[(152, "80")]),
            (
                "restart-ms 100 txqueuelen 1000 termination 120 listen-only off up",
                &[(152, "f008"), (168, "020000000000000064000000e8030000010078")],
            ),
            (
                "loopback on listen-only on triple-sampling off one-shot on berr-reporting on fd off",
                &[(152, "10"), (168, "3f0000001b")],
            ),
            (
                "tq 125 prop-seg 6 phase-seg1 7 phase-seg2 2 sjw 1",
                &[(152, "0002"), (188, "7d00000006000000070000000200000001")],
            ),
            (
                "dprop-seg 7 dphase-seg1 7 dphase-seg2 5 dsjw 2 dbrp 2",
                &[(152, "0004"), (216, "0700000007000000050000000200000002")],
            ),
            ("bitrate 500k sjw 2", &[(152, "0102000020a107"), (204, "02")]),
        ] {
            let (settings, recorded) = (words.parse().unwrap(), request(parts));
            assert_eq!(encoded(ConfigureBus::new(&bus, Some(&settings))), recorded, "{words}");
            assert_eq!(InterfaceSettings::from(&ConfigureBus::decode(&recorded).unwrap().settings), settings);
        }
    }

    #[test]
    fn a_reply_has_every_field() {
        let fields = "0f009c0000000000ff0f000020a1070080841e006b03ee023f00000022000000640000000a00000001027800\
                      7d000000060000000700000002000000010000000a000000190000000700000007000000050000000200000003";
        let reply = ConfigureReply::decode(&bytes(160, &[(0, fields)])).unwrap();
        let settings = InterfaceSettings::from(&reply.settings);
        assert_eq!(
            settings.to_string(),
            "up bitrate 500000 sample-point 0.875 tq 125 prop-seg 6 phase-seg1 7 phase-seg2 2 sjw 1 brp 10 \
             dbitrate 2000000 dsample-point 0.75 dtq 25 dprop-seg 7 dphase-seg1 7 dphase-seg2 5 dsjw 2 dbrp 3 \
             loopback off listen-only on triple-sampling off one-shot off berr-reporting off fd on \
             restart-ms 100 txqueuelen 10 termination 120"
        );
        assert_eq!(settings.state, Some(ControllerState::ErrorPassive));
        assert_eq!(SettingsBlock::from(&settings), reply.settings);
        let failed = ConfigureReply { status: 3, detail: Text::new("no"), ..ConfigureReply::default() };
        assert_eq!(encoded(failed), bytes(160, &[(0, "0f009c0003"), (96, "6e6f")]));
    }

    #[test]
    fn the_long_ifconfig_and_our_reports_have_their_offsets() {
        let down: InterfaceSettings = "down".parse().unwrap();
        let (request, settings) = (U32::new(0x100), SettingsBlock::from(&down));
        let long =
            LongIfconfig { request, interface: Text::new("a"), operation: 1, reserved: [0; 3], settings };
        assert_eq!(encoded(long), bytes(116, &[(0, "0b0070000001000061"), (24, "0100000080")]));
        let reply =
            LongIfconfigReply { request, status: 2, reserved: [0; 3], settings, detail: Text::new("a") };
        assert_eq!(encoded(reply), bytes(164, &[(0, "0c00a000000100000200000080"), (100, "61")]));

        let info = InterfaceInfo {
            settings: down,
            errors: Some(ErrorCounters { transmit: 1, receive: 2 }),
            statistics: Some(ControllerStatistics { bus_errors: 3, bus_offs: 4, restarts: 5 }),
            driver: Some("a".to_owned()),
            confirmation: Some(Confirmation::Transferred),
        };
        let report = BusInfo { channel: Channel(7), reserved: [0; 3], info: (&info).into() };
        let fields = "7800800007000000030200000100020003000000040000000500000061";
        assert_eq!(encoded(report), bytes(132, &[(0, fields), (44, "80")]));
        assert_eq!(InterfaceInfo::from(&report.info), info);
    }

    #[test]
    fn only_a_bitrate_or_a_link_state_has_a_short_form() {
        let short = |words: &str| Ifconfig::for_change(Text::default(), &words.parse().unwrap());
        for (words, meaning) in [("bitrate 1k", "up bitrate 1000"), ("up", "up"), ("down", "down")] {
            assert_eq!(short(words).unwrap().settings().unwrap().to_string(), meaning);
        }
        assert_eq!(["bitrate 1k down", "bitrate 1k fd off", "txqueuelen 1"].map(short), [None; 3]);
    }
}
