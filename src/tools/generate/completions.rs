//! Completions for bash, zsh and fish.

use std::io::{self, Write};

use super::{Flag, Mode, Offer};

/// bash splits `-dir=/data` into three words, and `-dir=` into two.
const BASH_OPENING: &str = r#"_seaweed_volume() {
    local word=${COMP_WORDS[COMP_CWORD]} flag=${COMP_WORDS[COMP_CWORD - 1]} flags words
    if [[ $word == = ]]; then
        word=
    elif [[ $flag == = ]]; then
        flag=${COMP_WORDS[COMP_CWORD - 2]}
    fi
    COMPREPLY=()
    case ${COMP_WORDS[1]} in
"#;

const BASH_CLOSING: &str = r#"    esac
    [[ $word == --* ]] && flags=${flags// -/ --}
    mapfile -t COMPREPLY < <(compgen -W "$words$flags" -- "$word")
}
complete -o filenames -F _seaweed_volume seaweed-volume
"#;

pub(super) fn bash(out: &mut dyn Write, server: &Mode, tools: &[Mode]) -> io::Result<()> {
    write!(out, "{BASH_OPENING}")?;
    for mode in tools.iter().chain([server]) {
        writeln!(out, "    {})\n        case ${{flag/#--/-}} in", pattern(mode))?;
        for flag in mode.flags.iter().filter(|flag| flag.value.is_some()) {
            let reply = |source| format!("mapfile -t COMPREPLY < <(compgen {source} -- \"$word\"); ");
            let reply = match flag.offer() {
                Offer::Folders => reply("-d"),
                Offer::Files => reply("-f"),
                Offer::Words(words) => reply(&format!("-W '{words}'")),
                Offer::Nothing => String::new(),
            };
            writeln!(out, "        -{}) {reply}return ;;", flag.name)?;
        }
        let flags: String = mode.flags.iter().map(|flag| format!(" -{}", flag.name)).collect();
        writeln!(out, "        esac\n        flags='{flags}' words='{}'", mode.choices.join(" "))?;
        if mode.word.is_empty() {
            writeln!(out, "        ((COMP_CWORD == 1)) && words='{}'", words(tools))?;
        }
        writeln!(out, "        ;;")?;
    }
    write!(out, "{BASH_CLOSING}")
}

pub(super) fn zsh(out: &mut dyn Write, server: &Mode, tools: &[Mode]) -> io::Result<()> {
    writeln!(out, "#compdef seaweed-volume\n\ncase $words[2] in")?;
    for mode in tools.iter().chain([server]) {
        let operands = match &*mode.word {
            "" => format!("'1::command:({})'", words(tools)),
            _ => format!("'1:command:({})' '*:operand:({})'", mode.word, mode.choices.join(" ")),
        };
        writeln!(out, "{})\n    _arguments \\", pattern(mode))?;
        for flag in &mode.flags {
            writeln!(out, "        '{}' \\", zsh_specification(flag).replace('\'', r"'\''"))?;
        }
        writeln!(out, "        {operands}\n    ;;")?;
    }
    writeln!(out, "esac")
}

fn zsh_specification(flag: &Flag) -> String {
    let (name, help) = (&flag.name, flag.help.replace('[', r"\[").replace(']', r"\]"));
    let Some(value) = &flag.value else { return format!("-{name}[{help}]") };
    let action = match flag.offer() {
        Offer::Folders => "_files -/",
        Offer::Files => "_files",
        Offer::Words(words) => &format!("({words})"),
        Offer::Nothing => " ",
    };
    format!("-{name}=[{help}]:{}:{action}", value.replace(':', r"\:"))
}

pub(super) fn fish(out: &mut dyn Write, server: &Mode, tools: &[Mode]) -> io::Result<()> {
    const COMPLETE: &str = "complete -c seaweed-volume";
    let quoted = |text: &str| format!("'{}'", text.replace('\\', r"\\").replace('\'', r"\'"));
    writeln!(out, "{COMPLETE} -f")?;
    for tool in tools {
        writeln!(out, "{COMPLETE} -n __fish_is_first_arg -a {} -d {}", tool.word, quoted(&tool.about))?;
    }
    for mode in tools.iter().chain([server]) {
        let applies = match &*mode.word {
            "" => format!("-n 'not __fish_seen_subcommand_from {}'", words(tools)),
            word => format!("-n '__fish_seen_subcommand_from {word}'"),
        };
        if !mode.choices.is_empty() {
            writeln!(out, "{COMPLETE} {applies} -a '{}'", mode.choices.join(" "))?;
        }
        for flag in &mode.flags {
            let value = match flag.offer() {
                _ if flag.value.is_none() => "",
                Offer::Folders => " -x -a '(__fish_complete_directories)'",
                Offer::Files => " -r -F",
                Offer::Words(words) => &format!(" -x -a '{words}'"),
                Offer::Nothing => " -x",
            };
            writeln!(out, "{COMPLETE} {applies} -o {}{value} -d {}", flag.name, quoted(&flag.help))?;
        }
    }
    Ok(())
}

/// What the first argument is in this mode, for a `case`.
fn pattern(mode: &Mode) -> &str {
    if mode.word.is_empty() { "*" } else { &mode.word }
}

fn words(tools: &[Mode]) -> String {
    tools.iter().map(|tool| &*tool.word).collect::<Vec<_>>().join(" ")
}
