//! The commands that need no server: `preflight`, `check`, `fix`, `inspect` and `generate`. See `docs/tools.md`.

mod arguments;
mod check;
mod extract;
mod fix;
mod folders;
mod generate;
mod holders;
mod inspect;
mod output;
mod preflight;
mod record;
mod report;
mod shards;

use std::{
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
};

use self::{arguments::Tool, report::Verdict};
use crate::{
    disk, erasure,
    format::{FileId, NeedleId, ShardId, VolumeId, needle::Damage},
    volume::OpenError,
};

/// The exit status when a server holds a folder. The others are those of a [`Verdict`], and clap's 2.
const IN_USE: u8 = 5;

#[derive(Debug, thiserror::Error)]
enum ToolError {
    #[error("{0:?} is in use by a server; stop it first")]
    Locked(PathBuf),
    #[error("{0}; stop it first")]
    Held(holders::Holder),
    #[error("volume {0} is in none of the folders")]
    NoVolume(VolumeId),
    #[error("volume {0} is there more than once; name one folder in -dir")]
    Ambiguous(VolumeId),
    #[error("the volume has no needle {0}")]
    NoNeedle(NeedleId),
    #[error("the cookie does not match: this needle is {0}")]
    WrongCookie(FileId),
    #[error("the needle's data is in a remote tier")]
    Tiered,
    #[error("the needle lies in shard {0}, which is not in these folders")]
    NoShard(ShardId),
    #[error("the volume's files are being swapped; a server's start or `fix` finishes that")]
    Swapping,
    #[error("the needle is damaged: {0}")]
    Damaged(#[from] Damage),
    #[error("cannot extract to {0:?}: {1}")]
    Extract(PathBuf, io::Error),
    #[error("cannot open the volume: {0}")]
    Open(#[from] OpenError),
    #[error(transparent)]
    Shards(#[from] erasure::Error),
    #[error(transparent)]
    Disk(#[from] disk::Error),
    #[error("cannot start: {0}")]
    Runtime(io::Error),
    #[error("cannot write the output: {0}")]
    Output(#[from] io::Error),
}

/// Runs the tool that this process's first argument names, if it names one.
pub(crate) fn run() -> Option<ExitCode> {
    let outcome = match arguments::parse(std::env::args_os().skip(1))? {
        Ok(Tool::Preflight(arguments)) => return Some(preflight::run(&arguments)),
        Ok(Tool::Check(arguments)) => check::run(&arguments),
        Ok(Tool::Fix(arguments)) => fix::run(&arguments),
        Ok(Tool::Inspect(arguments)) => inspect::run(&arguments),
        Ok(Tool::Generate { document }) => generate::run(document),
        Err(usage) => usage.exit(),
    };
    Some(ExitCode::from(outcome.map_or_else(complain, Verdict::exit_status)))
}

fn complain(error: ToolError) -> u8 {
    // Whoever closed the pipe, as `head` does, has seen enough.
    if !matches!(&error, ToolError::Output(cause) if cause.kind() == io::ErrorKind::BrokenPipe) {
        let _ = writeln!(io::stderr(), "seaweed-volume: {error}");
    }
    match error {
        ToolError::Locked(_) | ToolError::Held(_) => IN_USE,
        ToolError::Damaged(_) => Verdict::Damaged.exit_status(),
        _ => Verdict::Failed.exit_status(),
    }
}
