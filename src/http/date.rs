//! HTTP dates as Unix seconds.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use http::HeaderValue;
use httpdate::HttpDate;

/// The last second of the year 9999. A needle's 40 bits reach further than an HTTP date can.
const LATEST: u64 = 253_402_300_799;

pub(super) fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs()
}

pub(super) fn format(seconds: u64) -> HeaderValue {
    use std::fmt::Write;
    let mut text = String::with_capacity(29);
    let _ = write!(text, "{}", HttpDate::from(UNIX_EPOCH + Duration::from_secs(seconds.min(LATEST))));
    HeaderValue::try_from(text).expect("a date is printable ASCII")
}

pub(super) fn parse(value: &HeaderValue) -> Option<u64> {
    let text = value.to_str().ok()?;
    // Dates that scripts put together often have the wrong day of the week.
    let on_day = |day| httpdate::parse_http_date(&format!("{day}{}", text.get(3..)?)).ok();
    let on_any_day = || ["Mon", "Tue", "Wed", "Thu", "Fri", "Sat", "Sun"].into_iter().find_map(on_day);
    let time = httpdate::parse_http_date(text).ok().or_else(on_any_day)?;
    Some(time.duration_since(UNIX_EPOCH).ok()?.as_secs())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_stored_time_has_a_date() {
        assert_eq!(format(1_700_000_000), "Tue, 14 Nov 2023 22:13:20 GMT");
        assert_eq!(parse(&format(u64::MAX)), Some(LATEST));
    }
}
