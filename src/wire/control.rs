//! The control messages that agents and clients exchange with a hub.

use zerocopy::little_endian::{U16, U32, U64};
use zerocopy::{FromBytes, IntoBytes};

use super::{Channel, FrameView, MAX_FILTERS, MAX_INTERFACES, Malformed, Message, Revision, Text};
use crate::can::Filter;
use crate::can::interface::FdRates;

pub(crate) const VERSION: u8 = 0;

codes!(Role { Agent = 1, Client = 2, Admin = 3 });

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Agent => "agent",
            Self::Client => "client",
            Self::Admin => "admin",
        }
    }
}

pub(crate) mod capability {
    pub(crate) const RELIABLE: u32 = 1;
    /// An agent runs transactions, or our hub relays them.
    pub(crate) const TRANSACTIONS: u32 = 1 << 1;
    pub(crate) const ISOTP_STEPS: u32 = 1 << 2;
    /// Ours: reads datagrams that hold many frames and their sequence marks.
    pub(crate) const PACKED: u32 = 1 << 24;
    /// Ours: speaks the messages of `wire::extension`.
    pub(crate) const EXTENDED: u32 = 1 << 25;
    /// Ours: speaks the messages of `wire::isotp`, and `OwnerCheck`.
    pub(crate) const ISOTP_SOCKETS: u32 = 1 << 30;
    /// Ours: speaks `BusInfo`, `Show` and `ExplainedReply` of `wire::settings`, and reads CONFIGURE and the long IFCONFIG.
    pub(crate) const HEALTH: u32 = 1 << 27;
    /// Ours: speaks the messages of `wire::lookup`.
    pub(crate) const LOOKUP: u32 = 1 << 26;
    /// Ours: speaks the messages of `wire::fetch`.
    pub(crate) const FETCH: u32 = 1 << 31;
    /// Ours: speaks the messages of `wire::demand`.
    pub(crate) const DEMAND: u32 = 1 << 28;
    /// Ours: an agent would send the blocks of `wire::block`, and a hub reads them.
    pub(crate) const METERED: u32 = 1 << 29;
    pub(crate) const ALL: u32 = TRANSACTIONS
        | ISOTP_STEPS
        | ISOTP_SOCKETS
        | RELIABLE
        | PACKED
        | EXTENDED
        | HEALTH
        | LOOKUP
        | FETCH
        | DEMAND;
}

message!(
    /// HELLO of revision A, and the start of revision B's.
    Hello = 0x01, 12, { version: u8, role: u8, reserved: [u8; 2], capabilities: U32 }
);
message!(
    /// HELLO of revision B.
    NamedHello = 0x01, 76, { hello: Hello, name: Text<64> }
);

impl NamedHello {
    /// What our own programs open with.
    pub(crate) fn ours(role: impl Into<u8>, label: &str) -> Self {
        let hello = Hello {
            version: VERSION,
            role: role.into(),
            reserved: [0; 2],
            capabilities: capability::ALL.into(),
        };
        Self { hello, name: Text::new(label) }
    }

    /// Reads a HELLO of either length.
    pub(crate) fn decode_either(message: &[u8]) -> Result<(Self, Revision), Malformed> {
        Self::decode(message)
            .map(|named| (named, Revision::B))
            .or_else(|_| Ok((Self { hello: Hello::decode(message)?, name: Text::default() }, Revision::A)))
    }
}

message!(Register = 0x02, 392, {
    agent: Text<128>,
    count: u8,
    flags: u8,
    /// Bit N says that interface N carries CAN FD.
    fd_interfaces: U16,
    interfaces: [Text<16>; MAX_INTERFACES],
});

impl Register {
    /// `fd_interfaces` counts.
    const REPORTS_FD: u8 = 1;

    pub(crate) fn report_fd(&mut self, carries_fd: impl IntoIterator<Item = bool>) {
        self.flags |= Self::REPORTS_FD;
        let bits = (0..MAX_INTERFACES).zip(carries_fd).map(|(index, is_fd)| u16::from(is_fd) << index);
        self.fd_interfaces = bits.sum::<u16>().into();
    }

    /// If the agent says.
    pub(crate) fn carries_fd(&self, index: usize) -> Option<bool> {
        (self.flags & Self::REPORTS_FD != 0).then(|| self.fd_interfaces.get() >> index & 1 != 0)
    }
}

message!(RegisterAck = 0x03, 24, {
    status: u8,
    count: u8,
    reserved: [u8; 2],
    channels: [Channel; MAX_INTERFACES],
});

codes!(RegisterStatus { Ok = 0, Rejected = 1, IdentityMismatch = 2, UnknownAgent = 3 });

message!(List = 0x04, 8, { offset: U16, reserved: [u8; 2] });
entry!(ListEntry = 0x05, 148, { id: U32, agent: Text<128>, interface: Text<16> });

message!(Open = 0x06, 12, { interface: U32, flags: u8, reserved: [u8; 3] });

impl Open {
    pub(crate) const SUPPRESS_ECHO: u8 = 1;
    pub(crate) const WANT_WRITE: u8 = 1 << 1;
    pub(crate) const RELIABLE: u8 = 1 << 2;
    pub(crate) const ERROR_FRAMES: u8 = 1 << 3;
}

message!(OpenAck = 0x0A, 12, { status: u8, channel: Channel, flags: u8, reserved: u8, interface: U32 });

codes!(OpenStatus { Ok = 0, Rejected = 1, WriteDenied = 2, ReadDenied = 3, NotReliable = 4 });

impl OpenAck {
    /// Ours, in a refusal of `lookup::OpenNamed`: a `lookup::Retry` will say when to ask again.
    pub(crate) const WATCHED: u8 = 1;
}

