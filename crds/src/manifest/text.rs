//! Turns a file's bytes into text with plain line feeds.

/// Why a file cannot be read at all.
pub(super) struct SyntaxError {
    pub line: usize,
    pub message: String,
}

const BYTE_ORDER_MARK: char = '\u{feff}';

/// The encoding is told from the first bytes, as YAML specifies: by a byte-order mark, or else by where an ASCII
/// character has its zeros. A legacy code page cannot be told from another, so it is refused and not guessed.
pub(super) fn decode(bytes: &[u8]) -> Result<String, SyntaxError> {
    let text = match bytes {
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, _, ..] => utf32(bytes, u32::from_be_bytes),
        [0xff, 0xfe, 0, 0, ..] | [_, 0, 0, 0, ..] => utf32(bytes, u32::from_le_bytes),
        [0xfe, 0xff, ..] | [0, _, ..] => utf16(bytes, u16::from_be_bytes),
        [0xff, 0xfe, ..] | [_, 0, ..] => utf16(bytes, u16::from_le_bytes),
        _ => utf8(bytes),
    }?;
    // Files that were joined end to end have a mark at the start of each part.
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    Ok(text.split_inclusive('\n').map(|line| line.trim_start_matches(BYTE_ORDER_MARK)).collect())
}

fn utf8(bytes: &[u8]) -> Result<String, SyntaxError> {
    str::from_utf8(bytes).map(str::to_owned).map_err(|error| SyntaxError {
        line: 1 + bytes[..error.valid_up_to()].iter().filter(|&&byte| byte == b'\n').count(),
        message: format!("byte {:#04x} is not UTF-8: save the file as UTF-8", bytes[error.valid_up_to()]),
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<String, SyntaxError> {
    let (units, rest) = bytes.as_chunks();
    collect(char::decode_utf16(units.iter().copied().map(unit)).map(Result::ok), rest, "UTF-16")
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<String, SyntaxError> {
    let (units, rest) = bytes.as_chunks();
    collect(units.iter().copied().map(unit).map(char::from_u32), rest, "UTF-32")
}

/// `rest` holds the bytes of an incomplete last character.
fn collect(characters: impl Iterator<Item = Option<char>>, rest: &[u8], encoding: &str) -> Result<String, SyntaxError> {
    let mut text = String::new();
    for character in characters.chain(rest.first().map(|_| None)) {
        text.push(character.ok_or_else(|| SyntaxError {
            line: 1 + text.matches('\n').count(),
            message: format!("starts as {encoding} but does not go on so: save the file as UTF-8"),
        })?);
    }
    Ok(text)
}
