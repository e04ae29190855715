//! Gathers flag values from the command line, the environment and `-options` files, as `weed` does.

use std::path::Path;

use clap::{Arg, Command};

use super::flags::{self, is_switch};
use super::resolve::expand_home;
use super::{ConfigError, Environment, SEAWEEDFS_VERSION, VERSION, read_text};

/// One value for one known flag, not yet checked.
#[derive(Debug)]
pub(super) struct Given {
    pub flag: String,
    pub value: String,
    /// Where it was found, worded to follow the flag's name. Empty for the command line.
    pub origin: String,
}

#[derive(Default)]
pub(super) struct Gathered {
    pub values: Vec<Given>,
    pub warnings: Vec<String>,
    /// `weed` takes one `-options` file before the word `volume`, and another after it.
    leading_options: Option<String>,
}

/// The command line wins over the environment, and the environment over a file.
pub(super) fn gather(args: &[impl AsRef<str>], env: &Environment) -> Result<Gathered, ConfigError> {
    let command = flags::command();
    let mut gathered = Gathered::default();
    gathered.add_arguments(&command, args.iter().map(AsRef::as_ref))?;
    gathered.add_environment(&command, env);
    let leading = gathered.leading_options.take().or_else(|| env.get("WEED_OPTIONS").cloned());
    for file in [gathered.last("options").map(str::to_owned), leading].into_iter().flatten() {
        if let Some(path) = expand_home(&file, env) {
            match read_text(&path) {
                Ok(text) => gathered.add_file(&command, &path, &text),
                Err(source) => return Err(ConfigError::OptionsFile { path, source }),
            }
        }
    }
    Ok(gathered)
}

impl Gathered {
    fn last(&self, flag: &str) -> Option<&str> {
        self.values.iter().rfind(|given| given.flag == flag).map(|given| &*given.value)
    }

    fn add_arguments<'a>(
        &mut self,
        command: &Command,
        mut args: impl Iterator<Item = &'a str> + Clone,
    ) -> Result<(), ConfigError> {
        let mut seen_command_word = false;
        let mut bare_switch = None;
        while let Some(word) = args.next() {
            let after_switch: Option<&str> = bare_switch.take();
            let Some(spelled) = word.strip_prefix("--").or_else(|| word.strip_prefix('-')) else {
                match (word, after_switch) {
                    ("volume", _) if !seen_command_word => {
                        seen_command_word = true;
                        self.leading_options = self.last("options").map(str::to_owned);
                        self.values.retain(|given| given.flag != "options");
                        continue;
                    }
                    // What a script's closing `"$EXTRA"` leaves. Go drops nothing for it.
                    ("", _) if args.clone().all(str::is_empty) => break,
                    ("help", _) if !seen_command_word => return Err(help()),
                    ("version", _) if !seen_command_word => return Err(version()),
                    (_, Some(flag)) => {
                        return Err(ConfigError::WordAfterSwitch {
                            flag: flag.to_owned(),
                            word: word.to_owned(),
                        });
                    }
                    (_, None) => return Err(ConfigError::StrayWord(word.to_owned())),
                }
            };
            let (name, attached) =
                spelled.split_once('=').map_or((spelled, None), |(name, value)| (name, Some(value)));
            let flag = match name {
                "h" | "help" => return Err(help()),
                "V" | "version" => return Err(version()),
                "" if word == "--" => continue,
                "" => return Err(ConfigError::StrayWord(word.to_owned())),
                _ => find(command, name).ok_or_else(|| ConfigError::UnknownFlag {
                    name: name.to_owned(),
                    similar: flags::similar(name),
                })?,
            };
            let value = match attached {
                Some(value) => value,
                None if is_switch(flag) => {
                    bare_switch = Some(name);
                    "true"
                }
                None => args.next().ok_or_else(|| ConfigError::MissingValue(name.to_owned()))?,
            };
            self.values.push(Given { flag: name.to_owned(), value: value.to_owned(), origin: String::new() });
        }
        Ok(())
    }

    fn add_environment(&mut self, command: &Command, env: &Environment) {
        for flag in command.get_arguments() {
            let variable = flags::variable(flag);
            if let Some(value) = env.get(&variable) {
                self.add_if_unset(flag, value, format!(" (from the environment variable {variable})"));
            }
        }
    }

    /// One file often serves several `weed` commands, so a name that we do not know is no error.
    pub(super) fn add_file(&mut self, command: &Command, path: &Path, text: &str) {
        for (line, number) in text.lines().map(str::trim).zip(1..) {
            if line.is_empty() || line.starts_with('#') {
                continue;
            }
            let place = format!("{} line {number}", path.display());
            let (name, value) = line.split_once(['=', ' ', ':']).unwrap_or((line, ""));
            let (name, value) = (name.strip_prefix('-').unwrap_or(name).trim(), value.trim());
            let Some(flag) = find(command, name) else {
                self.warnings.push(format!("{place}: skipping {name:?}, which is not a flag"));
                continue;
            };
            // Tidying such a value would move the server to another rack than the one Go has put it in.
            if value.starts_with(['=', '"', '\'']) || value.contains(" #") {
                self.warnings.push(format!("{place}: the value of -{name} is taken literally, as {value:?}"));
            }
            self.add_if_unset(flag, value, format!(" (from {place})"));
        }
    }

    fn add_if_unset(&mut self, flag: &Arg, value: &str, origin: String) {
        let name = flags::name(flag);
        if self.last(name).is_none() {
            let value = if value.is_empty() && is_switch(flag) { "true" } else { value };
            self.values.push(Given { flag: name.to_owned(), value: value.to_owned(), origin });
        }
    }
}

fn find<'a>(command: &'a Command, name: &str) -> Option<&'a Arg> {
    command.get_arguments().find(|flag| flags::name(flag) == name)
}

fn help() -> ConfigError {
    ConfigError::Information(flags::command().render_help().to_string())
}

fn version() -> ConfigError {
    ConfigError::Information(format!("seaweed-volume {VERSION} (matches SeaweedFS {SEAWEEDFS_VERSION})"))
}
