//! `generate`: the man page and the shells' completions, from the same flags as `--help`.
//!
//! clap's own generators would write `--dir` only, and operators' command lines say `-dir`.

mod completions;
mod manual;

use std::io::{self, Write};

use clap::{Arg, Command, CommandFactory};

use super::{
    ToolError,
    arguments::{Document, Tool},
    report::Verdict,
};
use crate::config;

/// The server or one of the tools.
struct Mode {
    /// The word that selects a tool. Empty for the server.
    word: String,
    about: String,
    /// What a tool takes besides flags, as a synopsis shows it.
    operands: String,
    /// The words that a tool's operand can be, if they are few.
    choices: Vec<String>,
    flags: Vec<Flag>,
}

#[derive(Clone)]
struct Flag {
    name: String,
    help: String,
    heading: String,
    default: Option<String>,
    /// What the value is called. A switch has none.
    value: Option<String>,
}

/// What a shell can offer for a flag's value.
enum Offer {
    Folders,
    Files,
    Words(&'static str),
    Nothing,
}

pub(super) fn run(document: Document) -> Result<Verdict, ToolError> {
    let (server, tools) = (Mode::of("", &config::command()), Tool::command());
    let mut tools: Vec<_> = tools.get_subcommands().map(|tool| Mode::of(tool.get_name(), tool)).collect();
    // It takes the server's flags, which the man page need not list twice.
    for preflight in
        tools.iter_mut().filter(|tool| tool.word == "preflight" && !matches!(document, Document::Man))
    {
        preflight.flags.extend(server.flags.iter().cloned());
    }
    let write = match document {
        Document::Man => manual::write,
        Document::Bash => completions::bash,
        Document::Zsh => completions::zsh,
        Document::Fish => completions::fish,
    };
    let mut out = io::BufWriter::new(io::stdout());
    write(&mut out, &server, &tools)?;
    out.flush()?;
    Ok(Verdict::Sound)
}

impl Mode {
    fn of(word: &str, command: &Command) -> Self {
        let operand = command.get_positionals().next();
        let choices = operand.map(Arg::get_possible_values).unwrap_or_default();
        let choices: Vec<_> = choices.iter().map(|choice| choice.get_name().to_owned()).collect();
        Self {
            word: word.to_owned(),
            about: command.get_about().map(ToString::to_string).unwrap_or_default(),
            operands: match operand {
                None => String::new(),
                Some(_) if !choices.is_empty() => choices.join("|"),
                Some(one) if one.is_required_set() => value_name(one),
                Some(any) => format!("[{}...]", value_name(any)),
            },
            choices,
            flags: command.get_arguments().filter_map(Flag::of).collect(),
        }
    }
}

impl Flag {
    fn of(arg: &Arg) -> Option<Self> {
        let default = arg.get_default_values().first().filter(|value| !value.is_empty());
        let takes_value = arg.get_action().takes_values() && !config::is_switch(arg);
        Some(Self {
            name: arg.get_long()?.to_owned(),
            help: arg.get_help().map(ToString::to_string).unwrap_or_default(),
            heading: arg.get_help_heading().unwrap_or_default().to_owned(),
            default: default.map(|value| value.display().to_string()),
            value: takes_value.then(|| value_name(arg)),
        })
    }

    fn offer(&self) -> Offer {
        match (&*self.name, self.value.as_deref().unwrap_or_default()) {
            ("dir", _) | (_, "DIR") => Offer::Folders,
            (_, "FILE") => Offer::Files,
            (_, "KIND") => Offer::Words("memory leveldb leveldbMedium leveldbLarge"),
            (_, "MODE") => Offer::Words("local proxy redirect"),
            (_, "SEVERITY") => Offer::Words("INFO WARNING ERROR FATAL"),
            (_, "WIDTH") => Offer::Words("auto 4 5"),
            (_, "RELEASE") => Offer::Words("auto 4.09 4.18 4.44 4.48"),
            (_, "4|5") => Offer::Words("4 5"),
            _ => Offer::Nothing,
        }
    }
}

fn value_name(arg: &Arg) -> String {
    arg.get_value_names().and_then(<[_]>::first).map(ToString::to_string).unwrap_or_default()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_value_that_a_shell_offers_is_accepted() {
        let mut offered = 0;
        for flag in Mode::of("", &config::command()).flags {
            let Offer::Words(words) = flag.offer() else { continue };
            for word in words.split(' ') {
                config::parse(&["-ip=h", &format!("-{}={word}", flag.name)], &[].into()).unwrap();
                offered += 1;
            }
        }
        assert!(offered > 10);
    }
}
