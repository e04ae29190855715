//! Volume servers, Go's and ours, started with the same command line.

use std::{
    env,
    ffi::OsString,
    path::{Path, PathBuf},
    process::ExitStatus,
    sync::Arc,
};

use super::{
    Client, Endpoint, Port, Process, Release, Rpc, Sandbox, Signal,
    cluster::{LOOPBACK, node_at, wait_until_listening},
    our_binary, pb, wait_until, weed_binary,
};

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Go,
    Ours,
}

impl Kind {
    pub fn binary(self) -> &'static Path {
        if self.runs_go() { weed_binary() } else { our_binary() }
    }

    fn runs_go(self) -> bool {
        self == Self::Go || env::var_os("GO_STANDS_IN").is_some()
    }
}

/// A volume server, running or not. It keeps its port and folders for life; what is changed in its
/// public fields applies from the next start.
pub struct VolumeServer {
    process: Option<Process>,
    pub kind: Kind,
    /// Applies while its kind is Go.
    pub release: Release,
    /// These come last, so they override the harness's own.
    pub flags: Vec<String>,
    /// The flags before the word `volume`.
    pub global_flags: Vec<String>,
    pub env: Vec<(String, String)>,
    pub dirs: Vec<PathBuf>,
    pub port: Port,
    launcher: Vec<OsString>,
    masters: Vec<String>,
    sandbox: Arc<Sandbox>,
}

#[must_use]
pub struct VolumeServerBuilder(VolumeServer);

impl VolumeServerBuilder {
    pub(super) fn new(kind: Kind, release: Release, sandbox: &Arc<Sandbox>, masters: Vec<String>) -> Self {
        Self(VolumeServer {
            process: None,
            kind,
            release,
            flags: vec![],
            global_flags: vec![],
            env: vec![],
            dirs: vec![sandbox.folder()],
            port: Port::reserve(),
            launcher: vec![],
            masters,
            sandbox: sandbox.clone(),
        })
    }

    /// Another release of Go than the cluster's.
    pub fn release(mut self, release: Release) -> Self {
        self.0.release = release;
        self
    }

    pub fn flags(mut self, flags: impl IntoIterator<Item: ToString>) -> Self {
        self.0.flags.extend(flags.into_iter().map(|flag| flag.to_string()));
        self
    }

    pub fn global_flags(mut self, flags: impl IntoIterator<Item: ToString>) -> Self {
        self.0.global_flags.extend(flags.into_iter().map(|flag| flag.to_string()));
        self
    }

    pub fn env(mut self, key: &str, value: impl ToString) -> Self {
        self.0.env.push((key.into(), value.to_string()));
        self
    }

    /// These data folders, in place of a new one.
    pub fn dirs(mut self, dirs: impl IntoIterator<Item: Into<PathBuf>>) -> Self {
        self.0.dirs = dirs.into_iter().map(Into::into).collect();
        self
    }

    /// That many new data folders.
    pub fn disks(self, count: usize) -> Self {
        let dirs: Vec<_> = (0..count).map(|_| self.0.sandbox.folder()).collect();
        self.dirs(dirs)
    }

    /// Runs it through a command that becomes the server, such as `taskset -c 0` or `prlimit --nofile=64`.
    pub fn under(mut self, launcher: impl IntoIterator<Item: Into<OsString>>) -> Self {
        self.0.launcher = launcher.into_iter().map(Into::into).collect();
        self
    }

    /// See [`VolumeServer::start`].
    #[track_caller]
    pub fn start(mut self) -> VolumeServer {
        self.0.start();
        self.0
    }

    /// See [`VolumeServer::spawn`].
    pub fn spawn(mut self) -> VolumeServer {
        self.0.spawn();
        self.0
    }

    /// A server that does not run yet.
    pub fn stopped(self) -> VolumeServer {
        self.0
    }
}

impl VolumeServer {
    /// Starts it, and waits until its ports are open and the master lists it.
    #[track_caller]
    pub fn start(&mut self) {
        wait_until("the master has noticed that the server stopped", || !self.is_registered());
        self.spawn();
        self.wait_until_listening();
        wait_until("the master lists the server", || {
            self.process().assert_running();
            self.is_registered()
        });
    }

    /// Starts it and waits for nothing.
    pub fn spawn(&mut self) {
        assert!(!self.is_running(), "the server runs already");
        let binary = if self.kind.runs_go() { self.release.binary() } else { our_binary() };
        let mut words = self.launcher.iter().map(OsString::as_os_str).chain([binary.as_os_str()]);
        let mut command = self.sandbox.command(words.next().expect("a program"));
        command.args(words).envs(self.env.iter().cloned());
        command.arg("-logtostderr=true").args(&self.global_flags).arg("volume").args(LOOPBACK);
        let dirs: Vec<_> = self.dirs.iter().map(|dir| dir.display().to_string()).collect();
        command.args([
            format!("-port={}", self.port),
            format!("-master={}", self.masters.join(",")),
            format!("-dir={}", dirs.join(",")),
            "-max=32".into(),
            "-preStopSeconds=0".into(),
        ]);
        // Go would refuse to copy from its peers, which are all on 127.0.0.1.
        let trust_peers = "-volume.allowUntrustedRemoteEndpoints".to_owned();
        if self.kind.runs_go() && self.release.distrusts_loopback() && !self.flags.contains(&trust_peers) {
            command.arg(trust_peers);
        }
        let name = format!("volume server {} ({:?})", self.port, self.kind);
        self.process = Some(Process::spawn(&self.sandbox, &name, command.args(&self.flags)));
    }

