"""Adds the upstream names, man pages and completions beside PREFIX/bin/canhub, all from its own --help.

usage: from_help.py PREFIX
"""

import gzip
import re
import subprocess
import sys
from pathlib import Path

import completions
import manual

UPSTREAM_NAMES = {"can-hub": "hub", "can-hub-agent": "agent", "can-hub-client": "client", "can-hub-cli": "admin"}
HEADING = re.compile(r"^(Positional Arguments|Options|Commands|Examples|Notes):\n", re.MULTILINE)
# A name at the margin, then a description that may start on the next line and go on over several.
ENTRY = re.compile(r"^  ((?:\S+, )*\S+)(.*(?:\n {3,}.*)*)", re.MULTILINE)


def output(*command):
    return subprocess.run(command, check=True, stdout=subprocess.PIPE, encoding="utf-8").stdout


class Command:
    """What one command's --help says, with the commands below it."""

    def __init__(self, binary, words=()):
        self.words = ("canhub", *words)
        head, *parts = HEADING.split(output(binary, *words, "--help"))
        self.sections = dict(zip(parts[::2], parts[1::2]))
        usage, description = head.split("\n\n", 1)
        self.usage = usage.removeprefix("Usage: ")
        self.description = description.strip()
        self.summary = " ".join(self.description.split()).split(". ")[0].rstrip(".")
        self.arguments = self.entries("Positional Arguments")
        self.options = [Option(names, text, self.usage) for names, text in self.entries("Options")]
        self.commands = [Command(binary, (*words, name)) for name, _ in self.entries("Commands")]

    def entries(self, heading):
        return [(name, " ".join(text.split())) for name, text in ENTRY.findall(self.sections.get(heading, ""))]

    def walk(self):
        yield self
        for command in self.commands:
            yield from command.walk()


class Option:
    def __init__(self, names, text, usage):
        self.flags = [name for name in names.split(", ") if name.startswith("-")]
        self.text = text
        # Only the usage line tells whether it takes a value.
        value = re.search(rf"[ \[](?:{'|'.join(self.flags)}) <([^>]+?)(?:\.\.\.)?>", usage)
        self.value = value and value[1].upper()


def write(path, content):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(content)


def main(prefix):
    binary = prefix / "bin/canhub"
    root, version = Command(binary), output(binary, "--version").strip()
    man, bash = prefix / "share/man/man1", prefix / "share/bash-completion/completions"
    fish, zsh = prefix / "share/fish/vendor_completions.d", prefix / "share/zsh/vendor-completions"

    for command in root.walk():
        page = manual.page(command, version).encode()
        write(man / f"{manual.name(command.words)}.1.gz", gzip.compress(page, mtime=0))
    write(bash / "canhub", completions.bash(root, UPSTREAM_NAMES).encode())
    write(fish / "canhub.fish", completions.fish(root, UPSTREAM_NAMES).encode())
    write(zsh / "_canhub", completions.zsh(root, UPSTREAM_NAMES).encode())
    for name, command in UPSTREAM_NAMES.items():
        (prefix / "bin" / name).symlink_to("canhub")
        (man / f"{name}.1.gz").symlink_to(f"canhub-{command}.1.gz")
        (bash / name).symlink_to("canhub")
        (fish / f"{name}.fish").symlink_to("canhub.fish")


if __name__ == "__main__":
    main(Path(sys.argv[1]))
