//! Object stores: the back ends that hold tiered volumes, and the buckets that filers mount.
//!
//! `object_store` knows each provider's protocol and credentials. Every request of its leaves through our
//! [`transport`], which is where the endpoint guard and the time limits are. The exception is [`rclone`], a program of its own.

mod aws;
mod azure;
mod backends;
mod bucket;
mod dial;
mod endpoint;
mod gcs;
#[cfg(test)]
mod mock;
mod mounts;
mod object;
mod program;
mod rclone;
mod token;
mod transfer;
mod transport;

use std::error::Error;

pub(crate) use backends::{Backend, Backends};
pub(crate) use mounts::Mounts;
pub(crate) use object::Object;
pub(crate) use transfer::{NewObject, Transfer};

use crate::{config::Environment, disk};

type Result<T> = std::result::Result<T, RemoteError>;

/// None of these ever holds a key, a token, or more of a store's answer than its error code.
#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum RemoteError {
    #[error("the storage back end {name:?} is not among those that a master has named: {known:?}")]
    UnknownBackend { name: String, known: Vec<String> },
    #[error("{0}")]
    Settings(String),
    #[error("{object}: {cause}")]
    Request { object: String, cause: String },
    #[error("{object} is too short: it has {len} bytes, and {needed} are needed")]
    Short { object: String, len: u64, needed: u64 },
    #[error(transparent)]
    Disk(#[from] disk::Error),
}

impl RemoteError {
    fn settings(error: object_store::Error) -> Self {
        Self::Settings(root_cause(&error))
    }
}

/// The layers above it repeat it, with URLs and retry counts.
fn root_cause(error: &(dyn Error + 'static)) -> String {
    causes(error).last().unwrap_or(error).to_string()
}

fn causes<'a>(error: &'a (dyn Error + 'static)) -> impl Iterator<Item = &'a (dyn Error + 'static)> {
    std::iter::successors(Some(error), |&error| error.source())
}

fn process_environment() -> Environment {
    let variables = std::env::vars_os();
    variables.filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok())).collect()
}

/// A setting that the master or the filer left empty is an absent one.
fn given(setting: &str) -> Option<&str> {
    Some(setting).filter(|setting| !setting.is_empty())
}

fn variable<'a>(env: &'a Environment, name: &str) -> Option<&'a str> {
    given(env.get(name)?)
}

#[cfg(test)]
fn environment(variables: &[(&str, &str)]) -> Environment {
    variables.iter().map(|&(name, value)| (name.into(), value.into())).collect()
}
