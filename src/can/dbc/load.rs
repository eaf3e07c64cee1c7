//! From a DBC file to a `Database`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use can_dbc::{
    AttributeValue, ByteOrder, Dbc, DbcError, ExtendedMultiplex, MessageId, MultiplexIndicator,
    SignalExtendedValueType, ValDescription, ValueDescription, ValueType,
};
use encoding_rs::{UTF_8, WINDOWS_1252};

use super::signal::{Bits, Encoding, Layout, Selector};
use super::{Database, Message};
use crate::base::{Printable, utf16};
use crate::can::frame::MAX_STANDARD_ID;
use crate::can::{EXTENDED_FLAG, Id};

const MAX_FILE_BYTES: u64 = 64 << 20;
/// Where Vector's editor keeps the signals that belong to no message.
const ORPHANS: &str = "VECTOR__INDEPENDENT_SIG_MSG";

#[derive(Debug, thiserror::Error)]
pub(crate) enum Error {
    #[error("cannot read {file}: {source}")]
    File { file: String, source: io::Error },
    #[error("{file}, line {line}: {cause}")]
    Line { file: String, line: usize, cause: String },
    #[error("{file}: {cause}")]
    Content { file: String, cause: String },
}

impl Database {
    /// Reads a file in UTF-8, UTF-16 or Windows-1252.
    pub(crate) fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        let file = path.as_ref().display().to_string();
        let mut bytes = Vec::new();
        match File::open(path).and_then(|input| input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
            Err(source) => Err(Error::File { file, source }),
            Ok(length) if length as u64 > MAX_FILE_BYTES => Err(Error::Content {
                file,
                cause: format!("a DBC file may have {} MiB", MAX_FILE_BYTES >> 20),
            }),
            Ok(_) => Self::parse(&file, &decode_text(&bytes)),
        }
    }

    /// Reads the text of a file, which errors call `name`.
    pub(crate) fn parse(name: &str, text: &str) -> Result<Self, Error> {
        let at_line = |(line, cause)| Error::Line { file: name.to_owned(), line, cause };
        let in_content = |cause| Error::Content { file: name.to_owned(), cause };
        let text = join_continued_lines(text);
        let dbc = Dbc::try_from(text.as_str()).map_err(|error| match &error {
            DbcError::Pest(error) => at_line(syntax_error(&error.to_string(), error.line())),
            _ => in_content(Printable(&error.to_string()).to_string()),
        })?;
        check_ids(&text).map_err(at_line)?;
        let notes = Notes::gather(&dbc);
        let mut messages = HashMap::new();
        for message in dbc.messages.iter().filter(|message| message.name != ORPHANS) {
            let in_message = |cause| in_content(format!("in message {}, {cause}", message.name));
            let id = Id::new(message.id.raw() & !EXTENDED_FLAG, matches!(message.id, MessageId::Extended(_)));
            let id = id.map_err(|error| in_message(error.to_string()))?;
            if let Some(earlier) = messages.insert(id, notes.message(message).map_err(in_message)?) {
                let earlier = Printable(&earlier.name);
                log::warn!("{name}: {} replaces {earlier}, which has the same id {id}", message.name);
            }
        }
        if messages.is_empty() {
            return Err(in_content("it has no messages (lines that begin with BO_)".to_owned()));
        }
        Ok(Self { messages })
    }
}

/// Text that is not valid UTF-8 is in the code page that Vector's tools write.
pub(super) fn decode_text(bytes: &[u8]) -> Cow<'_, str> {
    let unmarked = if str::from_utf8(bytes).is_ok() { UTF_8 } else { WINDOWS_1252 };
    utf16(bytes).unwrap_or(unmarked).decode(bytes).0
}

