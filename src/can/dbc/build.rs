//! From the statements of one file to its messages.

use std::collections::{BTreeMap, HashMap};
use std::ops::RangeInclusive;

use super::Message;
use super::encoding::depends_on_encoding;
use super::layout::{Affixes, Bits, Layout, Number, Reserved, Scale, Selector};
use super::syntax::{Casualty, Flaw, SignalStatement, Statement, Statements, Subject};
use crate::can::frame::{MAX_EXTENDED_ID, MAX_STANDARD_ID};
use crate::can::j1939::Header;
use crate::can::{EXTENDED_FLAG, Id};

/// Where Vector's editor keeps the signals that belong to no message.
const ORPHANS: &str = "VECTOR__INDEPENDENT_SIG_MSG";
const FRAME_FORMAT: &str = "VFrameFormat";
const J1939_FORMAT: &str = "J1939PG";
/// The number that Vector's templates give it.
const J1939_FORMAT_NUMBER: usize = 3;
/// It bounds the work for one signal, and ends the search for a circle.
const MAX_MULTIPLEXER_DEPTH: usize = 16;
/// Further warnings about one file are only counted.
const MAX_WARNINGS: usize = 20;

#[derive(Default)]
pub(super) struct Warnings {
    /// Each with its line.
    pub first: Vec<(usize, String)>,
    pub more: usize,
}

impl Warnings {
    pub(super) fn add(&mut self, line: usize, text: String) {
        if self.first.len() < MAX_WARNINGS { self.first.push((line, text)) } else { self.more += 1 }
    }
}

pub(super) struct Contents {
    /// Each with its line.
    pub messages: Vec<(usize, Message)>,
    pub warnings: Warnings,
    /// Whether another encoding would change what is shown, or what could be read.
    pub depends_on_encoding: bool,
}

/// With `force_j1939`, every extended id is J1939's whatever the file declares.
pub(super) fn read(text: &str, force_j1939: bool) -> Contents {
    let (mut file, mut warnings) = (File::default(), Warnings::default());
    for (line, statement) in Statements::new(text) {
        match statement {
            Ok(statement) => file.take(line, statement, &mut warnings),
            Err(flaw) => file.lose(line, flaw, &mut warnings),
        }
    }
    let has_flaws = !warnings.first.is_empty();
    let build = |draft: &Draft<'_>| Some((draft.line, file.message(draft, force_j1939, &mut warnings)?));
    let messages: Vec<_> = file.drafts.iter().filter_map(build).collect();
    let depends_on_encoding = has_flaws && depends_on_encoding(text, true)
        || messages.iter().any(|(_, message)| shows_foreign_text(message));
    Contents { messages, warnings, depends_on_encoding }
}

fn shows_foreign_text(message: &Message) -> bool {
    let names = message.signals.iter().flat_map(|signal| signal.labels.values().chain([&signal.name]));
    names.chain([&message.name]).any(|name| depends_on_encoding(name, false))
        || message.signals.iter().any(|signal| depends_on_encoding(&signal.unit, true))
}

/// A `BO_` statement, and the `SG_` statements below it with their lines.
struct Draft<'a> {
    line: usize,
    number: u32,
    name: &'a str,
    length: usize,
    signals: Vec<(usize, SignalStatement<'a>)>,
}

/// What other statements of the file say about one message or signal.
#[derive(Default)]
struct Note<'a> {
    long_name: Option<&'a str>,
    frame_format: Option<&'a str>,
    labels: Vec<(i128, &'a str)>,
    is_float: bool,
    multiplexer: Option<&'a str>,
    multiplexer_values: Vec<RangeInclusive<u64>>,
    is_flawed: bool,
}

/// Where the next signal belongs.
#[derive(Default, Clone, Copy, PartialEq, Eq)]
enum Owner {
    #[default]
    Nobody,
    LastMessage,
    /// A message that has been left out with a warning.
    LostMessage,
}

#[derive(Default)]
struct File<'a> {
    drafts: Vec<Draft<'a>>,
    owner: Owner,
    notes: HashMap<Subject<'a>, Note<'a>>,
    blank_note: Note<'a>,
    protocol: Option<&'a str>,
    default_frame_format: Option<&'a str>,
    frame_formats: Vec<&'a str>,
}

