//! A drop-in replacement for the SeaweedFS volume server.

mod config;
mod format;
mod logging;
mod metrics;
mod profiling;
mod proto;
mod security;
