//! Tells a client how the buses are that it may read, so that it need open none to know.

use super::peer::Peer;
use super::view::{BusView, View};
use crate::can::interface::InterfaceInfo;
use crate::wire::overview::{Overview, OverviewEntry};
use crate::wire::{InterfaceId, Text, encode_page, page_room};

pub(super) fn answer(asker: &Peer, request: Overview, view: View<'_>, out: &mut Vec<u8>) {
    let first = view.buses.offset_of(InterfaceId(request.first.get()));
    let offsets = (first..view.buses.listed_count().max(first + 1)).step_by(page_room::<OverviewEntry>());
    for offset in offsets.take(request.pages.clamp(1, Overview::MAX_PAGES).into()) {
        encode_page(view.buses(offset).map(|bus| entry(asker, bus, view)), out);
    }
}

fn entry(asker: &Peer, bus: BusView, view: View<'_>) -> OverviewEntry {
    let (agent, interface) = (Text::new(bus.name.agent()), Text::new(bus.name.interface()));
    let listed = OverviewEntry { id: bus.id.0.into(), agent, interface, ..OverviewEntry::default() };
    if !view.cx.rules.access(asker.info.fingerprint, &bus.name).read {
        return listed;
    }
    let attachment = view.buses.get(bus.id).and_then(|bus| bus.attachment());
    let agent = attachment.and_then(|attachment| view.cx.peers.get(attachment.agent.peer));
    let usage = agent.and_then(|agent| agent.agent()?.link.usage);
    let flags = [
        (true, OverviewEntry::READABLE),
        (bus.is_up, OverviewEntry::UP),
        (usage.is_some(), OverviewEntry::MEASURED),
    ];
    let usage = usage.unwrap_or_default();
    let mut info: InterfaceInfo = bus.info.unwrap_or_default();
    // The pace is the bitrate of an agent that reports no settings, and `--pace-rate` on a bus that has none.
    info.settings.bitrate = info.settings.bitrate.or(Some(bus.rate).filter(|&rate| rate != 0));
    OverviewEntry {
        flags: flags.into_iter().filter_map(|(is_set, flag)| is_set.then_some(flag)).sum(),
        transport: agent.map_or(0, |agent| agent.info.transport as u8),
        readers: u32::try_from(bus.subscribers).unwrap_or(u32::MAX).into(),
        frames: bus.frames.into(),
        tx_dropped: bus.tx_dropped.into(),
        link_bytes: usage.bytes_in.saturating_add(usage.bytes_out).into(),
        round_trip_micros: u32::try_from(usage.round_trip.as_micros()).unwrap_or(u32::MAX).into(),
        info: (&info).into(),
        ..listed
    }
}
