//! Picking fields out of a series of JSON documents. Values are passed on as they were written.

use std::{cmp::Ordering, iter, mem};

use serde::de::IgnoredAny;

/// A short request can select the same field any number of times.
const MAX_ANSWER_LEN: usize = 64 << 20;

/// Selections and the field are paths: keys and array positions between dots. A key may have the wildcards `*`
/// and `?`, a backslash makes the next character plain, and a final `#` is an array's length.
pub(crate) struct Query {
    pub(crate) selections: Vec<String>,
    pub(crate) field: String,
    /// Empty to ask only that the field exists.
    pub(crate) operator: String,
    pub(crate) value: String,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[error("the answer for one file is over the limit of {MAX_ANSWER_LEN} bytes")]
pub(crate) struct AnswerTooLong;

impl Query {
    /// One record for each document that passes. Its keys have no quotes, as existing readers expect.
    pub(crate) fn run(&self, text: &str) -> Result<String, AnswerTooLong> {
        let mut answer = String::new();
        for document in values(text).filter(|document| self.admits(document)) {
            answer.push('{');
            for (position, path) in self.selections.iter().enumerate() {
                let separator = if position == 0 { "" } else { "," };
                answer.extend([separator, path, ":", &find(document, path).unwrap_or_default()]);
                if answer.len() > MAX_ANSWER_LEN {
                    return Err(AnswerTooLong);
                }
            }
            answer.push('}');
        }
        Ok(answer)
    }

    fn admits(&self, document: &str) -> bool {
        let Some(found) = find(document, &self.field) else { return false };
        let (operator, wanted) = (self.operator.as_str(), self.value.as_str());
        let order = match serde_json::from_str(&found) {
            _ if operator.is_empty() => return true,
            Ok(Scalar::Text(text)) if matches!(operator, "%" | "!%") => {
                return is_like(&text, wanted) == (operator == "%");
            }
            Ok(Scalar::Text(text)) => Some(text.as_str().cmp(wanted)),
            Ok(Scalar::Number(number)) => number.partial_cmp(&wanted.parse().unwrap_or(0.0)),
            // In Go's queries, true is never `<=` anything and false never `>=`.
            Ok(Scalar::Truth(truth)) if matches!(operator, "<=" | ">=") => {
                return truth == (operator == ">=");
            }
            Ok(Scalar::Truth(truth)) => wanted.parse().ok().map(|wanted: bool| truth.cmp(&wanted)),
            Err(_) => return false,
        };
        match operator {
            "=" => order.is_some_and(Ordering::is_eq),
            "!=" => order.is_none_or(Ordering::is_ne),
            "<" => order.is_some_and(Ordering::is_lt),
            "<=" => order.is_some_and(Ordering::is_le),
            ">" => order.is_some_and(Ordering::is_gt),
            ">=" => order.is_some_and(Ordering::is_ge),
            _ => false,
        }
    }
}

#[derive(serde::Deserialize)]
#[serde(untagged)]
enum Scalar {
    Text(String),
    Number(f64),
    Truth(bool),
}

/// The text of each JSON value in a series, up to the first thing that is none. Inside an array these are its
/// items, and inside an object its keys and values in turn.
fn values(mut rest: &str) -> impl Iterator<Item = &str> {
    iter::from_fn(move || {
        rest = rest.trim_start_matches([' ', '\t', '\r', '\n', ',', ':']);
        let mut parser = serde_json::Deserializer::from_str(rest).into_iter::<IgnoredAny>();
        parser.next()?.ok()?;
        let (value, after) = rest.split_at_checked(parser.byte_offset())?;
        rest = after;
        Some(value)
    })
}

fn find(document: &str, path: &str) -> Option<String> {
    let mut escaped = false;
    let mut steps = path.split(|letter| {
        let is_plain = mem::take(&mut escaped);
        escaped = letter == '\\' && !is_plain;
        letter == '.' && !is_plain
    });
    let mut value = document;
    while let Some(step) = steps.next() {
        let (opening, inside) = value.split_at_checked(1)?;
        let mut parts = values(inside);
        value = match (opening, step) {
            ("[", "#") => return steps.next().is_none().then(|| parts.count().to_string()),
            ("[", position) => parts.nth(position.parse().ok()?)?,
            ("{", pattern) => {
                let is_wanted =
                    |key| serde_json::from_str(key).is_ok_and(|key: String| is_like(&key, pattern));
                iter::from_fn(|| parts.next().zip(parts.next())).find(|&(key, _)| is_wanted(key))?.1
            }
            _ => return None,
        };
    }
    Some(value.to_owned())
}

fn is_like(text: &str, pattern: &str) -> bool {
    let (mut text, mut pattern) = (text.chars(), pattern.chars());
    // Only the latest star ever needs to take more, so nothing is tried twice over.
    let mut latest_star = None;
    loop {
        let agrees = match pattern.next() {
            Some('*') => {
                latest_star = Some((text.clone(), pattern.clone()));
                true
            }
            Some('?') => text.next().is_some(),
            Some('\\') => pattern.next().is_some_and(|letter| text.next() == Some(letter)),
            Some(letter) => text.next() == Some(letter),
            None if text.as_str().is_empty() => return true,
            None => false,
        };
        if !agrees {
            let Some((after_star, rest)) = &mut latest_star else { return false };
            if after_star.next().is_none() {
                return false;
            }
            (text, pattern) = (after_star.clone(), rest.clone());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_lead_through_objects_and_arrays() {
        let document = r#"{"a": {"b.c": [1.50, {"d": "x"}, null]}, "é": true}"#;
        for (path, found) in [(r"a.b\.c.0", "1.50"), ("a.b*.1.d", r#""x""#), ("a.b?c.#", "3"), ("é", "true")]
        {
            assert_eq!(find(document, path).as_deref(), Some(found), "{path}");
        }
        for path in ["", "b", "a.b", "a.*.3", "é.0", "a.*.-1"] {
            assert_eq!(find(document, path), None, "{path}");
        }
    }

    #[test]
    fn neither_deep_nesting_nor_many_selections_exhaust_memory() {
        let query =
            |selections| Query { selections, field: "a".into(), operator: "".into(), value: "".into() };
        let deep = format!(r#"{{"a":1,"b":{}{}}}"#, "[".repeat(200_000), "]".repeat(200_000));
        assert_eq!(query(vec!["a".into()]).run(&deep).unwrap(), "{a:1}");
        assert_eq!(query(vec!["x".repeat(1 << 20)]).run(&r#"{"a":1}"#.repeat(99)), Err(AnswerTooLong));
    }
}
