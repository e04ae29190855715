//! The request path.

use std::sync::LazyLock;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::Instant;

use http::{Method, StatusCode};
use prometheus::{IntCounter, IntCounterVec, IntGauge};

use super::family::{Snapshot, counter, counters, full_name, gauge};
use super::per_thread::{Counts, Durations, PerThread};

pub(crate) static READ_FAILURES: LazyLock<IntCounter> = LazyLock::new(|| {
    counter("file_read_failures", "Counter of overall failed file read requests from clients.")
});
pub(crate) static INVALID_NEEDLES: LazyLock<IntCounter> = LazyLock::new(|| {
    counter(
        "file_read_invalid_needles",
        "Counter of failed file read requests due to invalid needle IDs from clients.",
    )
});
pub(crate) static WRITE_FAILURES: LazyLock<IntCounter> = LazyLock::new(|| {
    counter("file_write_failures", "Counter of overall failed file write requests from clients.")
});
pub(crate) static UPLOAD_BYTES_IN_FLIGHT: LazyLock<IntGauge> =
    LazyLock::new(|| gauge("in_flight_upload_size", "In flight total upload size."));
pub(crate) static DOWNLOAD_BYTES_IN_FLIGHT: LazyLock<IntGauge> =
    LazyLock::new(|| gauge("in_flight_download_size", "In flight total download size."));

static EVENTS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("handler_total", "Counter of volume server handlers.", &["type"]));

/// What is timed: a request by its method, or one step of a write.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Work {
    Get,
    Head,
    Post,
    Put,
    Delete,
    Options,
    /// All other methods share a label, or a client could make series without end.
    OtherMethod,
    WriteToLocalDisk,
    WriteToReplicas,
}

const LABELS: [&str; 9] =
    ["GET", "HEAD", "POST", "PUT", "DELETE", "OPTIONS", "INVALID", "writeToLocalDisk", "writeToReplicas"];
const FIRST_STATUS: u16 = 100;
const STATUSES: usize = 500;

#[derive(Default)]
struct Tally {
    in_flight: AtomicI64,
    durations: Durations,
    by_status: Counts<STATUSES>,
}

static TALLIES: [PerThread<Tally>; LABELS.len()] = [const { PerThread::new() }; LABELS.len()];

/// Each status that has been answered, and how often.
fn answers(tallies: &PerThread<Tally>) -> impl Iterator<Item = (u16, u64)> {
    let counts = Counts::total(tallies.all().map(|tally| &tally.by_status));
    (FIRST_STATUS..).zip(counts).filter(|&(_, count)| count > 0)
}

pub(super) fn measure(snapshot: &mut Snapshot) {
    for (label, tallies) in LABELS.into_iter().zip(&TALLIES).filter(|(_, tallies)| tallies.is_used()) {
        for (status, count) in answers(tallies) {
            let help = "Counter of volume server requests.";
            let labels = [("code", &*status.to_string()), ("type", label)];
            snapshot.add(&full_name("request_total"), help, &labels, count as f64);
        }
        let labels = [("type", label)];
        let in_flight: i64 = tallies.all().map(|tally| tally.in_flight.load(Relaxed)).sum();
        let help = "Current number of in-flight requests being handled by volume server.";
        snapshot.add(&full_name("in_flight_requests"), help, &labels, in_flight as f64);
        let durations = tallies.all().map(|tally| &tally.durations);
        let help = "Bucketed histogram of volume server request processing time.";
        Durations::report(durations, snapshot, &full_name("request_seconds"), help, &labels);
    }
}

impl Work {
    pub(crate) fn of(method: &Method) -> Self {
        match *method {
            Method::GET => Self::Get,
            Method::HEAD => Self::Head,
            Method::POST => Self::Post,
            Method::PUT => Self::Put,
            Method::DELETE => Self::Delete,
            Method::OPTIONS => Self::Options,
            _ => Self::OtherMethod,
        }
    }

    /// Counts this work as in flight, and times it, until the result is dropped.
    pub(crate) fn start(self) -> Timer {
        let tally = TALLIES[self as usize].mine();
        tally.in_flight.fetch_add(1, Relaxed);
        Timer { tally, started: Instant::now() }
    }

    /// How many such requests have been answered with a status that passes `wanted`.
    pub(crate) fn answered(self, wanted: impl Fn(u16) -> bool) -> u64 {
        answers(&TALLIES[self as usize]).filter(|&(status, _)| wanted(status)).map(|(_, count)| count).sum()
    }
}

#[must_use = "the work ends when the timer is dropped"]
pub(crate) struct Timer {
    tally: &'static Tally,
    started: Instant,
}

impl Timer {
    /// Counts the request's answer. The clock runs on, so a streamed body can take the timer with it.
    pub(crate) fn answer(&self, status: StatusCode) {
        self.tally.by_status.count(usize::from(status.as_u16() - FIRST_STATUS));
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.tally.durations.observe(self.started.elapsed());
        self.tally.in_flight.fetch_sub(1, Relaxed);
    }
}

/// A turn off the usual path, counted in `handler_total`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Event {
    WaitedForDownloadLimit,
    WaitedForUploadLimit,
    ReadProxied,
    ReadRedirected,
    NoOtherLocation,
    ProxyFailed,
    ReadNotFound,
    ReadFailed,
    ChecksumMismatch,
    SizeMismatch,
    LocalWriteFailed,
    ReplicaWriteFailed,
}

impl Event {
    pub(crate) fn count(self) {
        let label = match self {
            Self::WaitedForDownloadLimit => "downloadLimitCondition",
            Self::WaitedForUploadLimit => "uploadLimitCondition",
            Self::ReadProxied => "readProxyRequest",
            Self::ReadRedirected => "readRedirectRequest",
            // Dashboards query it with this spelling.
            Self::NoOtherLocation => "emptyReadProxyLocaction",
            Self::ProxyFailed => "failedReadProxyRequest",
            Self::ReadNotFound => "errorGetNotFound",
            Self::ReadFailed => "errorGetInternal",
            Self::ChecksumMismatch => "errorCRC",
            Self::SizeMismatch => "errorSizeMismatch",
            Self::LocalWriteFailed => "errorWriteToLocalDisk",
            Self::ReplicaWriteFailed => "errorWriteToReplicas",
        };
        EVENTS.with_label_values(&[label]).inc();
        if matches!(self, Self::ReadNotFound | Self::ReadFailed) {
            READ_FAILURES.inc();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_is_in_flight_until_its_timer_goes() {
        let timer = Work::of(&Method::TRACE).start();
        timer.answer(StatusCode::IM_A_TEAPOT);
        assert!(
            crate::metrics::render(&Default::default()).contains(r#"in_flight_requests{type="INVALID"} 1"#)
        );
        drop(timer);
        assert_eq!(Work::OtherMethod.answered(|status| status == 418), 1);
        let text = crate::metrics::render(&Default::default());
        for line in [
            r#"SeaweedFS_volumeServer_request_total{code="418",type="INVALID"} 1"#,
            r#"SeaweedFS_volumeServer_in_flight_requests{type="INVALID"} 0"#,
            r#"SeaweedFS_volumeServer_request_seconds_bucket{type="INVALID",le="838.8608"} 1"#,
        ] {
            assert!(text.lines().any(|found| found == line), "{line} is not in\n{text}");
        }
    }
}
