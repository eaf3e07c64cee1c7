//! One pass of the access rules over a bus's channels and queued frames.

use super::origins::{ClientWriter, Writer};
use super::readers::Readers;
use crate::hub::core::peer::ChannelRef;
use crate::hub::core::rules::Rules;
use crate::hub::policy::Access;
use crate::net::trust::Fingerprint;
use crate::wire::BusName;

pub(super) struct AccessReview<'a> {
    rules: &'a Rules,
    bus: &'a BusName,
    /// The one key that it concerns, if not all.
    only: Option<Fingerprint>,
    /// Neighbours mostly have the same key, and resolving is slow.
    last: Option<(Fingerprint, Access)>,
}

/// A channel whose access is no longer what it was.
pub(super) struct Changed {
    pub channel: ChannelRef,
    pub could_read: bool,
}

impl<'a> AccessReview<'a> {
    pub(super) fn new(rules: &'a Rules, bus: &'a BusName, only: Option<Fingerprint>) -> Self {
        Self { rules, bus, only, last: None }
    }

    /// Gives each channel the access that it has now.
    pub(super) fn apply(&mut self, readers: &mut Readers) -> Vec<Changed> {
        let mut changed = Vec::new();
        for reader in readers.iter_mut() {
            if let Some(access) = self.resolve(&reader.id).filter(|&access| access != reader.access) {
                changed.push(Changed { channel: reader.id.channel, could_read: reader.access.read });
                reader.access = access;
            }
        }
        changed
    }

    pub(super) fn denies(&mut self, writer: &Writer) -> bool {
        matches!(writer, Writer::Client(client) if self.resolve(client).is_some_and(|access| !access.write))
    }

    fn resolve(&mut self, writer: &ClientWriter) -> Option<Access> {
        let key = writer.key.filter(|&key| self.only.is_none_or(|only| key == only))?;
        self.last.take_if(|(resolved, _)| *resolved != key);
        Some(self.last.get_or_insert_with(|| (key, self.rules.access(Some(key), self.bus))).1)
    }
}
