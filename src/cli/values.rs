//! Parsers for the values of arguments, for `#[arg(value_parser = ...)]`.

use tpir_core::wire::{InvalidName, check_name};

/// A collection's name.
pub fn collection(text: &str) -> Result<String, InvalidName> {
    check_name(text).map(|()| text.to_owned())
}

/// A party's name.
pub fn identity(text: &str) -> Result<String, &'static str> {
    let allowed = (1..=128).contains(&text.len()) && !text.contains(char::is_control);
    allowed
        .then(|| text.to_owned())
        .ok_or("expected a name of 1 to 128 bytes on one line")
}

/// A number of bytes: `4096`, `1.5GB`, `9MiB`, or `512Mi` as Kubernetes writes it.
pub fn size(text: &str) -> Result<u64, &'static str> {
    const EXPECTED: &str = "expected a size such as 4096, 64KiB or 1.5GB";
    let unit_at = text.find(char::is_alphabetic).unwrap_or(text.len());
    let (digits, unit) = text.split_at(unit_at);
    let unit = unit.trim().to_ascii_lowercase();
    let unit = unit.strip_suffix('b').unwrap_or(&unit);
    let (prefix, base) = match unit.strip_suffix('i') {
        Some(prefix) if !prefix.is_empty() => (prefix, 1024u64),
        _ => (unit, 1000),
    };
    let power = ["", "k", "m", "g", "t"].iter().position(|&p| p == prefix);
    let scale = base.pow(power.ok_or(EXPECTED)? as u32);
    let number: f64 = digits.trim().parse().map_err(|_| EXPECTED)?;
    let bytes = (number * scale as f64).round();
    let exact = 0.0..=(1u64 << f64::MANTISSA_DIGITS) as f64;
    exact
        .contains(&bytes)
        .then_some(bytes as u64)
        .ok_or(EXPECTED)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sizes_take_decimal_and_binary_units() {
        for (text, bytes) in [
            ("0", 0),
            ("10241B", 10_241),
            ("9MiB", 9 << 20),
            ("512Mi", 512 << 20),
            ("1.5 gb", 1_500_000_000),
        ] {
            assert_eq!(size(text), Ok(bytes));
        }
        for text in ["", "-1", "MiB", "1iB", "1e3", "9 miles", "99999999TiB"] {
            assert!(size(text).is_err(), "{text}");
        }
    }
}
