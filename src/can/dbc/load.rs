//! From DBC files to a `Database`.

use std::fs::File;
use std::io::{self, Read};
use std::path::Path;

use super::build::{self, Contents};
use super::{Database, Encoding, encoding};
use crate::base::Printable;

const MAX_FILE_BYTES: u64 = 64 << 20;

/// Why a file gives no messages.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The system refuses.
    #[error("cannot read {file}: {source}")]
    File {
        /// Its path.
        file: String,
        /// The system's reason.
        source: io::Error,
    },
    /// It is too large, empty, or no DBC file.
    #[error("{place}: {cause}")]
    Content {
        /// The file, and the line if one is to blame.
        place: String,
        /// What is wrong there.
        cause: String,
    },
}

/// How to read DBC files.
#[derive(Debug, Clone, Default)]
pub struct LoadOptions {
    encoding: Option<Encoding>,
    j1939: bool,
}

impl LoadOptions {
    /// Files are in UTF-8, UTF-16 or Windows-1252, and say themselves whether they are for J1939.
    pub fn new() -> Self {
        Self::default()
    }

    /// The encoding of files that have no byte-order mark.
    #[must_use]
    pub fn encoding(mut self, encoding: impl Into<Option<Encoding>>) -> Self {
        self.encoding = encoding.into();
        self
    }

    /// Takes every extended id as J1939's, whatever the files declare.
    #[must_use]
    pub fn j1939(mut self, j1939: bool) -> Self {
        self.j1939 = j1939;
        self
    }

    /// Reads files into one database. Of two messages with the same id, the later is kept, with a warning.
    ///
    /// # Errors
    /// A file cannot be read, has over 64 MiB, or has no message.
    pub fn load(&self, paths: impl IntoIterator<Item = impl AsRef<Path>>) -> Result<Database, Error> {
        let mut database = Database::new(self.j1939);
        for path in paths {
            let file = path.as_ref().display().to_string();
            let mut bytes = Vec::new();
            match File::open(path).and_then(|input| input.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)) {
                Err(source) => return Err(Error::File { file, source }),
                Ok(length) if length as u64 > MAX_FILE_BYTES => {
                    let cause = format!("a DBC file may have {} MiB", MAX_FILE_BYTES >> 20);
                    return Err(Error::Content { place: file, cause });
                }
                Ok(_) => warn(self.add(&mut database, &file, &bytes)?),
            }
        }
        Ok(database)
    }

    /// Reads the bytes of one file, which errors and warnings call `name`.
    ///
    /// # Errors
    /// It has no message.
    pub fn parse(&self, name: &str, bytes: &[u8]) -> Result<Database, Error> {
        let mut database = Database::new(self.j1939);
        warn(self.add(&mut database, name, bytes)?);
        Ok(database)
    }

    /// Adds the messages of the file called `file`, and gives its warnings.
    pub(super) fn add(
        &self,
        database: &mut Database,
        file: &str,
        bytes: &[u8],
    ) -> Result<Vec<String>, Error> {
        let text = encoding::decode(bytes, self.encoding);
        let plain = text.text.replace("\r\n", "\n").replace('\r', "\n").replace('\u{A0}', " ");
        let Contents { messages, mut warnings, depends_on_encoding } = build::read(&plain, self.j1939);
        if messages.is_empty() {
            let none = "it has no messages (lines that begin with BO_)";
            let (place, cause) = match warnings.first.into_iter().next() {
                _ if plain.contains("O\0") => {
                    (file.to_owned(), "it is UTF-32 or binary; save it as UTF-8".to_owned())
                }
                Some((line, flaw)) => (format!("{file}, line {line}"), format!("{flaw}\n  {file}: {none}")),
                None => (file.to_owned(), none.to_owned()),
            };
            return Err(Error::Content { place, cause });
        }
        for (line, message) in messages {
            let (name, id) = (message.printable_name.clone(), message.id);
            if let Some(earlier) = database.insert(message) {
                warnings.add(
                    line,
                    format!("{name} replaces {}, which has the same id {id}", Printable(&earlier.name)),
                );
            }
        }
        warnings.first.sort();
        let doubt = text.doubt.filter(|_| depends_on_encoding).map(|doubt| {
            format!(
                "{file}: {doubt}; if units or labels look wrong, name its encoding with --dbc-encoding, or \
                 `dbc_encoding` in a gateway"
            )
        });
        let lines = warnings.first.iter().map(|(line, text)| format!("{file}, line {line}: {text}"));
        let more = (warnings.more > 0).then(|| format!("{file}: {} more warnings", warnings.more));
        Ok(doubt.into_iter().chain(lines).chain(more).collect())
    }
}

impl Database {
    /// Reads one file, with the default [`LoadOptions`].
    ///
    /// # Errors
    /// As [`LoadOptions::load`].
    pub fn load(path: impl AsRef<Path>) -> Result<Self, Error> {
        LoadOptions::new().load([path])
    }

    /// Reads the text of a file, which errors and warnings call `name`.
    ///
    /// # Errors
    /// It has no message.
    pub fn parse(name: &str, text: &str) -> Result<Self, Error> {
        LoadOptions::new().parse(name, text.as_bytes())
    }
}

fn warn(warnings: Vec<String>) {
    warnings.iter().for_each(|warning| log::warn!("{warning}"));
}
