//! Sizes, rates and times, as the command line and the configuration take them.

use std::time::Duration;

use serde::Deserialize;

/// A number of `unit` bytes, or one with rsync's suffixes: K, M and G are powers of 1024, and KB,
/// MB and GB of 1000.
fn bytes(text: &str, unit: u64) -> Result<u64, String> {
    let lower = text.trim().to_ascii_lowercase();
    let (number, suffix) =
        lower.split_at(lower.find(|letter: char| letter.is_alphabetic()).unwrap_or(lower.len()));
    let power = |letter: &str| "kmgt".find(letter).map(|at| at as u32 + 1);
    let scale = match suffix.split_at_checked(1) {
        None if suffix.is_empty() => Some(unit),
        Some(("b", "")) => Some(1),
        Some((letter, "" | "ib")) => power(letter).map(|power| 1024u64.pow(power)),
        Some((letter, "b")) => power(letter).map(|power| 1000u64.pow(power)),
        _ => None,
    };
    let number =
        number.trim().parse::<f64>().ok().filter(|number| number.is_finite() && *number >= 0.0);
    let bytes = number.zip(scale).map(|(number, scale)| (number * scale as f64) as u64);
    bytes.ok_or_else(|| format!("`{text}` is not a size such as 100, 64K or 1.5M"))
}

pub fn size(text: &str) -> Result<u64, String> {
    bytes(text, 1)
}

/// Bytes a second. A bare number is in KiB, as in rsync, and zero means no limit.
pub fn rate(text: &str) -> Result<u64, String> {
    match bytes(text, 1024)? {
        1..512 => Err(format!("`{text}` is below the least rate, 512 bytes a second")),
        rate => Ok(rate),
    }
}

/// A bare number is in seconds.
pub fn time(text: &str) -> Result<Duration, String> {
    let seconds =
        text.trim().parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = seconds
        .or_else(|| humantime::parse_duration(text.trim()).ok())
        .filter(|time| time.as_secs() <= u32::MAX.into());
    time.ok_or_else(|| format!("`{text}` is not a time such as 30, 90s or 5m"))
}

/// A TOML number or string, to be read by one of the functions above.
#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "expected a number, or a string with a unit")]
pub enum Quantity {
    Number(f64),
    Text(String),
}

impl Quantity {
    pub fn read<T>(&self, parse: fn(&str) -> Result<T, String>) -> Result<T, String> {
        match self {
            Self::Number(number) => parse(&number.to_string()),
            Self::Text(text) => parse(text),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn units_are_those_of_rsync() {
        let rates = ["100", "1.5m", "2KB", "1MiB", "0"].map(|text| rate(text).unwrap());
        assert_eq!(rates, [102_400, 1_572_864, 2000, 1 << 20, 0]);
        assert!(["", "fast", "-1", "1x", "1é", "10b"].iter().all(|text| rate(text).is_err()));
        assert_eq!(time("5m"), time("300"));
    }
}
