//! The server as a whole: its build, its start, its limits and its link to the master.

use std::sync::LazyLock;
use std::time::{Duration, UNIX_EPOCH};

use prometheus::{IntCounterVec, IntGauge};

use super::family::{Snapshot, counters, gauge};
use super::store::StoreState;
use crate::config::{HttpSettings, SEAWEEDFS_VERSION, ServerAddress, VERSION};

static START_TIME: LazyLock<IntGauge> = LazyLock::new(|| {
    gauge("start_time_seconds", "Start time of the volume server, as seconds since UNIX epoch.")
});
static UPLOAD_LIMIT: LazyLock<IntGauge> =
    LazyLock::new(|| gauge("concurrent_upload_limit", "Limit total concurrent upload size."));
static DOWNLOAD_LIMIT: LazyLock<IntGauge> =
    LazyLock::new(|| gauge("concurrent_download_limit", "Limit total concurrent download size."));
static DISCONNECTIONS: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("master_disconnections", "Number of master server disconnections.", &["address"])
});

pub(super) fn record_start(http: &HttpSettings) {
    START_TIME.set(UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().cast_signed());
    UPLOAD_LIMIT.set(http.uploads.bytes.unwrap_or(0).cast_signed());
    DOWNLOAD_LIMIT.set(http.downloads.bytes.unwrap_or(0).cast_signed());
}

pub(crate) fn uptime() -> Duration {
    (UNIX_EPOCH + Duration::from_secs(START_TIME.get().cast_unsigned())).elapsed().unwrap_or_default()
}

pub(crate) fn count_disconnection(master: &ServerAddress) {
    DISCONNECTIONS.with_label_values(&[master.http()]).inc();
}

/// Queries join on these labels across a cluster, so they keep Go's names and values; `commit` tells us apart.
pub(super) fn measure(snapshot: &mut Snapshot, store: &StoreState) {
    let architecture = match std::env::consts::ARCH {
        "x86_64" => "amd64",
        "aarch64" => "arm64",
        other => other,
    };
    let labels = [
        ("commit", &*format!("seaweed-volume-{VERSION}")),
        ("goarch", architecture),
        ("goos", std::env::consts::OS),
        ("sizelimit", if store.four_byte_offsets { "30GB" } else { "8000GB" }),
        ("version", SEAWEEDFS_VERSION),
    ];
    snapshot.add("SeaweedFS_build_info", "A metric with a constant '1' value labeled by version, commit, sizelimit, goos, and goarch from which SeaweedFS was built.", &labels, 1.0);
}
