//! Every command's `--help`.

use crate::harness::{canhub, run};

pub struct Help {
    /// From `canhub` on.
    pub command: String,
    text: String,
}

/// The help of every command of the binary.
pub fn all_help() -> Vec<Help> {
    fn walk(words: &[&str]) -> Vec<Help> {
        let text = run(canhub(&[&words[1..], &["--help"]].concat())).success();
        let help = Help { command: words.join(" "), text };
        let mut all: Vec<Help> =
            help.entries("Commands").iter().flat_map(|(name, _)| walk(&[words, &[name]].concat())).collect();
        all.push(help);
        all
    }
    walk(&["canhub"])
}

impl Help {
    pub fn section(&self, heading: &str) -> impl Iterator<Item = &str> {
        let rest = self.text.split_once(&format!("\n{heading}:\n")).unwrap_or_default().1;
        rest.lines().map_while(|line| if line.is_empty() { Some(line) } else { line.strip_prefix("  ") })
    }

    /// The names in a section, with their descriptions.
    pub fn entries(&self, heading: &str) -> Vec<(&str, String)> {
        let mut entries: Vec<(&str, String)> = Vec::new();
        for line in self.section(heading).filter(|line| !line.is_empty()) {
            match line.split_once(' ').unwrap_or((line, "")) {
                ("", more) => entries.last_mut().unwrap().1 += more,
                (name, text) => entries.push((name.trim_end_matches(','), text.to_owned())),
            }
        }
        entries
    }

    fn faults(&self) -> Vec<String> {
        let mut faults = Vec::new();
        if !self.text.split("\n\n").nth(1).is_some_and(|description| description.ends_with('.')) {
            faults.push("no sentence says what it does".to_owned());
        }
        for heading in ["Positional Arguments", "Options", "Commands"] {
            let bare = self.entries(heading).into_iter().filter(|(_, text)| text.trim().is_empty());
            faults.extend(bare.map(|(name, _)| format!("{name} is not described")));
        }
        if !self.section("Examples").any(|example| self.is_shown_by(example)) {
            faults.push("no example runs it".to_owned());
        }
        faults.iter().map(|fault| format!("{}: {fault}", self.command)).collect()
    }

    /// Options may stand between the command's words.
    fn is_shown_by(&self, example: &str) -> bool {
        let mut words = example.split([' ', '(']);
        self.command.split(' ').all(|wanted| words.any(|word| word == wanted))
    }
}

#[test]
fn every_command_describes_everything_and_has_an_example() {
    let all = all_help();
    assert!(all.iter().any(|help| help.command == "canhub admin acl add"));
    let faults: Vec<String> = all.iter().flat_map(Help::faults).collect();
    assert!(faults.is_empty(), "\n{}", faults.join("\n"));
}

#[test]
fn examples_use_only_options_that_exist() {
    let all = all_help();
    let takes = |help: &Help, flag: &str| {
        help.section("Options").any(|line| line.split([' ', ',']).any(|word| word == flag))
    };
    for example in all.iter().flat_map(|help| help.section("Examples")) {
        for part in example.split(['|', '&', ';']).filter(|part| part.trim().starts_with("canhub ")) {
            for flag in part.split([' ', '=', ')']).filter(|word| word.starts_with("--") && *word != "--") {
                assert!(
                    all.iter().any(|help| help.is_shown_by(part) && takes(help, flag)),
                    "{flag} in {example}"
                );
            }
        }
    }
}
