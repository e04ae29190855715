//! Prometheus metrics under the names that dashboards for the Go server use.
//!
//! Events are counted as they happen, in statics. State (volumes, disks, the process) is read at each scrape,
//! so it is never stale and a collection that is gone leaves no series behind.
//!
//! A feature adds a file here that declares its families with the helpers of `family`. A family appears
//! with its first use; one that must show from the start is also named in [`init`].

pub(crate) mod erasure;
mod family;
pub(crate) mod healing;
pub(crate) mod maintenance;
mod per_thread;
mod process;
pub(crate) mod rates;
pub(crate) mod remote;
pub(crate) mod replication;
pub(crate) mod requests;
pub(crate) mod server;
pub(crate) mod store;

use std::sync::LazyLock;

use prometheus::TextEncoder;

use crate::config::HttpSettings;
pub(crate) use process::{load_per_core, resident_bytes};
use store::StoreState;

/// The media type of [`render`]'s text.
pub(crate) const CONTENT_TYPE: &str = "text/plain; version=0.0.4; charset=utf-8";

/// Records the start, and brings in the families that alerts expect to find at zero.
pub(crate) fn init(http: &HttpSettings) {
    server::record_start(http);
    for counter in [&requests::READ_FAILURES, &requests::INVALID_NEEDLES, &requests::WRITE_FAILURES] {
        LazyLock::force(counter);
    }
    LazyLock::force(&requests::UPLOAD_BYTES_IN_FLIGHT);
    LazyLock::force(&requests::DOWNLOAD_BYTES_IN_FLIGHT);
}

/// Every metric in Prometheus's text format.
pub(crate) fn render(store: &StoreState) -> String {
    let mut snapshot = family::Snapshot::default();
    store.measure(&mut snapshot);
    server::measure(&mut snapshot, store);
    process::measure(&mut snapshot);
    requests::measure(&mut snapshot);
    replication::measure(&mut snapshot);
    let mut families = family::REGISTRY.gather();
    families.extend(snapshot.into_families());
    families.sort_by(|a, b| a.name().cmp(b.name()));
    // The encoder fails only on a family without a name or without samples, and neither source yields one.
    TextEncoder::new().encode_to_string(&families).unwrap_or_default()
}
