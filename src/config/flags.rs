//! Every flag with its default and its help. `--help` and `docs/flags.md` both come from here.

use std::error::Error as _;
use std::time::Duration;

use clap::error::ContextKind;
use clap::{Arg, ArgAction, Command, CommandFactory, FromArgMatches, Parser};

use super::sources::Given;
use super::{ConfigError, IndexKind, OffsetBytes, ReadMode, Severity, values};

/// The heading of the flags that Go takes before the word `volume`, and from `WEED_` variables.
const LOGGING: &str = "Logging";

const SYNTAX: &str = "\
Write a flag as -name=value, --name=value, -name value or --name value, and a switch as -name or -name=false.
A LIST is joined by commas; for folders, one value serves them all. A flag that is not on the command line is
taken from the environment (RACK, IP_BIND; WEED_V for logging flags), and then from the -options file.
--help prints this text and --version the version.

These run no server, and have a --help of their own:
  seaweed-volume preflight  Say whether a switch from Go, with these flags, and the way back are safe
  seaweed-volume check      Verify volumes and shards, and change nothing
  seaweed-volume fix        Rebuild indexes, or change their offset width
  seaweed-volume inspect    Show a volume or a needle, or extract one";

/// A drop-in replacement for the SeaweedFS volume server
#[derive(Debug, Parser)]
#[command(name = "seaweed-volume", override_usage = "seaweed-volume [volume] [FLAGS]", after_help = SYNTAX)]
#[command(no_binary_name = true, disable_help_flag = true, args_override_self = true, max_term_width = 120)]
pub(super) struct Flags {
    /// Name or address by which others reach this server. Unset: this host's first address that is not loopback
    #[arg(long = "ip", value_name = "HOST", default_value = "", help_heading = "Network")]
    pub ip: String,
    /// Address to listen on and to connect from. Unset: that of -ip
    #[arg(long = "ip.bind", value_name = "HOST", default_value = "", help_heading = "Network")]
    pub bind_ip: String,
    /// HTTP port
    #[arg(long = "port", value_name = "PORT", default_value = "8080")]
    #[arg(value_parser = values::port, help_heading = "Network")]
    pub port: u16,
    /// gRPC port; 0 means -port plus 10000
    #[arg(long = "port.grpc", value_name = "PORT", default_value = "0")]
    #[arg(value_parser = values::port, help_heading = "Network")]
    pub grpc_port: u16,
    /// A second HTTP port that only serves reads; 0 means none
    #[arg(long = "port.public", value_name = "PORT", default_value = "0")]
    #[arg(value_parser = values::port, help_heading = "Network")]
    pub public_port: u16,
    /// Address that the master hands to clients. Unset: -ip with the public port
    #[arg(long = "publicUrl", value_name = "HOST:PORT", default_value = "", help_heading = "Network")]
    pub public_url: String,
    /// Close a connection that is silent for this long; 0 means never
    #[arg(long = "idleTimeout", value_name = "SECONDS", default_value = "30")]
    #[arg(value_parser = values::seconds, help_heading = "Network")]
    pub idle_timeout: Duration,

    /// Masters, each as host:port or host:port.grpcPort
    #[arg(long = "master", value_name = "LIST", default_value = "localhost:9333", help_heading = "Cluster")]
    pub master: String,
    /// Older name of -master, which it overrides
    #[arg(long = "mserver", value_name = "LIST", default_value = "", help_heading = "Cluster")]
    pub old_master: String,
    /// Identity of this server at the master. Unset: ip:port
    #[arg(long = "id", value_name = "NAME", default_value = "", help_heading = "Cluster")]
    pub id: String,
    /// Data centre of this server
    #[arg(long = "dataCenter", value_name = "NAME", default_value = "", help_heading = "Cluster")]
    pub data_center: String,
    /// Rack of this server
    #[arg(long = "rack", value_name = "NAME", default_value = "", help_heading = "Cluster")]
    pub rack: String,
    /// Time between leaving the master and closing the ports
    #[arg(long = "preStopSeconds", value_name = "SECONDS", default_value = "10")]
    #[arg(value_parser = values::seconds, help_heading = "Cluster")]
    pub pre_stop: Duration,
    /// Oldest Go release that must read what this server writes, such as 4.18, or auto to ask the cluster
    #[arg(long = "compatVersion", value_name = "RELEASE", default_value = "auto", help_heading = "Cluster")]
    pub compat_version: String,
    /// Accepted because Helm charts pass it; heartbeats are always 5 s apart
    #[arg(long = "pulseSeconds", value_name = "SECONDS")]
    #[arg(value_parser = values::seconds, help_heading = "Cluster")]
    _pulse: Option<Duration>,

