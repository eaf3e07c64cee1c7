//! Interface names for the log format, which other tools need to be one short word.

use foldhash::{HashMap, HashSet};

use crate::base::Printable;

/// canplayer refuses a name that Linux would not give an interface.
const MAX_NAME_BYTES: usize = 15;
/// Beyond this many interfaces, names are shortened but no longer kept apart.
const MAX_NAMES: usize = 4096;

/// Leaves out the agent's name, unless two buses would then become one.
#[derive(Default)]
pub(super) struct ShortNames {
    given: HashMap<String, Vec<u8>>,
    taken: HashSet<Vec<u8>>,
}

impl ShortNames {
    pub(super) fn write(&mut self, interface: &str, out: &mut Vec<u8>) {
        if let Some(name) = self.given.get(interface) {
            return out.extend(name);
        }
        let mut name = plain(interface.rsplit('/').next().filter(|name| !name.is_empty()).unwrap_or("can0"));
        // A frame without an interface is on no other bus than `can0`.
        if !interface.is_empty() && self.given.len() < MAX_NAMES {
            if self.taken.contains(&name) {
                let mut others =
                    [plain(interface)].into_iter().chain((2..).map(move |serial| numbered(&name, serial)));
                name = others.find(|other| !self.taken.contains(other)).unwrap_or_default();
                log::info!("{} is {} in the output", Printable(interface), name.escape_ascii());
            }
            self.taken.insert(name.clone());
            self.given.insert(interface.to_owned(), name.clone());
        }
        out.extend(name);
    }
}

fn plain(name: &str) -> Vec<u8> {
    let plain = |byte: u8| if byte.is_ascii_alphanumeric() || b"-.".contains(&byte) { byte } else { b'_' };
    name.bytes().take(MAX_NAME_BYTES).map(plain).collect()
}

fn numbered(name: &[u8], serial: usize) -> Vec<u8> {
    let suffix = format!(".{serial}");
    [&name[..name.len().min(MAX_NAME_BYTES - suffix.len())], suffix.as_bytes()].concat()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn two_buses_never_share_a_name() {
        let mut names = ShortNames::default();
        for (interface, name) in [
            ("", "can0"),
            ("truck/can0", "can0"),
            ("trailer/can0", "trailer_can0"),
            ("trailer/can1", "can1"),
            ("a-long-agents-name-1/can0", "a-long-agents-n"),
            ("a-long-agents-name-2/can0", "can0.2"),
            ("trailer/can0", "trailer_can0"),
        ] {
            let mut out = Vec::new();
            names.write(interface, &mut out);
            assert_eq!(out, name.as_bytes(), "{interface}");
        }
    }
}