impl<'a> File<'a> {
    fn take(&mut self, line: usize, statement: Statement<'a>, warnings: &mut Warnings) {
        match statement {
            Statement::Message { number, name, length } => {
                self.drafts.push(Draft { line, number, name, length, signals: Vec::new() });
                self.owner = Owner::LastMessage;
            }
            Statement::Signal(signal) => match (self.owner, self.drafts.last_mut()) {
                (Owner::LastMessage, Some(draft)) => draft.signals.push((line, signal)),
                (Owner::LostMessage, _) => {}
                _ => warnings
                    .add(line, format!("{} is left out: it follows no readable BO_ line", signal.name)),
            },
            Statement::Labels(subject, labels) => self.note_mut(subject).labels = labels,
            Statement::Float(subject, is_float) => self.note_mut(subject).is_float = is_float,
            Statement::Multiplexing { subject, multiplexer, values } => {
                let note = self.note_mut(subject);
                note.multiplexer.get_or_insert(multiplexer);
                note.multiplexer_values.extend(values);
            }
            Statement::Attribute { name, subject, value, is_default } => match (name, subject) {
                ("SystemMessageLongSymbol" | "SystemSignalLongSymbol", Some(subject)) => {
                    self.note_mut(subject).long_name = Some(value);
                }
                (FRAME_FORMAT, Some(subject)) => self.note_mut(subject).frame_format = Some(value),
                (FRAME_FORMAT, None) => self.default_frame_format = Some(value),
                ("ProtocolType", None) if !is_default || self.protocol.is_none() => {
                    self.protocol = Some(value)
                }
                _ => {}
            },
            Statement::Enumeration { name: FRAME_FORMAT, values } => self.frame_formats = values,
            Statement::Enumeration { .. } | Statement::Other => {}
        }
    }

    fn lose(&mut self, line: usize, Flaw { cause, casualty }: Flaw<'a>, warnings: &mut Warnings) {
        match casualty {
            Casualty::Nothing => {}
            Casualty::Message => {
                self.owner = if cause.is_some() { Owner::LostMessage } else { Owner::Nobody }
            }
            Casualty::Signal(subject) => self.note_mut(subject).is_flawed = true,
        }
        if let Some(cause) = cause {
            let has_signals = matches!(casualty, Casualty::Message) && !self.drafts.is_empty();
            warnings.add(
                line,
                if has_signals { cause + "; any signals below it are left out too" } else { cause },
            );
        }
    }

    fn note_mut(&mut self, subject: Subject<'a>) -> &mut Note<'a> {
        self.notes.entry(Subject { message: marked(subject.message), ..subject }).or_default()
    }

    fn note(&self, draft: &Draft<'_>, signal: &'a str) -> &Note<'a> {
        self.notes.get(&Subject { message: marked(draft.number), signal }).unwrap_or(&self.blank_note)
    }

    /// A message's own frame format decides, and else the file's protocol or its default format.
    fn declares_j1939(&self, note: &Note<'_>) -> bool {
        let is_j1939 = |format: &str| match format.parse::<usize>() {
            Ok(number) if self.frame_formats.is_empty() => number == J1939_FORMAT_NUMBER,
            Ok(number) => self.frame_formats.get(number) == Some(&J1939_FORMAT),
            Err(_) => format == J1939_FORMAT,
        };
        let protocol = self.protocol.unwrap_or_default().to_ascii_uppercase();
        let by_file = || {
            protocol.contains("J1939")
                || protocol.contains("11783")
                || self.default_frame_format.is_some_and(is_j1939)
        };
        note.frame_format.map_or_else(by_file, is_j1939)
    }

    fn message(&self, draft: &Draft<'a>, force_j1939: bool, warnings: &mut Warnings) -> Option<Message> {
        let Draft { line, number, name, .. } = *draft;
        if name == ORPHANS {
            return None;
        }
        if (MAX_EXTENDED_ID + 1..EXTENDED_FLAG).contains(&number) {
            warnings.add(line, format!("{name} is left out: its id {number} has over 29 bits"));
            return None;
        }
        if marked(number) != number {
            let marked = marked(number);
            let text = format!(
                "the id {number} of {name} has over 11 bits, and is taken as extended; write {marked}"
            );
            warnings.add(line, text);
        }
        let id = Id::new(number & MAX_EXTENDED_ID, number > MAX_STANDARD_ID).ok()?;
        let note = self.note(draft, "");
        let j1939 = Header::of(id).filter(|_| force_j1939 || self.declares_j1939(note));
        let signals = self.signals(draft, j1939.is_some(), warnings);
        Some(Message::new(id, note.long_name.unwrap_or(name), draft.length, j1939, signals))
    }

    fn signals(&self, draft: &Draft<'a>, is_j1939: bool, warnings: &mut Warnings) -> Vec<Layout> {
        let siblings = Siblings::new(draft);
        let with_selector = |(_, signal): &(usize, SignalStatement<'a>)| {
            let note = self.note(draft, signal.name);
            Ok(Layout { selector: siblings.selector(signal, note)?, ..layout(signal, note, is_j1939)? })
        };
        let mut layouts: Vec<Result<Layout, &str>> = draft.signals.iter().map(with_selector).collect();
        for index in 0..layouts.len() {
            if let Err(cause) = check_multiplexers(&layouts, index) {
                layouts[index] = Err(cause);
            }
        }
        // Selectors count the signals that are kept.
        let kept: Vec<usize> = (0..layouts.len()).filter(|&index| layouts[index].is_ok()).collect();
        let mut signals = Vec::with_capacity(kept.len());
        for ((line, signal), layout) in draft.signals.iter().zip(layouts) {
            match layout {
                Ok(layout) => signals.push(layout),
                Err(cause) => {
                    warnings.add(*line, format!("{} of {} is left out: {cause}", signal.name, draft.name))
                }
            }
        }
        for selector in signals.iter_mut().filter_map(|signal| signal.selector.as_mut()) {
            selector.multiplexer = kept.partition_point(|&index| index < selector.multiplexer);
        }
        signals
    }
}

