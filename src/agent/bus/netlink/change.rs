//! Changing a link over rtnetlink. The `socketcan` crate can too, but it loses the kernel's reason for a refusal.

use std::io::{self, Read};

use socket2::{Domain, Protocol, Socket, Type};
use zerocopy::{FromBytes, Immutable, IntoBytes};

const IFLA_CAN_BITTIMING: u16 = 1;
/// In a refusal, the attribute that explains it in words.
const NLMSGERR_ATTR_MSG: u16 = 1;
const ALIGNMENT: usize = 4;

/// The kernel's `nlmsghdr`.
#[derive(FromBytes, IntoBytes, Immutable)]
#[repr(C)]
struct Header {
    length: u32,
    kind: u16,
    flags: u16,
    sequence: u32,
    port: u32,
}

/// The kernel's `ifinfomsg`.
#[derive(IntoBytes, Immutable)]
#[repr(C)]
struct LinkInfo {
    family_and_type: u32,
    index: u32,
    flags: u32,
    changed_flags: u32,
}

#[allow(unsafe_code, reason = "nix's macro declares the options that nix itself lacks")]
mod option {
    use nix::{setsockopt_impl, sockopt_impl};
    sockopt_impl!(ExtendedAck, SetOnly, libc::SOL_NETLINK, libc::NETLINK_EXT_ACK, bool);
}

pub(super) fn set_up(index: u32, is_up: bool) -> io::Result<()> {
    let up = libc::IFF_UP as u32;
    request(
        &LinkInfo { family_and_type: 0, index, flags: if is_up { up } else { 0 }, changed_flags: up },
        &[],
    )
}

/// The kernel works out the rest of the bit timing. The link must be down.
pub(super) fn set_bitrate(index: u32, bitrate: u32) -> io::Result<()> {
    let timing = attribute(IFLA_CAN_BITTIMING, [bitrate, 0, 0, 0, 0, 0, 0, 0].as_bytes());
    let info = [attribute(libc::IFLA_INFO_KIND, b"can\0"), attribute(libc::IFLA_INFO_DATA, &timing)].concat();
    request(
        &LinkInfo { family_and_type: 0, index, flags: 0, changed_flags: 0 },
        &attribute(libc::IFLA_LINKINFO, &info),
    )
}

/// `value` is a whole number of words.
fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    [[(ALIGNMENT + value.len()) as u16, kind].as_bytes(), value].concat()
}

fn request(link: &LinkInfo, attributes: &[u8]) -> io::Result<()> {
    let socket =
        Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(Protocol::from(libc::NETLINK_ROUTE)))?;
    // Without it there is still the error number.
    let _ = nix::sys::socket::setsockopt(&socket, option::ExtendedAck, &true);
    let length = size_of::<Header>() + size_of::<LinkInfo>() + attributes.len();
    let flags = (libc::NLM_F_REQUEST | libc::NLM_F_ACK) as u16;
    let header = Header { length: length as u32, kind: libc::RTM_NEWLINK, flags, sequence: 1, port: 0 };
    socket.send(&[header.as_bytes(), link.as_bytes(), attributes].concat())?;

    let mut reply = [0; 4096];
    let received = (&socket).read(&mut reply)?;
    // The reply is a header, the error number, our request again, and then attributes.
    let body = reply.get(size_of::<Header>()..received).unwrap_or_default();
    let (code, rest) = i32::read_from_prefix(body).map_err(|_| io::ErrorKind::UnexpectedEof)?;
    if code == 0 {
        return Ok(());
    }
    let error = io::Error::from_raw_os_error(code.saturating_neg());
    Err(match rest.get(length..).and_then(explanation) {
        Some(words) => io::Error::new(error.kind(), format!("{error}: {words}")),
        None => error,
    })
}

fn explanation(attributes: &[u8]) -> Option<&str> {
    let ([_, kind], value) = <[u16; 2]>::read_from_prefix(attributes).ok()?;
    std::ffi::CStr::from_bytes_until_nul(value).ok()?.to_str().ok().filter(|_| kind == NLMSGERR_ATTR_MSG)
}
