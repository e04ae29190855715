//! The checked settings, in one small group for each part of the server.

use std::path::PathBuf;
use std::time::Duration;

use super::{Environment, ServerAddress};
use crate::format::Release;

#[derive(Clone, Debug)]
pub(crate) struct Settings {
    pub network: NetworkSettings,
    pub cluster: ClusterSettings,
    pub store: StoreSettings,
    pub http: HttpSettings,
    pub maintenance: MaintenanceSettings,
    pub security: SecuritySettings,
    pub metrics: MetricsSettings,
    pub profiling: ProfilingSettings,
    pub log: LogSettings,
    /// What was given but has no effect. To be logged once the log is open.
    pub warnings: Vec<String>,
}

#[derive(Clone, Debug)]
pub(crate) struct NetworkSettings {
    /// The name or address by which others reach this server.
    pub ip: String,
    /// The name or address to listen on and to connect from, without brackets.
    pub bind_ip: String,
    pub port: u16,
    pub grpc_port: u16,
    /// The read-only port, if it is one of its own.
    pub public_port: Option<u16>,
    pub public_url: String,
    pub idle_timeout: Option<Duration>,
}

impl NetworkSettings {
    /// This server, as its peers name it.
    pub(crate) fn address(&self) -> ServerAddress {
        ServerAddress::new(&self.ip, self.port, self.grpc_port)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct ClusterSettings {
    /// Never empty.
    pub masters: Vec<ServerAddress>,
    pub id: String,
    pub data_center: String,
    pub rack: String,
    /// The time between leaving the master and closing the ports.
    pub pre_stop: Duration,
    /// The Go release to write for, unless the cluster is to be asked.
    pub compat_version: Option<Release>,
}

#[derive(Clone, Debug)]
pub(crate) struct StoreSettings {
    /// Never empty.
    pub folders: Vec<FolderSettings>,
    pub index_dir: Option<PathBuf>,
    pub index_kind: IndexKind,
    /// How long an unused disk index stays open.
    pub index_idle_timeout: Option<Duration>,
    pub offset_bytes: OffsetBytes,
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct FolderSettings {
    pub dir: PathBuf,
    /// 0 means as many as fit.
    pub max_volumes: u32,
    pub min_free_space: MinFreeSpace,
    /// In lower case, and empty for `hdd`, as the master keys it.
    pub disk_type: String,
    pub tags: Vec<String>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum MinFreeSpace {
    Percent(f64),
    Bytes(u64),
}

impl MinFreeSpace {
    /// The bytes to keep free on a disk of this size.
    pub(crate) fn bytes_of(self, total_bytes: u64) -> u64 {
        match self {
            Self::Percent(percent) => (total_bytes as f64 * percent / 100.0) as u64,
            Self::Bytes(bytes) => bytes,
        }
    }
}

/// Where the needle index lives. The disk kinds differ in the memory that they may use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum IndexKind {
    Memory,
    Disk,
    DiskMedium,
    DiskLarge,
}

/// The offset width of new volumes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum OffsetBytes {
    Auto,
    Four,
    Five,
}

#[derive(Clone, Debug)]
pub(crate) struct HttpSettings {
    pub read_mode: ReadMode,
    /// In bytes.
    pub file_size_limit: u64,
    pub fix_jpeg_orientation: bool,
    pub uploads: InFlightLimit,
    pub downloads: InFlightLimit,
    pub strict: bool,
    pub trust_manifests: bool,
    pub verify_ranges: bool,
}

/// What to do with a read of a volume that is held elsewhere.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ReadMode {
    Local,
    Proxy,
    Redirect,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct InFlightLimit {
    /// The bytes in flight above which further requests wait.
    pub bytes: Option<u64>,
    /// How long they wait before they are refused.
    pub timeout: Duration,
}

#[derive(Clone, Debug)]
pub(crate) struct MaintenanceSettings {
    pub compaction_bytes_per_second: Option<u64>,
    pub maintenance_bytes_per_second: Option<u64>,
    pub self_heal: bool,
    /// The time for one pass of the background scrubber.
    pub scrub_interval: Option<Duration>,
}

#[derive(Clone, Default)]
pub(crate) struct SecuritySettings {
    /// The entries of `-whiteList`, unparsed.
    pub whitelist: Vec<String>,
    /// `-securityFile`, which ends the search.
    pub file: Option<PathBuf>,
    /// The folders in which `security.toml` is looked for, in order.
    pub search_path: Vec<PathBuf>,
    /// The `WEED_*` variables, which override that file.
    pub overrides: Environment,
    pub allow_untrusted_remote_endpoints: bool,
}

/// Leaves out the overrides, which hold keys.
impl std::fmt::Debug for SecuritySettings {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("SecuritySettings")
            .field("whitelist", &self.whitelist)
            .field("file", &self.file)
            .finish_non_exhaustive()
    }
}

#[derive(Clone, Debug)]
pub(crate) struct MetricsSettings {
    pub bind_ip: String,
    pub port: Option<u16>,
}

#[derive(Clone, Debug, Default)]
pub(crate) struct ProfilingSettings {
    /// Whether the main port serves `/debug/pprof/`.
    pub on_main_port: bool,
    /// A loopback port that serves only `/debug/pprof/`.
    pub debug_port: Option<u16>,
    pub cpu_profile: Option<PathBuf>,
    pub memory_profile: Option<PathBuf>,
}

#[derive(Clone, Debug)]
pub(crate) struct LogSettings {
    pub verbosity: u32,
    /// `RUST_LOG`, unless `-v` overrides it.
    pub directives: Option<String>,
    pub verbose_files: Vec<VerboseFiles>,
    /// The least severity that goes to standard error.
    pub stderr_threshold: Severity,
    pub json: bool,
    /// The source file and line whose message is followed by a stack trace.
    pub backtrace_at: Option<(String, u32)>,
    pub files: Option<LogFileSettings>,
}

/// One term of `-vmodule`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct VerboseFiles {
    pub pattern: String,
    pub verbosity: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Severity {
    Info,
    Warning,
    Error,
    Fatal,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct LogFileSettings {
    pub dir: PathBuf,
    pub max_bytes: u64,
    /// For each severity, the open file included.
    pub max_files: usize,
    pub max_age: Option<Duration>,
    pub compress: bool,
}
