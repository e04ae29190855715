//! The back end that reaches a store through the `rclone` program, with the remotes of its configuration file.
//!
//! Each request is one run of it. Names and keys come from the master and from `.vif` files, so they are only ever
//! given as the one argument after `--`.

mod template;
#[cfg(test)]
#[cfg(feature = "external-tools")]
mod with_the_program;

use std::{
    ffi::OsString,
    ops::Range,
    process::{Command, Stdio},
    sync::Arc,
    time::Duration,
};

use futures_util::{StreamExt, future::ready, stream};
use object_store::path::Path;
use serde::Deserialize;
use tokio::sync::Semaphore;

use super::{
    Object, RemoteError, Result, Transfer,
    bucket::{Answer, Bucket, Failure},
    object::split,
    program::{ProgramError, Running},
};
use crate::{
    config::Environment,
    disk::{File, PIECE_LEN},
    metrics,
};

/// These override the environment's, which are meant for someone at a terminal. As flags they would not: later
/// releases ignore a flag that has its default value. A second try would print the output twice.
const SETTINGS: [(&str, &str); 5] = [
    ("RCLONE_ASK_PASSWORD", "false"),
    ("RCLONE_DRY_RUN", "false"),
    ("RCLONE_INTERACTIVE", "false"),
    ("RCLONE_PROGRESS", "false"),
    ("RCLONE_RETRIES", "1"),
];
/// Its exit codes for a directory and a file that are not there.
const NOT_FOUND: [i32; 2] = [3, 4];
const READ_PATIENCE: Duration = Duration::from_secs(30);
/// Some remotes take a whole chunk, or join all of them, before they go on.
const TRANSFER_PATIENCE: Duration = Duration::from_secs(900);
/// Each takes tens of megabytes.
const MAX_READERS: usize = 8;
/// A client's read is fetched in stretches of this length, so that no program waits for a slow client.
const STRETCH_LEN: u64 = 4 << 20;

#[derive(Clone)]
pub(super) struct Rclone {
    remote: String,
    key_template: String,
    env: Arc<Environment>,
    /// `None` for transfers, which bound their own number.
    readers: Option<Arc<Semaphore>>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Listed {
    size: i64,
    is_dir: bool,
}

impl Rclone {
    pub(super) fn new(remote: &str, key_template: &str, env: &Environment) -> Result<Self> {
        // With a comma or a colon it would bring settings of its own, some of which are commands.
        let is_name = remote.chars().all(|c| c.is_alphanumeric() || "_-.+@ ".contains(c));
        if !is_name || remote.is_empty() || remote.starts_with(['-', ' ']) {
            return Err(RemoteError::Settings(
                "remote_name must be the name of a remote in rclone.conf".into(),
            ));
        }
        let readers = Some(Arc::new(Semaphore::new(MAX_READERS)));
        Ok(Self {
            remote: remote.into(),
            key_template: key_template.into(),
            env: Arc::new(env.clone()),
            readers,
        })
    }

    pub(super) fn for_transfers(&self) -> Self {
        Self { readers: None, ..self.clone() }
    }

    /// Only uploads need the template, so one that we cannot follow keeps no volume from being read.
    pub(super) fn key_for(&self, uuid: &str) -> Result<String> {
        template::render(&self.key_template, uuid)
    }

    /// Sends the first `len` bytes of `dat`.
    pub(super) async fn upload(
        &self,
        object: &Object,
        dat: &File,
        len: u64,
        transfer: &Transfer,
    ) -> Result<()> {
        let failed = |error: ProgramError| object.failure(error.to_string());
        let mut command = self.command(&["rcat", &format!("--size={len}")], &object.key);
        command.stdin(Stdio::piped());
        let mut rclone = Running::start(command, TRANSFER_PATIENCE).await.map_err(failed)?;
        for piece in split(0..len, PIECE_LEN as u64) {
            let piece = dat.read(piece.start, (piece.end - piece.start) as usize).await?;
            if !rclone.write(&piece).await.map_err(failed)? {
                break;
            }
            transfer.advance(piece.len() as u64);
            metrics::remote::count_sent(piece.len() as u64);
        }
        rclone.output().await.map(drop).map_err(failed)
    }

