//! Sizes, rates and times, as the command line and the configuration take them.

use std::time::Duration;

use serde::Deserialize;

use crate::protocol::Effort;

/// Bytes a second. rsync has the same floor for `--bwlimit`.
const MIN_RATE: u64 = 512;
/// What may follow the unit of a rate. The first match wins, so the short endings come last.
const PER_SECOND: [&str; 6] = ["/second", "/sec", "persecond", "persec", "/s", "ps"];

pub fn effort(text: &str) -> Result<Effort, String> {
    match text.trim().to_ascii_lowercase().as_str() {
        "auto" => Ok(Effort::Auto),
        "max" | "maximum" => Ok(Effort::Max),
        _ => Err(format!("`{text}` is no effort; write auto or max")),
    }
}

/// Splits "1.5 KB / s" into 1.5 and "KB/s".
fn number_and_unit(text: &str) -> Option<(f64, String)> {
    let unit_start = text.find(|letter: char| letter.is_alphabetic() || letter == '/');
    let (number, unit) = text.split_at(unit_start.unwrap_or(text.len()));
    let number = number.trim().parse::<f64>().ok()?;
    (number.is_finite() && number >= 0.0).then(|| (number, unit.split_whitespace().collect()))
}

/// The factor of a prefix in lower case: "k" and "kilo" are 1000, "ki" and "kibi" 1024.
fn factor(prefix: &str) -> Option<f64> {
    const PREFIXES: [[&str; 4]; 5] = [
        ["", "", "", ""],
        ["k", "kilo", "ki", "kibi"],
        ["m", "mega", "mi", "mebi"],
        ["g", "giga", "gi", "gibi"],
        ["t", "tera", "ti", "tebi"],
    ];
    (0..).zip(PREFIXES).find_map(|(power, names)| {
        let is_decimal = names.iter().position(|name| *name == prefix)? < 2;
        Some(f64::powi(if is_decimal { 1000.0 } else { 1024.0 }, power))
    })
}

/// The bytes in a unit. As in rsync, case does not matter, K, M and G are powers of 1024, and KB,
/// MB and GB of 1000.
fn bytes_in(unit: &str) -> Option<f64> {
    let unit = unit.to_ascii_lowercase();
    match ["bytes", "byte", "b"].iter().find_map(|word| unit.strip_suffix(word)) {
        Some(prefix) => factor(prefix),
        None if unit.len() == 1 => factor(&format!("{unit}i")),
        None if unit.len() == 2 || unit.is_empty() => factor(&unit),
        None => None,
    }
}

pub fn size(text: &str) -> Result<u64, String> {
    let bytes = number_and_unit(text).and_then(|(number, unit)| Some(number * bytes_in(&unit)?));
    bytes
        .map(|bytes| bytes as u64)
        .ok_or_else(|| format!("`{text}` is not a size such as 100, 64K or 1.5M"))
}

/// The unit without its "/s" or "ps", if it ends so.
fn strip_per_second(unit: &str) -> Option<&str> {
    let lower = unit.to_ascii_lowercase();
    PER_SECOND.iter().find_map(|ending| Some(&unit[..lower.strip_suffix(ending)?.len()]))
}

/// Bytes a second. A bare number is in KiB, as in rsync, and zero means no limit. A small "b"
/// before "ps" or "/s" is a bit. Without those it is a byte, as in rsync.
pub fn rate(text: &str) -> Result<u64, String> {
    const EXAMPLES: &str = "such as 100K, 1.5MB/s or 64kbit";
    let read = || {
        let (number, whole) = number_and_unit(text)?;
        let per_second = strip_per_second(&whole);
        let unit = per_second.unwrap_or(&whole);
        let lower = unit.to_ascii_lowercase();
        let of_bits = (lower.strip_suffix("bits").or(lower.strip_suffix("bit")))
            .or(per_second.filter(|unit| unit.ends_with('b')).and(lower.strip_suffix('b')));
        Some(match of_bits {
            // Rounded up, so that a few bits do not become zero.
            Some(prefix) => (number * factor(prefix)? / 8.0).ceil(),
            None if unit.is_empty() => number * 1024.0,
            None => number * bytes_in(unit)?,
        })
    };
    match read().ok_or_else(|| format!("`{text}` is not a rate {EXAMPLES}"))? as u64 {
        1..MIN_RATE => Err(format!(
            "`{text}` is below the least rate, {MIN_RATE} bytes a second; give one {EXAMPLES}"
        )),
        rate => Ok(rate),
    }
}

