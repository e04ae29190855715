//! Flags that are accepted and change nothing, so that an operator is told rather than surprised.

use super::sources::Given;

/// Each flag, the values for which we already do what was asked, and why any other has no effect.
const WITHOUT_EFFECT: &[(&str, &[&str], &str)] = &[
    ("pulseSeconds", &["5"], "heartbeats are always 5 s apart"),
    ("readBufferSizeMB", &["4"], "large reads stream in pieces of a fixed size"),
];

pub(super) fn without_effect(given: &[Given]) -> impl Iterator<Item = String> {
    WITHOUT_EFFECT.iter().filter_map(|(flag, honoured, reason)| {
        let value = &*given.iter().rfind(|given| given.flag == *flag)?.value;
        (!honoured.contains(&value)).then(|| format!("-{flag}={value} has no effect: {reason}"))
    })
}
