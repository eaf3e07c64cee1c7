//! The statements of a DBC file, read one at a time so that a flawed one costs no other.

use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::base::Printable;

/// The statements that decoding needs.
const READ: [&str; 9] =
    ["BO_", "SG_", "VAL_", "BA_", "BA_DEF_", "BA_DEF_DEF_", "SIG_VALTYPE_", "SG_MUL_VAL_", "NS_"];
const SKIPPED: [&str; 26] = [
    "VERSION",
    "NS_DESC_",
    "BS_",
    "BU_",
    "CM_",
    "VAL_TABLE_",
    "BO_TX_BU_",
    "EV_",
    "EV_DATA_",
    "ENVVAR_DATA_",
    "CAT_DEF_",
    "CAT_",
    "FILTER",
    "SGTYPE_",
    "SGTYPE_VAL_",
    "BA_DEF_SGTYPE_",
    "BA_SGTYPE_",
    "SIG_TYPE_REF_",
    "SIG_GROUP_",
    "SIGTYPE_VALTYPE_",
    "BA_DEF_REL_",
    "BA_REL_",
    "BA_DEF_DEF_REL_",
    "BU_SG_REL_",
    "BU_EV_REL_",
    "BU_BO_REL_",
];
const MAX_REREADS: usize = 8;
const QUOTED_CHARACTERS: usize = 100;

/// What a note is about: a message by its number in the file, and one of its signals unless that is empty.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Subject<'a> {
    pub message: u32,
    pub signal: &'a str,
}

#[derive(Debug)]
pub(super) enum Statement<'a> {
    Message {
        number: u32,
        name: &'a str,
        length: usize,
    },
    Signal(SignalStatement<'a>),
    Labels(Subject<'a>, Vec<(i128, &'a str)>),
    /// Whether a signal is a float.
    Float(Subject<'a>, bool),
    Multiplexing {
        subject: Subject<'a>,
        multiplexer: &'a str,
        values: Vec<RangeInclusive<u64>>,
    },
    /// Without a subject, it is the file's own, or the default.
    Attribute {
        name: &'a str,
        subject: Option<Subject<'a>>,
        value: &'a str,
        is_default: bool,
    },
    /// The names of an attribute's values, which statements may give by number.
    Enumeration {
        name: &'a str,
        values: Vec<&'a str>,
    },
    Other,
}

#[derive(Debug)]
pub(super) struct SignalStatement<'a> {
    pub name: &'a str,
    /// `M`, `m3`, `m3M` or nothing, taken apart.
    pub is_multiplexer: bool,
    pub selected_by: Option<u64>,
    pub start: u16,
    pub size: u16,
    pub big_endian: bool,
    pub signed: bool,
    pub factor: f64,
    pub offset: f64,
    pub maximum: f64,
    pub unit: &'a str,
}

/// A statement that could not be read.
#[derive(Debug)]
pub(super) struct Flaw<'a> {
    /// Absent for the lines that only continue an earlier flaw.
    pub cause: Option<String>,
    pub casualty: Casualty<'a>,
}

/// What would be misread if a flawed statement were only skipped.
#[derive(Debug, Clone, Copy)]
pub(super) enum Casualty<'a> {
    Nothing,
    /// The signals that follow, which would join the message before.
    Message,
    /// A signal whose type or multiplexer is now unknown.
    Signal(Subject<'a>),
}

/// What should have come next.
type Parsed<T> = Result<T, &'static str>;

/// Gives each statement with the number of its first line. Lines end in `\n`.
pub(super) struct Statements<'a> {
    rest: &'a str,
    line: usize,
    casualty: Casualty<'a>,
    is_recovering: bool,
    /// How many more bytes may be read again after flaws, so that no file takes quadratic time.
    rereading_left: usize,
}

impl<'a> Iterator for Statements<'a> {
    type Item = (usize, Result<Statement<'a>, Flaw<'a>>);

    fn next(&mut self) -> Option<Self::Item> {
        let before = self.rest;
        while self.eat(";") {}
        self.line += newlines(before, self.rest);
        let (start, line) = (Some(self.rest).filter(|rest| !rest.is_empty())?, self.line);
        self.casualty = Casualty::Nothing;
        let statement = self.statement().map_err(|expected| self.recover(start, expected));
        self.is_recovering = statement.is_err();
        self.line += newlines(start, self.rest);
        Some((line, statement))
    }
}

