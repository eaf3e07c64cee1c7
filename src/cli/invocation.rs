//! The spellings of a command line that the parser does not know by itself.

use std::ffi::OsString;
use std::path::Path;

/// Upstream's program names, and the commands that they stand for.
pub(super) const UPSTREAM_NAMES: [(&str, &str); 4] =
    [("can-hub", "hub"), ("can-hub-agent", "agent"), ("can-hub-client", "client"), ("can-hub-cli", "admin")];

/// The options of `client`, `admin` and `console`, which are good after their commands too. So no command may have one of
/// the same name.
const CLIENT_FLAGS: [Flag; 7] = [
    option("--connect"),
    option("--state-dir"),
    option("--name"),
    option("--hub-fingerprint"),
    switch("--reliable"),
    switch("--no-echo"),
    switch("--show-identity"),
];
const ADMIN_FLAGS: [Flag; 2] = [option("--connect"), switch("--json")];
const CONSOLE_FLAGS: [Flag; 1] = [option("--state-dir")];

struct Flag {
    name: &'static str,
    /// With its value.
    words: usize,
}

const fn option(name: &'static str) -> Flag {
    Flag { name, words: 2 }
}

const fn switch(name: &'static str) -> Flag {
    Flag { name, words: 1 }
}

/// The arguments after the program's name, in the one spelling that the parser takes.
///
/// An upstream program name becomes its command, `--flag=value` becomes two words, `-h` becomes
/// `--help`, `--loop` without a number gets a value, and options that are good anywhere move to the command
/// that owns them.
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

    if !take(&mut words, &[switch("--version")]).is_empty() {
        return Ok(vec!["--version".to_owned()]);
    }
    let log_level = take(&mut words, &[option("--log-level")]);
    let anywhere: &[Flag] = match words.first().map(String::as_str) {
        Some("client") => &CLIENT_FLAGS,
        Some("admin") => &ADMIN_FLAGS,
        Some("console") => &CONSOLE_FLAGS,
        _ => &[],
    };
    let taken = take(&mut words, anywhere);
    words.splice(words.len().min(1)..words.len().min(1), taken);
    if let Some(after) =
        words.iter().take_while(|word| *word != "--").position(|word| word == "--loop").map(|at| at + 1)
        && words.get(after).is_none_or(|word| word != "forever" && word.parse::<i64>().is_err())
    {
        words.insert(after, "forever".to_owned());
    }
    respell(&mut words);
    words.splice(0..0, log_level);
    Ok(words)
}

/// Replaces other words for the same thing.
fn respell(words: &mut [String]) {
    let Some((program, rest)) = words.split_first_mut() else { return };
    let mut rest = rest.iter_mut().take_while(|word| *word != "--");
    match program.as_str() {
        "client" => {
            rest.filter(|word| *word == "--error-frames").for_each(|word| *word = "--errors".to_owned())
        }
        "admin" => {
            let command = rest.find(|word| !word.starts_with("--") && !word.contains("://"));
            command.filter(|word| *word == "groups").into_iter().for_each(|word| *word = "group".to_owned());
        }
        _ => {}
    }
}

/// Removes each of `flags` and its value, and gives them in their order.
fn take(words: &mut Vec<String>, flags: &[Flag]) -> Vec<String> {
    let (mut taken, mut at) = (Vec::new(), 0);
    while let Some(word) = words.get(at).filter(|word| *word != "--") {
        match flags.iter().find(|flag| flag.name == word) {
            Some(flag) if at + flag.words <= words.len() => taken.extend(words.drain(at..at + flag.words)),
            _ => at += 1,
        }
    }
    taken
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
            (
                "canhub client --connect a dump x/y --connect=b 123 --name --reliable -- --name",
                "client --connect a --connect b --name --reliable dump x/y 123 -- --name",
            ),
            ("canhub client list --connect", "client list --connect"),
            ("canhub client play --loop a/b log", "client play --loop forever a/b log"),
            ("canhub client play a/b log --loop=3", "client play a/b log --loop 3"),
            ("canhub", ""),
            ("can-hub-client dump a/b --error-frames", "client dump a/b --errors"),
            ("canhub admin groups add groups --json", "admin --json group add groups"),
            ("canhub agent -h can0=sim", "agent --help can0=sim"),
            ("canhub convert -- --log-level=x", "convert -- --log-level=x"),
            ("can-hub-agent --version", "--version"),
        ] {
            assert_eq!(normalise(given.split(' ').map(OsString::from)).unwrap().join(" "), plain);
        }
    }
}
