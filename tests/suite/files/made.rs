//! Makes binary files byte by byte, so that a test can put any fault in.

use std::io::{Cursor, Write};

pub fn zip(files: &[(&str, &[u8])]) -> Vec<u8> {
    let mut zip = zip::ZipWriter::new(Cursor::new(Vec::new()));
    for (name, content) in files {
        zip.start_file(*name, zip::write::SimpleFileOptions::default()).unwrap();
        zip.write_all(content).unwrap();
    }
    zip.finish().unwrap().into_inner()
}

/// A length as shapefiles give it.
fn words(bytes: usize) -> Vec<u8> {
    (bytes as u32 / 2).to_be_bytes().to_vec()
}

fn with_header(body: Vec<u8>) -> Vec<u8> {
    let start = [9994u32.to_be_bytes().to_vec(), vec![0; 20], words(100 + body.len())].concat();
    [start, [1000u32, 1].map(u32::to_le_bytes).concat(), vec![0; 64], body].concat()
}

/// A `.shp` of one polygon with three rings.
pub fn polygon_shp(rings: &[[[f64; 2]; 5]; 3]) -> Vec<u8> {
    let points = rings.as_flattened().as_flattened().iter().flat_map(|number| number.to_le_bytes()).collect();
    let content =
        [vec![5, 0, 0, 0], vec![0; 32], [3u32, 15, 0, 5, 10].map(u32::to_le_bytes).concat(), points].concat();
    with_header([words(2), words(content.len()), content].concat())
}

/// A `.shp` of these points, and a `.shx` that lists those with the numbers in `indexed`.
pub fn shp_and_shx(points: &[[f64; 2]], indexed: &[usize]) -> [Vec<u8>; 2] {
    let record = |point: &[f64; 2]| {
        [words(2), words(20), vec![1, 0, 0, 0], point.map(f64::to_le_bytes).concat()].concat()
    };
    let entry = |number: &usize| [words(100 + 28 * number), words(20)].concat();
    [points.iter().flat_map(record).collect(), indexed.iter().flat_map(entry).collect()].map(with_header)
}

/// Each field has a name, a kind and a width. Each row starts with its mark of deletion.
pub fn dbf(language: u8, fields: &[(&str, u8, u8)], rows: &[&[u8]]) -> Vec<u8> {
    let mut file = vec![3, 126, 3, 1];
    file.extend((rows.len() as u32).to_le_bytes());
    file.extend(
        [33 + 32 * fields.len(), rows[0].len()].into_iter().flat_map(|length| (length as u16).to_le_bytes()),
    );
    file.extend([&[0; 17][..], &[language, 0, 0]].concat());
    for (name, kind, width) in fields {
        file.extend([format!("{name:\0<11}").as_bytes(), &[*kind, 0, 0, 0, 0, *width], &[0; 15]].concat());
    }
    [file, vec![0x0d], rows.concat()].concat()
}

/// A zipped shapefile of one point, with these files beside it.
pub fn shapefile(point: [f64; 2], siblings: &[(&str, &[u8])]) -> Vec<u8> {
    let [shp, shx] = shp_and_shx(&[point], &[0]);
    zip(&[&[("a.shp", &shp[..]), ("a.shx", &shx)], siblings].concat())
}

