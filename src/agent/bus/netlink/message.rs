//! Requests about one link over rtnetlink.
//!
//! The `socketcan` crate makes them too, but it loses the kernel's reason for a refusal, and reads neither the link's
//! flags, nor its queue length, nor its statistics.

use std::io::{self, Read};

use socket2::{Domain, Protocol, Socket, Type};
use zerocopy::{FromBytes, Immutable, IntoBytes};

/// In a refusal, the attribute that explains it in words.
const NLMSGERR_ATTR_MSG: u16 = 1;
const ALIGNMENT: usize = 4;
/// A CAN link is described in under 2 KiB.
const REPLY_BYTES: usize = 16 << 10;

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
#[derive(Default, FromBytes, IntoBytes, Immutable)]
#[repr(C)]
pub(super) struct LinkHeader {
    pub family_and_type: u32,
    pub index: u32,
    pub flags: u32,
    pub changed_flags: u32,
}

/// The numbers of `linux/can/netlink.h`.
pub(super) mod can {
    pub(crate) const BITTIMING: u16 = 1;
    pub(crate) const CLOCK: u16 = 3;
    pub(crate) const STATE: u16 = 4;
    pub(crate) const CTRLMODE: u16 = 5;
    pub(crate) const RESTART_MS: u16 = 6;
    pub(crate) const BERR_COUNTER: u16 = 8;
    pub(crate) const DATA_BITTIMING: u16 = 9;
    pub(crate) const TERMINATION: u16 = 11;
}

#[allow(unsafe_code, reason = "nix's macro declares the options that nix itself lacks")]
mod option {
    use nix::{setsockopt_impl, sockopt_impl};
    sockopt_impl!(ExtendedAck, SetOnly, libc::SOL_NETLINK, libc::NETLINK_EXT_ACK, bool);
}

/// A list of attributes from the kernel.
#[derive(Clone, Copy, Default)]
pub(super) struct Attributes<'a>(pub &'a [u8]);

impl<'a> Attributes<'a> {
    /// The value of an attribute, which may be a list itself.
    pub(super) fn find(self, wanted: u16) -> Option<Self> {
        let mut rest = self.0;
        loop {
            let ([length, kind], _) = <[u16; 2]>::read_from_prefix(rest).ok()?;
            let value = rest.get(ALIGNMENT..length.into())?;
            if kind & libc::NLA_TYPE_MASK as u16 == wanted {
                return Some(Self(value));
            }
            rest = rest.get(usize::from(length).next_multiple_of(ALIGNMENT)..)?;
        }
    }

    pub(super) fn get<T: FromBytes>(self, kind: u16) -> Option<T> {
        T::read_from_prefix(self.find(kind)?.0).ok().map(|(value, _)| value)
    }

    pub(super) fn text(self, kind: u16) -> Option<&'a str> {
        std::ffi::CStr::from_bytes_until_nul(self.find(kind)?.0).ok()?.to_str().ok()
    }
}

pub(super) fn attribute(kind: u16, value: &[u8]) -> Vec<u8> {
    let mut bytes = [[(ALIGNMENT + value.len()) as u16, kind].as_bytes(), value].concat();
    bytes.resize(bytes.len().next_multiple_of(ALIGNMENT), 0);
    bytes
}

pub(super) fn socket() -> io::Result<Socket> {
    Socket::new(Domain::from(libc::AF_NETLINK), Type::RAW, Some(Protocol::from(libc::NETLINK_ROUTE)))
}

/// The kernel said no, or could not be asked.
#[derive(Debug)]
pub(super) struct Refusal {
    pub error: io::Error,
    /// The kernel's own, which it has for few refusals before Linux 6.3.
    pub words: Option<String>,
}

impl From<io::Error> for Refusal {
    fn from(error: io::Error) -> Self {
        Self { error, words: None }
    }
}

/// The description of a link: a `LinkHeader` and its attributes.
pub(super) fn get_link(name: &str) -> Result<Vec<u8>, Refusal> {
    let name = attribute(libc::IFLA_IFNAME, &[name.as_bytes(), &[0]].concat());
    request(libc::RTM_GETLINK, 0, &LinkHeader::default(), &name)
}

pub(super) fn set_link(link: &LinkHeader, attributes: &[u8]) -> Result<(), Refusal> {
    request(libc::RTM_NEWLINK, libc::NLM_F_ACK, link, attributes).map(drop)
}

fn request(kind: u16, flags: libc::c_int, link: &LinkHeader, attributes: &[u8]) -> Result<Vec<u8>, Refusal> {
    let socket = socket()?;
    // Without it there is still the error number.
    let _ = nix::sys::socket::setsockopt(&socket, option::ExtendedAck, &true);
    let length = size_of::<Header>() + size_of::<LinkHeader>() + attributes.len();
    let flags = (libc::NLM_F_REQUEST | flags) as u16;
    let header = Header { length: length as u32, kind, flags, sequence: 1, port: 0 };
    socket.send(&[header.as_bytes(), link.as_bytes(), attributes].concat())?;

    let mut reply = vec![0; REPLY_BYTES];
    let received = (&socket).read(&mut reply)?;
    let cut_short = || io::Error::from(io::ErrorKind::UnexpectedEof);
    let (header, body) = Header::read_from_prefix(&reply[..received]).map_err(|_| cut_short())?;
    if i32::from(header.kind) != libc::NLMSG_ERROR {
        return Ok(body.to_vec());
    }
    // An acknowledgement is the error number, our request again, and then attributes.
    match i32::read_from_prefix(body).map_err(|_| cut_short())? {
        (0, _) => Ok(Vec::new()),
        (code, rest) => Err(Refusal {
            error: io::Error::from_raw_os_error(code.saturating_neg()),
            words: Attributes(rest.get(length..).unwrap_or_default())
                .text(NLMSGERR_ATTR_MSG)
                .map(str::to_owned),
        }),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn attributes_are_found_past_padding_and_never_past_the_end() {
        let bytes =
            [attribute(1, b"can\0\x01"), attribute(2 | 0x8000, &attribute(3, 120_u16.as_bytes()))].concat();
        assert_eq!(Attributes(&bytes).text(1), Some("can"));
        assert_eq!(Attributes(&bytes).find(2).unwrap().get(3), Some(120_u16));
        assert!(Attributes(&bytes[..bytes.len() - 1]).find(2).is_none());
        assert!(Attributes(&[0; 8]).find(9).is_none());
    }
}
