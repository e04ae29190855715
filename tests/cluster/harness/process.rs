//! Child processes that keep a log and never outlive the test.

use std::{
    cell::RefCell,
    fs::{self, File},
    os::unix::process::CommandExt,
    panic,
    path::{Path, PathBuf},
    process::{Child, Command, ExitStatus, Stdio},
    sync::{Arc, LazyLock, Once},
    thread,
};

pub use rustix::process::Signal;
use rustix::process::{Pid, kill_process};

use super::{Sandbox, wait_for};

const LOG_LINES_SHOWN: usize = 40;

/// Leads the process group of all our children, and ends that group when its input closes.
/// That happens when the test process dies, even by a signal that runs no destructor.
static WATCHDOG: LazyLock<Child> = LazyLock::new(|| {
    Command::new("sh")
        .args(["-c", "read -r _; kill -9 0"])
        .process_group(0)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .expect("start the watchdog")
});

thread_local! {
    /// Repeated below each log, so that the end of a long output still says what failed.
    static LAST_PANIC: RefCell<String> = const { RefCell::new(String::new()) };
}

fn remember_panics() {
    let report = panic::take_hook();
    panic::set_hook(Box::new(move |panic| {
        LAST_PANIC.set(panic.to_string());
        report(panic);
    }));
}

/// A running or finished child.
pub struct Process {
    name: String,
    child: Child,
    stdout: PathBuf,
    stderr: PathBuf,
    _sandbox: Arc<Sandbox>,
}

/// What a command left behind.
#[derive(Debug)]
pub struct Finished {
    pub status: ExitStatus,
    pub stdout: String,
    pub stderr: String,
}

impl Process {
    /// Starts a command made by [`Sandbox::command`]. `name` heads its log when a test fails.
    pub fn spawn(sandbox: &Arc<Sandbox>, name: &str, command: &mut Command) -> Self {
        static HOOK: Once = Once::new();
        HOOK.call_once(remember_panics);
        let (stdout, stderr) = (sandbox.unique("stdout"), sandbox.unique("stderr"));
        let child = command
            .process_group(WATCHDOG.id().cast_signed())
            .stdout(File::create(&stdout).expect("create a log"))
            .stderr(File::create(&stderr).expect("create a log"))
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {command:?}: {error}"));
        Self { name: name.to_owned(), child, stdout, stderr, _sandbox: sandbox.clone() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// `None` while it runs.
    pub fn exit_status(&mut self) -> Option<ExitStatus> {
        self.child.try_wait().expect("poll a child")
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        self.assert_running();
        kill_process(Pid::from_child(&self.child), signal).expect("send a signal");
    }

    #[track_caller]
    pub fn assert_running(&mut self) {
        if let Some(status) = self.exit_status() {
            panic!("{} ended with {status}", self.name);
        }
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_for(&format!("{} exits", self.name), || self.exit_status())
    }

    #[track_caller]
    pub fn finish(mut self) -> Finished {
        Finished { status: self.wait(), stdout: text_of(&self.stdout), stderr: text_of(&self.stderr) }
    }

    /// `kill -9`, unless it has ended already.
    pub fn kill(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }

    /// Its standard output so far, and then its standard error.
    pub fn log(&self) -> String {
        text_of(&self.stdout) + &text_of(&self.stderr)
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        self.kill();
        if thread::panicking() {
            let log = self.log();
            let lines: Vec<_> = log.lines().collect();
            let tail = &lines[lines.len().saturating_sub(LOG_LINES_SHOWN)..];
            eprintln!("──── {} ────\n{}", self.name, tail.join("\n"));
            LAST_PANIC.with_borrow(|panic| eprintln!("──── the test {panic:.1000}"));
        }
    }
}

impl Finished {
    /// The standard output of a command that must have succeeded.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.status.success(), "{}\n{}\n{}", self.status, self.stdout, self.stderr);
        self.stdout
    }
}

fn text_of(path: &Path) -> String {
    String::from_utf8_lossy(&fs::read(path).unwrap_or_default()).into_owned()
}