    #[track_caller]
    pub fn wait_until_listening(&mut self) {
        wait_until_listening(self.process.as_mut().expect("a started server"), &self.port);
    }

    /// Sends SIGTERM and expects a clean exit.
    #[track_caller]
    pub fn stop(&mut self) {
        self.signal(Signal::TERM);
        let status = self.wait_for_exit();
        assert!(status.success(), "the server stopped with {status}");
    }

    /// `kill -9`
    #[track_caller]
    pub fn kill(&mut self) {
        self.signal(Signal::KILL);
        self.wait_for_exit();
    }

    #[track_caller]
    pub fn restart(&mut self) {
        self.swap(self.kind);
    }

    /// Stops it if it runs, and starts `kind` on the same folders, port and flags.
    #[track_caller]
    pub fn swap(&mut self, kind: Kind) {
        if self.is_running() {
            self.stop();
        }
        self.kind = kind;
        self.start();
    }

    #[track_caller]
    pub fn signal(&mut self, signal: Signal) {
        self.process().signal(signal);
    }

    #[track_caller]
    pub fn wait_for_exit(&mut self) -> ExitStatus {
        self.process().wait()
    }

    pub fn is_running(&mut self) -> bool {
        self.process.as_mut().is_some_and(|process| process.exit_status().is_none())
    }

    /// Whether a leading master lists it.
    pub fn is_registered(&self) -> bool {
        self.masters.iter().any(|master| node_at(master, &self.address()).is_some())
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().expect("a started server").id()
    }

    pub fn peak_resident_mb(&self) -> u64 {
        self.memory_kib("VmHWM") / 1024
    }

    /// Holds it to the figure in `docs/limits.md`.
    #[track_caller]
    pub fn assert_little_memory(&self) {
        let peak = self.peak_resident_mb();
        println!("peak resident memory: {peak} MB");
        assert!(peak < 150, "{peak} MB");
    }

    /// A figure of the kernel's, such as `VmRSS`.
    pub fn memory_kib(&self, field: &str) -> u64 {
        let status =
            std::fs::read_to_string(format!("/proc/{}/status", self.pid())).expect("a running server");
        let line = status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':'))
            .expect("a known field");
        line.trim_end_matches("kB").trim().parse::<u64>().expect("a size")
    }

    /// The log of the present or the last run.
    pub fn log(&self) -> String {
        self.process.as_ref().map(Process::log).unwrap_or_default()
    }

    /// The first data folder.
    pub fn dir(&self) -> &Path {
        &self.dirs[0]
    }

    /// A file in the first data folder.
    pub fn file(&self, name: &str) -> PathBuf {
        self.dir().join(name)
    }

    pub fn rpc(&self) -> Rpc {
        Rpc::plain(&self.port.grpc_address())
    }

    /// Creates a plain volume, as a master would.
    #[track_caller]
    pub fn allocate(&self, volume_id: u32) {
        self.allocate_with(volume_id, |_| ());
    }

    /// Creates a volume with a collection, a TTL or the like.
    #[track_caller]
    pub fn allocate_with(&self, volume_id: u32, adjust: impl FnOnce(&mut pb::AllocateVolumeRequest)) {
        let mut request = pb::AllocateVolumeRequest {
            volume_id,
            replication: "000".into(),
            version: 3,
            ..Default::default()
        };
        adjust(&mut request);
        self.rpc().call(Client::allocate_volume, request).expect("allocate a volume");
    }

    #[track_caller]
    pub fn volume_status(&self, volume_id: u32) -> pb::VolumeStatusResponse {
        self.rpc()
            .call(Client::volume_status, pb::VolumeStatusRequest { volume_id })
            .expect("a mounted volume")
    }

    /// Runs a full scrub, which reads every needle and compares `.idx` with `.dat`.
    #[track_caller]
    pub fn assert_scrubs_clean(&self) {
        let request = pb::ScrubVolumeRequest { mode: pb::VolumeScrubMode::Full.into(), ..Default::default() };
        let report = self.rpc().call(Client::scrub_volume, request).expect("scrub");
        assert!(report.total_volumes > 0 && report.broken_volume_ids.is_empty(), "{report:#?}");
    }

    fn process(&mut self) -> &mut Process {
        self.process.as_mut().expect("a started server")
    }
}

impl Endpoint for VolumeServer {
    fn address(&self) -> String {
        self.port.address()
    }
}
