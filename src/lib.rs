//! A drop-in replacement for the SeaweedFS volume server.

mod format;
mod proto;
