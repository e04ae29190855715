//! Integers in protobuf's JSON. Those of 64 bits are written as strings; any may be read as `3`, `"3"` or `3.0`.

use std::fmt::Display;

use serde::{Deserialize, Deserializer, Serializer, de::Error};
use serde_json::Value;

pub(super) fn serialize<S: Serializer>(number: &impl Display, serializer: S) -> Result<S::Ok, S::Error> {
    serializer.collect_str(number)
}

pub(super) fn deserialize<'de, D: Deserializer<'de>, T: TryFrom<i128>>(from: D) -> Result<T, D::Error> {
    let text = match Value::deserialize(from)? {
        Value::String(text) => text,
        other => other.to_string(),
    };
    let whole =
        || text.parse().ok().filter(|number: &f64| number.fract() == 0.0).map(|number| number as i128);
    let number = text.parse().ok().or_else(whole).and_then(|number| T::try_from(number).ok());
    number.ok_or_else(|| Error::custom(format_args!("{text} is not a whole number of the right size")))
}