/// A message's number with the bit that marks an extended id, which some writers leave out.
fn marked(number: u32) -> u32 {
    if number > MAX_STANDARD_ID { number | EXTENDED_FLAG } else { number }
}

/// Finds a signal's multiplexer among the signals of its message.
struct Siblings<'a> {
    by_name: HashMap<&'a str, usize>,
    /// The one that is marked `M`, unless several are.
    multiplexer: Option<usize>,
}

impl<'a> Siblings<'a> {
    fn new(draft: &Draft<'a>) -> Self {
        let signals = draft.signals.iter().map(|(_, signal)| signal).zip(0..);
        let mut marked =
            signals.clone().filter(|(signal, _)| signal.is_multiplexer && signal.selected_by.is_none());
        let multiplexer = marked.next().filter(|_| marked.next().is_none()).map(|(_, index)| index);
        Self { by_name: signals.map(|(signal, index)| (signal.name, index)).collect(), multiplexer }
    }

    fn selector(
        &self,
        signal: &SignalStatement<'_>,
        note: &Note<'_>,
    ) -> Result<Option<Selector>, &'static str> {
        let Some(value) = signal.selected_by else { return Ok(None) };
        let multiplexer = note.multiplexer.map_or(self.multiplexer, |name| self.by_name.get(name).copied());
        Ok(Some(Selector {
            multiplexer: multiplexer
                .ok_or("it needs one multiplexer: mark that with M, or name it with SG_MUL_VAL_")?,
            values: note.multiplexer_values.iter().cloned().chain([value..=value]).collect(),
        }))
    }
}

/// Whether the multiplexers above a signal are all there, and come to an end.
fn check_multiplexers<'a>(layouts: &[Result<Layout, &'a str>], index: usize) -> Result<(), &'a str> {
    let mut layout = layouts[index].as_ref().map_err(|cause| *cause)?;
    for _ in 0..=MAX_MULTIPLEXER_DEPTH {
        let Some(selector) = &layout.selector else { return Ok(()) };
        layout = layouts[selector.multiplexer].as_ref().map_err(|_| "so is its multiplexer")?;
    }
    Err("its multiplexers select each other in a circle, or are nested more than 16 deep")
}

/// Without its selector.
fn layout(signal: &SignalStatement<'_>, note: &Note<'_>, is_j1939: bool) -> Result<Layout, &'static str> {
    let bits =
        Bits::new(signal.start, signal.size, signal.big_endian).ok_or("it is no number of 1 to 64 bits")?;
    let number = match signal.size {
        _ if note.is_flawed => return Err("its type or its multiplexer could not be read"),
        32 if note.is_float => Number::Float32,
        64 if note.is_float => Number::Float64,
        _ if note.is_float => return Err("it is a float, and needs 32 or 64 bits"),
        _ if signal.signed => Number::Signed,
        _ => Number::Unsigned,
    };
    let unescape = |text: &str| text.replace("\\\"", "\"");
    let (name, unit) = (note.long_name.unwrap_or(signal.name), unescape(signal.unit));
    let labels = note.labels.iter().map(|&(raw, label)| (raw, unescape(label))).collect();
    let has_reserved = is_j1939 && number == Number::Unsigned && !signal.is_multiplexer;
    Ok(Layout {
        name: name.to_owned(),
        text: Affixes::text(name, &unit),
        json: Affixes::json(name, &unit),
        reserved: if has_reserved { reserved(signal, &bits, &labels) } else { Reserved::Nothing },
        scale: Scale::new(signal.factor, signal.offset),
        selector: None,
        unit,
        bits,
        number,
        labels,
    })
}

/// J1939-71 keeps the top of a parameter's range for "error" and "not available". Counters, checksums and some
/// codes use all of theirs, which a file shows by its maximum or by a label.
fn reserved(signal: &SignalStatement<'_>, bits: &Bits, labels: &BTreeMap<i128, String>) -> Reserved {
    let is_measurement = signal.factor != 1.0 || signal.offset != 0.0 || !["", "bit"].contains(&signal.unit);
    let uses_all_ones = match labels.get(&bits.all_ones().into()) {
        Some(label) => !means_not_available(label),
        // Files give the range 0 to 3 to two-bit states, although 3 means that there is none.
        None => bits.size > 2 && signal.maximum >= bits.all_ones() as f64,
    };
    match bits.size {
        1 => Reserved::Nothing,
        _ if uses_all_ones && !is_measurement => Reserved::Nothing,
        8 | 16 | 24 | 32 if is_measurement || signal.maximum < bits.all_ones() as f64 => Reserved::TopByte,
        _ => Reserved::AllOnes,
    }
}

fn means_not_available(label: &str) -> bool {
    let letters: String =
        label.chars().filter(char::is_ascii_alphabetic).collect::<String>().to_ascii_lowercase();
    matches!(&*letters, "na" | "sna") || letters.contains("notavail") || letters.contains("unavail")
}
