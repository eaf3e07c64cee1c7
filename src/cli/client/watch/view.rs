//! The screen of `watch`, at any size.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Instant;

use ratatui::layout::{Constraint, Layout};
use ratatui::style::Stylize;
use ratatui::text::{Line, Span, Text};

use crate::base::Printable;
use crate::can::Kind;
use crate::can::dbc::{Database, Decoded};
use crate::can::monitor::{Row, Table};

/// Below this width the columns move closer, and the length is left to be counted.
const ROOMY_COLUMNS: usize = 60;
const SIGNAL_INDENT: &str = "    ";

#[derive(Default)]
pub(super) struct View {
    pub bus: String,
    /// Why no frames can come, while that is so.
    pub trouble: Option<String>,
    pub dropped: u64,
    pub bitrate: Option<NonZeroU32>,
    pub data_bitrate: Option<NonZeroU32>,
    pub database: Option<Arc<Database>>,
    pub shows_signals: bool,
    pub is_paused: bool,
    /// The lines of the table that are above the screen.
    pub scroll: usize,
}

impl View {
    pub(super) fn draw(&mut self, screen: &mut ratatui::Frame<'_>, table: &Table, now: Instant) {
        let width = usize::from(screen.area().width);
        let status = wrap(self.status(table), "", width);
        let heights = [status.len() as u16, 1].map(Constraint::Length);
        let parts = Layout::vertical([heights[0], heights[1], Constraint::Fill(1), heights[1]]);
        let [top, head, body, foot] = parts.areas(screen.area());

        let columns = Columns::new(table, width);
        let height = usize::from(body.height);
        let lines = table.rows().flat_map(|row| self.lines(row, &columns, now));
        let mut lines: Vec<Line<'_>> = lines.take(self.scroll.saturating_add(height + 1)).collect();
        let scroll = self.scroll.min(lines.len().saturating_sub(height));
        let has_more = lines.len() > scroll + height;
        lines.drain(..scroll);
        self.scroll = scroll;

        screen.render_widget(Text::from(status), top);
        screen.render_widget(
            Line::from(columns.cells("ID", "COUNT", "PERIOD", "LEN") + "DATA").reversed(),
            head,
        );
        screen.render_widget(Text::from(lines), body);
        screen.render_widget(self.keys(has_more), foot);
    }

    fn status(&self, table: &Table) -> Vec<Span<'static>> {
        let load = table.load;
        let mut parts = vec![Span::from(Printable(&self.bus).to_string()).bold()];
        if let Some(trouble) = &self.trouble {
            parts.push(Span::from(Printable(trouble).to_string()).red().bold());
        }
        parts.push(format!("{} ids", table.rows().len()).into());
        parts.push(format!("{:.0} frames/s", load.frames).into());
        parts.push(match self.bitrate {
            Some(rate) => {
                format!("load {:.1}%", load.percent(rate.get(), self.data_bitrate.unwrap_or(rate).get()))
                    .into()
            }
            None => format!("load {:.1} kbit/s", load.bits / 1e3).into(),
        });
        let dropped = Span::from(format!("{} dropped", self.dropped));
        parts.push(if self.dropped > 0 { dropped.red().bold() } else { dropped });
        if table.unlisted > 0 {
            parts.push(Span::from(format!("{} frames of further ids", table.unlisted)).red());
        }
        parts
    }

    fn keys(&self, has_more: bool) -> Line<'static> {
        let hints = [
            (self.is_paused, "PAUSED  "),
            (self.scroll > 0, "↑ more  "),
            (has_more, "↓ more  "),
            (true, "q quit  space pause  c clear"),
            (self.database.is_some(), "  s signals"),
        ];
        Line::from_iter(hints.into_iter().filter(|(applies, _)| *applies).map(|(_, hint)| hint)).dim()
    }

    fn lines(&self, row: &Row, columns: &Columns, now: Instant) -> Vec<Line<'static>> {
        let mut lines = frame_lines(row, columns, now);
        if let Some(database) = self.database.as_ref().filter(|_| self.shows_signals) {
            let transfers =
                row.transfers.iter().map(|(header, data)| database.decode_transfer(*header, data));
            for decoded in database.decode(&row.frame).into_iter().chain(transfers) {
                lines.extend(wrap(signals(&decoded), SIGNAL_INDENT, columns.width));
            }
        }
        if row.is_silent(now) { lines.into_iter().map(Line::dim).collect() } else { lines }
    }
}

struct Columns {
    width: usize,
    id_digits: usize,
}

impl Columns {
    fn new(table: &Table, width: usize) -> Self {
        let is_long = |row: &Row| row.frame.id().is_extended() || row.frame.kind() == Kind::Error;
        Self { width, id_digits: if table.rows().any(is_long) { 8 } else { 3 } }
    }

    /// What stands to the left of the data.
    fn cells(&self, id: &str, count: &str, period: &str, length: &str) -> String {
        let digits = self.id_digits;
        if self.width >= ROOMY_COLUMNS {
            format!("{id:>digits$} {count:>9} {period:>9} {length:>5}  ")
        } else {
            format!("{id:>digits$} {count:>6} {period:>7} ")
        }
    }
}

