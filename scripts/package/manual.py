"""A command's help as a man page."""

import re
import textwrap


def name(words):
    return "-".join(words)


def escape(text):
    """`text` as roff that prints it unchanged, so that an example can be pasted into a shell."""
    text = text.translate(str.maketrans({"\\": r"\e", "-": r"\-", "'": r"\(aq", "`": r"\(ga", "~": r"\(ti"}))
    text = "".join(letter if letter.isascii() else rf"\[u{ord(letter):04X}]" for letter in text)
    return "\n".join(r"\&" + line if line.startswith(".") else line for line in text.splitlines())


def bold(text):
    return rf"\fB{escape(text)}\fR"


def italic(text):
    return rf"\fI{escape(text)}\fR"


def tagged(entries):
    return "\n".join(f".TP\n{tag}\n{escape(text)}" for tag, text in entries)


def option_tag(option):
    return ", ".join(map(bold, option.flags)) + (f" {italic(option.value)}" if option.value else "")


def lines(text):
    """Keeps the breaks between lines, and lets a long one wrap."""
    return escape(textwrap.dedent(text).strip("\n")).replace("\n", "\n.br\n")


def prose(text):
    """Joins the lines of a sentence that was wrapped for a terminal. Indented lines stay as they are."""
    return lines(re.sub(r"^(\S.*[^.:\n])\n(?=\S)", r"\1 ", textwrap.dedent(text), flags=re.MULTILINE))


def page(command, version):
    def reference(words):
        return bold(name(words)) + "(1)"

    above = [command.words[:length] for length in range(1, len(command.words))]
    sections = {
        "NAME": escape(f"{name(command.words)} - {command.summary}"),
        "SYNOPSIS": escape(command.usage),
        "DESCRIPTION": escape(command.description),
        "ARGUMENTS": tagged((italic(argument), text) for argument, text in command.arguments),
        "OPTIONS": tagged((option_tag(option), option.text) for option in command.options),
        "COMMANDS": tagged((reference(below.words), below.description) for below in command.commands),
        "EXAMPLES": lines(command.sections.get("Examples", "")),
        "NOTES": prose(command.sections.get("Notes", "")),
        "SEE ALSO": ", ".join([*map(reference, above), italic("/usr/share/doc/canhub/")]),
    }
    head = f'.TH "{escape(name(command.words).upper())}" 1 "" "{version}" "canhub manual"\n.nh\n.ad l\n'
    return head + "".join(f".SH {title}\n{body}\n" for title, body in sections.items() if body)
