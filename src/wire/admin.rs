//! The admin plane.

use zerocopy::little_endian::{U16, U32, U64};

use super::{Channel, Malformed, Text};

layout!(
    /// The reply to every request that changes something. Its type is the request's plus one.
    PlainReply, 4, { status: u8, reserved: [u8; 3] }
);

codes!(ReplyStatus {
    Ok = 0,
    /// What the request names does not exist, or is not valid.
    Refused = 1,
    /// ADMIN_IFCONFIG only.
    AgentUnreachable = 2,
    /// The agent could not apply the change, or the hub could not store it.
    Failed = 3,
});

impl PlainReply {
    pub(crate) fn encode(request_kind: u8, status: impl Into<u8>, out: &mut Vec<u8>) {
        super::encode(request_kind + 1, 0, &[&[status.into(), 0, 0, 0]], out);
    }

    pub(crate) fn decode(message: &[u8]) -> Result<u8, Malformed> {
        super::decode_with_rest::<Self>(message).map(|(reply, _)| reply.status)
    }
}

message!(Status = 0x10, 4, {});
message!(StatusReply = 0x11, 48, {
    peers: U16,
    agents: U16,
    clients: U16,
    interfaces: U16,
    /// QUIC packets that the kernel dropped on receipt. Revision A has zeros here.
    dropped_packets: U32,
    received: U64,
    forwarded: U64,
    dropped: U64,
    unroutable: U64,
});

message!(
    /// Of revision B. The counts are of transactions.
    LongStatusReply = 0x11, 96, {
        common: StatusReply,
        granted: U64,
        done: U64,
        aborted: U64,
        refused: U64,
        steps: U64,
        /// These are frames.
        dropped_for_lease: U64,
    }
);

message!(Peers = 0x12, 8, { offset: U16, reserved: [u8; 2] });
entry!(PeerEntryA = 0x13, 212, {
    id: U32,
    forwarded: U32,
    dropped: U32,
    role: u8,
    reserved: [u8; 3],
    agent: Text<128>,
    fingerprint: Text<65>,
    padding: [u8; 3],
});
entry!(PeerEntry = 0x13, 272, {
    id: U32,
    forwarded: U32,
    dropped: U32,
    role: u8,
    transport: u8,
    reserved: [u8; 2],
    /// An agent's name or a client's label.
    name: Text<128>,
    fingerprint: Text<65>,
    uptime_seconds: U32,
    origin: Text<56>,
    padding: [u8; 3],
});

message!(Kick = 0x14, 132, { agent: Text<128> });

message!(Pins = 0x16, 8, { offset: U16, reserved: [u8; 2] });
entry!(PinEntry = 0x17, 196, { agent: Text<128>, fingerprint: Text<65>, padding: [u8; 3] });

message!(Forget = 0x18, 132, { agent: Text<128> });
message!(KickPeer = 0x1A, 8, { id: U32 });

message!(Agents = 0x1C, 136, { offset: U16, reserved: [u8; 2], agent: Text<128> });
entry!(AgentEntry = 0x1D, 204, {
    id: U32,
    interfaces: u8,
    reserved: [u8; 3],
    agent: Text<128>,
    fingerprint: Text<65>,
    padding: [u8; 3],
});

message!(Clients = 0x1E, 136, { offset: U16, reserved: [u8; 2], agent: Text<128> });
entry!(ClientEntry = 0x1F, 164, {
    id: U32,
    interface_id: U32,
    channel: Channel,
    reserved: [u8; 3],
    agent: Text<128>,
    interface: Text<16>,
    forwarded: U32,
    dropped: U32,
});

message!(Interfaces = 0x20, 8, { offset: U16, reserved: [u8; 2] });
codes!(BusMode { NotReported = 0, Classic = 1, Fd = 2 });
entry!(InterfaceEntryA = 0x21, 160, {
    id: U32,
    subscribers: u8,
    mode: u8,
    reserved: [u8; 2],
    frames: U64,
    agent: Text<128>,
    interface: Text<16>,
});
entry!(InterfaceEntry = 0x21, 168, { common: InterfaceEntryA, tx_dropped: U64 });

message!(PinAdd = 0x22, 200, { pin: PinEntry });

entry!(GrantEntry = 0x29, 212, {
    agent: Text<128>,
    interface: Text<16>,
    fingerprint: Text<65>,
    can_read: u8,
    can_write: u8,
    /// The `rwa` level, which implies the other two.
    can_admin: u8,
});
message!(AclSet = 0x24, 216, { grant: GrantEntry });
message!(AclRevoke = 0x26, 216, { grant: GrantEntry });
message!(AclList = 0x28, 8, { offset: U16, reserved: [u8; 2] });

message!(Configure = 0x2A, 156, {
    agent: Text<128>,
    interface: Text<16>,
    operation: u8,
    reserved: [u8; 3],
    bitrate: U32,
});