    /// Data folders. Unset: $TMPDIR, or /tmp
    #[arg(long = "dir", value_name = "LIST", help_heading = "Storage")]
    pub dir: Option<String>,
    /// Most volumes in each folder; 0 means as many as fit
    #[arg(long = "max", value_name = "LIST", default_value = "8", help_heading = "Storage")]
    pub max: String,
    /// Disk type of each folder: hdd, ssd or any other word. Unset: hdd
    #[arg(long = "disk", value_name = "LIST", default_value = "", help_heading = "Storage")]
    pub disk: String,
    /// Tags of each folder, joined by colons, as in fast:ssd,archive
    #[arg(long = "tags", value_name = "LIST", default_value = "", help_heading = "Storage")]
    pub tags: String,
    /// Free space below which a folder takes no writes: a percentage, or a size such as 10GiB
    #[arg(long = "minFreeSpace", value_name = "LIST", default_value = "", help_heading = "Storage")]
    pub min_free_space: String,
    /// Older name of -minFreeSpace, which overrides it
    #[arg(long = "minFreeSpacePercent", value_name = "LIST", default_value = "1", help_heading = "Storage")]
    pub min_free_percent: String,
    /// Folder for index files, which is created if it is missing. Unset: beside the data
    #[arg(long = "dir.idx", value_name = "DIR", default_value = "", help_heading = "Storage")]
    pub index_dir: String,
    /// Needle index: memory, leveldb, leveldbMedium or leveldbLarge; redb may stand for leveldb
    #[arg(long = "index", value_name = "KIND", default_value = "memory")]
    #[arg(value_parser = values::index_kind, help_heading = "Storage")]
    pub index_kind: IndexKind,
    /// Close a disk index that is unused for this long; 0 means never
    #[arg(long = "index.leveldbTimeout", value_name = "HOURS", default_value = "0")]
    #[arg(value_parser = values::hours, help_heading = "Storage")]
    pub index_timeout: Duration,
    /// Offset width of new volumes: 4, 5, or auto to follow the volumes present and then the cluster
    #[arg(long = "offsetBytes", value_name = "WIDTH", default_value = "auto")]
    #[arg(value_parser = values::offset_bytes, help_heading = "Storage")]
    pub offset_bytes: OffsetBytes,

    /// Answer to a read of a volume held elsewhere: local (404), proxy or redirect
    #[arg(long = "readMode", value_name = "MODE", default_value = "proxy")]
    #[arg(value_parser = values::read_mode, help_heading = "HTTP")]
    pub read_mode: ReadMode,
    /// Largest upload
    #[arg(long = "fileSizeLimitMB", value_name = "MIB", default_value = "256")]
    #[arg(value_parser = values::mebibytes, help_heading = "HTTP")]
    pub file_size_limit: u64,
    /// Turn uploaded JPEG images upright by their EXIF orientation
    #[arg(long = "images.fix.orientation", default_value = "false", help_heading = "HTTP")]
    pub fix_orientation: bool,
    /// Uploads wait while this much is in flight; 0 means no limit
    #[arg(long = "concurrentUploadLimitMB", value_name = "MIB", default_value = "0")]
    #[arg(value_parser = values::mebibytes, help_heading = "HTTP")]
    pub upload_limit: u64,
    /// Downloads wait while this much is in flight; 0 means no limit
    #[arg(long = "concurrentDownloadLimitMB", value_name = "MIB", default_value = "0")]
    #[arg(value_parser = values::mebibytes, help_heading = "HTTP")]
    pub download_limit: u64,
    /// Longest wait under the upload limit
    #[arg(long = "inflightUploadDataTimeout", value_name = "DURATION", default_value = "1m")]
    #[arg(value_parser = values::duration, help_heading = "HTTP")]
    pub upload_timeout: Duration,
    /// Longest wait under the download limit
    #[arg(long = "inflightDownloadDataTimeout", value_name = "DURATION", default_value = "1m")]
    #[arg(value_parser = values::duration, help_heading = "HTTP")]
    pub download_timeout: Duration,
    /// Follow RFC 9110 where the Go server does not, as with 405 for a method that is not served
    #[arg(long = "strictHttp", default_value = "false", help_heading = "HTTP")]
    pub strict_http: bool,
    /// Accepted and not needed: a slow read never holds up other requests
    #[arg(long = "hasSlowRead", default_value = "true", help_heading = "HTTP")]
    _has_slow_read: bool,
    /// Accepted and not needed: large reads stream in pieces of a fixed size
    #[arg(long = "readBufferSizeMB", value_name = "MIB", default_value = "4")]
    #[arg(value_parser = values::mebibytes, help_heading = "HTTP")]
    _read_buffer: u64,