message!(Close = 0x07, 8, { channel: Channel, reserved: [u8; 3] });

message!(
    /// The fixed part of SUBSCRIBE; `count` filters follow it.
    Subscribe = 0x08, 8, { channel: Channel, count: u8, reserved: [u8; 2] }
);
layout!(WireFilter, 8, { id: U32, mask: U32 });

/// The wire has no inverted filter. One passes everything here, and the receiver of the frames must apply it.
impl From<&Filter> for WireFilter {
    fn from(filter: &Filter) -> Self {
        let mask = if filter.is_inverted() { 0 } else { filter.mask() };
        Self { id: filter.id().into(), mask: mask.into() }
    }
}

impl From<&WireFilter> for Filter {
    fn from(filter: &WireFilter) -> Self {
        Self::new(filter.id.get(), filter.mask.get())
    }
}

impl Subscribe {
    pub(crate) fn encode_with(channel: Channel, filters: &[Filter], out: &mut Vec<u8>) {
        encode_with_filters(|count| Self { channel, count, reserved: [0; 2] }, filters, out);
    }

    pub(crate) fn decode_with(message: &[u8]) -> Result<(Channel, Vec<Filter>), Malformed> {
        decode_with_filters(message, |head: &Self| head.count).map(|(head, filters)| (head.channel, filters))
    }
}

/// Appends a message that filters follow. `head` makes its fixed part from their count.
pub(super) fn encode_with_filters<M: Message>(
    head: impl FnOnce(u8) -> M,
    filters: &[Filter],
    out: &mut Vec<u8>,
) {
    let plain = Filter::without_inversion(filters, MAX_FILTERS);
    let filters: Vec<WireFilter> = plain.as_deref().unwrap_or(filters).iter().map(WireFilter::from).collect();
    super::encode(M::KIND, 0, &[head(filters.len() as u8).as_bytes(), filters.as_bytes()], out);
}

pub(super) fn decode_with_filters<M: Message>(
    message: &[u8],
    count: impl FnOnce(&M) -> u8,
) -> Result<(M, Vec<Filter>), Malformed> {
    let (head, rest) = super::decode_with_rest::<M>(message)?;
    match <[WireFilter]>::ref_from_prefix_with_elems(rest, count(&head).into()) {
        Ok((filters, _)) if filters.len() <= MAX_FILTERS => {
            Ok((head, filters.iter().map(Filter::from).collect()))
        }
        _ => Err(Malformed { kind: M::KIND, reason: "a wrong count of filters" }),
    }
}

message!(ErrorReport = 0x09, 72, { code: U16, reserved: [u8; 2], detail: Text<64> });

/// The codes of ERROR.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum ErrorCode {
    Malformed = 1,
    RoleRejected = 2,
    HubFull = 3,
    HelloTimeout = 4,
    Kicked = 5,
    ReliableFailed = 6,
}

impl ErrorReport {
    pub(crate) fn new(code: ErrorCode, detail: &str) -> Self {
        Self { code: U16::new(code as u16), reserved: [0; 2], detail: Text::new(detail) }
    }
}

message!(Ifconfig = 0x0B, 28, { interface: Text<16>, operation: u8, reserved: [u8; 3], bitrate: U32 });

codes!(LinkOperation { SetBitrate = 0, Up = 1, Down = 2 });

message!(IfconfigReply = 0x0C, 24, { interface: Text<16>, status: u8, reserved: [u8; 3] });

codes!(IfconfigStatus { Ok = 0, UnknownInterface = 1, Failed = 2 });

message!(InterfaceStatus = 0x0D, 328, { count: u8, reserved: [u8; 3], entries: [Pace; MAX_INTERFACES] });
layout!(Pace, 20, {
    channel: Channel,
    flags: u8,
    reserved: [u8; 2],
    /// In bit/s; 0 is unpaced.
    rate: U32,
    /// The rate that the agent finds it can sustain.
    credit: U32,
    tx_dropped: U64,
});

impl InterfaceStatus {
    /// A report of the first sixteen of `paces`.
    pub(crate) fn new(paces: impl IntoIterator<Item = Pace>) -> Self {
        let mut status = Self::default();
        for (entry, pace) in status.entries.iter_mut().zip(paces) {
            *entry = pace;
            status.count += 1;
        }
        status
    }

    pub(crate) fn paces(&self) -> &[Pace] {
        &self.entries[..usize::from(self.count).min(MAX_INTERFACES)]
    }
}

impl Pace {
    /// In `flags`, to a client: another client has a lease on the bus.
    pub(crate) const LEASED: u8 = 1 << 1;

    /// What a FRAME counts against a rate. Without `fd_rates` an FD frame counts as other programs count it.
    #[inline]
    pub(crate) fn bits(message: &[u8], fd_rates: Option<FdRates>) -> u64 {
        fd_rates
            .and_then(|rates| {
                Some(FrameView::parse(message).ok().filter(|frame| frame.is_fd())?.fd_bits(rates))
            })
            .unwrap_or(64 + 10 * FrameView::payload_bytes(message.len()) as u64)
    }

    /// The rate to keep to, in bit/s, or 0 for none.
    pub(crate) fn effective_rate(&self) -> u32 {
        match self.credit.get() {
            0 => self.rate.get(),
            credit => credit.min(self.rate.get()),
        }
    }
}

message!(Ping = 0x7F, 4, {});

impl Ping {
    const REPLY: u8 = 1;

    pub(crate) fn encode_reply(out: &mut Vec<u8>) {
        super::encode(Self::KIND, Self::REPLY, &[], out);
    }

    pub(crate) fn is_reply(message: &[u8]) -> bool {
        message.get(1).is_some_and(|flags| flags & Self::REPLY != 0)
    }
}
