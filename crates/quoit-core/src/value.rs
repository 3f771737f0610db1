//! What a key holds.

use bytes::Bytes;
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use crate::limits::{Limit, LimitExceeded};

/// JSON text or bytes. JSON stays text, so numbers come back as they were written.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Value {
    /// One JSON document in UTF-8.
    Json(Bytes),
    /// Anything else.
    Bytes(Bytes),
}

/// Why text is not acceptable as a JSON value.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum InvalidJson {
    /// It is not one JSON document.
    #[error("the value is not valid JSON: {0}")]
    Syntax(String),
    /// It is too long or too deep.
    #[error(transparent)]
    TooLarge(#[from] LimitExceeded),
}

impl Value {
    /// The value's text or bytes.
    pub fn payload(&self) -> &Bytes {
        match self {
            Self::Json(payload) | Self::Bytes(payload) => payload,
        }
    }

    /// Checks the limits, and that JSON is well formed.
    pub fn validate(&self) -> Result<(), InvalidJson> {
        Limit::ValueBytes.check(self.payload().len())?;
        let Self::Json(text) = self else { return Ok(()) };
        let syntax = |cause: &dyn std::error::Error| InvalidJson::Syntax(cause.to_string());
        let text = std::str::from_utf8(text).map_err(|cause| syntax(&cause))?;
        // Ignoring a value does not recurse, so depth cannot overflow the stack here.
        serde_json::from_str::<IgnoredAny>(text).map_err(|cause| syntax(&cause))?;
        if text.len() > 2 * Limit::JsonNesting.max() {
            Limit::JsonNesting.check(nesting(text))?;
        }
        Ok(())
    }
}

/// The depth of well-formed JSON.
fn nesting(json: &str) -> usize {
    let (mut depth, mut deepest, mut in_string) = (0_usize, 0, false);
    let mut bytes = json.bytes();
    while let Some(byte) = bytes.next() {
        match byte {
            b'"' => in_string = !in_string,
            b'\\' => drop(bytes.next()),
            b'[' | b'{' if !in_string => depth += 1,
            b']' | b'}' if !in_string => depth = depth.saturating_sub(1),
            _ => {}
        }
        deepest = deepest.max(depth);
    }
    deepest
}

#[cfg(test)]
mod tests {
    use super::*;

    fn validate(text: impl Into<Bytes>) -> Result<(), InvalidJson> {
        Value::Json(text.into()).validate()
    }

    #[test]
    fn nesting_is_allowed_up_to_the_limit_and_named_past_it() {
        let nested = |depth: usize| "[".repeat(depth) + &"]".repeat(depth);
        assert_eq!(validate(nested(128)), Ok(()));
        for depth in [129, 400_000] {
            let message = validate(nested(depth)).unwrap_err().to_string();
            assert_eq!(message, format!("the JSON nests {depth} levels deep; the limit is 128"));
        }
    }

    #[test]
    fn brackets_inside_strings_do_not_nest() {
        assert_eq!(validate(format!(r#"["\"{}"]"#, "[".repeat(500))), Ok(()));
    }

    #[test]
    fn text_that_is_not_one_document_is_refused() {
        for text in [&b""[..], b"1 2", b"{", b"\"\xff\"", b"NaN"] {
            assert!(matches!(validate(text), Err(InvalidJson::Syntax(_))), "{text:?}");
        }
    }
}
