//! `hub.db`: the policy on disk.
//!
//! Upstream's tables and its `user_version` stay as they are, so a directory can go back to upstream too.
//! Our own tables have their version in `canhub_schema`.

use std::collections::BTreeMap;
use std::fs::{File, TryLockError};
use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rusqlite::{Connection, OpenFlags, Row, params};

use super::policy::{Access, BridgeEnds, Change, GroupChange, MemberRule, Policy, Scope};
use crate::can::Filter;
use crate::wire::BusName;
use crate::wire::bridging::MemberDirection;

const UPSTREAM_VERSION: i64 = 1;
const UPSTREAM_SCHEMA: &str = "
    CREATE TABLE agent_identities (
        name TEXT PRIMARY KEY,
        fingerprint TEXT NOT NULL,
        first_seen_at INTEGER NOT NULL DEFAULT (strftime('%s', 'now')));
    CREATE TABLE client_acls (
        fingerprint TEXT NOT NULL, agent_name TEXT NOT NULL, interface_name TEXT NOT NULL,
        can_read INTEGER NOT NULL, can_write INTEGER NOT NULL,
        PRIMARY KEY (fingerprint, agent_name, interface_name));
    PRAGMA user_version = 1;";

/// Entry N leads from our version N to N + 1. Released entries never change.
const MIGRATIONS: [&str; 3] = [
    "
    CREATE TABLE canhub_schema (version INTEGER NOT NULL);
    INSERT INTO canhub_schema VALUES (0);
    CREATE TABLE canhub_bridges (
        from_bus TEXT NOT NULL, to_bus TEXT NOT NULL, filters TEXT NOT NULL,
        PRIMARY KEY (from_bus, to_bus));",
    // The grants that are `rwa`. Whichever program changes a grant, the triggers take that level away.
    "
    CREATE TABLE canhub_rwa (
        fingerprint TEXT NOT NULL, agent_name TEXT NOT NULL, interface_name TEXT NOT NULL,
        PRIMARY KEY (fingerprint, agent_name, interface_name));
    CREATE TRIGGER canhub_rwa_insert AFTER INSERT ON client_acls BEGIN DELETE FROM canhub_rwa WHERE
        (fingerprint, agent_name, interface_name) = (NEW.fingerprint, NEW.agent_name, NEW.interface_name); END;
    CREATE TRIGGER canhub_rwa_update AFTER UPDATE ON client_acls BEGIN DELETE FROM canhub_rwa WHERE
        (fingerprint, agent_name, interface_name) = (OLD.fingerprint, OLD.agent_name, OLD.interface_name); END;
    CREATE TRIGGER canhub_rwa_delete AFTER DELETE ON client_acls BEGIN DELETE FROM canhub_rwa WHERE
        (fingerprint, agent_name, interface_name) = (OLD.fingerprint, OLD.agent_name, OLD.interface_name); END;",
    "
    CREATE TABLE canhub_groups (group_bus TEXT PRIMARY KEY, filters TEXT NOT NULL);
    CREATE TABLE canhub_members (
        group_bus TEXT NOT NULL, bus TEXT NOT NULL, direction INTEGER NOT NULL, filters TEXT NOT NULL,
        PRIMARY KEY (group_bus, bus));",
];

/// How long a write waits for a backup or a `sqlite3` shell to let go.
const BUSY_LIMIT: Duration = Duration::from_secs(3);

#[derive(Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("another hub is using {0}; stop it, or give this one its own --state-dir")]
    InUse(PathBuf),
    #[error("cannot use {0}: {1}; check its permissions and the free space, or choose another --state-dir")]
    Unusable(PathBuf, String),
    #[error("{0} is damaged ({1}); restore it from a backup, or remove it to start without pins and grants")]
    Damaged(PathBuf, String),
    #[error("{0} was written by a newer program ({1}); upgrade canhub, or restore a backup")]
    TooNew(PathBuf, String),
}

pub(crate) struct Store {
    database: Connection,
    /// Locked for as long as this hub lives.
    _lock: File,
}

impl Store {
    /// Opens or creates the database in `folder`, and reads all of it.
    pub(crate) fn open(folder: &Path) -> Result<(Self, Policy), StoreError> {
        let (path, lock_path) = (folder.join("hub.db"), folder.join("hub.lock"));
        let unusable =
            |path: &Path, cause: io::Error| StoreError::Unusable(path.to_owned(), cause.to_string());
        let has_run_before = lock_path.exists();
        let lock = File::create(&lock_path).map_err(|cause| unusable(&lock_path, cause))?;
        lock.try_lock().map_err(|refusal| match refusal {
            TryLockError::WouldBlock => StoreError::InUse(folder.to_owned()),
            TryLockError::Error(cause) => unusable(&lock_path, cause),
        })?;
        if path.symlink_metadata().is_err() {
            create(folder, &path).map_err(|cause| unusable(&path, cause))?;
            let (level, state) = match has_run_before {
                true => (
                    log::Level::Error,
                    "has vanished; to undo that, stop the hub and restore it from a backup",
                ),
                false => (log::Level::Info, "is new"),
            };
            log::log!(
                level,
                "there are no pins, grants or bridges, so any key may read every bus: {} {state}",
                path.display()
            );
        }
        let (database, policy) = load(&path).map_err(|fault| fault.at(path))?;
        Ok((Self { database, _lock: lock }, policy))
    }