    fn arguments(&self, action: &[&str], key: &Path) -> Vec<OsString> {
        let path = format!("{}:{key}", self.remote);
        action.iter().chain(&["--", &*path]).map(OsString::from).collect()
    }

    fn command(&self, action: &[&str], key: &Path) -> Command {
        let mut command = Command::new("rclone");
        command.args(self.arguments(action, key)).envs(&*self.env).envs(SETTINGS).stdin(Stdio::null());
        command
    }

    async fn run(&self, action: &[&str], key: &Path) -> std::result::Result<bytes::Bytes, ProgramError> {
        let (_turn, patience) = match &self.readers {
            Some(readers) => (readers.acquire().await.ok(), READ_PATIENCE),
            None => (None, TRANSFER_PATIENCE),
        };
        Running::start(self.command(action, key), patience).await?.output().await
    }
}

#[async_trait::async_trait]
impl Bucket for Rclone {
    async fn len(&self, key: &Path) -> std::result::Result<u64, Failure> {
        let listing = self.run(&["lsjson", "--stat", "--no-modtime", "--no-mimetype"], key).await?;
        match serde_json::from_slice(&listing) {
            // A remote that has no real directories shows every absent name as one.
            Ok(Listed { is_dir: true, .. }) => Err(Failure::NotFound("there is no such file".into())),
            Ok(Listed { size: size @ 0.., .. }) => Ok(size.cast_unsigned()),
            _ => Err(Failure::Other("rclone did not tell its length".into())),
        }
    }

    async fn open(&self, key: &Path, range: Range<u64>) -> std::result::Result<Answer, Failure> {
        let count =
            (range.end - range.start).min(if self.readers.is_some() { STRETCH_LEN } else { u64::MAX });
        let (offset, count) = (format!("--offset={}", range.start), format!("--count={count}"));
        let action = ["cat", "--no-traverse", &offset, &count];
        let body = if self.readers.is_some() {
            let stretch = self.run(&action, key).await?;
            stream::iter((!stretch.is_empty()).then_some(Ok(stretch))).boxed()
        } else {
            let rclone = Running::start(self.command(&action, key), TRANSFER_PATIENCE).await?;
            let next = |mut rclone: Running| async { Ok(rclone.read().await?.map(|piece| (piece, rclone))) };
            stream::try_unfold(rclone, next).boxed()
        };
        let body = body.then(|piece: std::result::Result<bytes::Bytes, Failure>| {
            ready(piece.inspect(|piece| metrics::remote::count_received(piece.len() as u64)))
        });
        Ok(Answer { object_len: None, e_tag: None, body: body.boxed() })
    }

    async fn delete(&self, key: &Path) -> std::result::Result<(), Failure> {
        // Its releases differ in how `deletefile` tells of an absent file.
        Bucket::len(self, key).await?;
        Ok(self.run(&["deletefile"], key).await.map(drop)?)
    }
}

impl From<ProgramError> for Failure {
    fn from(error: ProgramError) -> Self {
        match error {
            ProgramError::Failed { code: Some(code), .. } if NOT_FOUND.contains(&code) => {
                Self::NotFound(error.to_string())
            }
            _ => Self::Other(error.to_string()),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn neither_a_name_nor_a_key_can_be_taken_for_an_option() {
        let rclone = |name| Rclone::new(name, "", &Environment::new());
        for bad in ["", "--config=x", "-v", ":local", "cold,option=x", "cold:dir", "/etc", "a\nb", "$(a)"] {
            assert!(rclone(bad).is_err(), "{bad:?}");
        }
        let arguments =
            rclone("my cold-2").unwrap().arguments(&["cat"], &Path::parse("--help; a b").unwrap());
        assert_eq!(arguments[arguments.len() - 2..], ["--", "my cold-2:--help; a b"]);
    }
}
