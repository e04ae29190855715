//! The `VolumeServer` service. A handler checks its request, calls one operation and renders the answer.

mod arguments;
mod copy;
mod erasure;
mod error;
mod files;
mod listener;
mod messages;
mod needles;
mod query;
mod records;
mod remote;
mod scrub;
mod server;
mod service;
mod streams;
mod tail;
mod vacuum;
mod volumes;

pub(crate) use listener::serve;

type Result<T> = std::result::Result<T, tonic::Status>;