/// The cells and the data, which goes on below in groups of four or eight bytes if it must.
fn frame_lines(row: &Row, columns: &Columns, now: Instant) -> Vec<Line<'static>> {
    let frame = &row.frame;
    let (id, length) = match frame.kind() {
        Kind::Error => (format!("{:08X}", frame.word()), "error".to_owned()),
        Kind::Fd => (frame.id().to_string(), format!("FD {}", frame.length())),
        Kind::Classic | Kind::Remote => (frame.id().to_string(), frame.length().to_string()),
    };
    let cells = columns.cells(&id, &row.count.to_string(), &period(row.period_micros), &length);
    let indent = " ".repeat(cells.len());
    let fitting = (columns.width.saturating_sub(cells.len()) + 1) / 3;
    let per_line = if fitting >= 8 { fitting / 8 * 8 } else { (fitting / 4 * 4).max(2) };

    let mut lines = vec![Line::from(cells)];
    if frame.kind() == Kind::Remote {
        lines[0].push_span("remote");
    }
    for (index, byte) in frame.data().iter().enumerate() {
        lines.resize_with(index / per_line + 1, || Line::from(indent.clone()));
        let digits = Span::from(format!("{byte:02X}"));
        let digits = if row.has_changed(index, now) { digits.red().bold() } else { digits };
        lines[index / per_line].extend([digits, " ".into()]);
    }
    lines
}

fn period(micros: Option<f64>) -> String {
    match micros.map(|micros| micros / 1e3) {
        None => "-".to_owned(),
        Some(millis @ ..99.95) => format!("{millis:.1} ms"),
        Some(millis @ ..9999.5) => format!("{millis:.0} ms"),
        Some(millis) => format!("{:.0} s", millis / 1e3),
    }
}

/// Each is padded to a tab stop, so that a value's changing width seldom moves the others.
fn signals(decoded: &Decoded<'_>) -> Vec<Span<'static>> {
    let signals = decoded.signals().map(|signal| {
        let text = format!("{}={signal}", Printable(signal.name));
        let least = signal.name.len() + signal.unit.map_or(0, str::len) + 8;
        Span::from(format!("{text:width$}", width = text.chars().count().max(least).next_multiple_of(4)))
            .cyan()
    });
    let title = match (decoded.message(), decoded.reassembled()) {
        (Some(message), _) => Printable(message).to_string(),
        (None, Some(_)) => decoded.to_string(),
        (None, None) => return Vec::new(),
    };
    [Span::from(title).cyan().bold()].into_iter().chain(signals).collect()
}

/// Sets `parts` two spaces apart, on as many lines as they need.
fn wrap(parts: Vec<Span<'static>>, indent: &'static str, width: usize) -> Vec<Line<'static>> {
    let mut lines: Vec<Line<'static>> = Vec::new();
    for part in parts {
        match lines.last_mut().filter(|line| line.width() + 2 + part.width() <= width) {
            Some(line) => line.extend(["  ".into(), part]),
            None => lines.push(Line::from(vec![indent.into(), part])),
        }
    }
    lines
}

#[cfg(test)]
mod tests {
    use ratatui::Terminal;
    use ratatui::backend::TestBackend;
    use ratatui::buffer::Buffer;
    use ratatui::style::Color;

    use super::*;
    use crate::can::Timestamp;

    fn drawn(width: u16, height: u16, scroll: usize) -> Buffer {
        let now = Instant::now();
        let mut table = Table::new(now);
        for (frame, millis) in [("123#0102", 0), ("123#01FF", 20), ("456##0000102030405060708090A0B", 20)] {
            table.record(frame.parse().unwrap(), Timestamp::from_micros(millis * 1000), now);
        }
        let dbc = "BO_ 291 Door: 2 Ecu\n SG_ Angle : 8|8@1+ (0.5,0) [0|0] \"°\" Ecu";
        let mut view = View {
            bus: "car/can0".to_owned(),
            trouble: None,
            dropped: 3,
            bitrate: NonZeroU32::new(500_000),
            data_bitrate: None,
            database: Some(Database::parse("test", dbc).unwrap().into()),
            shows_signals: true,
            is_paused: false,
            scroll,
        };
        let mut terminal = Terminal::new(TestBackend::new(width, height)).unwrap();
        terminal.draw(|screen| view.draw(screen, &table, now)).unwrap().buffer.clone()
    }

    fn text(buffer: &Buffer) -> Vec<String> {
        let rows = buffer.content.chunks(buffer.area.width.into());
        rows.map(|row| row.iter().map(|cell| cell.symbol()).collect::<String>().trim_end().to_owned())
            .collect()
    }

    #[test]
    fn a_row_has_its_count_period_data_and_signals() {
        let buffer = drawn(64, 7, 0);
        let expected = [
            "car/can0  2 ids  0 frames/s  load 0.0%  3 dropped",
            " ID     COUNT    PERIOD   LEN  DATA",
            "123         2   20.0 ms     2  01 FF",
            "    Door  Angle=127.5 °",
            "456         1         - FD 12  00 01 02 03 04 05 06 07",
            "                               08 09 0A 0B",
            "q quit  space pause  c clear  s signals",
        ];
        assert_eq!(text(&buffer), expected);
        assert_eq!([buffer[(31, 2)].fg, buffer[(34, 2)].fg], [Color::Reset, Color::Red]);
    }

    #[test]
    fn scrolling_stops_at_the_last_line() {
        let lines = text(&drawn(32, 6, usize::MAX));
        assert_eq!(lines[3..5], ["                   04 05 06 07", "                   08 09 0A 0B"]);
        assert!(lines[5].starts_with("↑ more  q quit"));
    }

    #[test]
    fn no_size_is_too_small() {
        for (width, height) in [(0, 0), (1, 1), (3, 40), (200, 2)] {
            assert_eq!(drawn(width, height, 1).content.len(), usize::from(width * height));
        }
    }
}