    /// Writes all of `changes` or none. When it returns they are on the disk.
    pub(crate) fn commit(&mut self, changes: &[Change]) -> rusqlite::Result<()> {
        let transaction = self.database.transaction()?;
        for change in changes {
            write(&transaction, change)?;
        }
        transaction.commit()
    }
}

/// Under another name first, so that a `hub.db` without tables is always damage and never a fresh start.
fn create(folder: &Path, path: &Path) -> io::Result<()> {
    let draft = tempfile::NamedTempFile::new_in(folder)?.into_temp_path();
    Connection::open(&draft)
        .and_then(|database| database.execute_batch(UPSTREAM_SCHEMA))
        .map_err(io::Error::other)?;
    draft.persist(path)?;
    File::open(folder)?.sync_all()
}

/// A `StoreError` that does not know its file yet.
enum Fault {
    Sqlite(rusqlite::Error),
    Damaged(String),
    TooNew(String),
}

impl From<rusqlite::Error> for Fault {
    fn from(error: rusqlite::Error) -> Self {
        Self::Sqlite(error)
    }
}

impl Fault {
    fn at(self, path: PathBuf) -> StoreError {
        use rusqlite::ErrorCode::{
            CannotOpen, DatabaseBusy, DiskFull, PermissionDenied, ReadOnly, SystemIoFailure,
        };
        match self {
            Self::Sqlite(error) => match error.sqlite_error_code() {
                Some(
                    CannotOpen | DatabaseBusy | DiskFull | PermissionDenied | ReadOnly | SystemIoFailure,
                ) => StoreError::Unusable(path, error.to_string()),
                _ => StoreError::Damaged(path, error.to_string()),
            },
            Self::Damaged(cause) => StoreError::Damaged(path, cause),
            Self::TooNew(version) => StoreError::TooNew(path, version),
        }
    }
}

fn load(path: &Path) -> Result<(Connection, Policy), Fault> {
    let mut database = Connection::open_with_flags(path, OpenFlags::SQLITE_OPEN_READ_WRITE)?;
    database.busy_timeout(BUSY_LIMIT)?;
    database.pragma_update(None, "synchronous", "EXTRA")?;
    let verdict: String = database.query_row("PRAGMA integrity_check(1)", [], |row| row.get(0))?;
    if verdict != "ok" {
        return Err(Fault::Damaged(verdict.replace('\n', " ")));
    }
    match database.pragma_query_value(None, "user_version", |row| row.get::<_, i64>(0))? {
        UPSTREAM_VERSION => {}
        ..UPSTREAM_VERSION => return Err(Fault::Damaged("it has no schema version".to_owned())),
        version => return Err(Fault::TooNew(format!("schema version {version}"))),
    }
    // Upstream's tables are read first, so that a database that we refuse is left as it was.
    let pins = rows(&database, "SELECT name, fingerprint FROM agent_identities", |row| {
        Ok((row.get(0)?, row.get(1)?))
    })?;
    let query = "SELECT agent_name, interface_name, fingerprint, can_read, can_write FROM client_acls";
    let scope = |row: &Row<'_>| {
        Ok::<_, Fault>(Scope { agent: row.get(0)?, interface: row.get(1)?, client: row.get(2)? })
    };
    let mut grants: BTreeMap<Scope, Access> =
        rows(&database, query, |row| Ok((scope(row)?, Access::new(row.get(3)?, row.get(4)?, false))))?;
    migrate(&mut database)?;
    let raised: Vec<Scope> =
        rows(&database, "SELECT agent_name, interface_name, fingerprint FROM canhub_rwa", scope)?;
    for scope in raised {
        grants.entry(scope).and_modify(|access| *access = Access::FULL);
    }
    let bridges = rows(&database, "SELECT from_bus, to_bus, filters FROM canhub_bridges", read_bridge)?;
    let mut policy = Policy { pins, grants, bridges, groups: BTreeMap::new() };
    let groups: Vec<Change> = rows(&database, "SELECT group_bus, filters FROM canhub_groups", |row| {
        Ok(Change::Group(read_bus(row, 0)?, GroupChange::Set(read_filters(row, 1)?)))
    })?;
    let members: Vec<Change> =
        rows(&database, "SELECT group_bus, bus, direction, filters FROM canhub_members", read_member)?;
    groups.into_iter().chain(members).for_each(|change| policy.apply(change));
    Ok((database, policy))
}

fn migrate(database: &mut Connection) -> Result<(), Fault> {
    let version: u32 = match database.table_exists(None, "canhub_schema")? {
        true => database.query_row("SELECT version FROM canhub_schema", [], |row| row.get(0))?,
        false => 0,
    };
    let due = MIGRATIONS
        .get(version as usize..)
        .ok_or(Fault::TooNew(format!("canhub schema version {version}")))?;
    if !due.is_empty() {
        let transaction = database.transaction()?;
        due.iter().try_for_each(|migration| transaction.execute_batch(migration))?;
        transaction.execute("UPDATE canhub_schema SET version = ?", [MIGRATIONS.len() as u32])?;
        transaction.commit()?;
    }
    Ok(())
}

