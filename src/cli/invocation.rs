//! The spellings of a command line that the parser does not know by itself.

use std::ffi::OsString;
use std::path::Path;

/// Upstream's program names, and the commands that they stand for.
pub(super) const UPSTREAM_NAMES: [(&str, &str); 4] =
    [("can-hub", "hub"), ("can-hub-agent", "agent"), ("can-hub-client", "client"), ("can-hub-cli", "admin")];

/// The arguments after the program's name, in the one spelling that the parser takes.
///
/// An upstream program name becomes its command, `--flag=value` becomes two words, `-h` becomes
/// `--help`, and options that are good anywhere move to the command that owns them.
pub(super) fn normalise(arguments: impl IntoIterator<Item = OsString>) -> Result<Vec<String>, String> {
    let mut arguments = arguments.into_iter();
    let program = arguments.next().unwrap_or_default();
    let program = Path::new(&program).file_name().unwrap_or_default();
    let mut words: Vec<String> = UPSTREAM_NAMES
        .iter()
        .filter(|(name, _)| program == *name)
        .map(|(_, command)| (*command).to_owned())
        .collect();

    let mut in_options = true;
    for argument in arguments {
        let word = argument
            .into_string()
            .map_err(|word| format!("the argument {} is not UTF-8; rename it", word.display()))?;
        in_options &= word != "--";
        match word.split_once('=') {
            Some((flag, value)) if in_options && flag.starts_with("--") => {
                words.extend([flag.to_owned(), value.to_owned()]);
            }
            _ if in_options && word == "-h" => words.push("--help".to_owned()),
            _ => words.push(word),
        }
    }

    if take(&mut words, "--version", 1).is_some() {
        return Ok(vec!["--version".to_owned()]);
    }
    let log_level = take(&mut words, "--log-level", 2);
    let anywhere: &[&str] = match words.first().map(String::as_str) {
        Some("client") => &["--reliable", "--no-echo"],
        Some("admin") => &["--json"],
        _ => &[],
    };
    for switch in anywhere {
        if let Some(taken) = take(&mut words, switch, 1) {
            words.splice(1..1, taken);
        }
    }
    words.splice(0..0, log_level.unwrap_or_default());
    Ok(words)
}

/// Removes `flag` and what belongs to it, `length` words in all.
fn take(words: &mut Vec<String>, flag: &str, length: usize) -> Option<Vec<String>> {
    let start = words.iter().take_while(|word| *word != "--").position(|word| word == flag)?;
    (start + length <= words.len()).then(|| words.drain(start..start + length).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn other_spellings_become_the_plain_one() {
        for (given, plain) in [
            ("/usr/bin/can-hub-cli peers --json", "admin --json peers"),
            ("can-hub --listen=tcp://1 --log-level debug", "--log-level debug hub --listen tcp://1"),
            ("canhub client send a/b 123# --reliable", "client --reliable send a/b 123#"),
            ("canhub agent -h can0=sim", "agent --help can0=sim"),
            ("canhub convert -- --log-level=x", "convert -- --log-level=x"),
            ("can-hub-agent --version", "--version"),
        ] {
            assert_eq!(normalise(given.split(' ').map(OsString::from)).unwrap().join(" "), plain);
        }
    }
}