    /// Limit on vacuum speed, per second; 0 means none
    #[arg(long = "compactionMBps", value_name = "MIB", default_value = "0")]
    #[arg(value_parser = values::mebibytes, help_heading = "Maintenance")]
    pub compaction_rate: u64,
    /// Limit on copy and scrub speed, per second; 0 means none
    #[arg(long = "maintenanceMBps", value_name = "MIB", default_value = "0")]
    #[arg(value_parser = values::mebibytes, help_heading = "Maintenance")]
    pub maintenance_rate: u64,
    /// Mend damaged needles from a replica or from parity
    #[arg(long = "selfHeal", default_value = "true", help_heading = "Maintenance")]
    pub self_heal: bool,
    /// Time for one background pass over all data; 0 means none
    #[arg(long = "scrubIntervalHours", value_name = "HOURS", default_value = "720")]
    #[arg(value_parser = values::hours, help_heading = "Maintenance")]
    pub scrub_interval: Duration,
    /// Check the checksum for ranges of needles over 1 MiB too, which reads the whole needle
    #[arg(long = "verifyRanges", default_value = "false", help_heading = "Maintenance")]
    pub verify_ranges: bool,
    /// Accepted because Go 4.31 to 4.34 have it; shards always get checksums
    #[arg(long = "ec.bitrotChecksum", default_value = "true", help_heading = "Maintenance")]
    _shard_checksums: bool,
    /// Accepted because Go 4.31 to 4.34 have it; a shard's checksums always cover 16 MiB each
    #[arg(long = "ec.bitrotBlockSizeMB", value_name = "MIB", default_value = "16")]
    #[arg(value_parser = values::mebibytes, help_heading = "Maintenance")]
    _shard_checksum_block: u64,

    /// IP addresses and CIDR ranges that may write. Unset: all
    #[arg(long = "whiteList", value_name = "LIST", default_value = "", help_heading = "Security")]
    pub whitelist: String,
    /// Read this file instead of searching for security.toml
    #[arg(long = "securityFile", value_name = "FILE", default_value = "", help_heading = "Security")]
    pub security_file: String,
    /// With write tokens on, let the delete of a chunk manifest delete the chunks that it lists
    #[arg(long = "trustManifests", default_value = "false", help_heading = "Security")]
    pub trust_manifests: bool,
    /// Allow fetches from loopback, link-local and private addresses
    #[arg(long = "volume.allowUntrustedRemoteEndpoints", default_value = "false", help_heading = "Security")]
    pub allow_untrusted_endpoints: bool,

    /// Port for Prometheus metrics; 0 means none
    #[arg(long = "metricsPort", value_name = "PORT", default_value = "0")]
    #[arg(value_parser = values::port, help_heading = "Metrics and profiling")]
    pub metrics_port: u16,
    /// Address of the metrics port. Unset: that of -ip.bind
    #[arg(long = "metricsIp", value_name = "HOST")]
    #[arg(default_value = "", help_heading = "Metrics and profiling")]
    pub metrics_ip: String,
    /// Serve /debug/pprof/ on the HTTP port; turns off -cpuprofile and -memprofile
    #[arg(long = "pprof", default_value = "false", help_heading = "Metrics and profiling")]
    pub pprof: bool,
    /// Serve /debug/pprof/ on 127.0.0.1 at -debug.port
    #[arg(long = "debug", default_value = "false", help_heading = "Metrics and profiling")]
    pub debug: bool,
    /// Port for -debug
    #[arg(long = "debug.port", value_name = "PORT", default_value = "6060")]
    #[arg(value_parser = values::port, help_heading = "Metrics and profiling")]
    pub debug_port: u16,
    /// Write a CPU profile of the whole run to this file on exit
    #[arg(long = "cpuprofile", value_name = "FILE")]
    #[arg(default_value = "", help_heading = "Metrics and profiling")]
    pub cpu_profile: String,
    /// Write a profile of resident memory to this file on exit
    #[arg(long = "memprofile", value_name = "FILE")]
    #[arg(default_value = "", help_heading = "Metrics and profiling")]
    pub memory_profile: String,

