//! The tools' command lines. Flags are spelled as the server's are, with one dash or two.

use std::{ffi::OsString, path::PathBuf};

use clap::{Args, CommandFactory, Parser, ValueEnum};

use crate::format::{Cookie, FileId, FileIdError, NeedleId, OffsetWidth, VolumeId};

const EXIT_STATUS: &str = "\
Exit status:
  0  All is sound
  1  The tool could not do its job
  2  The command line is wrong
  3  check found something that `fix` or a server's start mends
  4  Stored data is damaged or missing
  5  fix found a server on the folder";

const PREFLIGHT_STATUS: &str = "\
Exit status:
  0  The switch and the way back are safe
  1  The tool could not do its job
  2  The command line is wrong
  3  The switch will work, but there are warnings, or the way back is not safe
  4  The switch is not safe";

#[derive(Debug, Parser)]
#[command(name = "seaweed-volume", bin_name = "seaweed-volume", no_binary_name = true)]
#[command(disable_help_subcommand = true, max_term_width = 120)]
pub(super) enum Tool {
    /// Say whether a switch from Go and the way back are safe. It takes the server's flags, and changes nothing
    #[command(after_help = PREFLIGHT_STATUS)]
    Preflight(Preflight),
    /// Verify volumes and shards, down to every checksum, and change nothing
    #[command(after_help = EXIT_STATUS)]
    Check(Check),
    /// Rebuild indexes from their .dat files, or change their offset width. The server must be stopped
    #[command(after_help = EXIT_STATUS)]
    Fix(Fix),
    /// Show a volume or a needle, or extract a needle's data
    #[command(after_help = EXIT_STATUS)]
    Inspect(Inspect),
    /// Print the man page, or a shell's completions
    Generate { document: Document },
}

#[derive(Clone, Copy, Debug, ValueEnum)]
pub(super) enum Document {
    Man,
    Bash,
    Zsh,
    Fish,
}

#[derive(Debug, Args)]
pub(super) struct Common {
    /// The data folders, joined by commas
    #[arg(long = "dir", value_name = "LIST", value_delimiter = ',', required = true)]
    pub dirs: Vec<PathBuf>,
    /// The folder of the indexes, if the server is given one
    #[arg(long = "dir.idx", value_name = "DIR")]
    pub index_dir: Option<PathBuf>,
    /// Print one JSON object on each line
    #[arg(long)]
    pub json: bool,
}

#[derive(Debug, Args)]
pub(super) struct Preflight {
    /// Print one JSON object
    #[arg(long)]
    pub json: bool,
    /// The server's command line, as `weed` takes it
    #[arg(value_name = "SERVER_FLAGS")]
    pub flags: Vec<OsString>,
}

#[derive(Debug, Args)]
pub(super) struct Check {
    #[command(flatten)]
    pub common: Common,
    /// Volume ids. None means every volume
    #[arg(value_name = "VOLUME")]
    pub volumes: Vec<VolumeId>,
}

#[derive(Debug, Args)]
pub(super) struct Fix {
    #[command(flatten)]
    pub common: Common,
    /// Write offsets of 4 bytes (Go's usual build) or 5 (its large-disk build). Unset: each volume keeps its own
    #[arg(long = "offsetBytes", value_name = "4|5", value_parser = width)]
    pub width: Option<OffsetWidth>,
    /// Volume ids. None means every volume
    #[arg(value_name = "VOLUME")]
    pub volumes: Vec<VolumeId>,
}

