//! A drop-in replacement for the SeaweedFS volume server. `DEV_PLAN.md` explains how the modules fit together.

// Without `run`, a fuzzing build compiles and instruments only what the parsers reach.
#![cfg_attr(fuzzing, allow(dead_code, unused_imports))]

mod admission;
mod cluster;
mod config;
mod disk;
mod erasure;
mod format;
#[cfg(any(test, fuzzing))]
pub mod fuzz;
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
#[cfg(not(fuzzing))]
pub fn run() -> std::process::ExitCode {
    tools::run().unwrap_or_else(server::run)
}
