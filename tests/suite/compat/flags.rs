//! Every command, flag and example in the release's `--help` is still accepted.

use super::{Version, is_saving, saved};
use crate::harness::run;

/// A line for each command from `words` down: its words, a colon, and its flags, with `=` if they take a value.
/// Examples are lines that start with `canhub`.
fn describe(words: &[&str], lines: &mut Vec<String>) {
    let help = run(Version::Old.canhub(&[words, &["--help"]].concat())).success();
    let section = |heading: &str| {
        let rest = help.split_once(&format!("\n{heading}:\n")).unwrap_or_default().1;
        rest.lines().map_while(|line| line.strip_prefix("  ")).filter(|line| !line.starts_with(' '))
    };
    let first_word = |line: &'_ str| line.split([' ', ',']).next().unwrap().to_owned();
    let usage = help.lines().next().unwrap();
    let flags = section("Options").flat_map(|line| {
        line.split([' ', ',']).filter(|word| !word.is_empty()).take_while(|word| word.starts_with('-'))
    });
    let flags = flags.filter(|flag| !["--help", "-h"].contains(flag));
    let flags = flags.map(|flag| {
        if usage.contains(&format!("{flag} <")) { format!(" {flag}=") } else { format!(" {flag}") }
    });
    lines.push(format!("{}:{}", words.join(" "), flags.collect::<String>()));
    // After `--`, a command would take `--help` as an argument and run.
    let is_plain = |example: &&str| {
        example.starts_with("canhub ") && !example.contains(['$', '"']) && !example.contains(" -- ")
    };
    let without_shell =
        |example: &str| example.split(['>', '|', '&']).next().unwrap().trim().replace('\'', "");
    lines.extend(section("Examples").filter(is_plain).map(without_shell));
    for command in section("Commands").map(first_word) {
        describe(&[words, &[&command]].concat(), lines);
    }
}

/// Nothing is run: `--help` ends a command once all before it has been parsed.
fn assert_accepted(description: &str) {
    let parse = |words: &[&str]| run(Version::New.canhub(words));
    for line in description.lines() {
        if let Some(example) = line.strip_prefix("canhub ") {
            let finished = parse(&[&example.split(' ').collect::<Vec<_>>()[..], &["--help"]].concat());
            assert!(finished.status.success(), "{line}: {}", finished.stderr);
            continue;
        }
        let (command, flags) = line.split_once(':').unwrap();
        let command: Vec<&str> = command.split_whitespace().collect();
        let (options, switches): (Vec<&str>, Vec<&str>) =
            flags.split_whitespace().partition(|flag| flag.ends_with('='));
        parse(&[&command, &switches, &["--help"][..]].concat()).success();
        for option in options.iter().map(|option| option.trim_end_matches('=')) {
            parse(&[&command, &[option][..]].concat()).failure(&["No value provided", option]);
        }
    }
}

#[test]
#[ignore = "needs the last release; run scripts/compat.sh"]
fn all_that_the_release_takes_is_accepted() {
    let mut lines = Vec::new();
    describe(&[], &mut lines);
    // Some examples have placeholders, or files that must exist.
    lines.retain(|line| {
        let parses = |example: &str| {
            let words: Vec<&str> = example.split(' ').chain(["--help"]).collect();
            run(Version::Old.canhub(&words)).status.success()
        };
        line.strip_prefix("canhub ").is_none_or(parses)
    });
    let description = lines.join("\n") + "\n";
    assert!(description.contains("\nadmin acl add:") && description.contains(" --max-frame-age="));
    if is_saving() {
        std::fs::write(saved("commands.txt"), &description).unwrap();
    }
    assert_accepted(&description);
}

#[cfg(feature = "full")]
#[test]
fn the_saved_command_lines_are_accepted() {
    assert_accepted(&super::read(saved("commands.txt")));
}