    /// 0 logs the usual messages, 1 adds debugging and 3 tracing. Unset: RUST_LOG, or 0
    #[arg(long = "v", value_name = "LEVEL", value_parser = values::number, help_heading = LOGGING)]
    pub verbosity: Option<u32>,
    /// Levels for single source files or modules, as in heartbeat=1,vol*=3
    #[arg(long = "vmodule", value_name = "LIST", default_value = "", help_heading = LOGGING)]
    pub vmodule: String,
    /// Log one JSON object a line
    #[arg(long = "log_json", default_value = "false", help_heading = LOGGING)]
    pub log_json: bool,
    /// Also log to files in this folder
    #[arg(long = "logdir", value_name = "DIR", default_value = "", help_heading = LOGGING)]
    pub log_dir: String,
    /// Log to standard error alone, even with -logdir
    #[arg(long = "logtostderr", default_value = "false", help_heading = LOGGING)]
    pub only_stderr: bool,
    /// With -logdir, log everything to standard error as well
    #[arg(long = "alsologtostderr", default_value = "true", help_heading = LOGGING)]
    pub also_stderr: bool,
    /// With -alsologtostderr=false, the least severity that still goes to standard error
    #[arg(long = "stderrthreshold", value_name = "SEVERITY", default_value = "ERROR")]
    #[arg(value_parser = values::severity, help_heading = LOGGING)]
    pub stderr_threshold: Severity,
    /// Start a new log file at this size
    #[arg(long = "log_max_size_mb", value_name = "MIB", default_value = "1800")]
    #[arg(value_parser = values::mebibytes, help_heading = LOGGING)]
    pub log_max_size: u64,
    /// Start a new log file at this age; 0 means never
    #[arg(long = "log_rotate_hours", value_name = "HOURS", default_value = "168")]
    #[arg(value_parser = values::hours, help_heading = LOGGING)]
    pub log_max_age: Duration,
    /// Log files to keep for each severity
    #[arg(long = "log_max_files", value_name = "COUNT", default_value = "5")]
    #[arg(value_parser = values::number, help_heading = LOGGING)]
    pub log_max_files: u32,
    /// Compress finished log files with gzip
    #[arg(long = "log_compress", default_value = "false", help_heading = LOGGING)]
    pub log_compress: bool,
    /// Follow the message from this source line with a stack trace
    #[arg(long = "log_backtrace_at", value_name = "FILE:LINE", default_value = "", help_heading = LOGGING)]
    pub backtrace_at: String,

    /// File with one flag a line, as name=value
    #[arg(long = "options", value_name = "FILE", default_value = "", help_heading = "General")]
    _options: String,
    /// First folder to search for security.toml
    #[arg(long = "config_dir", value_name = "DIR", default_value = "", help_heading = "General")]
    pub config_dir: String,
}

/// The flags as clap describes them.
pub(crate) fn command() -> Command {
    Flags::command().mut_args(|arg| {
        let no_default = arg.get_default_values().iter().all(|value| value.is_empty());
        if matches!(arg.get_action(), ArgAction::SetTrue) {
            let switch = arg.action(ArgAction::Set).value_parser(values::switch).value_name("BOOL");
            switch.num_args(0..=1).require_equals(true).default_missing_value("true")
        } else {
            arg.hide_default_value(no_default)
        }
    })
}

pub(super) fn name(flag: &Arg) -> &str {
    flag.get_long().unwrap_or_default()
}

pub(crate) fn is_switch(flag: &Arg) -> bool {
    flag.is_require_equals_set()
}

/// The environment variable that sets a flag.
pub(super) fn variable(flag: &Arg) -> String {
    let global = flag.get_help_heading() == Some(LOGGING) || name(flag) == "config_dir";
    format!("{}{}", if global { "WEED_" } else { "" }, name(flag).to_uppercase().replace('.', "_"))
}

impl Flags {
    /// Checks each value against its flag. Of several values for one flag, the last counts.
    pub(super) fn check(given: &[Given]) -> Result<Self, ConfigError> {
        let args = given.iter().map(|given| format!("--{}={}", given.flag, given.value));
        let flags = command().try_get_matches_from(args).and_then(|matches| Self::from_arg_matches(&matches));
        flags.map_err(|error| blame(&error, given))
    }
}

/// Restates clap's complaint in one line that says where the value came from.
fn blame(error: &clap::Error, given: &[Given]) -> ConfigError {
    let context = |kind| error.get(kind).map(ToString::to_string).unwrap_or_default();
    let (usage, value) = (context(ContextKind::InvalidArg), context(ContextKind::InvalidValue));
    let flag = usage.trim_start_matches('-').split([' ', '[']).next().unwrap_or_default().to_owned();
    let culprit = given.iter().find(|given| given.flag == flag && given.value == value);
    let origin = culprit.map(|given| given.origin.clone()).unwrap_or_default();
    let reason = error.source().map_or_else(|| error.kind().to_string(), ToString::to_string);
    ConfigError::BadValue { flag, value, origin, reason }
}

/// The known flag that an unknown name was probably meant to be.
pub(super) fn similar(unknown: &str) -> Option<String> {
    let letters = |name: &str| name.to_lowercase().replace(['.', '-', '_'], "");
    let command = command();
    if let Some(flag) = command.get_arguments().find(|flag| letters(name(flag)) == letters(unknown)) {
        return Some(name(flag).to_owned());
    }
    let error = command.try_get_matches_from([format!("--{unknown}")]).err()?;
    Some(error.get(ContextKind::SuggestedArg)?.to_string().trim_start_matches('-').to_owned())
}
