//! What python-can prints of a message, and its logger writes to a `.txt` file.

use super::json::Parts;
use super::lines::Line;
use super::words::{SECONDS, direction, micros, number};
use crate::can::log::error::Cause;
use crate::can::log::fields::bus_error;
use crate::can::log::source::Entry;

pub(super) const START: &str = "Timestamp:";

/// `Timestamp: 1.5 ID: 123 S Rx [E] [R] [F] [BS] [EI] DL: 2 de ad ['text'] [Channel: can0]`
pub(super) fn parse(line: &Line) -> Result<Entry, Cause> {
    let mut words = line.words();
    words.next();
    let time = Some(words.expect("a time in seconds", |word| micros(word, SECONDS))?);
    words.skip_word("ID:");
    let id = words.expect("an id in hex", |word| number(word, 16))?;
    let extended = words.expect("S or X", |word| matches!(word, "S" | "X").then_some(word == "X"))?;
    words.accept(direction);
    let [error, remote, fd, brs, esi] = ["E", "R", "F", "BS", "EI"].map(|flag| words.skip_word(flag));
    words.expect("DL:", |word| matches!(word, "DL:" | "DLC:").then_some(()))?;
    let length = words.expect("a length", |word| number(word, 10))?;
    let frame = if error {
        bus_error()?
    } else {
        let data = &words.bytes(if remote { 0 } else { length }, 16)?;
        words.remark()?;
        Parts { id, extended, remote, error, fd, brs, esi, length, data }.frame()?
    };
    let name = |channel: &str| {
        number::<u16>(channel, 10).map_or(channel.into(), |index| format!("can{index}").into())
    };
    let interface = line.text.split_once("Channel:").map(|(_, channel)| name(channel.trim()));
    Ok(Entry::Frame { time, interface, frame })
}
