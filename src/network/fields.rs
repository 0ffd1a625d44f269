//! A JSON object whose values are text, or numbers that stand for it.

use serde_json::Value;

pub(super) struct Fields {
    object: serde_json::Map<String, Value>,
    faults: Vec<String>,
}

impl Fields {
    pub(super) fn read(body: &[u8]) -> Result<Self, String> {
        let object = serde_json::from_slice(body.strip_prefix(b"\xEF\xBB\xBF").unwrap_or(body));
        Ok(Self {
            object: object.map_err(|error| {
                format!("the body is not a JSON object (line {}, column {})", error.line(), error.column())
            })?,
            faults: Vec::new(),
        })
    }

    pub(super) fn take<T>(&mut self, name: &str, expected: &str, parse: impl FnOnce(&str) -> Option<T>) -> Option<T> {
        let parsed = match self.object.remove(name)? {
            Value::Null => return None,
            Value::String(text) if text.trim().is_empty() => return None,
            Value::String(text) => parse(&text),
            Value::Number(number) if number.is_u64() => parse(&number.to_string()),
            _ => None,
        };
        self.faults.extend(parsed.is_none().then(|| format!("{name}: expected {expected}")));
        parsed
    }

    pub(super) fn ignored(mut self) -> Vec<String> {
        self.faults.extend(
            self.object.keys().take(16).map(|name| format!("{}: no such field", crate::model::printable(name, 32))),
        );
        self.faults
    }
}
