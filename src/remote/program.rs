//! Running another program, with no shell, a time limit on each step, and no thread waiting for it.

use std::{
    io,
    process::{Child, Command, Stdio},
    time::Duration,
};

use bytes::{Bytes, BytesMut};
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::unix::pipe,
    task::JoinHandle,
    time::timeout,
};

use crate::disk::{self, PIECE_LEN};

const MAX_OUTPUT_LEN: usize = 64 << 20;
const MAX_COMPLAINT_LEN: usize = 4096;

#[derive(Debug, thiserror::Error)]
pub(super) enum ProgramError {
    #[error("cannot run {0:?}: {1}")]
    Start(String, io::Error),
    #[error("{program} failed: {complaint}")]
    Failed { program: String, code: Option<i32>, complaint: String },
    #[error("the program did nothing for {0:?}")]
    Silent(Duration),
    #[error("the program's output is too long")]
    TooLong,
    #[error(transparent)]
    Pipe(#[from] io::Error),
}

type Result<T> = std::result::Result<T, ProgramError>;

/// Dropping it kills the program.
pub(super) struct Running {
    child: Reaper,
    name: String,
    input: Option<pipe::Sender>,
    output: pipe::Receiver,
    complaint: JoinHandle<Vec<u8>>,
    patience: Duration,
}

struct Reaper(Option<Child>);

impl Running {
    /// The `command` says whether there is input.
    pub(super) async fn start(mut command: Command, patience: Duration) -> Result<Self> {
        let name = command.get_program().to_string_lossy().into_owned();
        let start = move || {
            let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn()?;
            Ok((child.stdin.take(), child.stdout.take().zip(child.stderr.take()), Reaper(Some(child))))
        };
        let started = disk::background(start).await;
        let (input, outputs, child) = started.map_err(|error| ProgramError::Start(name.clone(), error))?;
        let (output, errors) = outputs.ok_or(io::Error::from(io::ErrorKind::BrokenPipe))?;
        Ok(Self {
            input: input.map(|input| pipe::Sender::from_owned_fd(input.into())).transpose()?,
            output: pipe::Receiver::from_owned_fd(output.into())?,
            complaint: tokio::spawn(last_words(pipe::Receiver::from_owned_fd(errors.into())?)),
            child,
            name,
            patience,
        })
    }

    /// Says whether the program still takes input. If not, [`Running::output`] tells why.
    pub(super) async fn write(&mut self, piece: &[u8]) -> Result<bool> {
        let Some(input) = &mut self.input else { return Ok(false) };
        Ok(in_time(self.patience, input.write_all(piece)).await?.is_ok())
    }

    /// The next piece of output, or `None` once the program has succeeded.
    pub(super) async fn read(&mut self) -> Result<Option<Bytes>> {
        self.input = None;
        let mut piece = BytesMut::with_capacity(PIECE_LEN);
        if in_time(self.patience, self.output.read_buf(&mut piece)).await?? > 0 {
            return Ok(Some(Bytes::copy_from_slice(&piece)));
        }
        let complaint = in_time(self.patience, &mut self.complaint).await?.unwrap_or_default();
        let status = in_time(self.patience, self.child.wait()).await??;
        if status.success() {
            return Ok(None);
        }
        let complaint = summary(&String::from_utf8_lossy(&complaint)).unwrap_or_else(|| status.to_string());
        Err(ProgramError::Failed { program: self.name.clone(), code: status.code(), complaint })
    }

    pub(super) async fn output(mut self) -> Result<Bytes> {
        let mut output = Vec::new();
        while let Some(piece) = self.read().await? {
            if output.len() > MAX_OUTPUT_LEN {
                return Err(ProgramError::TooLong);
            }
            output.extend_from_slice(&piece);
        }
        Ok(output.into())
    }
}

impl Reaper {
    /// For a program that has closed its output, and so is about to end.
    async fn wait(&mut self) -> io::Result<std::process::ExitStatus> {
        loop {
            match self.0.as_mut().map(Child::try_wait).transpose()?.flatten() {
                Some(status) => return Ok(status),
                None => tokio::time::sleep(Duration::from_millis(2)).await,
            }
        }
    }
}

impl Drop for Reaper {
    fn drop(&mut self) {
        let Some(mut child) = self.0.take() else { return };
        if let (Ok(None), Ok(()), Ok(runtime)) =
            (child.try_wait(), child.kill(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn_blocking(move || child.wait());
        }
    }
}

async fn in_time<T>(patience: Duration, step: impl Future<Output = T>) -> Result<T> {
    timeout(patience, step).await.map_err(|_| ProgramError::Silent(patience))
}

/// Reads all, so that the program never waits to complain, and keeps the end.
async fn last_words(mut errors: pipe::Receiver) -> Vec<u8> {
    let mut kept = Vec::new();
    while errors.read_buf(&mut kept).await.is_ok_and(|count| count > 0) {
        kept.drain(..kept.len().saturating_sub(MAX_COMPLAINT_LEN));
    }
    kept
}

/// The last line, without the queries of its URLs, which may hold tokens.
fn summary(complaint: &str) -> Option<String> {
    let words = complaint.trim_end().lines().last()?.split_whitespace();
    let words =
        words.map(|word| word.split_once('?').filter(|_| word.contains("://")).map_or(word, |(url, _)| url));
    Some(words.collect::<Vec<_>>().join(" ").chars().filter(|c| !c.is_control()).take(300).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn start(words: &[&str], patience: Duration) -> Result<Running> {
        let mut command = Command::new(words[0]);
        command.args(&words[1..]).stdin(Stdio::piped());
        Running::start(command, patience).await
    }

    #[tokio::test]
    async fn a_program_gives_its_output_or_the_reason_why_not() {
        let minute = Duration::from_secs(60);
        let mut cat = start(&["cat"], minute).await.unwrap();
        assert!(cat.write(b"echo").await.unwrap());
        assert_eq!(cat.output().await.unwrap(), "echo");

        let failure = async |words: &[&str], patience| {
            async { start(words, patience).await?.output().await }.await.unwrap_err().to_string()
        };
        assert!(failure(&["/no/such/program"], minute).await.starts_with("cannot run \"/no/such/program\""));
        assert!(
            failure(&["cat", "/no/such/file"], minute).await.starts_with("cat failed: cat: /no/such/file")
        );
        assert!(failure(&["sleep", "600"], Duration::from_millis(10)).await.contains("did nothing"));
    }

    #[test]
    fn a_complaint_loses_the_tokens_in_its_urls() {
        let complaint = "first\nwhy? Get https://store.test/key?sig=secret failed\n";
        assert_eq!(summary(complaint).unwrap(), "why? Get https://store.test/key failed");
    }
}
