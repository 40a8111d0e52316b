//! The attributes of a shapefile: a dBASE table.
//!
//! The `dbase` crate hides deleted rows, which shifts the others against their shapes, and refuses GDAL's empty dates.

use anyhow::{Context, Result, ensure};
use encoding_rs::{UTF_8, WINDOWS_1252};
use serde_json::{Map, Value};

use crate::{
    limits, number,
    report::{Report, mention},
    text::Charset,
};

/// The length of the header, and of each field's description after it.
const BLOCK: usize = 32;
const END_OF_FIELDS: u8 = 0x0d;
const DELETED: u8 = b'*';
/// Where the header has its language driver ID.
const LANGUAGE_AT: usize = 29;

/// A row's properties, or `None` if it is marked as deleted.
pub(super) type Record = Option<Map<String, Value>>;

struct Field<'a> {
    name: &'a [u8],
    kind: u8,
    /// Its place in a row.
    bytes: std::ops::Range<usize>,
}

/// `label` is the encoding that the user or the `.cpg` file names.
pub(super) fn read(dbf: &[u8], label: Option<&str>, report: &mut Report) -> Result<Vec<Record>> {
    let (fields, rows) = layout(dbf).context("the .dbf file is damaged")?;
    let texts = || {
        let cells = rows.iter().flat_map(|row| {
            fields.iter().filter(|field| field.kind == b'C').map(|field| &row[field.bytes.clone()])
        });
        fields.iter().map(|field| field.name).chain(cells)
    };
    let charset = match label.map(Charset::named) {
        Some(Ok(charset)) => charset,
        unknown => {
            let charset = guess(texts, dbf[LANGUAGE_AT], report);
            if let Some(Err(why)) = unknown.filter(|_| !texts().all(<[u8]>::is_ascii)) {
                report
                    .warnings
                    .add("encodings", format!("{why}, so the .dbf file is read as {}", charset.name()));
            }
            charset
        }
    };
    mention(&mut report.file.encoding, &charset.name());
    if texts().any(|text| charset.decode(text).1) {
        let why = format!(
            "some text in the .dbf file is not {}; name its encoding, unless it was only cut short",
            charset.name()
        );
        report.warnings.add("encodings", why);
    }
    let names: Vec<String> =
        fields.iter().map(|field| charset.decode(field.name).0.trim().to_owned()).collect();
    let properties = |row: &[u8]| {
        let values = fields.iter().map(|field| value(field.kind, &row[field.bytes.clone()], charset));
        names.iter().zip(values).filter_map(|(name, value)| Some((name.clone(), value?))).collect()
    };
    Ok(rows.iter().map(|row| (row[0] != DELETED).then(|| properties(row))).collect())
}

fn layout(dbf: &[u8]) -> Result<(Vec<Field<'_>>, Vec<&[u8]>)> {
    let header: &[u8; BLOCK] = dbf.first_chunk().context("it has no header")?;
    let count = u32::from_le_bytes([header[4], header[5], header[6], header[7]]) as usize;
    let [start, width] = [8, 10].map(|at| usize::from(u16::from_le_bytes([header[at], header[at + 1]])));
    let descriptions = dbf.get(BLOCK..start).context("it is cut short")?.chunks_exact(BLOCK);
    // Each row starts with its mark of deletion.
    let (mut fields, mut end) = (Vec::new(), 1);
    for description in descriptions.take_while(|description| description[0] != END_OF_FIELDS) {
        let name = description[..11].split(|&byte| byte == 0).next().unwrap_or_default();
        let length = usize::from(description[16]);
        ensure!(length > 0, "a field has no width");
        fields.push(Field { name, kind: description[11], bytes: end..end + length });
        end += length;
    }
    ensure!(end <= width, "its fields are wider than its rows");
    limits::check_table(count, count * fields.len())?;
    let rows: Vec<&[u8]> = dbf[start..].chunks_exact(width).take(count).collect();
    ensure!(rows.len() == count, "it has {} of its {count} rows", rows.len());
    Ok((fields, rows))
}

/// Writers put UTF-8 under any language driver ID, so that ID counts only for other text.
fn guess<'a, T: Iterator<Item = &'a [u8]>>(
    texts: impl Fn() -> T,
    language: u8,
    report: &mut Report,
) -> Charset {
    if texts().all(|text| str::from_utf8(text).is_ok()) {
        return Charset::Web(UTF_8);
    }
    code_page(language).and_then(Charset::of_code_page).unwrap_or_else(|| {
        report
            .warnings
            .add("encodings", "the shapefile names no encoding, so its text is read as windows-1252");
        Charset::Web(WINDOWS_1252)
    })
}

/// The code page of a language driver ID.
fn code_page(language: u8) -> Option<u16> {
    Some(match language {
        1 | 9 | 11 | 13 | 15 | 17 | 21 | 24 | 25 | 27 => 437,
        2 | 10 | 14 | 16 | 18 | 20 | 22 | 26 | 29 | 37 | 55 => 850,
        3 | 87..=89 => 1252,
        8 | 23 | 102 => 865,
        19 | 123 => 932,
        31 | 34 | 35 | 64 | 100 | 135 => 852,
        36 => 860,
        38 | 101 => 866,
        77 | 122 => 936,
        78 | 121 => 949,
        79 | 120 => 950,
        106 | 134 => 737,
        107 | 136 => 857,
        200 => 1250,
        201 => 1251,
        202 => 1254,
        203 => 1253,
        204 => 1257,
        _ => return None,
    })
}

/// `None` for an empty cell, which may be blank, zeros or stars, and for the kinds that shapefiles do not have.
fn value(kind: u8, cell: &[u8], charset: Charset) -> Option<Value> {
    let (text, _) = charset.decode(cell.split(|&byte| byte == 0).next()?);
    let text = Some(text.trim()).filter(|text| !text.is_empty())?;
    match kind {
        b'C' => Some(text.into()),
        b'N' | b'F' => text
            .parse::<i64>()
            .map(Value::from)
            .ok()
            .or_else(|| number::small(text).ok().map(number::to_value)),
        b'D' if text != "00000000" => {
            Some(format!("{}-{}-{}", text.get(..4)?, text.get(4..6)?, text.get(6..)?).into())
        }
        b'L' if text != "?" => Some(matches!(text, "T" | "t" | "Y" | "y" | "1").into()),
        _ => None,
    }
}
