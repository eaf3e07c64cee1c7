//! The DBC files: those of `--dbc`, and those that users have dropped on the page.

use std::collections::VecDeque;
use std::path::PathBuf;
use std::str::FromStr;
use std::sync::Arc;

use parking_lot::Mutex;

use super::refusal::Refusal;
use crate::can::dbc::{self, Database, LoadOptions};
use crate::client::BusName;
use crate::client::admin::BusPattern;
use crate::http::Status;

pub(super) const MAX_DROPPED_BYTES: usize = 8 << 20;
/// The one that has been left longest makes room.
const MAX_DROPPED_FILES: usize = 8;
/// For the buses that `--dbc` tells apart. The one that has been left longest is loaded again when needed.
const MAX_COMBINATIONS: usize = 64;

/// `--dbc [IFACE=]FILE`.
#[derive(Debug, Clone)]
pub(crate) struct DbcFile {
    buses: Option<BusPattern>,
    path: PathBuf,
}

impl From<PathBuf> for DbcFile {
    fn from(path: PathBuf) -> Self {
        Self { buses: None, path }
    }
}

impl FromStr for DbcFile {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text.split_once('=').filter(|_| !PathBuf::from(text).exists()) {
            None => Ok(PathBuf::from(text).into()),
            Some((buses, path)) => Ok(Self {
                buses: Some(buses.parse::<BusPattern>().map_err(|error| error.to_string())?),
                path: path.into(),
            }),
        }
    }
}

#[derive(Clone, Default)]
pub(super) struct Described {
    pub files: Vec<String>,
    pub database: Arc<Database>,
}

/// The few most recently used, by some key.
struct Recent<Key>(Mutex<VecDeque<(Key, Described)>>);

impl<Key: PartialEq> Recent<Key> {
    fn get(&self, key: &Key) -> Option<Described> {
        let mut entries = self.0.lock();
        let place = entries.iter().position(|(other, _)| other == key)?;
        let entry = entries.remove(place)?;
        entries.push_front(entry);
        entries.front().map(|(_, described)| described.clone())
    }

    fn insert(&self, key: Key, described: Described, room: usize) {
        let mut entries = self.0.lock();
        entries.retain(|(other, _)| *other != key);
        entries.push_front((key, described));
        entries.truncate(room);
    }
}

pub(crate) struct Databases {
    options: LoadOptions,
    files: Vec<DbcFile>,
    /// By the paths that make them up.
    given: Recent<Vec<PathBuf>>,
    /// By a hash of the file, which goes in the URL.
    dropped: Recent<String>,
    /// Parsing takes many times a file's size in memory, so uploads take turns.
    parsing: Mutex<()>,
}

impl Databases {
    /// Reads each file once, so that a bad one stops the start.
    pub(crate) fn load(options: LoadOptions, files: Vec<DbcFile>) -> Result<Self, dbc::Error> {
        let (given, dropped) = (Recent(Mutex::default()), Recent(Mutex::default()));
        let databases = Self { options, files, given, dropped, parsing: Mutex::default() };
        databases.files.iter().try_for_each(|file| databases.combine(vec![file.path.clone()]).map(drop))?;
        Ok(databases)
    }

    fn combine(&self, paths: Vec<PathBuf>) -> Result<Described, dbc::Error> {
        if let Some(described) = self.given.get(&paths) {
            return Ok(described);
        }
        let files =
            paths.iter().filter_map(|path| Some(path.file_name()?.to_string_lossy().into())).collect();
        let described = Described { files, database: self.options.load(&paths)?.into() };
        self.given.insert(paths, described.clone(), MAX_COMBINATIONS);
        Ok(described)
    }

    /// A `dropped` file takes the place of the bus's own.
    pub(super) fn describe(&self, bus: &BusName, dropped: Option<&str>) -> Result<Described, Refusal> {
        if let Some(key) = dropped {
            let advice = "the console no longer has the DBC file of this link; drop it on the page again";
            return self.dropped.get(&key.to_owned()).ok_or_else(|| Refusal::new(Status::NotFound, advice));
        }
        let files =
            self.files.iter().filter(|file| file.buses.as_ref().is_none_or(|buses| buses.matches(bus)));
        let paths = files.map(|file| file.path.clone()).collect();
        self.combine(paths).map_err(|error| Refusal::new(Status::InternalError, error))
    }

    /// Gives the file's key, and how many messages it has.
    pub(super) fn add_dropped(&self, name: &str, bytes: &[u8]) -> Result<(String, usize), dbc::Error> {
        let _turn = self.parsing.lock();
        let database = Arc::new(self.options.parse(name, bytes)?);
        let key = hex::encode(&ring::digest::digest(&ring::digest::SHA256, bytes).as_ref()[..12]);
        let messages = database.messages().len();
        self.dropped.insert(
            key.clone(),
            Described { files: vec![name.to_owned()], database },
            MAX_DROPPED_FILES,
        );
        Ok((key, messages))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_bus_has_the_files_that_name_it_and_those_that_name_none() {
        let folder = tempfile::tempdir().unwrap();
        let file = |prefix: &str, name: &str, id: u32| {
            std::fs::write(folder.path().join(name), format!("BO_ {id} M{id}: 8 X\n")).unwrap();
            format!("{prefix}{}", folder.path().join(name).display()).parse().unwrap()
        };
        let files = vec![file("", "all=1.dbc", 1), file("truck/*=", "truck.dbc", 2)];
        let databases = Databases::load(LoadOptions::new(), files).unwrap();
        let files = |bus: &str| databases.describe(&bus.parse().unwrap(), None).unwrap().files;
        assert_eq!(
            [files("truck/can1"), files("van/can0")],
            [&["all=1.dbc", "truck.dbc"][..], &["all=1.dbc"]]
        );
    }

    #[test]
    fn only_the_last_few_dropped_files_are_kept() {
        let (databases, bus) =
            (Databases::load(LoadOptions::new(), Vec::new()).unwrap(), "a/b".parse().unwrap());
        let add = |id| databases.add_dropped("x.dbc", format!("BO_ {id} M: 8 X\n").as_bytes()).unwrap().0;
        let keys: Vec<String> = (0..10).map(add).collect();
        assert_eq!(keys.iter().position(|key| databases.describe(&bus, Some(key)).is_ok()), Some(2));
    }
}