#[derive(Debug, Args)]
pub(super) struct Inspect {
    #[command(flatten)]
    pub common: Common,
    /// A volume (3), a file id (3,01637037d6), or a volume and a needle id in hex (3:1)
    #[arg(value_name = "TARGET", value_parser = target)]
    pub target: Target,
    /// List the volume's live needles
    #[arg(long, conflicts_with = "extract")]
    pub list: bool,
    /// Write the needle's data to this file, which must not exist yet
    #[arg(long, value_name = "FILE")]
    pub extract: Option<PathBuf>,
    /// Extract the bytes as they are stored: still compressed, and even if they fail their checksum
    #[arg(long, requires = "extract")]
    pub raw: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Target {
    pub volume: VolumeId,
    pub needle: Option<NeedleId>,
    pub cookie: Option<Cookie>,
}

/// `None` if the arguments are not for a tool.
pub(super) fn parse(args: impl IntoIterator<Item = OsString>) -> Option<Result<Tool, clap::Error>> {
    let args: Vec<_> = args.into_iter().collect();
    let is_one_of = |word: &OsString, words: &[&str]| words.iter().any(|other| word == other);
    // The server's flags are for the server's parser, and reach it as they are.
    if args.first()? == "preflight" && !args.iter().any(|word| is_one_of(word, &["-h", "-help", "--help"])) {
        let (json, flags): (Vec<_>, _) =
            args.into_iter().skip(1).partition(|word| is_one_of(word, &["-json", "--json"]));
        return Some(Ok(Tool::Preflight(Preflight { json: !json.is_empty(), flags })));
    }
    let args: Vec<_> = args.into_iter().map(with_two_dashes).collect();
    Tool::command().find_subcommand(args.first()?)?;
    Some(Tool::try_parse_from(args).and_then(|tool| {
        let mistake = match &tool {
            Tool::Inspect(Inspect { target: Target { needle: None, .. }, extract: Some(_), .. }) => {
                "--extract needs a needle, not a volume\n"
            }
            Tool::Inspect(Inspect { target: Target { needle: Some(_), .. }, list: true, .. }) => {
                "--list needs a volume, not a needle\n"
            }
            _ => return Ok(tool),
        };
        Err(clap::Error::raw(clap::error::ErrorKind::ArgumentConflict, mistake))
    }))
}

/// clap would take `-dir` for three short flags.
fn with_two_dashes(word: OsString) -> OsString {
    let [b'-', b'a'..=b'z', _, ..] = word.as_encoded_bytes() else { return word };
    let mut long = OsString::from("-");
    long.push(word);
    long
}

fn width(text: &str) -> Result<OffsetWidth, &'static str> {
    text.parse().ok().and_then(OffsetWidth::from_bytes).ok_or("expected 4 or 5")
}

fn target(text: &str) -> Result<Target, Box<dyn std::error::Error + Send + Sync>> {
    if let Some((volume, needle)) = text.split_once(':') {
        let needle = NeedleId(u64::from_str_radix(needle, 16)?);
        return Ok(Target { volume: volume.parse()?, needle: Some(needle), cookie: None });
    }
    match text.parse() {
        Ok(FileId { volume, needle, cookie }) => {
            Ok(Target { volume, needle: Some(needle), cookie: Some(cookie) })
        }
        Err(FileIdError::NoComma(_)) => Ok(Target { volume: text.parse()?, needle: None, cookie: None }),
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parsed(line: &str) -> Option<Result<Tool, clap::Error>> {
        parse(line.split_whitespace().map(OsString::from))
    }

    #[test]
    fn a_servers_command_line_is_left_alone() {
        for line in ["", "volume -dir=check", "-dir check", "--help", "help"] {
            assert!(parsed(line).is_none(), "{line}");
        }
    }

    #[test]
    fn flags_take_one_dash_or_two() {
        for line in
            ["fix -dir=a,b -dir.idx i -offsetBytes=4 7", "fix 7 --dir a,b --dir.idx=i --offsetBytes 4"]
        {
            let Some(Ok(Tool::Fix(Fix { common, width, volumes }))) = parsed(line) else { panic!("{line}") };
            assert_eq!((common.dirs, common.index_dir), (vec!["a".into(), "b".into()], Some("i".into())));
            assert_eq!((width, volumes), (Some(OffsetWidth::Four), vec![VolumeId(7)]));
        }
    }

    #[test]
    fn mistakes_exit_with_2() {
        let lines = ["check", "fix -dir=a -offsetBytes=6", "check -dir=a x", "inspect -dir=a 3:z"];
        for line in lines.into_iter().chain(["inspect -dir=a 3 -extract=f", "inspect -dir=a 3:1 -list"]) {
            assert_eq!(parsed(line).unwrap().unwrap_err().exit_code(), 2, "{line}");
        }
    }
}
