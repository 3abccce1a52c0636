//! Text files as editors save them: with a byte-order mark, in UTF-16, or with other line ends.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Converts to UTF-8 with `\n` line ends. Bytes that are not valid UTF-8 are kept, since patterns
/// and paths may hold any byte.
pub fn decode(bytes: &[u8]) -> Result<Vec<u8>, &'static str> {
    let zeros =
        |parity: usize| bytes.iter().skip(parity).step_by(2).filter(|&&byte| byte == 0).count();
    // Without a byte-order mark, assume UTF-16 if over half of the odd or of the even bytes are zero.
    let (encoding, bom_len) = match Encoding::for_bom(bytes) {
        Some(marked) => marked,
        None if zeros(1) > bytes.len() / 4 => (UTF_16LE, 0),
        None if zeros(0) > bytes.len() / 4 => (UTF_16BE, 0),
        None => (UTF_8, 0),
    };
    let text = match encoding == UTF_8 {
        true => bytes[bom_len..].to_vec(),
        false => {
            let decoded =
                encoding.decode_without_bom_handling_and_without_replacement(&bytes[bom_len..]);
            decoded.ok_or("it is broken UTF-16; save it as UTF-8")?.into_owned().into_bytes()
        }
    };
    if text.contains(&0) {
        return Err("it is not text; save it as UTF-8");
    }
    let is_crlf = |at: usize| text[at..].starts_with(b"\r\n");
    let kept = text.iter().enumerate().filter(|&(at, _)| !is_crlf(at));
    Ok(kept.map(|(_, &byte)| if byte == b'\r' { b'\n' } else { byte }).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn marks_line_ends_and_utf16_read_as_clean_text() {
        let (clean, windows) = ("*.tmp\ncafé\n", "\u{feff}*.tmp\r\ncafé\r\n");
        let little: Vec<u8> = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
        let big: Vec<u8> = windows.encode_utf16().flat_map(u16::to_be_bytes).collect();
        for saved in
            [windows.as_bytes(), &little, &little[2..], &big, &big[2..], "*.tmp\rcafé\r".as_bytes()]
        {
            assert_eq!(decode(saved).unwrap(), clean.as_bytes());
        }
        assert_eq!(decode(b"caf\xe9").unwrap(), b"caf\xe9");
    }
}