/// Warns of a rate such as "kb/s" or "KBPS", which people write for both bits and bytes.
pub fn rate_warning(text: &str) -> Option<String> {
    let (_, whole) = number_and_unit(text)?;
    let unit = strip_per_second(&whole)?;
    let (taken, sure) = match &whole[unit.len()..] {
        ending if unit.ends_with('b') && ending != "ps" => ("bits", "kbit/s for bits and KB/s"),
        "PS" if unit.ends_with('B') => ("bytes", "kbit/s for bits and KB/s"),
        _ => return None,
    };
    Some(format!("`{text}` is taken as {taken} a second; write {sure} for bytes"))
}

/// A bare number is in seconds. Case does not matter, so "M" is a minute.
pub fn time(text: &str) -> Result<Duration, String> {
    let plain = text.trim().to_ascii_lowercase().replace(" and ", " ");
    // A comma may follow a unit. Between digits it could be a decimal point, or group thousands.
    let is_after_unit = |at: usize| plain[..at].ends_with(char::is_alphabetic);
    let kept = plain.char_indices().filter(|&(at, letter)| letter != ',' || !is_after_unit(at));
    let zero = plain.starts_with('.').then_some('0');
    let plain = String::from_iter(zero.into_iter().chain(kept.map(|(_, letter)| letter)));
    let seconds = plain.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    let time = seconds
        .or_else(|| humantime::parse_duration(&plain).ok())
        .filter(|time| time.as_secs() <= u32::MAX.into());
    time.ok_or_else(|| format!("`{text}` is not a time such as 30, 90s, 5m or 1h30m"))
}

/// Warns of a time such as "1M": a minute here, but a month to systemd and to edsync 0.1.0.
pub fn time_warning(text: &str) -> Option<String> {
    let (taken, with_months) = (time(text).ok()?, humantime::parse_duration(text.trim()).ok()?);
    (taken != with_months).then(|| {
        let taken = humantime::format_duration(taken);
        format!("`{text}` is taken as {taken}; write m for minutes, and month for months")
    })
}

/// Parses a whole number.
pub fn count<T: std::str::FromStr>(text: &str) -> Result<T, String> {
    text.trim().parse().map_err(|_| format!("`{text}` is not a whole number such as 100"))
}

/// A TOML number or string, to be read by one of the functions above.
#[derive(Debug, Deserialize)]
#[serde(untagged, expecting = "expected a number or a string")]
pub enum Quantity {
    Number(f64),
    Text(String),
}

impl Quantity {
    pub fn text(&self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text.clone(),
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
        assert_eq!(["2kb", "1Mb", "600b"].map(|text| rate(text).unwrap()), [2000, 1_000_000, 600]);
        for text in ["", "fast", "-1", "1x", "1é", "10b", "1bit", "1,5M", "1MB/h", "1kk"] {
            assert!(rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn rates_are_in_bits_or_bytes() {
        for (text, bytes, is_doubtful) in [
            ("100KB/s", 100_000, false),
            ("100 KiB/s", 102_400, false),
            ("100K/s", 102_400, false),
            ("100 kilobytes per second", 100_000, false),
            ("1MBps", 1_000_000, false),
            ("64kbit", 8000, false),
            ("64 KBit / sec", 8000, false),
            ("64Kibit", 8192, false),
            ("2Mbps", 250_000, false),
            ("9600 bps", 1200, false),
            ("64kb/s", 8000, true),
            ("64KBPS", 64_000, true),
        ] {
            assert_eq!(
                (rate(text), rate_warning(text).is_some()),
                (Ok(bytes), is_doubtful),
                "{text}"
            );
        }
    }

    #[test]
    fn sizes_are_in_bytes() {
        let sizes = ["100", "100 bytes", " 2 GB ", "1Mi", "1.5k", "2 MBytes"].map(size);
        assert_eq!(sizes, [100, 100, 2_000_000_000, 1 << 20, 1536, 2_000_000].map(Ok));
        assert!(["1kbit", "1MB/s", "1,000", "M"].iter().all(|text| size(text).is_err()));
    }

    #[test]
    fn times_are_read_in_any_case() {
        for (text, seconds, is_doubtful) in [
            ("300", 300, false),
            ("5 min", 300, false),
            ("1.5h", 5400, false),
            (".5h", 1800, false),
            ("2 Hours", 7200, false),
            ("1H30M", 5400, false),
            ("1 hour, 2 minutes and 3 seconds", 3723, false),
            ("30 SEC", 30, false),
            ("1month", 2_630_016, false),
            ("1M", 60, true),
            ("1h 30M", 5400, true),
        ] {
            let expected = (Ok(Duration::from_secs(seconds)), is_doubtful);
            assert_eq!((time(text), time_warning(text).is_some()), expected, "{text}");
        }
        assert!(["", "-1", "1,5h", "1, 5h", "1:30", "1h30"].iter().all(|text| time(text).is_err()));
    }
}