impl<'a> Statements<'a> {
    pub(super) fn new(text: &'a str) -> Self {
        Self {
            rest: text,
            line: 1,
            casualty: Casualty::Nothing,
            is_recovering: false,
            rereading_left: MAX_REREADS * text.len(),
        }
    }

    /// Goes on at the line after the one in which the flawed statement starts.
    fn recover(&mut self, start: &'a str, expected: &str) -> Flaw<'a> {
        let (text, rest) = start.split_at(start.find('\n').unwrap_or(start.len()));
        let is_statement = starts_with_keyword(start);
        let hint = if text.contains(['“', '”', '„']) {
            " (it has curly quotes; use straight ones)"
        } else {
            ""
        };
        let quote: String = text.trim_end().chars().take(QUOTED_CHARACTERS).collect();
        let cause = (is_statement || !self.is_recovering)
            .then(|| format!("this is not DBC syntax: expected {expected} in `{}`{hint}", Printable(&quote)));
        // A mistyped `BO_` line still has its id, and unlike a signal's has no bar.
        if !is_statement && text.contains(|letter: char| letter.is_ascii_digit()) && !text.contains('|') {
            self.casualty = Casualty::Message;
        }
        if let Some(left) = self.rereading_left.checked_sub(rest.len().saturating_sub(self.rest.len())) {
            (self.rest, self.rereading_left) = (rest, left);
        } else {
            self.casualty = Casualty::Message;
        }
        Flaw { cause, casualty: self.casualty }
    }

    fn statement(&mut self) -> Parsed<Statement<'a>> {
        match self.name().unwrap_or_default() {
            "BO_" => self.message(),
            "SG_" => self.signal().map(Statement::Signal),
            "VAL_" => self.labels(),
            "BA_" => self.attribute(false),
            "BA_DEF_DEF_" => self.attribute(true),
            "BA_DEF_" => self.enumeration(),
            "SIG_VALTYPE_" => self.float(),
            "SG_MUL_VAL_" => self.multiplexing(),
            "NS_" => self.skip_symbols(),
            keyword if SKIPPED.contains(&keyword) => self.skip(),
            _ => Err("a keyword such as BO_ or SG_"),
        }
    }

