//! The `[mqtt]` section.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::pki_types::ServerName;

use super::bridge::Bridge;
use super::dialler::{Broker, Dialler};
use super::settings::Settings;
use crate::gateway::bus::{Pattern, Topic};
use crate::gateway::{KeyError, Secret, Setup};
use crate::net::trust::pem;

/// What fits a string of the protocol.
const MAX_TEXT_BYTES: usize = u16::MAX as usize;

#[derive(serde::Deserialize)]
#[serde(deny_unknown_fields)]
pub(crate) struct Config {
    broker: String,
    username: Option<String>,
    password: Option<Secret>,
    password_file: Option<PathBuf>,
    ca: Option<PathBuf>,
    client_id: Option<String>,
    keep_alive_s: Option<u32>,
    prefix: Option<Topic>,
    status: Option<Topic>,
    #[serde(default)]
    export: Vec<Pattern>,
    #[serde(default)]
    import: Vec<Pattern>,
}

impl Config {
    pub(crate) fn check(&self, folder: &Path) -> Result<(), KeyError> {
        self.broker(folder)?;
        self.settings(folder).map(drop)
    }

    pub(crate) fn start(&self, setup: &Setup) -> Result<Dialler, KeyError> {
        let bridge = Bridge::new(self.settings(setup.folder)?, &setup.bus);
        Ok(Dialler::new(self.broker(setup.folder)?, bridge, setup))
    }

    fn broker(&self, folder: &Path) -> Result<Broker, KeyError> {
        let url = Url::parse(&self.broker).map_err(|problem| KeyError::new("broker", problem))?;
        if !url.secure && self.ca.is_some() {
            return Err(KeyError::new("ca", "has no effect without TLS; begin `broker` with mqtts://"));
        }
        let trust = url.secure.then(|| self.trust(folder)).transpose()?;
        Ok(Broker { address: url.address, tls: trust.map(|trust| (trust, url.name)) })
    }

    fn trust(&self, folder: &Path) -> Result<Arc<rustls::ClientConfig>, KeyError> {
        let ca = self.ca.as_ref().map(|ca| folder.join(ca));
        pem::client_config(ca.as_deref()).map_err(|problem| KeyError::new("ca", problem))
    }

    pub(super) fn settings(&self, folder: &Path) -> Result<Settings, KeyError> {
        let password = Secret::from_either(
            ("password", self.password.as_ref()),
            ("password_file", self.password_file.as_deref()),
            folder,
        )?;
        if password.is_some() && self.username.is_none() {
            return Err(KeyError::new("username", "is needed with a password"));
        }
        if password.as_ref().is_some_and(|password| password.expose().len() > MAX_TEXT_BYTES) {
            return Err(KeyError::new("password", format_args!("must be {MAX_TEXT_BYTES} bytes at most")));
        }
        for (key, text) in [("username", &self.username), ("client_id", &self.client_id)] {
            if text
                .as_ref()
                .is_some_and(|text| text.len() > MAX_TEXT_BYTES || text.contains(char::is_control))
            {
                return Err(KeyError::new(
                    key,
                    format_args!("must be printable, and {MAX_TEXT_BYTES} bytes at most"),
                ));
            }
        }
        self.check_imports()?;
        Ok(Settings {
            client_id: self.client_id.clone().unwrap_or_else(|| self.default_client_id(folder)),
            username: self.username.clone(),
            password,
            keep_alive_s: KeyError::unless_within(
                "keep_alive_s",
                self.keep_alive_s.unwrap_or(30),
                1..=65_535,
            )? as u16,
            prefix: self.prefix.as_ref().map(|prefix| format!("{}/", prefix.as_str())).unwrap_or_default(),
            status: self.status.clone().unwrap_or_else(|| Topic::new(["gateway", "status"])),
            export: self.export.clone(),
            import: self.import.clone(),
        })
    }

    /// A broker may deliver a message once for each subscription that it matches.
    fn check_imports(&self) -> Result<(), KeyError> {
        for (index, pattern) in self.import.iter().enumerate() {
            if let Some(other) = self.import[..index].iter().find(|other| other.overlaps(pattern)) {
                let problem =
                    format!("{other} and {pattern} overlap, so a call could be made twice; merge them");
                return Err(KeyError::new("import", problem));
            }
        }
        Ok(())
    }

    /// The same after a restart, so that the broker drops the old connection before its will can follow
    /// our greeting, and different for each gateway.
    fn default_client_id(&self, folder: &Path) -> String {
        let machine = ["/etc/machine-id", "/proc/sys/kernel/hostname"].map(|path| std::fs::read(path).ok());
        let folder = folder.join(".").canonicalize().ok();
        let identity =
            format!("{machine:?} {folder:?} {:?}", (&self.prefix, &self.status, &self.export, &self.import));
        format!(
            "canhub{}",
            hex::encode(&ring::digest::digest(&ring::digest::SHA256, identity.as_bytes()).as_ref()[..8])
        )
    }
}

struct Url {
    secure: bool,
    /// `HOST:PORT`.
    address: String,
    name: ServerName<'static>,
}

impl Url {
    /// The errors quote nothing, since people put passwords in URLs.
    fn parse(url: &str) -> Result<Self, &'static str> {
        const FORM: &str = "must be mqtt://HOST[:PORT] or mqtts://HOST[:PORT]";
        let (secure, rest) = match url.split_once("://") {
            Some(("mqtt", rest)) => (false, rest),
            Some(("mqtts", rest)) => (true, rest),
            _ => return Err(FORM),
        };
        if rest.contains('@') {
            return Err("must not hold a login; use `username` and `password_file`");
        }
        let rest = rest.strip_suffix('/').unwrap_or(rest);
        let (host, port) = match rest.rsplit_once(':').filter(|_| !rest.ends_with(']')) {
            Some((host, port)) => (host, port.parse::<std::num::NonZeroU16>().map_err(|_| FORM)?.get()),
            None => (rest, if secure { 8883 } else { 1883 }),
        };
        let bracketed = host.strip_prefix('[').and_then(|host| host.strip_suffix(']'));
        let bare = bracketed.or(Some(host).filter(|host| !host.contains(':'))).ok_or(FORM)?;
        let name = ServerName::try_from(bare.to_owned()).map_err(|_| FORM)?;
        Ok(Self { secure, address: format!("{host}:{port}"), name })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_gives_an_address() {
        for (url, address) in [
            ("mqtt://broker", Some("broker:1883")),
            ("mqtts://broker.example/", Some("broker.example:8883")),
            ("mqtt://[::1]", Some("[::1]:1883")),
            ("mqtts://[::1]:7", Some("[::1]:7")),
            ("mqtt://::1", None),
            ("mqtt://broker:0", None),
            ("mqtt://broker/path", None),
            ("mqtt://", None),
            ("broker:1883", None),
        ] {
            assert_eq!(Url::parse(url).ok().map(|url| url.address).as_deref(), address, "{url}");
        }
    }
}
