//! The `VolumeServer` service. A handler checks its request, calls one operation and renders the answer.

mod arguments;
mod error;
mod listener;
mod needles;
mod server;
mod service;
mod volumes;

pub(crate) use listener::serve;

type Result<T> = std::result::Result<T, tonic::Status>;