    fn message(&mut self) -> Parsed<Statement<'a>> {
        self.casualty = Casualty::Message;
        let (number, name) = (self.number("the id in decimal")?, self.name()?);
        self.expect("`:`")?;
        let length = self.digits().parse().unwrap_or_default();
        self.skip_nodes()?;
        Ok(Statement::Message { number, name, length })
    }

    fn signal(&mut self) -> Parsed<SignalStatement<'a>> {
        let (name, marker) = (self.name()?, self.name().unwrap_or_default());
        let selected_by = match marker {
            "" | "M" | "m" => None,
            _ => {
                let digits = marker.strip_prefix('m').map(|rest| rest.trim_end_matches('M'));
                Some(
                    digits
                        .and_then(|digits| digits.parse().ok())
                        .ok_or("`:`, or a multiplexer mark such as m1")?,
                )
            }
        };
        self.expect("`:`")?;
        let start = self.number("the start bit")?;
        self.expect("`|`")?;
        let size = self.number("the number of bits")?;
        self.expect("`@`")?;
        let big_endian = self.either("0", "1").ok_or("the byte order, 0 or 1")?;
        let signed = self.either("-", "+").ok_or("the sign, + or -")?;
        self.expect("`(`")?;
        let [factor, offset] = self.pair("`,`", "`)`")?;
        let [_, maximum] = if self.eat("[") { self.pair("`|`", "`]`")? } else { [0.0; 2] };
        let unit = if self.peek().starts_with('"') { self.string()? } else { "" };
        if unit.contains('\n') {
            return Err("the unit's closing quote");
        }
        self.skip_nodes()?;
        let is_multiplexer = marker.ends_with('M') || marker == "m";
        Ok(SignalStatement {
            name,
            is_multiplexer,
            selected_by,
            start,
            size,
            big_endian,
            signed,
            factor,
            offset,
            maximum,
            unit,
        })
    }

    fn labels(&mut self) -> Parsed<Statement<'a>> {
        // Those of an environment variable have no id.
        if !self.peek().starts_with(|letter: char| letter.is_ascii_digit()) {
            return self.skip();
        }
        let (subject, mut labels) = (self.subject()?, Vec::new());
        while !self.is_at_end() {
            let raw = self.number("a whole number, or `;`")?;
            labels.push((raw, self.string()?));
        }
        Ok(Statement::Labels(subject, labels))
    }

    fn attribute(&mut self, is_default: bool) -> Parsed<Statement<'a>> {
        let name = self.string()?;
        let subject = if self.eat("BO_") {
            Some(Subject { message: self.number("the id in decimal")?, signal: "" })
        } else if self.eat("SG_") {
            Some(self.subject()?)
        } else if self.eat("BU_") || self.eat("EV_") {
            return self.skip();
        } else {
            None
        };
        let value = if self.peek().starts_with('"') { self.string()? } else { self.digits() };
        self.end(Statement::Attribute { name, subject, value, is_default })
    }

    fn enumeration(&mut self) -> Parsed<Statement<'a>> {
        let _kind_of_object = self.name();
        let (name, mut values) = (self.string()?, Vec::new());
        if !self.eat("ENUM") {
            return self.skip();
        }
        while !self.is_at_end() {
            values.push(self.string()?);
            self.eat(",");
        }
        Ok(Statement::Enumeration { name, values })
    }

    fn float(&mut self) -> Parsed<Statement<'a>> {
        let subject = self.subject()?;
        self.casualty = Casualty::Signal(subject);
        self.eat(":");
        match self.digits() {
            kind @ ("0" | "1" | "2") => self.end(Statement::Float(subject, kind != "0")),
            _ => Err("the type: 0, 1 or 2"),
        }
    }

    fn multiplexing(&mut self) -> Parsed<Statement<'a>> {
        let subject = self.subject()?;
        self.casualty = Casualty::Signal(subject);
        let (multiplexer, mut values) = (self.name()?, Vec::new());
        while !self.is_at_end() {
            let first = self.name()?.parse();
            self.expect("`-`")?;
            let (Ok(first), Ok(last)) = (first, self.name()?.parse()) else {
                return Err("a range such as 1-3");
            };
            values.push(first..=last);
            self.eat(",");
        }
        Ok(Statement::Multiplexing { subject, multiplexer, values })
    }

    /// The list of the keywords that the file may use.
    fn skip_symbols(&mut self) -> Parsed<Statement<'a>> {
        self.expect("`:`")?;
        let is_symbols = |line: &str| line.split_whitespace().all(|word| word.chars().all(is_of_name));
        let lines = self
            .rest
            .split_inclusive('\n')
            .take_while(|line| is_symbols(line.split("//").next().unwrap_or(line)));
        self.rest = &self.rest[lines.map(str::len).sum()..];
        Ok(Statement::Other)
    }

    /// To the `;`, or the next line that starts with a keyword.
    fn skip(&mut self) -> Parsed<Statement<'a>> {
        loop {
            self.rest = self.rest.trim_start_matches(|letter| !matches!(letter, '"' | ';' | '\n' | '/'));
            if self.rest.starts_with('"') {
                // A comment may quote a statement, but so does one that lacks its closing quote.
                let mut later_lines = self.string()?.lines().skip(1);
                if later_lines.any(|line| starts_with_keyword(line.trim_start())) && !self.is_at_end() {
                    return Err("a closing quote and `;`");
                }
            } else if self.rest.starts_with('/') && !self.rest.starts_with("//") {
                self.rest = &self.rest[1..];
            } else if self.is_at_end() {
                return Ok(Statement::Other);
            }
        }
    }

    /// The rest of a `BO_` or `SG_` line, which names who sends or receives.
    fn skip_nodes(&mut self) -> Parsed<()> {
        loop {
            self.rest = self.rest.trim_start_matches(|letter: char| is_blank(letter) && letter != '\n');
            if ["\n", "//", ";"].iter().any(|end| self.rest.starts_with(end)) || self.is_at_end() {
                return Ok(());
            }
            if self.eat(",") {
                self.peek();
            } else if !self.eat("-") && !self.eat(".") {
                self.name().map_err(|_| "the names of nodes")?;
            }
        }
    }

    fn subject(&mut self) -> Parsed<Subject<'a>> {
        Ok(Subject { message: self.number("the id in decimal")?, signal: self.name()? })
    }

    fn pair(&mut self, between: &'static str, end: &'static str) -> Parsed<[f64; 2]> {
        let first = self.number("a number")?;
        self.expect(between)?;
        let second = self.number("a number")?;
        self.expect(end).map(|()| [first, second])
    }

    /// Passes over spaces, line ends and `//` comments.
    fn peek(&mut self) -> &'a str {
        self.rest = self.rest.trim_start_matches(is_blank);
        while self.rest.starts_with("//") {
            self.rest = self.rest.trim_start_matches(|letter| letter != '\n').trim_start_matches(is_blank);
        }
        self.rest
    }

    /// People forget the `;`, so the next keyword ends a statement too.
    fn is_at_end(&mut self) -> bool {
        self.peek().is_empty() || self.rest.starts_with(';') || starts_with_keyword(self.rest)
    }

    fn end(&mut self, statement: Statement<'a>) -> Parsed<Statement<'a>> {
        if self.is_at_end() { Ok(statement) } else { Err("`;`") }
    }

    fn eat(&mut self, token: &str) -> bool {
        self.peek().strip_prefix(token).inspect(|rest| self.rest = rest).is_some()
    }

    /// `token` is in backquotes, as the error shows it.
    fn expect(&mut self, token: &'static str) -> Parsed<()> {
        if self.eat(token.trim_matches('`')) { Ok(()) } else { Err(token) }
    }

    fn either(&mut self, yes: &str, no: &str) -> Option<bool> {
        if self.eat(yes) { Some(true) } else { self.eat(no).then_some(false) }
    }

    fn take_while(&mut self, belongs: impl Fn(char) -> bool) -> &'a str {
        let start = self.peek();
        self.rest = start.trim_start_matches(belongs);
        &start[..start.len() - self.rest.len()]
    }

    fn name(&mut self) -> Parsed<&'a str> {
        Some(self.take_while(is_of_name)).filter(|name| !name.is_empty()).ok_or("a name")
    }

    fn digits(&mut self) -> &'a str {
        self.take_while(|letter| matches!(letter, '0'..='9' | '+' | '-' | '.' | 'e' | 'E'))
    }

    fn number<T: FromStr>(&mut self, what: &'static str) -> Parsed<T> {
        self.digits().parse().map_err(|_| what)
    }

    /// Without its quotes. One inside it is still written `\"`.
    fn string(&mut self) -> Parsed<&'a str> {
        let text = self.peek().strip_prefix('"').ok_or("text in quotes")?;
        let mut quotes = text.match_indices('"').map(|(at, _)| at);
        let end = quotes.find(|&at| !text[..at].ends_with('\\'));
        self.rest = end.map_or("", |end| &text[end + 1..]);
        end.map(|end| &text[..end]).ok_or("a closing quote")
    }
}

fn is_of_name(letter: char) -> bool {
    letter.is_alphanumeric() || letter == '_'
}

/// Also what a person would not see: byte-order marks, padding and DOS's end mark.
fn is_blank(letter: char) -> bool {
    letter.is_whitespace() || matches!(letter, '\u{FEFF}' | '\u{200B}' | '\x1a' | '\0')
}

fn starts_with_keyword(text: &str) -> bool {
    let word = text.split(|letter| !is_of_name(letter)).next().unwrap_or_default();
    // The two without an underscore are also likely names of nodes.
    let starts_statement =
        || word.ends_with('_') || text[word.len()..].trim_start_matches(' ').starts_with(['"', '0', '1']);
    (READ.contains(&word) || SKIPPED.contains(&word)) && starts_statement()
}

/// How many lines end in the part of `from` that comes before its tail `to`.
fn newlines(from: &str, to: &str) -> usize {
    from.as_bytes()[..from.len() - to.len()].iter().filter(|&&byte| byte == b'\n').count()
}
