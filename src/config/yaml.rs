//! Settings files in YAML, which `weed` reads as readily as TOML. Every scalar stays the text that it was written as.

use std::collections::BTreeMap;

use saphyr_parser::{Event, Parser, ScalarStyle, StrInput};
use serde_json::{Map, Value};

/// The first document. No message quotes a value.
pub(super) fn parse(text: &str) -> Result<Value, String> {
    let mut reader = Reader { events: Parser::new_from_str(text), anchors: BTreeMap::new() };
    match reader.node()? {
        None | Some(Value::Null) => Ok(Map::new().into()),
        Some(table @ Value::Object(_)) => Ok(table),
        Some(_) => Err("expected a YAML mapping".to_owned()),
    }
}

struct Reader<'a> {
    events: Parser<'a, StrInput<'a>>,
    anchors: BTreeMap<usize, Value>,
}

impl Reader<'_> {
    /// `None` at the end of whatever holds it.
    fn node(&mut self) -> Result<Option<Value>, String> {
        let event = self.events.next().transpose();
        let event = event.map_err(|error| format!("line {}: {}", error.marker().line(), error.info()))?;
        let (anchor, value) = match event.map(|(event, _)| event) {
            Some(Event::StreamStart | Event::DocumentStart(_)) => return self.node(),
            Some(Event::Alias(anchor)) => {
                return self
                    .anchors
                    .get(&anchor)
                    .cloned()
                    .map(Some)
                    .ok_or("an alias refers to itself".into());
            }
            Some(Event::Scalar(text, style, anchor, _)) => {
                let is_null =
                    style == ScalarStyle::Plain && matches!(&*text, "" | "~" | "null" | "Null" | "NULL");
                (anchor, if is_null { Value::Null } else { text.into() })
            }
            Some(Event::SequenceStart(anchor, _)) => {
                (anchor, std::iter::from_fn(|| self.node().transpose()).collect::<Result<_, _>>()?)
            }
            Some(Event::MappingStart(anchor, _)) => (anchor, self.mapping()?.into()),
            _ => return Ok(None),
        };
        self.anchors.insert(anchor, value.clone());
        Ok(Some(value))
    }

    fn mapping(&mut self) -> Result<Map<String, Value>, String> {
        let mut table = Map::new();
        while let Some(key) = self.node()? {
            // Passing over a merge could drop a key or a whitelist.
            let key =
                key.as_str().filter(|key| *key != "<<").ok_or("merge keys and compound keys are not read")?;
            if table.insert(key.to_owned(), self.node()?.unwrap_or_default()).is_some() {
                return Err(format!("{key} is set twice"));
            }
        }
        Ok(table)
    }
}
