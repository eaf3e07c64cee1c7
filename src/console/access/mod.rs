//! Who is asking: tokens, the sessions that they are exchanged for, and the limits on both.

mod failures;
mod origin;
mod permits;
mod users;

use std::collections::HashMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::time::{Duration, Instant};

use ring::rand::{SecureRandom, SystemRandom};
use serde::{Deserialize, Serialize};

pub(super) use self::failures::Failures;
pub(super) use self::origin::Origins;
pub(super) use self::permits::Permits;
use self::users::{OWNER, Users};
pub(crate) use self::users::{Role, UserFile, UsersError};

/// A session that is not used for this long ends.
const IDLE_LIMIT: Duration = Duration::from_secs(12 * 3600);
/// A user's next session ends the one that they have left longest.
const MAX_SESSIONS_PER_USER: usize = 32;

/// 256 random bits, which is why a plain hash is enough to store one.
fn new_secret() -> String {
    let mut bytes = [0; 32];
    SystemRandom::new().fill(&mut bytes).expect("Linux has had getrandom since 3.17");
    hex::encode(bytes)
}

/// A secret's SHA-256. Comparing these tells an attacker with a stopwatch nothing about the secret.
#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) struct Digest(String);

impl Digest {
    fn of(secret: &str) -> Self {
        Self(hex::encode(ring::digest::digest(&ring::digest::SHA256, secret.as_bytes())))
    }
}

/// Somebody whose token or cookie has been checked.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub(super) struct Caller {
    pub name: String,
    pub role: Role,
    token: Digest,
    /// Absent for a script, which shows its token each time.
    session: Option<Digest>,
}

struct Session {
    token: Digest,
    used: Instant,
}

/// What tells one state of a file from the next.
#[derive(PartialEq, Eq)]
struct FileStamp {
    inode: u64,
    size: u64,
    changed: (i64, i64),
}

impl FileStamp {
    fn of(path: &Path) -> Option<Self> {
        let found = path.metadata().ok()?;
        Some(Self { inode: found.ino(), size: found.size(), changed: (found.ctime(), found.ctime_nsec()) })
    }
}

pub(super) struct Accounts {
    file: UserFile,
    stamp: Option<FileStamp>,
    users: Users,
    owner: Digest,
    sessions: HashMap<Digest, Session>,
}

impl Accounts {
    /// Also gives the owner's token, which lasts as long as the process.
    pub(super) fn open(folder: &Path) -> Result<(Self, String), UsersError> {
        let (file, token) = (UserFile::in_folder(folder), new_secret());
        let (stamp, users) = (FileStamp::of(&file.path), file.read()?);
        Ok((Self { file, stamp, users, owner: Digest::of(&token), sessions: HashMap::new() }, token))
    }

    /// Every check looks at the file, so that a deleted user gets not one more answer.
    fn holder(&mut self, token: Digest, session: Option<Digest>) -> Option<Caller> {
        let stamp = FileStamp::of(&self.file.path);
        if stamp != self.stamp {
            self.stamp = stamp;
            self.users = self.file.read().unwrap_or_else(|error| {
                log::warn!("{error}; until then only the console's own link is valid");
                Users::new()
            });
        }
        let (name, role) = match self.users.iter().find(|(_, user)| user.token_sha256 == token) {
            Some((name, user)) => (name.as_str(), user.role),
            None if token == self.owner => (OWNER, Role::Admin),
            None => return None,
        };
        Some(Caller { name: name.to_owned(), role, token, session })
    }

    pub(super) fn by_token(&mut self, token: &str) -> Option<Caller> {
        self.holder(Digest::of(token), None)
    }

    pub(super) fn by_cookie(&mut self, cookie: &str, now: Instant) -> Option<Caller> {
        self.by_session(Digest::of(cookie), now)
    }

    fn by_session(&mut self, id: Digest, now: Instant) -> Option<Caller> {
        let session = self.sessions.get_mut(&id).filter(|session| now < session.used + IDLE_LIMIT)?;
        session.used = now;
        let token = session.token.clone();
        self.holder(token, Some(id))
    }

    /// Whether `caller` would be let in again, for work that outlasts its request.
    pub(super) fn is_current(&mut self, caller: &Caller, now: Instant) -> bool {
        let again = match caller.session.clone() {
            Some(id) => self.by_session(id, now),
            None => self.holder(caller.token.clone(), None),
        };
        again.as_ref() == Some(caller)
    }

    /// Gives the new session's cookie.
    pub(super) fn sign_in(&mut self, caller: &Caller, now: Instant) -> String {
        self.sessions.retain(|_, session| now < session.used + IDLE_LIMIT);
        let own = || self.sessions.iter().filter(|(_, session)| session.token == caller.token);
        if own().count() >= MAX_SESSIONS_PER_USER
            && let Some(oldest) = own().min_by_key(|(_, session)| session.used).map(|(id, _)| id.clone())
        {
            self.sessions.remove(&oldest);
        }
        let cookie = new_secret();
        self.sessions.insert(Digest::of(&cookie), Session { token: caller.token.clone(), used: now });
        cookie
    }

    pub(super) fn sign_out(&mut self, cookie: &str) {
        self.sessions.remove(&Digest::of(cookie));
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_user_of_the_same_name_does_not_inherit_sessions() {
        let (folder, now) = (tempfile::tempdir().unwrap(), Instant::now());
        let (file, mut accounts) =
            (UserFile::in_folder(folder.path()), Accounts::open(folder.path()).unwrap().0);
        let ann = accounts.by_token(&file.add("ann", Role::View).unwrap()).unwrap();
        let cookie = accounts.sign_in(&ann, now);
        assert_eq!(accounts.by_cookie(&cookie, now).unwrap().role, Role::View);
        file.delete("ann").unwrap();
        file.add("ann", Role::Admin).unwrap();
        assert!(accounts.by_cookie(&cookie, now).is_none() && !accounts.is_current(&ann, now));
    }

    #[test]
    fn sessions_end_when_idle_and_are_bounded() {
        let (folder, start) = (tempfile::tempdir().unwrap(), Instant::now());
        let (mut accounts, token) = Accounts::open(folder.path()).unwrap();
        let owner = accounts.by_token(&token).unwrap();
        let at = |seconds| start + Duration::from_secs(seconds);
        let cookies: Vec<String> = (0..40).map(|second| accounts.sign_in(&owner, at(second))).collect();
        assert_eq!(cookies.iter().position(|cookie| accounts.by_cookie(cookie, at(40)).is_some()), Some(8));
        assert!(accounts.by_cookie(&cookies[39], at(39) + IDLE_LIMIT).is_none());
        assert!(accounts.by_token(&cookies[8]).is_none());
    }
}
