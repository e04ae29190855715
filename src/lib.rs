//! A drop-in replacement for the SeaweedFS volume server. `DEV_PLAN.md` explains how the modules fit together.

mod cluster;
mod config;
mod disk;
mod erasure;
mod format;
mod grpc;
mod http;
mod index;
mod logging;
mod metrics;
mod node;
mod profiling;
mod proto;
mod remote;
mod security;
mod server;
mod store;
mod tools;
mod volume;

/// Runs the offline tool that this process's arguments name, or else the server until it is told to stop.
pub fn run() -> std::process::ExitCode {
    tools::run().unwrap_or_else(server::run)
}