fn rows<T, C: FromIterator<T>>(
    database: &Connection,
    query: &str,
    read: impl FnMut(&Row<'_>) -> Result<T, Fault>,
) -> Result<C, Fault> {
    database.prepare(query)?.query_and_then([], read)?.collect()
}

fn read_bridge(row: &Row<'_>) -> Result<(BridgeEnds, Vec<Filter>), Fault> {
    Ok((BridgeEnds { from: read_bus(row, 0)?, to: read_bus(row, 1)? }, read_filters(row, 2)?))
}

fn read_member(row: &Row<'_>) -> Result<Change, Fault> {
    let direction = MemberDirection::from_code(row.get(2)?).ok_or_else(unreadable_rule)?;
    let rule = MemberRule { direction, filters: read_filters(row, 3)? };
    Ok(Change::Group(read_bus(row, 0)?, GroupChange::Join(read_bus(row, 1)?, rule)))
}

fn unreadable_rule() -> Fault {
    Fault::Damaged("a bridge or a group cannot be read".to_owned())
}

fn read_bus(row: &Row<'_>, column: usize) -> Result<BusName, Fault> {
    row.get::<_, String>(column)?.parse().map_err(|_| unreadable_rule())
}

/// Two plain words each, since the notation of the command line reads meaning into the digits.
fn read_filters(row: &Row<'_>, column: usize) -> Result<Vec<Filter>, Fault> {
    let word = |text: &str| u32::from_str_radix(text, 16).ok();
    let filter = |text: &str| {
        let (id, mask) = text.split_once([':', '~'])?;
        let plain = Filter::new(word(id)?, word(mask)?);
        Some(if text.contains('~') { plain.inverted() } else { plain })
    };
    row.get::<_, String>(column)?
        .split_whitespace()
        .map(filter)
        .collect::<Option<_>>()
        .ok_or_else(unreadable_rule)
}

fn filters_text(filters: &[Filter]) -> String {
    let text = |each: &Filter| {
        format!("{:08X}{}{:08X}", each.id(), if each.is_inverted() { '~' } else { ':' }, each.mask())
    };
    filters.iter().map(text).collect::<Vec<_>>().join(" ")
}

fn write_group(database: &Connection, group: &str, change: &GroupChange) -> rusqlite::Result<usize> {
    match change {
GroupChange::Set(filters) => database.execute("INSERT OR REPLACE INTO canhub_groups VALUES (?, ?)", [group, &filters_text(filters)]),
GroupChange::Delete => {
database.execute("DELETE FROM canhub_members WHERE group_bus = ?", [group])?;
database.execute("DELETE FROM canhub_groups WHERE group_bus = ?", [group])
}
// The group may have been deleted just before.
GroupChange::Join(bus, rule) => database.execute(
"INSERT OR REPLACE INTO canhub_members SELECT group_bus, ?, ?, ? FROM canhub_groups WHERE group_bus = ?",
params![bus.to_string(), u8::from(rule.direction), filters_text(&rule.filters), group],
),
GroupChange::Leave(bus) => database.execute("DELETE FROM canhub_members WHERE group_bus = ? AND bus = ?", [group, &bus.to_string()]),
}
}

fn write(database: &Connection, change: &Change) -> rusqlite::Result<usize> {
    match change {
        Change::Pin { agent, fingerprint } => database.execute(
            "INSERT OR REPLACE INTO agent_identities (name, fingerprint, first_seen_at)
             VALUES (?, ?, strftime('%s', 'now'))",
            [agent, fingerprint],
        ),
        Change::Unpin { agent } => database.execute("DELETE FROM agent_identities WHERE name = ?", [agent]),
        Change::Grant(Scope { client, agent, interface }, access) => {
            database.execute(
                "INSERT OR REPLACE INTO client_acls (fingerprint, agent_name, interface_name, can_read, can_write)
                 VALUES (?, ?, ?, ?, ?)",
                params![client, agent, interface, access.read, access.write],
            )?;
            database.execute(
                "INSERT INTO canhub_rwa SELECT ?, ?, ? WHERE ?",
                params![client, agent, interface, access.configure],
            )
        }
        Change::Revoke(scope) => database.execute(
            "DELETE FROM client_acls WHERE fingerprint = ? AND agent_name = ? AND interface_name = ?",
            [&scope.client, &scope.agent, &scope.interface],
        ),
        Change::AddBridge(ends, filters) => {
            let row = [ends.from.to_string(), ends.to.to_string(), filters_text(filters)];
            database.execute("INSERT OR REPLACE INTO canhub_bridges VALUES (?, ?, ?)", row)
        }
        Change::Group(name, change) => write_group(database, &name.to_string(), change),
        Change::DeleteBridge(ends) => database.execute(
            "DELETE FROM canhub_bridges WHERE from_bus = ? AND to_bus = ?",
            [ends.from.to_string(), ends.to.to_string()],
        ),
    }
}
