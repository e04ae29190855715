//! What must hold for any bytes in the place of an `-options` file.

use std::{path::Path, sync::LazyLock};

use clap::Command;

use super::{Environment, flags, resolve, sources::Gathered, text};

static COMMAND: LazyLock<Command> = LazyLock::new(flags::command);

/// A file gives each flag once at most, and the same when it is written out plainly. Its values become
/// settings or an error with a reason.
pub(crate) fn check(input: &[u8]) {
    let Ok(text) = text::decode(input) else { return };
    assert!(!text.contains(['\r', '\0']));
    let given = gather(&text).values;
    let lines = |given: &[super::sources::Given]| -> String {
        given.iter().map(|given| format!("{}={}\n", given.flag, given.value)).collect()
    };
    assert_eq!(lines(&gather(&lines(&given)).values), lines(&given));

    // A file without flags is by far the commonest, and checking flags is by far the slowest step.
    if given.is_empty() {
        return;
    }
    match flags::Flags::check(&given).and_then(|flags| resolve::settings(flags, &Environment::new())) {
        Ok(settings) => assert!(!settings.store.folders.is_empty()),
        Err(error) => assert!(!error.to_string().is_empty()),
    }
}

fn gather(text: &str) -> Gathered {
    let mut gathered = Gathered::default();
    gathered.add_file(&COMMAND, Path::new("volume.conf"), text);
    gathered
}

pub(crate) fn seeds() -> Vec<Vec<u8>> {
    let usual = "# a\nip=127.0.0.1\r\n-port 8080\ndir:/a,~/b\nmax=7,0\nmaster=[::1]:9333.19333\nminFreeSpace=1.5,9GiB\n";
    let with_default = |flag| {
        let value = clap::Arg::get_default_values(flag).first().map(|value| value.to_string_lossy());
        format!("ip=127.0.0.1\n{}={}\n", flags::name(flag), value.unwrap_or_default()).into_bytes()
    };
    let utf16 = format!("\u{feff}{usual}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    COMMAND.get_arguments().map(with_default).chain([usual.into(), utf16]).collect()
}