/// The parser wants each statement on one line. Blank lines make up for joined ones, to keep the numbering.
fn join_continued_lines(text: &str) -> String {
    let text = text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{A0}', " ");
    let mut joined = String::with_capacity(text.len() + 1);
    let mut lines = text.trim_end_matches(['\x1a', '\n']).lines().peekable();
    let mut owed = 0;
    while let Some(line) = lines.next() {
        let continues = |next: &&str| next.trim_start().starts_with(|c: char| "\";-0123456789".contains(c));
        joined.push_str(line);
        owed += 1;
        if lines.peek().is_some_and(continues) && !line.contains("//") && !line.trim_end().ends_with(';') {
            joined.push(' ');
        } else {
            joined.extend(std::iter::repeat_n('\n', std::mem::take(&mut owed)));
        }
    }
    joined
}

/// The line and the cause, from the parser's report, which begins `--> LINE:COLUMN`.
fn syntax_error(report: &str, text: &str) -> (usize, String) {
    let mut numbers = report.split(|c: char| !c.is_ascii_digit()).filter_map(|digits| digits.parse().ok());
    let (line, column) = (numbers.next().unwrap_or(1), numbers.next().unwrap_or(1));
    let text: String = text.trim_end().chars().take(100).collect();
    (line, format!("this is not DBC syntax, from column {column} of `{}`", Printable(&text)))
}

/// The parser cuts a standard id to 16 bits, after which a message would claim another's frames.
fn check_ids(text: &str) -> Result<(), (usize, String)> {
    for (index, line) in text.lines().enumerate() {
        let id = line.trim_start().strip_prefix("BO_ ").and_then(|rest| rest.split_whitespace().next());
        if let Some(id) = id.and_then(|id| id.parse::<u32>().ok())
            && (MAX_STANDARD_ID + 1..EXTENDED_FLAG).contains(&id)
            && !line.contains(ORPHANS)
        {
            let marked = id | EXTENDED_FLAG;
            return Err((
                index + 1,
                format!("the id {id} has over 11 bits; write {marked} for an extended one"),
            ));
        }
    }
    Ok(())
}

/// What other statements of the file say about one signal.
#[derive(Default)]
struct Note<'a> {
    long_name: Option<&'a str>,
    labels: &'a [ValDescription],
    float: Option<SignalExtendedValueType>,
    multiplexing: Vec<&'a ExtendedMultiplex>,
}

/// Notes by message and signal. Those on a message itself are under the empty name.
#[derive(Default)]
struct Notes<'a>(HashMap<(MessageId, &'a str), Note<'a>>);

impl<'a> Notes<'a> {
    fn gather(dbc: &'a Dbc) -> Self {
        let mut notes = Self::default();
        for description in &dbc.value_descriptions {
            if let ValueDescription::Signal { message_id, name, value_descriptions } = description {
                notes.on(*message_id, name).labels = value_descriptions;
            }
        }
        for entry in &dbc.signal_extended_value_type_list {
            notes.on(entry.message_id, &entry.signal_name).float = Some(entry.signal_extended_value_type);
        }
        for entry in &dbc.extended_multiplex {
            notes.on(entry.message_id, &entry.signal_name).multiplexing.push(entry);
        }
        let of_messages =
            dbc.attribute_values_message.iter().map(|it| (it.message_id, "", &it.name, &it.value));
        let of_signals = dbc.attribute_values_signal.iter();
        let of_signals = of_signals.map(|it| (it.message_id, it.signal_name.as_str(), &it.name, &it.value));
        for (message, signal, attribute, value) in of_messages.chain(of_signals) {
            if let ("SystemMessageLongSymbol" | "SystemSignalLongSymbol", AttributeValue::String(name)) =
                (attribute.as_str(), value)
            {
                notes.on(message, signal).long_name = Some(name);
            }
        }
        notes
    }

