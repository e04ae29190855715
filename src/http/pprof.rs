//! `/debug/pprof/`, at the paths that `go tool pprof` asks for.

use std::time::Duration;

use http::{StatusCode, Uri};

use super::body::Response;
use super::query::Query;
use super::reply;
use crate::disk::background;
use crate::profiling::{CpuProfiler, ProfileError, SCOPE, memory_profile};

pub(super) const PREFIX: &str = "/debug/pprof/";

const USUAL_SECONDS: u32 = 30;
const INDEX: &str = "profile?seconds=30  where the CPU time goes\nheap                resident memory\n\
                     cmdline             the command line";

pub(super) async fn answer(uri: &Uri) -> Response {
    let text = |status, text: &dyn std::fmt::Display| reply::text(reply::empty(status), text);
    let profile = match uri.path().strip_prefix(PREFIX) {
        Some("profile") => {
            cpu(Query::new(uri.query()).number("seconds").filter(|seconds| *seconds > 0)).await
        }
        Some("heap") => background(memory_profile).await,
        Some("cmdline") => {
            let args: Vec<_> = std::env::args_os().map(|arg| arg.to_string_lossy().into_owned()).collect();
            return reply::fill(reply::empty(StatusCode::OK), "text/plain; charset=utf-8", args.join("\0"));
        }
        Some("") => return text(StatusCode::OK, &format_args!("{INDEX}\n\nNote: {SCOPE}.")),
        _ => {
            return text(
                StatusCode::NOT_FOUND,
                &format_args!("no such profile; see {PREFIX}. Note: {SCOPE}."),
            );
        }
    };
    match profile {
        Ok(profile) => reply::fill(reply::empty(StatusCode::OK), "application/octet-stream", profile),
        Err(error) => {
            let mut response = text(StatusCode::INTERNAL_SERVER_ERROR, &error);
            // With this header, `go tool pprof` shows the message and not just the status.
            response.headers_mut().insert("x-go-pprof", 1.into());
            response
        }
    }
}

async fn cpu(seconds: Option<u32>) -> Result<Vec<u8>, ProfileError> {
    let profiler = background(CpuProfiler::start).await?;
    tokio::time::sleep(Duration::from_secs(seconds.unwrap_or(USUAL_SECONDS).into())).await;
    background(|| profiler.finish()).await
}
