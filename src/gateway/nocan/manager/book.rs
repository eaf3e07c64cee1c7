//! What the manager has handed out, and must remember across restarts.
//!
//! Running nodes keep using their addresses and channel ids. A manager that forgot them would give the same
//! numbers other meanings, and values would reach the wrong channel.

use std::collections::{BTreeMap, HashSet};
use std::ops::RangeInclusive;

use serde::{Deserialize, Serialize};

use crate::gateway::nocan::network::{ChannelId, MAX_MESSAGE_BYTES, NodeId, Udid};

const VERSION: u32 = 1;
pub(super) const MAX_CHANNELS: usize = 4096;
/// A node's hardware filter would confuse these ids with system messages.
const CLASHING_IDS: RangeInclusive<u16> = 0x0100..=0x1FFF;

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Entry {
    #[serde(with = "udid_text")]
    pub udid: Udid,
    pub driver_version: u8,
    /// An upload erased its flash and did not finish.
    pub half_written: bool,
}

#[derive(Debug, Clone, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub(in crate::gateway::nocan) struct AddressBook {
    version: u32,
    nodes: BTreeMap<u8, Entry>,
    channels: BTreeMap<ChannelId, String>,
    /// Ids count up, so that a deleted channel's id is not soon given to another.
    next_channel: ChannelId,
    #[serde(skip)]
    pub(super) changed: bool,
}

impl Default for AddressBook {
    fn default() -> Self {
        let (nodes, channels) = (BTreeMap::new(), BTreeMap::new());
        Self { version: VERSION, nodes, channels, next_channel: ChannelId(0), changed: false }
    }
}

impl AddressBook {
    pub(in crate::gateway::nocan) fn from_json(text: &str) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Versioned {
            version: u32,
        }
        let Versioned { version } = serde_json::from_str(text).map_err(|error| error.to_string())?;
        if version != VERSION {
            return Err(format!("its format is version {version}, and this canhub reads version {VERSION}"));
        }
        let book: Self = serde_json::from_str(text).map_err(|error| error.to_string())?;
        let (mut udids, mut names) = (HashSet::new(), HashSet::new());
        if let Some((id, _)) =
            book.nodes.iter().find(|(id, it)| NodeId::new(**id).is_none() || !udids.insert(it.udid))
        {
            return Err(format!("node {id} is not between 1 and 127, or repeats another's udid"));
        }
        for (id, name) in &book.channels {
            if *id == ChannelId::NONE
                || !is_channel_name(name)
                || !names.insert(name)
                || names.len() > MAX_CHANNELS
            {
                return Err(format!("channel {} is invalid, or repeats another's name", id.0));
            }
        }
        Ok(book)
    }

    pub(in crate::gateway::nocan) fn to_json(&self) -> String {
        serde_json::to_string_pretty(self).expect("numbers and text are JSON") + "\n"
    }

    pub(super) fn node(&self, id: NodeId) -> Option<&Entry> {
        self.nodes.get(&id.0)
    }

    pub(super) fn nodes(&self) -> impl Iterator<Item = (NodeId, &Entry)> {
        self.nodes.iter().map(|(id, entry)| (NodeId(*id), entry))
    }

    /// The address that `udid` had before, or else the lowest that nobody ever had.
    pub(super) fn assign(&mut self, udid: Udid, driver_version: u8) -> Option<NodeId> {
        let known = self.nodes().find(|(_, entry)| entry.udid == udid).map(|(id, _)| id);
        let id = known.or_else(|| (1..).map_while(NodeId::new).find(|id| self.node(*id).is_none()))?;
        let entry = Entry { udid, driver_version, half_written: self.is_half_written(id) };
        self.changed |= self.nodes.insert(id.0, entry.clone()) != Some(entry);
        Some(id)
    }

    pub(super) fn is_half_written(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|entry| entry.half_written)
    }

    pub(super) fn set_half_written(&mut self, id: NodeId, half_written: bool) {
        if let Some(entry) = self.nodes.get_mut(&id.0) {
            self.changed |= std::mem::replace(&mut entry.half_written, half_written) != half_written;
        }
    }

    pub(super) fn channel_name(&self, id: ChannelId) -> Option<&str> {
        self.channels.get(&id).map(String::as_str)
    }

    pub(super) fn channel_id(&self, name: &str) -> Option<ChannelId> {
        self.channels.iter().find(|(_, known)| *known == name).map(|(id, _)| *id)
    }

    pub(super) fn channel_ids(&self) -> impl Iterator<Item = ChannelId> {
        self.channels.keys().copied()
    }

    /// The id of the channel with this name, which is made if need be.
    pub(super) fn register(&mut self, name: &str) -> Option<ChannelId> {
        if let Some(id) = self.channel_id(name) {
            return Some(id);
        }
        if !is_channel_name(name) || self.channels.len() >= MAX_CHANNELS {
            return None;
        }
        let mut ids = (0..=u16::MAX).map(|step| ChannelId(self.next_channel.0.wrapping_add(step)));
        let id = ids.find(|id| {
            *id != ChannelId::NONE && !CLASHING_IDS.contains(&id.0) && !self.channels.contains_key(id)
        })?;
        self.channels.insert(id, name.to_owned());
        (self.next_channel, self.changed) = (ChannelId(id.0 + 1), true);
        Some(id)
    }

    pub(super) fn delete(&mut self, id: ChannelId) {
        self.changed |= self.channels.remove(&id).is_some();
    }
}

