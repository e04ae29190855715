//! Single values, written as Go's flag package reads them. An error says what was expected.

use std::time::Duration;

use super::{IndexKind, MinFreeSpace, OffsetBytes, ReadMode, Severity, VerboseFiles};

type Parsed<T> = Result<T, &'static str>;

pub(super) fn switch(text: &str) -> Parsed<bool> {
    match text {
        "1" | "t" | "T" | "true" | "True" | "TRUE" => Ok(true),
        "0" | "f" | "F" | "false" | "False" | "FALSE" => Ok(false),
        _ => Err("expected true or false"),
    }
}

/// A whole number with Go's base prefixes: `0x10`, `0b1`, `0o17`, and a bare leading zero for octal.
pub(super) fn number(text: &str) -> Parsed<u32> {
    let text = text.strip_prefix('+').unwrap_or(text).replace('_', "").to_ascii_lowercase();
    let (digits, radix) = match text.split_at_checked(2) {
        Some(("0x", digits)) => (digits, 16),
        Some(("0o", digits)) => (digits, 8),
        Some(("0b", digits)) => (digits, 2),
        _ if text.starts_with('0') => (&*text, 8),
        _ => (&*text, 10),
    };
    u32::from_str_radix(digits, radix).map_err(|_| "expected a whole number from 0 to 4294967295")
}

pub(super) fn port(text: &str) -> Parsed<u16> {
    number(text).ok().and_then(|port| port.try_into().ok()).ok_or("expected a port number up to 65535")
}

pub(super) fn seconds(text: &str) -> Parsed<Duration> {
    number(text).map(|seconds| Duration::from_secs(seconds.into()))
}

/// A count of MiB, as bytes.
pub(super) fn mebibytes(text: &str) -> Parsed<u64> {
    number(text).map(|count| u64::from(count) << 20)
}

pub(super) fn hours(text: &str) -> Parsed<Duration> {
    let hours = text.parse::<f64>().ok().filter(|hours| *hours <= f64::from(u32::MAX));
    hours
        .and_then(|hours| Duration::try_from_secs_f64(hours * 3600.0).ok())
        .ok_or("expected a number of hours")
}

/// A sum of terms with units, such as `1m30s` or `1.5h`.
pub(super) fn duration(text: &str) -> Parsed<Duration> {
    const EXPECTED: &str = "expected a duration with a unit, such as 500ms, 30s or 1m30s";
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Ok(Duration::ZERO);
    }
    let mut nanoseconds = 0.0;
    loop {
        let (count, after) = leading_decimal(rest).ok_or(EXPECTED)?;
        let (unit, after) = after.split_at(after.find(is_decimal).unwrap_or(after.len()));
        nanoseconds += count
            * match unit {
                "ns" => 1.0,
                "us" | "µs" | "μs" => 1e3,
                "ms" => 1e6,
                "s" => 1e9,
                "m" => 60e9,
                "h" => 3600e9,
                _ => return Err(EXPECTED),
            };
        if after.is_empty() {
            return Ok(Duration::from_nanos(nanoseconds.round() as u64));
        }
        rest = after;
    }
}

/// A percentage, or a size such as `10GiB` or `500 MB`.
pub(super) fn min_free_space(text: &str) -> Parsed<MinFreeSpace> {
    const EXPECTED: &str = "expected a percentage from 0 to 100, or a size such as 10GiB";
    let (count, unit) =
        text.parse().ok().map(|count| (count, "")).or_else(|| leading_decimal(text)).ok_or(EXPECTED)?;
    let unit = unit.trim().to_ascii_lowercase();
    if unit.is_empty() || unit == "%" {
        return if (0.0..=100.0).contains(&count) { Ok(MinFreeSpace::Percent(count)) } else { Err(EXPECTED) };
    }
    let prefix = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = prefix.strip_suffix('i').map_or((prefix, 1000_f64), |prefix| (prefix, 1024.0));
    let (_, power) = ["", "k", "m", "g", "t", "p", "e"]
        .into_iter()
        .zip(0..)
        .find(|(known, _)| *known == prefix)
        .ok_or(EXPECTED)?;
    Ok(MinFreeSpace::Bytes((count * base.powi(power)) as u64))
}

