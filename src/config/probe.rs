//! `volume.toml`: when a disk that is slow or fails counts as out of service.

use std::time::Duration;

use super::{Document, DocumentError, Schema, SecuritySettings, values};

const SCHEMA: Schema = Schema {
    stem: "volume",
    // `volume.env` is a usual name for a service's environment file.
    refuses_other_formats: false,
    sections: &[
        ("", &[]),
        ("disk.io", &[]),
        ("volume", &[]),
        ("volume.disk", &[]),
        ("volume.disk.io", &["probe", "timeout", "interval", "window"]),
        ("volume.disk.io.min", &["samples"]),
        ("volume.disk.io.max.stat", &["failures"]),
        ("volume.disk.io.recovery", &["coef"]),
        ("volume.disk.io.error", &["percent"]),
        ("volume.disk.io.slow", &["percent"]),
        ("volume.disk.io.slow.latency", &["hdd", "ssd", "nvme"]),
    ],
};
/// Each probe is a sync, and a disk kept busy with them would do little else.
const MIN_INTERVAL: Duration = Duration::from_millis(10);

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct ProbeSettings {
    pub enabled: bool,
    pub timeout: Duration,
    pub interval: Duration,
    pub window: Duration,
    pub min_samples: u32,
    pub slow_percent: f64,
    pub error_percent: f64,
    /// The part of those percentages to which a failed disk must come down.
    pub recovery_coefficient: f64,
    /// How many checks of a folder must fail in a row. Those are made even if the probe is off.
    pub max_stat_failures: u32,
    /// For `hdd`, `ssd` and `nvme`.
    pub slow_latencies: [Duration; 3],
}

impl Default for ProbeSettings {
    fn default() -> Self {
        Self {
            enabled: false,
            timeout: Duration::from_secs(2),
            interval: Duration::from_secs(60),
            window: Duration::from_secs(60),
            min_samples: 10,
            slow_percent: 20.0,
            error_percent: 10.0,
            recovery_coefficient: 0.5,
            max_stat_failures: 5,
            slow_latencies: [500, 100, 50].map(Duration::from_millis),
        }
    }
}

impl ProbeSettings {
    /// Nothing here protects the server, so as in Go, a file that cannot be used is no reason not to start. It may
    /// well be an `-options` file that has this name.
    pub(crate) fn load_or_default(places: &SecuritySettings) -> Self {
        Self::load(places).unwrap_or_else(|error| {
            tracing::warn!("starting without these settings for the disk probe: {error}");
            Self::load(&SecuritySettings { search_path: Vec::new(), ..places.clone() }).unwrap_or_default()
        })
    }

    /// The file is looked for where `security.toml` is, and the same variables override it.
    pub(crate) fn load(places: &SecuritySettings) -> Result<Self, DocumentError> {
        let settings = Self::read(&Document::load(&SCHEMA, None, &places.search_path, &places.overrides)?)?;
        let Self { enabled, interval, window, min_samples, .. } = settings;
        if enabled {
            tracing::info!("probing the disks with {settings:?}");
        }
        // Such are the values that `weed scaffold` prints.
        if enabled && interval.saturating_mul(min_samples.saturating_sub(1)) >= window {
            tracing::warn!(
                "the disk probe can never fail a disk: a window of {window:?} does not hold {min_samples} samples \
                 that are {interval:?} apart; shorten volume.disk.io.interval"
            );
        }
        Ok(settings)
    }

    fn read(document: &Document) -> Result<Self, DocumentError> {
        let (usual, name) = (Self::default(), |key: &str| format!("volume.disk.io.{key}"));
        let duration = |key, usual| Ok(document.parsed(&name(key), values::duration)?.unwrap_or(usual));
        let count = |key, usual| Ok(document.parsed(&name(key), values::number)?.unwrap_or(usual));
        let share = |key, usual: f64| match document.number(&name(key))?.unwrap_or(usual) {
            share @ 0.0.. => Ok(share),
            other => Err(document.mistake(&name(key), format!("expected 0 or more, not {other}"))),
        };
        let [hdd, ssd, nvme] = usual.slow_latencies;
        Ok(Self {
            enabled: document.switch(&name("probe"))?,
            timeout: duration("timeout", usual.timeout)?,
            interval: duration("interval", usual.interval)?.max(MIN_INTERVAL),
            window: duration("window", usual.window)?,
            min_samples: count("min.samples", usual.min_samples)?,
            slow_percent: share("slow.percent", usual.slow_percent)?,
            error_percent: share("error.percent", usual.error_percent)?,
            recovery_coefficient: share("recovery.coef", usual.recovery_coefficient)?,
            max_stat_failures: count("max.stat.failures", usual.max_stat_failures)?,
            slow_latencies: [
                duration("slow.latency.hdd", hdd)?,
                duration("slow.latency.ssd", ssd)?,
                duration("slow.latency.nvme", nvme)?,
            ],
        })
    }

    pub(crate) fn slow_latency(&self, disk_type: &str) -> Duration {
        let [hdd, ssd, nvme] = self.slow_latencies;
        match disk_type {
            "ssd" => ssd,
            "nvme" => nvme,
            _ => hdd,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn load(file: &str, text: &str, variables: &[(&str, &str)]) -> Result<ProbeSettings, String> {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join(file), text).unwrap();
        let overrides = variables.iter().map(|&(name, value)| (name.into(), value.into())).collect();
        let places =
            SecuritySettings { search_path: vec![folder.path().into()], overrides, ..Default::default() };
        ProbeSettings::load(&places).map_err(|error| error.to_string())
    }

    #[test]
    fn dotted_keys_tables_and_variables_all_count() {
        let text = "\u{feff}[volume.disk.io]\r\nProbe = true\r\nmin.samples = 3\r\nwindow = '1m30s'\r\n\
                    [volume.disk.io.slow]\r\npercent = 12.5\r\n[volume.disk.io.slow.latency]\r\nssd = '7ms'\r\n";
        let expected = ProbeSettings {
            enabled: true,
            min_samples: 3,
            window: Duration::from_secs(90),
            slow_percent: 12.5,
            slow_latencies: [500, 7, 50].map(Duration::from_millis),
            max_stat_failures: 2,
            ..ProbeSettings::default()
        };
        assert_eq!(
            load("volume.toml", text, &[("WEED_VOLUME_DISK_IO_MAX_STAT_FAILURES", "2")]),
            Ok(expected)
        );
        assert_eq!(load("volume.env", "PORT=8080", &[]), Ok(ProbeSettings::default()));
    }

    #[test]
    fn a_bad_value_is_named() {
        for (line, expected) in [("timeout = 2", "with a unit"), ("error.percent = -1", "0 or more")] {
            let error = load("volume.toml", &format!("volume.disk.io.{line}"), &[]).unwrap_err();
            assert!(error.starts_with("volume.disk.io.") && error.contains(expected), "{error}");
        }
    }
}
