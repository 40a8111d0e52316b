//! From bytes to text, in the one place that does it.

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};

/// Decodes by the byte-order mark, else `hint`, else an XML declaration, else as UTF-8.
pub fn decode(bytes: &[u8], hint: Option<&str>) -> Result<String> {
    let (encoding, mark) = match (Encoding::for_bom(bytes), bytes, hint) {
        (Some(marked), ..) => marked,
        (None, _, Some(label)) => (named(label)?, 0),
        (None, [1..=255, 0, 1..=255, 0, ..], _) => (UTF_16LE, 0),
        (None, [0, 1..=255, 0, 1..=255, ..], _) => (UTF_16BE, 0),
        (None, ..) => (declared(bytes).unwrap_or(UTF_8), 0),
    };
    let (text, is_damaged) = encoding.decode_without_bom_handling(&bytes[mark..]);
    if is_damaged {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        bail!(
            "line {line} is not {}; save the file as UTF-8, or name its encoding (such as windows-1252)",
            encoding.name()
        );
    }
    // Some tools end a file with Ctrl-Z or padding, or lines with a bare carriage return.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\x1a', '\0']);
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

pub(crate) fn named(label: &str) -> Result<&'static Encoding> {
    // A .cpg file may hold just the number of a code page.
    let spellings = [
        label.to_owned(),
        format!("cp{}", label.trim().trim_start_matches("ANSI ")),
        format!("iso-{}", label.trim()),
    ];
    let found = spellings.iter().find_map(|label| Encoding::for_label_no_replacement(label.as_bytes()));
    found.with_context(|| format!("{label:?} is no known encoding"))
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let label = str::from_utf8(declaration).ok()?.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    // A declaration that could be read byte by byte is not in UTF-16, whatever it says.
    Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding::output_encoding)
}
