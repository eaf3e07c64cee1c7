//! Which hub may answer at an address: the one named, or the one that answered first.

use std::io;
use std::path::{Path, PathBuf};

use super::{Fingerprint, TrustError, lock, read_text, replace_file};

const FILE_NAME: &str = "known_hubs";

#[derive(Debug, Clone)]
pub(crate) enum HubTrust {
    Exactly(Fingerprint),
    /// By the `known_hubs` file in this state directory.
    OnFirstUse(PathBuf),
}

impl HubTrust {
    /// Accepts or refuses the hub at `address`, which is `HOST:PORT`. The file is read anew each time.
    ///
    /// Tells whether this has pinned it.
    pub(crate) fn check(&self, address: &str, presented: Fingerprint) -> Result<bool, TrustError> {
        match self {
            Self::Exactly(expected) if *expected == presented => Ok(false),
            Self::Exactly(expected) => Err(TrustError::Unexpected { expected: *expected, presented }),
            Self::OnFirstUse(folder) => check_or_pin(folder, address, presented),
        }
    }

    /// What the file lists for `address`. If it is damaged that is nothing, and `check` says why.
    pub(crate) fn pins(&self, address: &str) -> Vec<Fingerprint> {
        let Self::OnFirstUse(folder) = self else { return Vec::new() };
        find_pins(&read_text(&folder.join(FILE_NAME)).unwrap_or_default(), address).unwrap_or_default()
    }
}

fn check_or_pin(folder: &Path, address: &str, presented: Fingerprint) -> Result<bool, TrustError> {
    let _others_wait = lock(folder)?;
    let path = folder.join(FILE_NAME);
    let mut text = match read_text(&path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => String::new(),
        result => result.map_err(TrustError::file("read", &path))?,
    };
    let pins = find_pins(&text, address).map_err(|line| TrustError::PinLine { path: path.clone(), line })?;
    match pins.first() {
        Some(_) if pins.contains(&presented) => Ok(false),
        Some(&pinned) => Err(TrustError::Changed { address: address.to_owned(), path, pinned, presented }),
        None => {
            if !text.is_empty() && !text.ends_with('\n') {
                text.push('\n');
            }
            replace_file(&path, &format!("{text}{address} {presented}\n"), 0o644)?;
            log::info!("first contact with {address}: pinned its fingerprint {presented}");
            Ok(true)
        }
    }
}

/// The fingerprints listed for `address`, or the number of a line that is not understood.
///
/// Passing over such a line could turn a pinned hub into an unknown one, which is then trusted.
fn find_pins(text: &str, address: &str) -> Result<Vec<Fingerprint>, usize> {
    let unbracketed = |address: &str| address.replace(['[', ']'], "").to_ascii_lowercase();
    let has_port =
        |address: &str| address.rsplit_once(':').is_some_and(|(_, port)| port.parse::<u16>().is_ok());
    let is_address = |word: &str| has_port(word) && word.chars().all(|letter| letter.is_ascii_graphic());
    let mut pins = Vec::new();
    for (index, line) in text.lines().flat_map(|line| line.split('\r')).enumerate() {
        let words: Vec<&str> = line.split('#').next().unwrap_or_default().split_whitespace().collect();
        match words[..] {
            [] => {}
            [listed, fingerprint] if is_address(listed) && !listed.contains('/') => {
                let fingerprint: Fingerprint = fingerprint.parse().map_err(|_| index + 1)?;
                pins.extend((unbracketed(listed) == unbracketed(address)).then_some(fingerprint));
            }
            _ => return Err(index + 1),
        }
    }
    Ok(pins)
}

/// A pin added to any readable file is found again.
#[cfg(any(test, fuzzing))]
pub(crate) fn fuzz(input: &[u8]) {
    let (text, pin) = (String::from_utf8_lossy(input), Fingerprint::of(input));
    if find_pins(&text, "hub:1").is_ok() {
        assert!(find_pins(&format!("{text}\nhub:1 {pin}"), "hub:1").is_ok_and(|pins| pins.contains(&pin)));
    }
    if let Ok(endpoint) = text.parse::<crate::net::Endpoint>() {
        let _ = endpoint.to_string();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pin_holds_however_an_editor_saved_the_file() {
        let (genuine, impostor) = (Fingerprint::of(b"genuine"), Fingerprint::of(b"impostor"));
        let line = format!("# hubs\r\n\r\n  HUB:7227\t{} # ours", genuine.to_string().to_uppercase());
        let utf16 = format!("\u{FEFF}{line}").encode_utf16().flat_map(u16::to_le_bytes).collect();
        for content in [line.clone().into_bytes(), format!("\u{FEFF}{line}").into_bytes(), utf16] {
            let folder = tempfile::tempdir().unwrap();
            std::fs::write(folder.path().join("known_hubs"), content).unwrap();
            let trust = HubTrust::OnFirstUse(folder.path().to_owned());
            trust.check("other:1", impostor).unwrap();
            trust.check("hub:7227", genuine).unwrap();
            assert!(matches!(trust.check("hub:7227", impostor), Err(TrustError::Changed { .. })));
            assert!(matches!(trust.check("other:1", genuine), Err(TrustError::Changed { .. })));
        }
    }

    #[test]
    fn a_damaged_line_stops_trust_on_first_use() {
        let pin = Fingerprint::of(b"");
        for line in ["hub:7227 abc".to_owned(), format!("hub {pin}"), format!("tls://hub:7227 {pin}")] {
            assert_eq!(find_pins(&format!("\n{line}"), "hub:7227"), Err(2));
        }
    }

    proptest::proptest! {
        #[test]
        fn no_text_upsets_the_reader(text in "(quic://)?[a-z:0-9#\\[\\] \r\n]{0,20}") {
            fuzz(text.as_bytes());
        }
    }
}
