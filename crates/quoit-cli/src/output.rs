//! Results on stdout. Unlike `println!`, nothing here panics when the reader has gone.

use std::borrow::Cow;
use std::fmt::Display;
use std::io::{self, Write};

use base64::prelude::{BASE64_STANDARD, Engine};
use quoit::Value;
use serde::Serialize;
use serde_json::value::RawValue;

use crate::exit::{Exit, Outcome};

pub(crate) fn line(text: impl Display) -> Outcome {
    Ok(writeln!(io::stdout(), "{text}")?)
}

pub(crate) fn json_line(value: &impl Serialize) -> Outcome {
    line(serde_json::to_string(value).map_err(Exit::failed)?)
}

/// `text` with its control characters escaped, so that it stays in its line and its column, and
/// cannot steer a terminal.
pub(crate) fn printable(text: &str) -> Cow<'_, str> {
    if !text.contains(char::is_control) {
        return text.into();
    }
    let escape = |c: char| if c.is_control() { c.escape_debug().to_string() } else { c.into() };
    text.chars().map(escape).collect::<String>().into()
}

/// Columns that line up, with `-` in the empty cells. It has no line break at its end.
pub(crate) fn table<const N: usize>(
    head: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> String {
    let cell =
        |text: String| if text.is_empty() { "-".into() } else { printable(&text).into_owned() };
    let rows: Vec<_> =
        [head.map(str::to_owned)].into_iter().chain(rows).map(|row| row.map(cell)).collect();
    let widths: [_; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    let line = |row: &[String; N]| {
        let cells = row.iter().zip(widths).map(|(text, width)| format!("{text:width$}  "));
        cells.collect::<String>().trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// A value as part of one line of text.
pub(crate) fn value_text(value: &Value) -> String {
    match str::from_utf8(value.as_bytes()) {
        Ok(json) if value.is_json() => printable(&one_line(json)).into_owned(),
        Ok(text) => printable(text).into_owned(),
        Err(_) => value.as_bytes().escape_ascii().to_string(),
    }
}

/// In JSON a raw line break or tab can only be white space.
fn one_line(json: &str) -> String {
    json.trim().replace(['\n', '\r', '\t'], " ")
}

/// A value as a field of a JSON object; use it with `#[serde(flatten)]`.
#[derive(Serialize)]
#[serde(rename_all = "lowercase")]
pub(crate) enum ValueField {
    Value(Box<RawValue>),
    Base64(String),
}

impl ValueField {
    pub(crate) fn of(value: &Value) -> Outcome<Self> {
        if !value.is_json() {
            return Ok(Self::Base64(BASE64_STANDARD.encode(value.as_bytes())));
        }
        let json = one_line(&String::from_utf8_lossy(value.as_bytes()));
        RawValue::from_string(json).map(Self::Value).map_err(Exit::failed)
    }
}

/// A line on stderr, for whoever is watching.
pub(crate) fn progress(text: impl Display) {
    let _ = writeln!(io::stderr(), "{text}");
}
