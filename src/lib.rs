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
mod volume;

pub use server::run;
