//! `key_template`: the part of Go's template language that can shape a key.

use std::ops::Range;

use crate::remote::{RemoteError, Result};

const UUID_LEN: usize = 36;
/// With fewer of the UUID's characters, one volume's object could take the place of another's.
const MIN_KEPT: usize = 16;

/// Text, `{{ . }}` for the `uuid`, and `{{ slice . 0 2 }}` for a part of it. An empty template is the UUID alone.
pub(super) fn render(template: &str, uuid: &str) -> Result<String> {
    let refusal = |why: &str| RemoteError::Settings(format!("the key_template {template:?} {why}"));
    let (mut key, mut kept) = (String::new(), [false; UUID_LEN]);
    let mut rest = if template.is_empty() { "{{.}}" } else { template };
    while let Some((text, tail)) = rest.split_once("{{") {
        let (action, tail) = tail.split_once("}}").ok_or_else(|| refusal("lacks a }}"))?;
        let (text, action) =
            action.strip_prefix("- ").map_or((text, action), |action| (text.trim_end(), action));
        let (action, tail) =
            action.strip_suffix(" -").map_or((action, tail), |action| (action, tail.trim_start()));
        let part = part_of_uuid(action).and_then(|part| Some((uuid.get(part.clone())?, part)));
        let (characters, part) =
            part.ok_or_else(|| refusal("may hold only text, {{ . }} and {{ slice . FROM TO }}"))?;
        key.extend([text, characters]);
        kept[part].fill(true);
        rest = tail;
    }
    if kept.iter().filter(|&&is_kept| is_kept).count() < MIN_KEPT {
        return Err(refusal("keeps too little of the UUID to tell volumes apart"));
    }
    Ok(key + rest)
}

fn part_of_uuid(action: &str) -> Option<Range<usize>> {
    match *action.split_whitespace().collect::<Vec<_>>() {
        ["."] | ["slice", "."] => Some(0..UUID_LEN),
        ["slice", ".", from] => Some(from.parse().ok()?..UUID_LEN),
        ["slice", ".", from, to] => Some(from.parse().ok()?..to.parse().ok()?),
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const UUID: &str = "01234567-89ab-4def-8123-456789abcdef";

    #[test]
    fn a_template_shapes_a_key_or_is_refused() {
        let key = |template| render(template, UUID).ok();
        assert_eq!(key("").unwrap(), UUID);
        assert_eq!(key("cold/ {{- . -}} .dat").unwrap(), format!("cold/{UUID}.dat"));
        let nested = key("v/{{ slice . 0 2 }}/{{slice . 2 4}}/{{ slice . 4 }}");
        assert_eq!(nested.unwrap(), format!("v/01/23/{}", &UUID[4..]));
        for bad in [
            "fixed",
            "{{ slice . 0 4 }}",
            "{{ .",
            "{{ .Name }}",
            "{{ slice . 0 37 }}",
            "{{.}}{{ slice . 9 2 }}",
        ] {
            assert_eq!(key(bad), None, "{bad}");
        }
    }
}