pub(super) fn index_kind(text: &str) -> Parsed<IndexKind> {
    match text {
        "" | "memory" => Ok(IndexKind::Memory),
        "leveldb" | "redb" => Ok(IndexKind::Disk),
        "leveldbMedium" | "redbMedium" => Ok(IndexKind::DiskMedium),
        "leveldbLarge" | "redbLarge" => Ok(IndexKind::DiskLarge),
        _ => Err("expected memory, leveldb, leveldbMedium or leveldbLarge"),
    }
}

pub(super) fn read_mode(text: &str) -> Parsed<ReadMode> {
    match text {
        "local" => Ok(ReadMode::Local),
        "" | "proxy" => Ok(ReadMode::Proxy),
        "redirect" => Ok(ReadMode::Redirect),
        _ => Err("expected local, proxy or redirect"),
    }
}

pub(super) fn offset_bytes(text: &str) -> Parsed<OffsetBytes> {
    match text {
        "auto" => Ok(OffsetBytes::Auto),
        "4" => Ok(OffsetBytes::Four),
        "5" => Ok(OffsetBytes::Five),
        _ => Err("expected auto, 4 or 5"),
    }
}

pub(super) fn severity(text: &str) -> Parsed<Severity> {
    match &*text.to_ascii_uppercase() {
        "INFO" | "0" => Ok(Severity::Info),
        "WARNING" | "1" => Ok(Severity::Warning),
        "ERROR" | "2" => Ok(Severity::Error),
        "FATAL" | "3" => Ok(Severity::Fatal),
        _ => Err("expected INFO, WARNING, ERROR or FATAL"),
    }
}

pub(super) fn verbose_files(text: &str) -> Parsed<VerboseFiles> {
    let parsed = text.split_once('=').and_then(|(pattern, level)| Some((pattern, level.parse().ok()?)));
    let (pattern, verbosity) = parsed.ok_or("expected pattern=N")?;
    Ok(VerboseFiles { pattern: pattern.to_owned(), verbosity })
}

pub(super) fn source_line(text: &str) -> Parsed<(String, u32)> {
    let parsed = text.split_once(':').and_then(|(file, line)| Some((file.to_owned(), line.parse().ok()?)));
    parsed.ok_or("expected file:line")
}

fn is_decimal(character: char) -> bool {
    character.is_ascii_digit() || character == '.'
}

fn leading_decimal(text: &str) -> Option<(f64, &str)> {
    let (digits, rest) = text.split_at(text.find(|character| !is_decimal(character)).unwrap_or(text.len()));
    Some((digits.parse().ok()?, rest))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_take_base_prefixes() {
        for (text, value) in [("0", 0), ("16", 16), ("0x10", 16), ("020", 16), ("0b11", 3), ("+1_000", 1000)]
        {
            assert_eq!(number(text), Ok(value), "{text}");
        }
        for text in ["", "-1", "1.5", "0x", "09", "é", "99999999999"] {
            assert!(number(text).is_err(), "{text}");
        }
    }

    #[test]
    fn durations_need_a_unit() {
        for (text, millis) in
            [("0", 0), ("1m0s", 60_000), ("1.5h", 5_400_000), ("1s250ms", 1250), ("2000µs", 2)]
        {
            assert_eq!(duration(text), Ok(Duration::from_millis(millis)), "{text}");
        }
        for text in ["", "30", "s", "1d", "-1s", "1m30"] {
            assert!(duration(text).is_err(), "{text}");
        }
    }

    #[test]
    fn free_space_is_a_percentage_or_a_size() {
        assert_eq!(min_free_space("2.5"), Ok(MinFreeSpace::Percent(2.5)));
        assert_eq!(min_free_space("1e-1"), Ok(MinFreeSpace::Percent(0.1)));
        assert_eq!(min_free_space("10GiB"), Ok(MinFreeSpace::Bytes(10 << 30)));
        assert_eq!(min_free_space("1.5 g"), Ok(MinFreeSpace::Bytes(1_500_000_000)));
        assert_eq!(min_free_space("4096B"), Ok(MinFreeSpace::Bytes(4096)));
        for text in ["", "101", "-1", "10 parsecs", "NaN"] {
            assert!(min_free_space(text).is_err(), "{text}");
        }
    }
}