fn is_channel_name(name: &str) -> bool {
    (1..=MAX_MESSAGE_BYTES).contains(&name.len())
}

/// A channel's name with `$(ID)` and `$(UDID)` filled in. Any other `$(...)` stands for nothing.
pub(super) fn expand(mut name: &str, id: NodeId, udid: Udid) -> String {
    let mut expanded = String::new();
    while let Some((before, after)) = name.split_once("$(")
        && let Some((variable, rest)) = after.split_once(')')
    {
        expanded += before;
        match variable {
            "ID" => expanded += &id.to_string(),
            "UDID" => expanded += &udid.to_string(),
            _ => {}
        }
        name = rest;
    }
    expanded + name
}

mod udid_text {
    use serde::de::{Deserialize, Deserializer, Error};

    use super::Udid;

    pub(super) fn serialize<S: serde::Serializer>(udid: &Udid, output: S) -> Result<S::Ok, S::Error> {
        output.collect_str(udid)
    }

    pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<Udid, D::Error> {
        let digits = String::deserialize(input)?.replace(':', "");
        hex::FromHex::from_hex(digits).map(Udid).map_err(|_| D::Error::custom("a udid is 8 bytes in hex"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const VERSION_1: &str = r#"{"version": 1, "next_channel": 255, "channels": {"7": "temp"},
        "nodes": {"2": {"udid": "01:02:03:04:05:06:07:08", "driver_version": 4, "half_written": false}}}"#;
    const UDID: Udid = Udid([1, 2, 3, 4, 5, 6, 7, 8]);

    #[test]
    fn what_was_handed_out_stays_and_the_rest_avoids_it() {
        let mut book = AddressBook::from_json(VERSION_1).unwrap();
        assert_eq!((book.assign(UDID, 4), book.register("temp")), (NodeId::new(2), Some(ChannelId(7))));
        assert!(!book.changed);
        let others: Vec<_> = (10..137).filter_map(|byte| book.assign(Udid([byte; 8]), 4)).collect();
        assert_eq!((&others[..2], others.len()), (&[NodeId(1), NodeId(3)][..], 126));
        assert_eq!(
            ["a", "b", ""].map(|name| book.register(name)),
            [Some(ChannelId(255)), Some(ChannelId(0x2000)), None]
        );
        assert!(std::mem::take(&mut book.changed));
        assert_eq!(AddressBook::from_json(&book.to_json()), Ok(book));
    }

    #[test]
    fn a_file_that_cannot_be_trusted_is_refused() {
        for (from, to, phrase) in [
            (r#""version": 1"#, r#""version": 2, "new": 0"#, "version 2"),
            (r#""2":"#, r#""128":"#, "node 128"),
            (r#""7": "temp""#, r#""7": "temp", "8": "temp""#, "channel 8"),
            (":08", "", "8 bytes in hex"),
            ("}}}", "", "EOF"),
        ] {
            let error = AddressBook::from_json(&VERSION_1.replace(from, to)).unwrap_err();
            assert!(error.contains(phrase), "{error}");
        }
    }

    #[test]
    fn names_are_expanded() {
        assert_eq!(expand("n$(ID)/$(UDID)$(x)/$(", NodeId(12), UDID), "n12/01:02:03:04:05:06:07:08/$(");
    }
}
