//! Equality, sums and list edits on JSON text, without rewriting the parts left alone.

use std::collections::BTreeMap;
use std::fmt::Write;

use quoit_core::Value;
use quoit_core::limits::Limit;
use serde_json::value::RawValue;

use crate::Rejection;

/// Strict equality: `1` is not `1.0` and bytes are never text, but spacing, escapes and the order
/// of an object's members do not matter.
pub fn same_value(a: &Value, b: &Value) -> bool {
    a == b || text(a).zip(text(b)).is_some_and(|(a, b)| canonical(a) == canonical(b))
}

fn text(value: &Value) -> Option<&str> {
    match value {
        Value::Json(json) => std::str::from_utf8(json).ok().map(str::trim_ascii),
        Value::Bytes(_) => None,
    }
}

/// One spelling for all JSON texts that mean the same.
fn canonical(json: &str) -> String {
    let mut spelling = String::with_capacity(json.len());
    spell(json, Limit::JsonNesting.max(), &mut spelling);
    spelling
}

fn spell(json: &str, depth_left: usize, out: &mut String) {
    if respell(json, depth_left, out).is_none() {
        out.push_str(json);
    }
}

/// Writes nothing and gives `None` where the text itself is the only spelling.
fn respell(json: &str, depth_left: usize, out: &mut String) -> Option<()> {
    match json.as_bytes().first()? {
        b'[' => {
            let (deeper, items) = (depth_left.checked_sub(1)?, items(json)?);
            out.push('[');
            for item in items {
                spell(item, deeper, out);
                out.push(',');
            }
            out.push(']');
        }
        b'{' => {
            let deeper = depth_left.checked_sub(1)?;
            let members: BTreeMap<String, &RawValue> = serde_json::from_str(json).ok()?;
            out.push('{');
            for (name, member) in members {
                write!(out, "{}:", serde_json::Value::String(name)).ok()?;
                spell(member.get(), deeper, out);
                out.push(',');
            }
            out.push('}');
        }
        b'"' => write!(out, "{}", serde_json::from_str::<serde_json::Value>(json).ok()?).ok()?,
        _ => out.push_str(&Number::parse(json).ok()?.spelling()),
    }
    Some(())
}

fn items(array: &str) -> Option<Vec<&str>> {
    let items: Vec<&RawValue> = serde_json::from_str(array).ok()?;
    Some(items.into_iter().map(RawValue::get).collect())
}

#[derive(Clone, Copy)]
enum Number {
    Integer(i128),
    Float(f64),
}

impl Number {
    fn parse(json: &str) -> Result<Self, Rejection> {
        if !json.starts_with(|first: char| first == '-' || first.is_ascii_digit()) {
            Err(Rejection::NotANumber)
        } else if json.contains(['.', 'e', 'E']) {
            Self::finite(json.parse().map_err(|_| Rejection::NotANumber)?)
        } else {
            json.parse().map(Self::Integer).map_err(|_| Rejection::Overflow)
        }
    }

    fn finite(float: f64) -> Result<Self, Rejection> {
        if float.is_finite() { Ok(Self::Float(float)) } else { Err(Rejection::Overflow) }
    }

    fn as_float(self) -> f64 {
        match self {
            Self::Integer(integer) => integer as f64,
            Self::Float(float) => float,
        }
    }

    fn spelling(self) -> String {
        match self {
            Self::Integer(integer) => integer.to_string(),
            // Keeps a fraction or an exponent, so a float never reads back as an integer.
            Self::Float(float) => serde_json::Value::from(float).to_string(),
        }
    }
}

pub(crate) fn add(stored: Option<&Value>, amount: &Value) -> Result<Value, Rejection> {
    let number = |value| Number::parse(text(value).ok_or(Rejection::NotANumber)?);
    let sum = match (stored.map_or(Ok(Number::Integer(0)), number)?, number(amount)?) {
        (Number::Integer(a), Number::Integer(b)) => {
            Number::Integer(a.checked_add(b).ok_or(Rejection::Overflow)?)
        }
        (a, b) => Number::finite(a.as_float() + b.as_float())?,
    };
    Ok(Value::Json(sum.spelling().into()))
}

pub(crate) fn edit_list(
    stored: Option<&Value>,
    prepend: &Value,
    remove: &Value,
) -> Result<Value, Rejection> {
    let list = |value| text(value).and_then(items).ok_or(Rejection::NotAList);
    let mut edited = list(prepend)?;
    edited.extend(stored.map_or(Ok(Vec::new()), list)?);

    let mut to_remove = BTreeMap::<String, usize>::new();
    for item in list(remove)? {
        *to_remove.entry(canonical(item)).or_default() += 1;
    }
    if !to_remove.is_empty() {
        edited.retain(|item| match to_remove.get_mut(&canonical(item)) {
            Some(left @ 1..) => {
                *left -= 1;
                false
            }
            _ => true,
        });
    }
    Ok(Value::Json(format!("[{}]", edited.join(",")).into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    fn json(text: &str) -> Value {
        Value::Json(text.to_owned().into())
    }

    #[test]
    fn equality_ignores_spelling_but_not_type() {
        let same = |a, b| same_value(&json(a), &json(b));
        assert!(same(r#" {"a": [1, 2.50], "b": "\u00fc"}"#, r#"{"b":"ü","a":[1,2.5]}"#));
        assert!(!same("1", "1.0"));
        assert!(!same("[]", r#""""#));
        assert!(!same("[1,2]", "[2,1]"));
        assert!(!same("18446744073709551616", "18446744073709551617"));
        assert!(!same_value(&json("1"), &Value::Bytes("1".into())));
    }

    #[test]
    fn sums_are_exact_to_128_bits_and_refused_beyond() {
        let sum = |a, b| add(Some(&json(a)), &json(b));
        assert_eq!(sum("18446744073709551615", "2"), Ok(json("18446744073709551617")));
        assert_eq!(sum("-2", "0.5"), Ok(json("-1.5")));
        assert_eq!(sum("0.5", "0.5"), Ok(json("1.0")));
        assert_eq!(sum("170141183460469231731687303715884105727", "1"), Err(Rejection::Overflow));
        assert_eq!(sum("1e308", "1e308"), Err(Rejection::Overflow));
        assert_eq!(sum("\"1\"", "1"), Err(Rejection::NotANumber));
        assert_eq!(add(None, &json("5")), Ok(json("5")));
    }

    #[test]
    fn a_list_edit_prepends_then_removes_first_matches() {
        let edited = edit_list(Some(&json("[1, 2.50, 1, 1.0]")), &json("[3,1]"), &json("[1,1,9]"));
        assert_eq!(edited, Ok(json("[3,2.50,1,1.0]")));
        assert_eq!(edit_list(Some(&json("7")), &json("[]"), &json("[]")), Err(Rejection::NotAList));
    }
}
