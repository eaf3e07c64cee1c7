"""Completions for bash, zsh and fish.

Each script walks the words before the cursor to find the command, passing over options' values.
It then offers that command's options or subcommands, and otherwise files.
"""

from shlex import quote

BASH = """\
_canhub() {
  local at word is_value= offer= typed=${COMP_WORDS[COMP_CWORD]}
  case ${COMP_WORDS[0]##*/} in
@STARTS@
    *) at=canhub ;;
  esac
  for word in "${COMP_WORDS[@]:1:COMP_CWORD-1}"; do
    if [[ $is_value ]]; then is_value=; continue; fi
    case "$at $word" in
      @COMMANDS@) at+=" $word" ;;
      @VALUED@) is_value=1 ;;
    esac
  done
  [[ $is_value ]] && return
  case $at in
@OFFERS@
  esac
  mapfile -t COMPREPLY < <(compgen -W "$offer" -- "$typed")
}
complete -o default -F _canhub @NAMES@
"""

ZSH = """\
#compdef @NAMES@
local at word is_value=
local -a options_here commands_here
case ${words[1]:t} in
@STARTS@
    *) at=canhub ;;
esac
for word in ${words[2,CURRENT-1]}; do
  if [[ -n $is_value ]]; then is_value=; continue; fi
  case "$at $word" in
    @COMMANDS@) at+=" $word" ;;
    @VALUED@) is_value=1 ;;
  esac
done
case $at in
@OFFERS@
esac
if [[ -z $is_value && $PREFIX == -* ]]; then
  _describe option options_here
elif [[ -z $is_value ]] && (($#commands_here)); then
  _describe command commands_here
else
  _files
fi
"""

FISH = """\
function __canhub_at
    set -l words (commandline -opc)
    set -l at canhub
    set -l is_value
    switch (string replace -r '.*/' '' -- $words[1])
@STARTS@
    end
    for word in $words[2..]
        if set -q is_value[1]
            set is_value
        else if contains -- "$at $word" @COMMANDS@
            set at "$at $word"
        else if contains -- "$at $word" @VALUED@
            set is_value 1
        end
    end
    test "$at" = "$argv"
end
for name in @NAMES@
    complete -c $name -e
@OFFERS@
end
"""

SHELL_START = "    {}) at='canhub {}' ;;"


def path(command, *more):
    return quote(" ".join(command.words + more))


def flags(options):
    return [flag for option in options for flag in option.flags]


def fill(template, root, aliases, start, separator, offer):
    valued = (
        path(command, flag)
        for command in root.walk()
        for flag in flags(option for option in command.options if option.value)
    )
    for key, text in {
        "@NAMES@": " ".join(["canhub", *aliases]),
        "@STARTS@": "\n".join(start.format(*alias) for alias in aliases.items()),
        "@COMMANDS@": separator.join(map(path, root.walk())),
        "@VALUED@": separator.join(valued),
        "@OFFERS@": "\n".join(map(offer, root.walk())),
    }.items():
        template = template.replace(key, text)
    return template


def bash(root, aliases):
    def offer(command):
        options = quote(" ".join(flags(command.options)))
        commands = quote(" ".join(below.words[-1] for below in command.commands))
        return f"    {path(command)}) [[ $typed == -* ]] && offer={options} || offer={commands} ;;"

    return fill(BASH, root, aliases, SHELL_START, "|", offer)


def zsh(root, aliases):
    def offer(command):
        options = " ".join(quote(f"{flag}:{option.text}") for option in command.options for flag in option.flags)
        commands = " ".join(quote(f"{below.words[-1]}:{below.summary}") for below in command.commands)
        return f"  {path(command)}) options_here=({options}) commands_here=({commands}) ;;"

    return fill(ZSH, root, aliases, SHELL_START, "|", offer)


def fish(root, aliases):
    def offer(command):
        lines = [f"-f -a {below.words[-1]} -d {quote(below.summary)}" for below in command.commands]
        for option in command.options:
            names = [f"-l {flag[2:]}" if flag.startswith("--") else f"-s {flag[1:]}" for flag in option.flags]
            lines.append(" ".join([*names, *(["-r"] if option.value else []), "-d", quote(option.text)]))
        condition = quote(" ".join(["__canhub_at", *command.words]))
        return "\n".join(f"    complete -c $name -n {condition} {line}" for line in lines)

    return fill(FISH, root, aliases, "        case {}\n            set at 'canhub {}'", " ", offer)
