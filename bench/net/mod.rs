//! Connections and timers, shared by the load and the bare relays.

pub mod identity;
#[path = "../../src/net/mmsg.rs"]
#[allow(dead_code, reason = "the product uses the rest")]
mod mmsg;
mod quic;
mod stream;
mod timers;
#[path = "../../src/net/udp.rs"]
#[allow(dead_code, reason = "the product uses the rest")]
mod udp;

pub(crate) use mmsg::Receiver;
pub use quic::{MIN_PACKET_BYTES, Quic, quic_config};
pub use stream::{READ_BYTES, Stream};
pub use timers::{Alarm, Timers};
pub(crate) use udp::{Packets, Udp};

const ALPN: &[u8] = b"canhub/0";

/// The start of a message whose end has not come yet.
#[derive(Default)]
pub struct Partial(Vec<u8>);

impl Partial {
    /// Offers `read` what was kept and then `bytes`, and keeps what it does not report as used.
    pub fn feed(&mut self, bytes: &[u8], read: impl FnOnce(&[u8]) -> crate::Result<usize>) -> crate::Result {
        if self.0.is_empty() {
            let used = read(bytes)?;
            self.0.extend_from_slice(&bytes[used..]);
        } else {
            self.0.extend_from_slice(bytes);
            let used = read(&self.0)?;
            self.0.drain(..used);
        }
        Ok(())
    }
}

/// The connections that have something to send, each once.
#[derive(Default)]
pub struct Touched {
    order: Vec<usize>,
    is_listed: Vec<bool>,
}

impl Touched {
    pub fn add(&mut self, key: usize) {
        if key >= self.is_listed.len() {
            self.is_listed.resize(key + 1, false);
        }
        if !std::mem::replace(&mut self.is_listed[key], true) {
            self.order.push(key);
        }
    }

    pub fn is_empty(&self) -> bool {
        self.order.is_empty()
    }

    pub fn drain(&mut self) -> impl Iterator<Item = usize> {
        self.order.drain(..).inspect(|&key| self.is_listed[key] = false)
    }
}
