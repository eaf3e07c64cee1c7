//! The Debian package, unpacked in a folder of the test's own.

use std::fs;
use std::path::Path;
use std::process::Command;

use super::help::{Help, all_help};
use crate::harness::{project_path, run};

/// Each prints what its shell offers for the command line in `$LINE`.
const COMPLETERS: [(&str, &str); 3] = [
    (
        "bash",
        r#"source usr/share/bash-completion/completions/canhub
        read -ra COMP_WORDS <<<"$LINE"; COMP_CWORD=$((${#COMP_WORDS[@]} - 1))
        _canhub; printf '%s\n' "${COMPREPLY[@]}""#,
    ),
    (
        "zsh",
        r#"_describe() { print -l -- ${(M)${${(P)2}%%:*}:#$PREFIX*} }; _files() { }
        words=(${=LINE}); CURRENT=$#words; PREFIX=$words[-1]
        () { source usr/share/zsh/vendor-completions/_canhub }"#,
    ),
    ("fish", "source usr/share/fish/vendor_completions.d/canhub.fish; complete -C $LINE | cut -f 1"),
];

/// One test, since packing takes seconds.
#[test]
fn holds_the_program_its_manuals_completions_and_units() {
    let folder = tempfile::tempdir().unwrap();
    let root = folder.path();
    let mut pack = Command::new(project_path("scripts/package.sh"));
    pack.args(["--binary", env!("CARGO_BIN_EXE_canhub"), "--output"]).arg(root);
    let package = run(pack).success();
    output(root, &["dpkg-deb", "--raw-extract", package.trim(), "tree"]);
    let root = &root.join("tree");
    assert!(fs::read_to_string(root.join("DEBIAN/control")).unwrap().contains("libc6 (>= "));

    for (name, command) in [
        ("can-hub", "hub"),
        ("can-hub-agent", "agent"),
        ("can-hub-client", "client"),
        ("can-hub-cli", "admin"),
    ] {
        assert!(output(root, &[name, "--help"]).starts_with(&format!("Usage: canhub {command} ")));
        assert!(output(root, &["man", name]).contains(&format!("canhub-{command}")));
    }
    all_help().iter().for_each(|help| check_manual(root, help));
    check_completions(root);
    check_unit(root, "hub");
    check_unit(root, "agent");
    if cfg!(feature = "full") {
        check_unit(root, "gateway");
        check_unit(root, "console");
        let unit = fs::read_to_string(root.join("lib/systemd/system/canhub-gateway.service")).unwrap();
        for key in ["Wants", "After"] {
            assert!(unit.contains(&format!("\n{key}=modprobe@cdc_acm.service modprobe@usbserial.service\n")));
        }
        output(root, &["canhub", "gateway", "--check", "etc/canhub/gateway.toml"]);
    }
}

/// The output of a command that finds the package's programs and manuals, and has no complaint.
#[track_caller]
fn output(root: &Path, words: &[&str]) -> String {
    let mut command = Command::new("env");
    command.args(words).current_dir(root).env("HOME", root).env("LC_ALL", "C.UTF-8");
    command.env("PATH", format!("{}/usr/bin:{}", root.display(), std::env::var("PATH").unwrap()));
    command.env("MANPATH", root.join("usr/share/man")).env("MANWIDTH", "400");
    let finished = run(command);
    assert_eq!(finished.stderr, "", "{words:?}");
    finished.success()
}

fn check_manual(root: &Path, help: &Help) {
    let squeeze = |text: &str| text.split_whitespace().collect::<Vec<_>>().join(" ");
    let page = squeeze(&output(root, &["man", "--warnings", &help.command.replace(' ', "-")]));
    let options = help.entries("Options").into_iter().map(|(flag, _)| flag);
    for text in options.chain(help.section("Examples")).chain(help.section("Notes")) {
        assert!(page.contains(&squeeze(text)), "{text} is not in:\n{page}");
    }
}

fn check_completions(root: &Path) {
    for (shell, script) in COMPLETERS {
        for (line, offer) in [
            ("canhub ag", "agent"),
            ("canhub --vers", "--version"),
            ("canhub hub --require-known-a", "--require-known-agents"),
            ("canhub client --name send --reliable dump --cou", "--count"),
            ("can-hub-cli --json acl del", "delete"),
        ] {
            assert_eq!(
                output(root, &[&format!("LINE={line}"), shell, "-c", script]).trim(),
                offer,
                "{shell}"
            );
        }
    }
}

fn check_unit(root: &Path, role: &str) {
    let path = root.join(format!("lib/systemd/system/canhub-{role}.service"));
    let unit = fs::read_to_string(&path).unwrap();
    fs::write(&path, unit.replace("=/usr/bin/", &format!("={}/usr/bin/", root.display()))).unwrap();
    let path = path.to_str().unwrap();
    assert_eq!(output(root, &["systemd-analyze", "verify", path]), "");
    // Exposure runs from 0 to 100, and a unit without a sandbox has over 90.
    output(root, &["systemd-analyze", "security", "--offline=true", "--threshold=22", path]);
    let users = fs::read_to_string(root.join("DEBIAN/postinst")).unwrap();
    assert!(
        unit.contains(&format!("\nUser=canhub-{role}\n"))
            && users.contains(&format!("add_user canhub-{role} "))
    );
}
