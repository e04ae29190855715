use std::io::{self, Write};
use std::path::PathBuf;
use std::process::ExitCode;

/// Why the command line gave no settings. Every mistake reads as one line.
#[derive(Debug, thiserror::Error)]
pub(crate) enum ConfigError {
    /// The user asked for the help or the version; this is the text.
    #[error("{0}")]
    Information(String),
    #[error("unknown flag -{}; {}", name.escape_debug(), match similar {
        Some(similar) => format!("did you mean -{similar}?"),
        None => "--help lists the flags".to_owned(),
    })]
    UnknownFlag { name: String, similar: Option<String> },
    #[error("flag -{0} needs a value")]
    MissingValue(String),
    #[error("unexpected word {0:?}; a flag starts with a dash")]
    StrayWord(String),
    #[error(
        "unexpected word {word:?} after -{flag}; a switch takes its value as -{flag}=true or -{flag}=false"
    )]
    WordAfterSwitch { flag: String, word: String },
    /// `origin` is empty for the command line, and otherwise says where the value came from.
    #[error("invalid value {value:?} for -{flag}{origin}: {reason}")]
    BadValue { flag: String, value: String, origin: String, reason: String },
    #[error("cannot read the -options file {}: {source}", path.display())]
    OptionsFile { path: PathBuf, source: io::Error },
    #[error("the argument {0:?} is not UTF-8")]
    NotUtf8(String),
}

impl ConfigError {
    pub(super) fn bad_value(flag: &str, value: impl ToString, reason: impl ToString) -> Self {
        let (flag, value, reason) = (flag.to_owned(), value.to_string(), reason.to_string());
        Self::BadValue { flag, value, origin: String::new(), reason }
    }

    pub(crate) fn exit_status(&self) -> u8 {
        if matches!(self, Self::Information(_)) { 0 } else { 2 }
    }

    /// Prints the help or version on standard output, or the mistake on standard error.
    pub(crate) fn report(&self) -> ExitCode {
        // A closed pipe, as in `--help | head`, is no failure of ours.
        let _ = match self {
            Self::Information(text) => writeln!(io::stdout(), "{}", text.trim_end()),
            mistake => writeln!(io::stderr(), "seaweed-volume: {mistake}"),
        };
        ExitCode::from(self.exit_status())
    }
}