/// A GeoPackage in Lambert-93, as QGIS leaves it. `more` is SQL that adds to it.
pub fn geopackage(more: &str) -> Vec<u8> {
    let mut database = rusqlite::Connection::open_in_memory().unwrap();
    let origin: String = [700_000f64, 6_600_000.0]
        .iter()
        .flat_map(|metres| metres.to_le_bytes())
        .map(|byte| format!("{byte:02x}"))
        .collect();
    let script = format!(
        "CREATE TABLE gpkg_spatial_ref_sys (srs_id, organization, organization_coordsys_id, definition);
        INSERT INTO gpkg_spatial_ref_sys VALUES (7, 'epsg', 2154, 'undefined');
        CREATE TABLE gpkg_geometry_columns (table_name, column_name, srs_id);
        INSERT INTO gpkg_geometry_columns VALUES ('level \"crossings\"', 'geom', 7);
        CREATE TABLE [level \"crossings\"] (fid INTEGER PRIMARY KEY, geom BLOB, name TEXT, radius REAL);
        INSERT INTO [level \"crossings\"] VALUES (1, x'47500001070000000101000000{origin}', 'Né', 1.125), (2, NULL, NULL, NULL);
        {more}"
    );
    database.execute_batch(&script).unwrap();
    let mut file = database.serialize("main").unwrap().to_vec();
    // It was last used with a write-ahead log.
    file[18..20].fill(2);
    file
}

/// An xlsx file. A row's cells have `|` between them, and one that reads as a number is stored as one.
pub fn xlsx(sheets: &[(&str, &[&str])]) -> Vec<u8> {
    let (mut listed, mut related, mut files) = (String::new(), String::new(), Vec::new());
    for (number, (name, rows)) in sheets.iter().enumerate() {
        listed += &format!(r#"<sheet name="{name}" sheetId="{number}" r:id="r{number}"/>"#);
        related += &format!(
            r#"<Relationship Id="r{number}" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/worksheet" Target="worksheets/s{number}.xml"/>"#
        );
        let cell = |text: &str| match text.parse::<f64>() {
            Ok(_) => format!("<c><v>{text}</v></c>"),
            Err(_) if text.starts_with('=') => format!("<c><f>{}</f><v></v></c>", &text[1..]),
            Err(_) => format!(r#"<c t="inlineStr"><is><t>{text}</t></is></c>"#),
        };
        let rows: String = rows
            .iter()
            .map(|row| format!("<row>{}</row>", row.split('|').map(cell).collect::<String>()))
            .collect();
        files.push((
            format!("xl/worksheets/s{number}.xml"),
            format!("<worksheet><sheetData>{rows}</sheetData></worksheet>"),
        ));
    }
    let root = r#"<Relationship Id="r" Type="http://schemas.openxmlformats.org/officeDocument/2006/relationships/officeDocument" Target="xl/workbook.xml"/>"#;
    files.push(("_rels/.rels".into(), format!("<Relationships>{root}</Relationships>")));
    files.push((
        "xl/workbook.xml".into(),
        format!(r#"<workbook xmlns:r="r"><sheets>{listed}</sheets></workbook>"#),
    ));
    files.push(("xl/_rels/workbook.xml.rels".into(), format!("<Relationships>{related}</Relationships>")));
    zip(&files.iter().map(|(name, text)| (name.as_str(), text.as_bytes())).collect::<Vec<_>>())
}

/// An ods file with one sheet, whose last row is repeated so many times.
pub fn ods(rows: &[&str], repeats: usize) -> Vec<u8> {
    let cell = |text: &str| match text.parse::<f64>() {
        Ok(_) => format!(r#"<table:table-cell office:value-type="float" office:value="{text}"/>"#),
        Err(_) => format!(
            r#"<table:table-cell office:value-type="string"><text:p>{text}</text:p></table:table-cell>"#
        ),
    };
    let row = |(number, row): (usize, &&str)| {
        let (cells, repeats) = (
            row.split('|').map(cell).collect::<String>(),
            if number + 1 == rows.len() { repeats } else { 1 },
        );
        format!(r#"<table:table-row table:number-rows-repeated="{repeats}">{cells}</table:table-row>"#)
    };
    // LibreOffice pads a sheet to its full size.
    let padding = r#"<table:table-row table:number-rows-repeated="40000"><table:table-cell table:number-columns-repeated="16384"/></table:table-row>"#;
    let rows: String = rows.iter().enumerate().map(row).collect();
    let content = format!(
        r#"<office:spreadsheet><table:table table:name="One">{rows}{padding}</table:table></office:spreadsheet>"#
    );
    zip(&[
        ("mimetype", b"application/vnd.oasis.opendocument.spreadsheet"),
        ("META-INF/manifest.xml", b"<manifest:manifest/>"),
        ("content.xml", content.as_bytes()),
    ])
}
