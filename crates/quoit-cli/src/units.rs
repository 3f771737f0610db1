//! Quantities on the command line.

use std::time::Duration;

use clap::builder::RangedI64ValueParser;
use quoit_core::limits::MAX_REPLICAS;

pub(crate) fn replicas() -> RangedI64ValueParser<u8> {
    clap::value_parser!(u8).range(1..=i64::from(MAX_REPLICAS))
}

/// Splits `64 MiB` into its number and its unit.
fn split(text: &str) -> (&str, &str) {
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).unwrap_or(text.len()));
    (number.trim(), unit.trim())
}

pub(crate) fn bytes(text: &str) -> Result<u64, &'static str> {
    let (number, unit) = split(text);
    let unit = ["", "KiB", "MiB", "GiB"].iter().position(|known| unit.eq_ignore_ascii_case(known));
    let bytes = unit.and_then(|power| number.parse::<u64>().ok()?.checked_mul(1 << (10 * power)));
    bytes.ok_or("write a whole number of bytes, KiB, MiB or GiB, such as 64MiB")
}

pub(crate) fn show_bytes(bytes: u64) -> String {
    match (bytes.max(1).ilog2() / 10).min(4) {
        0 => format!("{bytes} B"),
        power => {
            let unit = ["KiB", "MiB", "GiB", "TiB"][power as usize - 1];
            format!("{:.1} {unit}", bytes as f64 / (1u64 << (10 * power)) as f64)
        }
    }
}

pub(crate) fn duration(text: &str) -> Result<Duration, &'static str> {
    let (number, unit) = split(text);
    let units = [("ms", 1e-3), ("s", 1.0), ("m", 60.0), ("h", 3_600.0), ("d", 86_400.0)];
    let seconds = units.iter().find(|(known, _)| *known == unit).map(|(_, seconds)| seconds);
    seconds
        .and_then(|seconds| Duration::try_from_secs_f64(number.parse::<f64>().ok()? * seconds).ok())
        .ok_or("write a number and one of the units ms, s, m, h and d, such as 60s")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_scale_and_nonsense_is_refused() {
        assert_eq!([bytes("65536"), bytes("64 KiB")], [Ok(65_536); 2]);
        assert_eq!([duration("90s"), duration("1.5m")], [Ok(Duration::from_secs(90)); 2]);
        assert_eq!(
            [0, 1_023, 1_536, 5 << 30].map(show_bytes),
            ["0 B", "1023 B", "1.5 KiB", "5.0 GiB"]
        );
        assert_eq!(duration("250ms"), Ok(Duration::from_millis(250)));
        for text in ["", "-1", "-1s", "1.5", "64MB", "99999999999999GiB", "NaNs", "1e400s"] {
            assert!(bytes(text).is_err() && duration(text).is_err(), "{text}");
        }
    }
}
