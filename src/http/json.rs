//! JSON with `<`, `>` and `&` escaped, so that no reply can be taken for markup and stored pairs
//! have the bytes that a Go server would give them.

use serde::Serialize;

pub(super) fn encode(value: &impl Serialize, pretty: bool) -> Vec<u8> {
    let json = if pretty { serde_json::to_string_pretty(value) } else { serde_json::to_string(value) };
    let json = json.expect("replies have string keys and infallible fields");
    let needs_escape = |c: char| matches!(c, '<' | '>' | '&' | '\u{2028}' | '\u{2029}');
    if !json.contains(needs_escape) {
        return json.into_bytes();
    }
    // These characters can only occur inside strings, where an escape means the same.
    let mut escaped = String::with_capacity(json.len() + 16);
    for c in json.chars() {
        if needs_escape(c) {
            escaped.push_str(&format!("\\u{:04x}", u32::from(c)));
        } else {
            escaped.push(c);
        }
    }
    escaped.into_bytes()
}

/// For `skip_serializing_if`: replies leave out zeros and empty strings.
pub(super) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[cfg(test)]
mod tests {
    #[test]
    fn markup_is_escaped() {
        assert_eq!(super::encode(&["<b>&é"], false), r#"["\u003cb\u003e\u0026é"]"#.as_bytes());
    }
}
