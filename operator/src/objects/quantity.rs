//! Kubernetes quantities, which an API server respells: `1.5Gi` comes back as `1536Mi`.

use serde_json::Value;

/// `None` for anything but a positive amount.
pub fn bytes(text: &str) -> Option<u64> {
    let number = text.trim_end_matches(|c: char| c.is_ascii_alphabetic());
    let power =
        |prefix| ["k", "M", "G", "T", "P", "E"].iter().zip(1..).find(|(unit, _)| **unit == prefix).map(|(_, n)| n);
    let scale = match &text[number.len()..] {
        "" => 1.0,
        "m" => 1e-3,
        "Ki" => 1024.0,
        unit => match unit.strip_suffix('i') {
            Some(prefix) => 1024_f64.powi(power(prefix)?),
            None => 1000_f64.powi(power(unit)?),
        },
    };
    Some(number.parse::<f64>().ok()? * scale).filter(|bytes| *bytes > 0.0).map(|bytes| bytes.round() as u64)
}

/// What a claim, or a claim's template, asks for.
pub fn requested_storage(claim: &Value) -> Option<u64> {
    bytes(claim["spec"]["resources"]["requests"]["storage"].as_str()?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn spellings_of_one_size_are_equal() {
        assert_eq!(bytes("1.5Gi"), Some(3 << 29));
        assert_eq!(bytes("1536Mi"), Some(3 << 29));
        assert_eq!(bytes("2G"), bytes("2e9"));
        assert_eq!(bytes("1.1Gi"), bytes("1181116006400m"));
        assert_eq!(bytes("8.3G"), bytes("8300M"));
        for bad in ["", "Gi", "-1Gi", "1GB", "lots", "1é"] {
            assert_eq!(bytes(bad), None, "{bad}");
        }
    }
}