    fn on(&mut self, message: MessageId, signal: &'a str) -> &mut Note<'a> {
        self.0.entry((message, signal)).or_default()
    }

    fn message(&self, message: &'a can_dbc::Message) -> Result<Message, String> {
        let blank = Note::default();
        let note = |signal: &'a str| self.0.get(&(message.id, signal)).unwrap_or(&blank);
        let mut kept = Vec::new();
        for signal in &message.signals {
            match Bits::new(signal.start_bit, signal.size, signal.byte_order == ByteOrder::BigEndian) {
                Some(bits) => kept.push((signal, bits)),
                None => log::warn!(
                    "{} of {} is left out: it is no number of 1 to 64 bits",
                    signal.name,
                    message.name
                ),
            }
        }
        let siblings: Vec<&can_dbc::Signal> = kept.iter().map(|(signal, _)| *signal).collect();
        let signals = kept.into_iter().map(|(signal, bits)| {
            let layout = note(&signal.name).layout(signal, bits, &siblings);
            layout.map_err(|cause| format!("the signal {} {cause}", signal.name))
        });
        let signals = signals.collect::<Result<Vec<_>, _>>()?;
        let parent =
            |signal: &&Layout| signal.selector.as_ref().map(|selector| &signals[selector.multiplexer]);
        if signals
            .iter()
            .any(|signal| std::iter::successors(Some(signal), parent).nth(signals.len()).is_some())
        {
            return Err("the multiplexers select each other in a circle".to_owned());
        }
        Ok(Message { name: note("").long_name.unwrap_or(&message.name).to_owned(), signals })
    }
}

impl Note<'_> {
    fn layout(
        &self,
        signal: &can_dbc::Signal,
        bits: Bits,
        siblings: &[&can_dbc::Signal],
    ) -> Result<Layout, &str> {
        use SignalExtendedValueType::{IEEEdouble64bit, IEEEfloat32Bit};
        let encoding = match (self.float, signal.size) {
            (Some(IEEEfloat32Bit | IEEEdouble64bit), 32) => Encoding::Float32,
            (Some(IEEEfloat32Bit | IEEEdouble64bit), 64) => Encoding::Float64,
            (Some(IEEEfloat32Bit | IEEEdouble64bit), _) => return Err("is a float, and needs 32 or 64 bits"),
            _ if signal.value_type == ValueType::Signed => Encoding::Signed,
            _ => Encoding::Unsigned,
        };
        let unescape = |text: &str| text.replace("\\\"", "\"");
        Ok(Layout {
            name: self.long_name.unwrap_or(&signal.name).to_owned(),
            unit: unescape(&signal.unit),
            bits,
            encoding,
            factor: signal.factor,
            offset: signal.offset,
            labels: self.labels.iter().map(|label| (label.id.into(), unescape(&label.description))).collect(),
            selector: self.selector(signal, siblings)?,
        })
    }

    fn selector(
        &self,
        signal: &can_dbc::Signal,
        siblings: &[&can_dbc::Signal],
    ) -> Result<Option<Selector>, &str> {
        use MultiplexIndicator::{MultiplexedSignal, Multiplexor, MultiplexorAndMultiplexedSignal};
        let (MultiplexedSignal(value) | MultiplexorAndMultiplexedSignal(value)) =
            signal.multiplexer_indicator
        else {
            return Ok(None);
        };
        let named = self.multiplexing.first().map(|entry| &entry.multiplexor_signal_name);
        let mut multiplexers = (0..siblings.len()).filter(|&index| match named {
            Some(name) => siblings[index].name == *name,
            None => siblings[index].multiplexer_indicator == Multiplexor,
        });
        let (Some(multiplexer), None) = (multiplexers.next(), multiplexers.next()) else {
            return Err("needs one multiplexer: mark it with M, or name it with SG_MUL_VAL_");
        };
        let ranges = self.multiplexing.iter().flat_map(|entry| &entry.mappings);
        let values = ranges.map(|range| range.min_value..=range.max_value).chain([value..=value]).collect();
        Ok(Some(Selector { multiplexer, values }))
    }
}
