//! Tells a file's format by its content, and names those that are not read.

use anyhow::{Result, bail};

const GIS_REMEDY: &str = "convert it to GeoPackage or GeoJSON";
/// The first bytes of formats that are met, but that `infer` does not know or not by a helpful name.
const SIGNATURES: [(&[u8], &str, &str); 14] = [
    (&[0, 0, 0x27, 0x0a], "a bare .shp or .shx file", "zip the .shp together with its .shx, .dbf and .prj"),
    (
        &[0xd0, 0xcf, 0x11, 0xe0],
        "an Excel 97-2003 workbook (.xls), or an Office file with a password",
        "save it as .xlsx with no password",
    ),
    (&[0xff, 0xfe, 0, 0], "text in UTF-32", "save it as UTF-8"),
    (&[0, 0, 0xfe, 0xff], "text in UTF-32", "save it as UTF-8"),
    (&[0x1f, 0x8b], "a gzip file", "unpack it first"),
    (b"fgb\x03", "FlatGeobuf", GIS_REMEDY),
    (b"PAR1\x15", "Parquet", GIS_REMEDY),
    (b"\0\x01\0\0Standard ", "an Access database or a personal geodatabase", GIS_REMEDY),
    (b"\0\0\0\x0d\n\tOSMHeader", "OpenStreetMap PBF", GIS_REMEDY),
    (b"!table", "a MapInfo table", GIS_REMEDY),
    (b"%PDF-", "a PDF document", "export the data that it was made from"),
    (b"{\\rtf", "an RTF document", "save it as plain text"),
    (b"$GP", "an NMEA log", "convert it to GPX"),
    (b"$GN", "an NMEA log", "convert it to GPX"),
];
/// How much of a file is looked at to tell text from binary data.
const SAMPLE: usize = 4096;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Container {
    /// A workbook is one too.
    Zip,
    Sqlite,
    Plain,
}

pub(crate) fn container(bytes: &[u8]) -> Container {
    match bytes {
        [b'P', b'K', 3, 4, ..] | [b'P', b'K', 5, 6, ..] => Container::Zip,
        _ if bytes.starts_with(b"SQLite format 3\0") => Container::Sqlite,
        _ => Container::Plain,
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Syntax {
    Json,
    Xml,
    Table,
}

pub(crate) fn syntax(text: &str) -> Result<Syntax> {
    let words: Vec<&str> = text.split_whitespace().take(3).collect();
    match (text.trim_start().chars().next(), &words[..]) {
        (None, _) => bail!("the file is empty"),
        (Some('{' | '[' | '\x1e'), _) => Ok(Syntax::Json),
        (Some('-'), [_, "Content-Disposition:", ..]) => {
            bail!("this is a form; send the file itself as the body, as curl --data-binary does")
        }
        (Some('<'), _) => Ok(Syntax::Xml),
        (_, ["0", "SECTION", ..] | ["999", ..]) => bail!("this is a DXF drawing; {GIS_REMEDY}"),
        (_, ["Version" | "VERSION", _, "Charset" | "CHARSET"]) => {
            bail!("this is a MapInfo MIF file; {GIS_REMEDY}")
        }
        _ => Ok(Syntax::Table),
    }
}

/// Fails for a file in a format that is known by its first bytes, and is not read.
pub(crate) fn refuse_foreign(bytes: &[u8]) -> Result<()> {
    match SIGNATURES.iter().find(|(signature, ..)| bytes.starts_with(signature)) {
        Some((_, name, remedy)) => bail!("this is {name}; {remedy}"),
        None => Ok(()),
    }
}

/// Fails if `text`, which was decoded from `bytes`, shows that they are not text at all.
pub(crate) fn refuse_binary(bytes: &[u8], text: &str) -> Result<()> {
    if !text.bytes().take(SAMPLE).any(|byte| matches!(byte, 0..=8 | 14..=25)) {
        return Ok(());
    }
    match (bytes, infer::get(bytes)) {
        ([b'A', b'C', b'1', b'0', ..], _) => bail!("this is a DWG drawing; {GIS_REMEDY}"),
        (_, Some(kind)) => {
            bail!("this is a .{} file ({}), which is not read here", kind.extension(), kind.mime_type())
        }
        ([3, _, 1..=12, 1..=31, ..], _) => {
            bail!("this is a bare .dbf file; zip it together with its .shp, .shx and .prj")
        }
        _ => bail!("this is binary data in a format that is not known"),
    }
}

/// The error for XML with this root element.
pub(crate) fn foreign_xml(root: &str) -> anyhow::Error {
    let name = match root.to_lowercase().as_str() {
        "osm" => "OpenStreetMap XML",
        "featurecollection" | "ax_bestandsdatenauszug" => "GML",
        "railml" => "railML",
        "trainingcenterdatabase" => "a Garmin TCX file",
        "qgis" => "a QGIS project, which only refers to its data",
        "workbook" => "an Excel 2003 XML workbook",
        "html" => "a web page",
        _ => return anyhow::anyhow!("this XML is not KML or GPX: its root is <{root}>"),
    };
    anyhow::anyhow!("this is {name}; {GIS_REMEDY}")
}

/// What a zip is, if an entry with this name shows that.
pub(crate) fn foreign_entry(name: &str) -> Option<String> {
    let known = [
        (".gdbtable", "an Esri file geodatabase"),
        (".tab", "a MapInfo table"),
        (".gml", "GML"),
        (".dxf", "a DXF drawing"),
        (".qgs", "a QGIS project"),
        ("xl/workbook.bin", "a binary Excel workbook (.xlsb)"),
        ("word/document.xml", "a Word document"),
        (".iwa", "an Apple Numbers document"),
    ];
    known
        .iter()
        .find(|(ending, _)| name.ends_with(ending))
        .map(|(_, what)| format!("the zip file holds {what}, which is not read"))
}
