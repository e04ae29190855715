//! Turns a `weed volume` command line, the environment and `-options` files into typed [`Settings`].
//!
//! `sources` gathers flag values in Go's spellings, `flags` declares and checks each flag on its own, and
//! `resolve` combines them into the groups of `settings`.

mod address;
mod document;
mod error;
mod flags;
#[cfg(any(test, fuzzing))]
pub(crate) mod fuzz;
mod host;
mod notices;
mod probe;
mod resolve;
mod settings;
mod sources;
#[cfg(test)]
mod tests;
mod text;
mod values;
mod yaml;

use std::{collections::BTreeMap, ffi::OsString};

pub(crate) use address::{ServerAddress, join_host_port};
pub(crate) use document::{Document, DocumentError, Schema};
pub(crate) use error::ConfigError;
pub(crate) use flags::{command, is_switch};
pub(crate) use probe::ProbeSettings;
pub(crate) use settings::*;
pub(crate) use text::read_text;

/// Our own version.
pub(crate) const VERSION: &str = env!("CARGO_PKG_VERSION");
/// The SeaweedFS release whose files, API and flags we match.
pub(crate) const SEAWEEDFS_VERSION: &str = "4.48";

/// Environment variables by name.
pub(crate) type Environment = BTreeMap<String, String>;

/// Reads the settings of this process.
pub(crate) fn from_process() -> Result<Settings, ConfigError> {
    from_arguments(std::env::args_os().skip(1))
}

/// The settings that these arguments would give in this process's environment.
pub(crate) fn from_arguments(args: impl Iterator<Item = OsString>) -> Result<Settings, ConfigError> {
    let args = args
        .map(|arg| arg.into_string().map_err(|arg| ConfigError::NotUtf8(arg.to_string_lossy().into_owned())))
        .collect::<Result<Vec<_>, _>>()?;
    let env = std::env::vars_os()
        .filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)))
        .collect();
    parse(&args, &env)
}

/// Parses the arguments that follow the program's name.
///
/// It looks outside its parameters only to read `-options` files and, with no `-ip`, to list this host's addresses.
pub(crate) fn parse(args: &[impl AsRef<str>], env: &Environment) -> Result<Settings, ConfigError> {
    let mut given = sources::gather(args, env)?;
    given.warnings.extend(given.values.iter_mut().filter_map(notices::modernize));
    let flags = flags::Flags::check(&given.values)?;
    let mut settings = resolve::settings(flags, env)?;
    settings.warnings = given.warnings;
    settings.warnings.extend(notices::without_effect(&given.values));
    Ok(settings)
}
