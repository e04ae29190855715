//! One log line, in the text and JSON layouts that log collectors already parse for `weed`.

use std::fmt::{self, Write};

use tracing::field::{Field, Visit};
use tracing::{Event, Level};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{FormatTime, SystemTime};

use crate::config::Severity;

pub(super) struct Line {
    pub severity: Severity,
    pub backtrace: Option<String>,
    time: String,
    path: &'static str,
    number: u32,
    message: String,
    fields: Vec<(&'static str, String)>,
}

impl Line {
    pub(super) fn of(event: &Event<'_>) -> Self {
        let site = event.metadata();
        let path = site.file().unwrap_or("?");
        let mut line = Self {
            severity: match *site.level() {
                Level::ERROR => Severity::Error,
                Level::WARN => Severity::Warning,
                _ => Severity::Info,
            },
            backtrace: None,
            time: now(),
            path: path.rsplit_once("src/").map_or(path, |(_, inside)| inside),
            number: site.line().unwrap_or(0),
            message: String::new(),
            fields: Vec::new(),
        };
        event.record(&mut line);
        line
    }

    pub(super) fn is_from(&self, file: &str, number: u32) -> bool {
        self.number == number && std::path::Path::new(self.path).ends_with(file)
    }

    /// `I1221 15:04:05.123456 store/load.rs:42 message key=value`
    pub(super) fn text(&self) -> String {
        let part = |range| self.time.get(range).unwrap_or_default();
        let letter = &severity_name(self.severity)[..1];
        let mut text =
            format!("{letter}{}{} {} {}:{} ", part(5..7), part(8..10), part(11..26), self.path, self.number);
        push_printable(&mut text, &self.message);
        for (name, value) in &self.fields {
            let _ = write!(text, " {name}=");
            push_printable(&mut text, value);
        }
        text.push('\n');
        text + self.backtrace.as_deref().unwrap_or_default()
    }

    pub(super) fn json(&self) -> String {
        let quoted = |text: &str| serde_json::Value::from(text);
        let mut json = format!(
            r#"{{"ts":"{}","level":"{}","file":{},"line":{},"msg":{}"#,
            self.time,
            severity_name(self.severity),
            quoted(self.path),
            self.number,
            quoted(&self.message),
        );
        let fields = self.fields.iter().map(|(name, value)| (*name, value));
        for (name, value) in fields.chain(self.backtrace.iter().map(|stack| ("stack", stack))) {
            let clash = if ["ts", "level", "file", "line", "msg"].contains(&name) { "_" } else { "" };
            let _ = write!(json, r#","{name}{clash}":{}"#, quoted(value));
        }
        json + "}\n"
    }
}

impl Visit for Line {
    fn record_str(&mut self, field: &Field, value: &str) {
        self.record_debug(field, &format_args!("{value}"));
    }

    fn record_debug(&mut self, field: &Field, value: &dyn fmt::Debug) {
        match field.name() {
            "message" => self.message = format!("{value:?}"),
            name => self.fields.push((name, format!("{value:?}"))),
        }
    }
}

/// The time as `2026-12-21T15:04:05.123456Z`.
pub(super) fn now() -> String {
    let mut time = String::new();
    let _ = SystemTime.format_time(&mut Writer::new(&mut time));
    time
}

pub(super) fn severity_name(severity: Severity) -> &'static str {
    match severity {
        Severity::Info => "INFO",
        Severity::Warning => "WARNING",
        Severity::Error => "ERROR",
        Severity::Fatal => "FATAL",
    }
}

/// Messages quote what clients send, which must not start a line of its own or drive a terminal.
fn push_printable(out: &mut String, text: &str) {
    for character in text.chars() {
        if character.is_control() { out.extend(character.escape_default()) } else { out.push(character) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn line() -> Line {
        Line {
            severity: Severity::Warning,
            backtrace: None,
            time: "2026-12-21T15:04:05.123456Z".to_owned(),
            path: "store/load.rs",
            number: 42,
            message: "bad name \"a\nE1221\"".to_owned(),
            fields: vec![("file", "7.dat".to_owned())],
        }
    }

    #[test]
    fn a_message_stays_on_its_line() {
        assert_eq!(
            line().text(),
            "W1221 15:04:05.123456 store/load.rs:42 bad name \"a\\nE1221\" file=7.dat\n"
        );
    }

    #[test]
    fn json_has_the_keys_of_weed_and_no_field_replaces_one() {
        let expected = serde_json::json!({
            "ts": "2026-12-21T15:04:05.123456Z", "level": "WARNING", "file": "store/load.rs", "line": 42,
            "msg": "bad name \"a\nE1221\"", "file_": "7.dat",
        });
        assert_eq!(serde_json::from_str::<serde_json::Value>(&line().json()).unwrap(), expected);
    }
}
