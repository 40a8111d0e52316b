//! From bytes to text, in the one place that does it.

use std::borrow::Cow;

use anyhow::{Context, Result, bail};
use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use oem_cp::code_table::DECODING_TABLE_CP_MAP;

use crate::{
    detect,
    report::{Report, mention, quoted},
};

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Charset {
    Web(&'static Encoding),
    /// A code page of DOS, by its number. Old `.dbf` files and Excel's "CSV (MS-DOS)" have them.
    Dos(u16),
}

impl Charset {
    /// Takes the spellings of `.cpg` files too: `1252`, `ANSI 1252`, `88591`, `8859-1`, `OEM 850`, `65001`.
    pub(crate) fn named(label: &str) -> Result<Self> {
        let label =
            label.trim_start_matches('\u{feff}').trim_matches(|c: char| c.is_whitespace() || c == '\0');
        let by_label = |label: &str| Encoding::for_label_no_replacement(label.as_bytes()).map(Self::Web);
        let digits: String = label.chars().filter(char::is_ascii_digit).collect();
        let found =
            by_label(label).or_else(|| by_label(&label.replace([' ', '_', '-'], ""))).or_else(
                || match digits.strip_prefix("8859") {
                    Some(part) => by_label(&format!("iso-8859-{part}")),
                    None => Self::of_code_page(digits.parse().ok()?),
                },
            );
        found.with_context(|| format!("{} is no known encoding", quoted(label)))
    }

    pub(crate) fn of_code_page(number: u16) -> Option<Self> {
        let dos = || DECODING_TABLE_CP_MAP.contains_key(&number).then_some(Self::Dos(number));
        codepage::to_encoding_no_replacement(number).map(Self::Web).or_else(dos)
    }

    pub(crate) fn name(self) -> String {
        match self {
            Self::Web(encoding) => encoding.name().to_owned(),
            Self::Dos(number) => format!("IBM{number}"),
        }
    }

    /// Also says whether any bytes had no meaning, and became U+FFFD.
    pub(crate) fn decode(self, bytes: &[u8]) -> (Cow<'_, str>, bool) {
        match self {
            Self::Web(encoding) => encoding.decode_without_bom_handling(bytes),
            Self::Dos(number) => {
                let text = DECODING_TABLE_CP_MAP[&number].decode_string_lossy(bytes);
                let is_damaged = text.contains('\u{fffd}');
                (text.into(), is_damaged)
            }
        }
    }
}

/// Decodes by the byte-order mark, else `hint`, else an XML declaration, else as UTF-8.
pub fn decode(bytes: &[u8], hint: Option<&str>, report: &mut Report) -> Result<String> {
    detect::refuse_foreign(bytes)?;
    let (charset, mark) = match (Encoding::for_bom(bytes), bytes, hint) {
        (Some((encoding, mark)), ..) => (Charset::Web(encoding), mark),
        (None, _, Some(label)) => (Charset::named(label)?, 0),
        (None, [1..=255, 0, 1..=255, 0, ..], _) => (Charset::Web(UTF_16LE), 0),
        (None, [0, 1..=255, 0, 1..=255, ..], _) => (Charset::Web(UTF_16BE), 0),
        (None, ..) => (Charset::Web(declared(bytes).unwrap_or(UTF_8)), 0),
    };
    let (text, is_damaged) = charset.decode(&bytes[mark..]);
    // Some tools end a file with Ctrl-Z or padding, or lines with a bare carriage return.
    let text = text.trim_start_matches('\u{feff}').trim_end_matches(['\x1a', '\0']);
    detect::refuse_binary(bytes, text)?;
    if is_damaged {
        let line = text.split('\u{fffd}').next().unwrap_or_default().matches('\n').count() + 1;
        bail!(
            "line {line} is not {}; save the file as UTF-8, or name its encoding (such as windows-1252)",
            charset.name()
        );
    }
    mention(&mut report.file.encoding, &charset.name());
    if !text.contains('\r') {
        return Ok(text.to_owned());
    }
    Ok(text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace('\r', "\n"))
}

fn declared(bytes: &[u8]) -> Option<&'static Encoding> {
    let declaration = bytes.trim_ascii_start().strip_prefix(b"<?xml")?.split(|&byte| byte == b'>').next()?;
    let label = str::from_utf8(declaration).ok()?.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    // A declaration that could be read byte by byte is not in UTF-16, whatever it says.
    Encoding::for_label_no_replacement(label.as_bytes()).map(Encoding::output_encoding)
}
