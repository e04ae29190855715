//! The request path. Each series is looked up by its labels once, so counting a request is a few atomic adds.

use std::sync::{LazyLock, OnceLock};
use std::time::Instant;

use http::{Method, StatusCode};
use prometheus::{Histogram, HistogramVec, IntCounter, IntCounterVec, IntGauge, IntGaugeVec};

use super::family::{counter, counters, durations, gauge, gauges};

pub(crate) static READ_FAILURES: LazyLock<IntCounter> =
    LazyLock::new(|| counter("file_read_failures", "Reads that failed, those of absent files included."));
pub(crate) static INVALID_NEEDLES: LazyLock<IntCounter> = LazyLock::new(|| {
    counter("file_read_invalid_needles", "Reads with a malformed file id or a wrong cookie.")
});
pub(crate) static WRITE_FAILURES: LazyLock<IntCounter> =
    LazyLock::new(|| counter("file_write_failures", "Writes and deletes that failed."));
pub(crate) static UPLOAD_BYTES_IN_FLIGHT: LazyLock<IntGauge> =
    LazyLock::new(|| gauge("in_flight_upload_size", "Bytes of the uploads in progress."));
pub(crate) static DOWNLOAD_BYTES_IN_FLIGHT: LazyLock<IntGauge> =
    LazyLock::new(|| gauge("in_flight_download_size", "Bytes of the downloads in progress."));

static TOTAL: LazyLock<IntCounterVec> = LazyLock::new(|| {
    counters("request_total", "Needle requests answered, by method and status.", &["type", "code"])
});
static SECONDS: LazyLock<HistogramVec> = LazyLock::new(|| {
    durations("request_seconds", "Time taken by needle requests and by the steps of a write.", &["type"])
});
static IN_FLIGHT: LazyLock<IntGaugeVec> =
    LazyLock::new(|| gauges("in_flight_requests", "Needle requests and write steps in progress.", &["type"]));
static EVENTS: LazyLock<IntCounterVec> =
    LazyLock::new(|| counters("handler_total", "Notable turns that requests took.", &["type"]));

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

struct Series {
    label: &'static str,
    in_flight: IntGauge,
    seconds: Histogram,
    by_status: Box<[OnceLock<IntCounter>]>,
}

static SERIES: [OnceLock<Series>; LABELS.len()] = [const { OnceLock::new() }; LABELS.len()];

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
        let series = SERIES[self as usize].get_or_init(|| {
            let label = LABELS[self as usize];
            Series {
                label,
                in_flight: IN_FLIGHT.with_label_values(&[label]),
                seconds: SECONDS.with_label_values(&[label]),
                by_status: (0..STATUSES).map(|_| OnceLock::new()).collect(),
            }
        });
        series.in_flight.inc();
        Timer { series, started: Instant::now() }
    }

    /// How many such requests have been answered with a status that passes `wanted`.
    pub(crate) fn answered(self, wanted: impl Fn(u16) -> bool) -> u64 {
        let counters = SERIES[self as usize]
            .get()
            .into_iter()
            .flat_map(|series| (FIRST_STATUS..).zip(&series.by_status));
        counters
            .filter(|(status, _)| wanted(*status))
            .filter_map(|(_, counter)| counter.get())
            .map(IntCounter::get)
            .sum()
    }
}

#[must_use = "the work ends when the timer is dropped"]
pub(crate) struct Timer {
    series: &'static Series,
    started: Instant,
}

impl Timer {
    /// Counts the request's answer. The clock runs on, so a streamed body can take the timer with it.
    pub(crate) fn answer(&self, status: StatusCode) {
        if let Some(counter) = self.series.by_status.get(usize::from(status.as_u16() - FIRST_STATUS)) {
            counter.get_or_init(|| TOTAL.with_label_values(&[self.series.label, status.as_str()])).inc();
        }
    }
}

impl Drop for Timer {
    fn drop(&mut self) {
        self.series.seconds.observe(self.started.elapsed().as_secs_f64());
        self.series.in_flight.dec();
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
        assert_eq!(IN_FLIGHT.with_label_values(&["INVALID"]).get(), 1);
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
