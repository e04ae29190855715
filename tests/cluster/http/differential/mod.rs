//! Sends the same requests to Go's server and to ours, and compares status, headers and body.

mod reads;
mod uploads;

use std::collections::BTreeMap;

use super::gunzip;
use crate::harness::*;

/// What may differ in an answer, besides the clock and random values.
#[derive(Clone, Copy, PartialEq)]
enum Except {
    Nothing,
    /// The words of an error message, where Go's are those of its standard library.
    Wording,
    /// The output of the server's own compressor, and so the checksum.
    Compressor,
}

struct Comparison {
    pair: Pair,
    sent: usize,
    last_key: u64,
    differences: Vec<String>,
}

impl Comparison {
    fn start(flags: &[&str]) -> Self {
        let mut pair = Pair::start_with(|server| server.flags(flags));
        pair.each(|server| server.allocate(1));
        super::wait_for_holders(&pair.go_cluster, 1, 1);
        super::wait_for_holders(&pair.our_cluster, 1, 1);
        Self { pair, sent: 0, last_key: 0, differences: Vec::new() }
    }

    fn new_fid(&mut self) -> Fid {
        self.last_key += 1;
        super::fid(self.last_key)
    }

    fn same(&mut self, request: impl Fn(&VolumeServer) -> Request) {
        self.same_except(Except::Nothing, request);
    }

    fn same_except(&mut self, except: Except, request: impl Fn(&VolumeServer) -> Request) {
        let [go, ours] =
            [&self.pair.go, &self.pair.ours].map(|server| outline(request(server).send(), server, except));
        self.sent += 1;
        if go != ours {
            let sent = request(&self.pair.ours).to_bytes();
            let sent = sent[..sent.len().min(500)].escape_ascii();
            let [go, ours] = [go, ours].map(|mut outline| {
                outline.body.truncate(300);
                format!("{} {:?} {}", outline.status, outline.headers, outline.body.escape_ascii())
            });
            self.differences.push(format!("{sent}\n    Go: {go}\n  ours: {ours}"));
        }
    }

    #[track_caller]
    fn finish(self, at_least: usize) {
        assert!(
            self.differences.is_empty(),
            "{} of {} differ:\n{}",
            self.differences.len(),
            self.sent,
            self.differences.join("\n")
        );
        assert!(self.sent >= at_least, "only {} requests were compared", self.sent);
    }
}

#[derive(PartialEq)]
struct Outline {
    status: u16,
    /// The names keep their letter case.
    headers: BTreeMap<String, String>,
    body: Vec<u8>,
}

fn outline(response: Response, server: &VolumeServer, except: Except) -> Outline {
    let Response { status, headers, mut body } = response;
    let mut headers: BTreeMap<_, _> = headers.into_iter().collect();
    let date = headers.get("Date").and_then(|date| httpdate::parse_http_date(date).ok()).unwrap();
    let mut mask = vec!["Date", "X-Amz-Request-Id"];
    let modified = headers.get("Last-Modified").and_then(|time| httpdate::parse_http_date(time).ok());
    if modified.is_some_and(|modified| date.duration_since(modified).is_ok_and(|age| age.as_secs() < 3600)) {
        mask.push("Last-Modified");
    }
    if let Some(boundary) =
        headers.get("Content-Type").and_then(|kind| kind.strip_prefix("multipart/byteranges; boundary="))
    {
        body = replace(&body, boundary);
        mask.push("Content-Type");
    }
    if status >= 400 {
        body = replace(&body, &server.address());
    }
    match except {
        Except::Nothing => {}
        Except::Wording => {
            let message: serde_json::Value = serde_json::from_slice(&body).unwrap_or_default();
            if message["error"].as_str().is_some_and(|message| !message.is_empty()) {
                body.clear();
                mask.push("Content-Length");
            }
        }
        Except::Compressor => {
            body = headers.get("Etag").map_or(body.clone(), |etag| replace(&body, etag.trim_matches('"')));
            mask.push("Etag");
            if headers.contains_key("Content-Encoding") {
                body = gunzip(&body).unwrap_or(body);
                mask.push("Content-Length");
            }
        }
    }
    for name in mask {
        headers.entry(name.into()).and_modify(String::clear);
    }
    Outline { status, headers, body }
}

/// `body` without any `text`.
fn replace(body: &[u8], text: &str) -> Vec<u8> {
    let (mut kept, mut from) = (Vec::new(), 0);
    for at in memchr::memmem::find_iter(body, text) {
        kept.extend_from_slice(&body[from..at]);
        from = at + text.len();
    }
    [&kept, &body[from..]].concat()
}
