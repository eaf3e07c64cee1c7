//! `console-users.json`: each user's role, and the hash of their token.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};
use std::str::FromStr;

use serde::{Deserialize, Serialize};

use super::Digest;
use crate::console::files::give_to_owner_of;

const FILE_NAME: &str = "console-users.json";
const VERSION: u32 = 1;
const MAX_USERS: usize = 1024;
/// Whoever has the link that the console prints.
pub(super) const OWNER: &str = "owner";

/// Each may do all that the one before may.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Role {
    View,
    Write,
    Admin,
}

impl Role {
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::View => "view",
            Self::Write => "write",
            Self::Admin => "admin",
        }
    }
}

impl FromStr for Role {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let roles = [Self::View, Self::Write, Self::Admin];
        roles.into_iter().find(|role| role.name() == text).ok_or("give view, write or admin")
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct User {
    pub role: Role,
    pub(super) token_sha256: Digest,
}

pub(crate) type Users = BTreeMap<String, User>;

#[derive(Serialize, Deserialize)]
struct Contents {
    version: u32,
    users: Users,
}

#[derive(Debug, thiserror::Error)]
pub(crate) enum UsersError {
    #[error("cannot use {0}: {1}; check --state-dir, and run this as the console's user")]
    File(PathBuf, io::Error),
    #[error("{0} is damaged: {1}; restore it, or delete it and add the users again")]
    Damaged(PathBuf, serde_json::Error),
    #[error("{0} was written by a later canhub; upgrade this one")]
    Later(PathBuf),
    #[error("a user's name is 1 to 64 letters, digits and . _ - @, and is not \"{OWNER}\"")]
    Name,
    #[error("there is a user {0} already; to change their role or token, delete them first")]
    Taken(String),
    #[error("there is no user {0}; `canhub console users` lists them")]
    Unknown(String),
    #[error("a console holds {MAX_USERS} users; delete some")]
    Full,
}

pub(crate) struct UserFile {
    folder: PathBuf,
    pub(super) path: PathBuf,
}

impl UserFile {
    pub(crate) fn in_folder(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), path: folder.join(FILE_NAME) }
    }

    pub(crate) fn read(&self) -> Result<Users, UsersError> {
        let bytes = match fs::read(&self.path) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Users::new()),
            read => read.map_err(|error| UsersError::File(self.path.clone(), error))?,
        };
        match serde_json::from_slice(&bytes) {
            Ok(Contents { version: VERSION, users }) => Ok(users),
            Ok(_) => Err(UsersError::Later(self.path.clone())),
            Err(error) => Err(UsersError::Damaged(self.path.clone(), error)),
        }
    }

    /// Gives the new user's token, which is stored nowhere.
    pub(crate) fn add(&self, name: &str, role: Role) -> Result<String, UsersError> {
        let is_plain = name.chars().all(|letter| letter.is_alphanumeric() || "._-@".contains(letter));
        if !is_plain || !(1..=64).contains(&name.chars().count()) || name == OWNER {
            return Err(UsersError::Name);
        }
        let token = super::new_secret();
        self.change(|users| {
            match users.insert(name.to_owned(), User { role, token_sha256: Digest::of(&token) }) {
                Some(_) => Err(UsersError::Taken(name.to_owned())),
                None if users.len() > MAX_USERS => Err(UsersError::Full),
                None => Ok(()),
            }
        })?;
        Ok(token)
    }

    pub(crate) fn delete(&self, name: &str) -> Result<(), UsersError> {
        self.change(|users| users.remove(name).map(drop).ok_or_else(|| UsersError::Unknown(name.to_owned())))
    }

    /// Replaces the file in one step, under a lock, so that two commands at once lose nothing.
    fn change(&self, edit: impl FnOnce(&mut Users) -> Result<(), UsersError>) -> Result<(), UsersError> {
        let failed = |error| UsersError::File(self.path.clone(), error);
        let folder = File::open(&self.folder).map_err(failed)?;
        folder.lock().map_err(failed)?;
        let mut users = self.read()?;
        edit(&mut users)?;
        let replace = || {
            let mut file = tempfile::NamedTempFile::new_in(&self.folder)?;
            serde_json::to_writer_pretty(&mut file, &Contents { version: VERSION, users })?;
            writeln!(file)?;
            give_to_owner_of(&self.folder, file.as_file())?;
            file.as_file().sync_all()?;
            file.persist(&self.path)?;
            folder.sync_all()
        };
        replace().map_err(failed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_version_of_the_file_opens() {
        let folder = tempfile::tempdir().unwrap();
        let hash = "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad";
        let text =
            format!(r#"{{"version": 1, "users": {{"ann": {{"role": "write", "token_sha256": "{hash}"}}}}}}"#);
        fs::write(folder.path().join("console-users.json"), text).unwrap();
        let users = UserFile::in_folder(folder.path()).read().unwrap();
        assert_eq!((users["ann"].role, &users["ann"].token_sha256), (Role::Write, &Digest::of("abc")));
    }

    #[test]
    fn a_file_that_cannot_be_read_is_never_overwritten() {
        let folder = tempfile::tempdir().unwrap();
        let file = UserFile::in_folder(folder.path());
        for (text, words) in [("{", "is damaged"), (r#"{"version": 2, "users": {}}"#, "later canhub")] {
            fs::write(&file.path, text).unwrap();
            assert!(file.add("ann", Role::View).unwrap_err().to_string().contains(words));
            assert_eq!(fs::read_to_string(&file.path).unwrap(), text);
        }
    }
}
