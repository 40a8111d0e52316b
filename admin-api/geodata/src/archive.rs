//! Zip files: KMZ, shapefiles, or a zipped GeoJSON.

use std::{
    collections::BTreeMap,
    io::{Cursor, Read},
};

use anyhow::{Context, Result, ensure};

use crate::{Hints, Layer, read_text, shp};

const MAX_UNZIPPED: u64 = 256 << 20;
const MAX_ENTRIES: usize = 1000;

pub(crate) fn read(bytes: &[u8], hints: &Hints) -> Result<Vec<Layer>> {
    let mut archive = zip::ZipArchive::new(Cursor::new(bytes)).context("the zip file is damaged")?;
    ensure!(archive.len() <= MAX_ENTRIES, "the zip file has more than {MAX_ENTRIES} entries");
    let (mut files, mut room) = (BTreeMap::new(), MAX_UNZIPPED);
    for index in 0..archive.len() {
        let entry = archive.by_index(index).context("the zip file cannot be read")?;
        let name = String::from_utf8_lossy(entry.name_raw()).to_lowercase();
        let is_wanted = name
            .rsplit_once('.')
            .is_some_and(|(_, ending)| ["shp", "dbf", "prj", "cpg", "kml", "geojson"].contains(&ending));
        // macOS adds a shadow of each file.
        if is_wanted
            && !name.starts_with("__macosx/")
            && !name.rsplit('/').next().is_some_and(|base| base.starts_with("._"))
        {
            let (mut content, claimed) = (Vec::new(), entry.size());
            if claimed <= room {
                entry
                    .take(room + 1)
                    .read_to_end(&mut content)
                    .with_context(|| format!("{name} in the zip file is damaged"))?;
            }
            let size = claimed.max(content.len() as u64);
            room = room
                .checked_sub(size)
                .with_context(|| format!("the zip file unpacks to more than {} MiB", MAX_UNZIPPED >> 20))?;
            files.insert(name, content);
        }
    }
    let layers = files.iter().filter_map(|(name, content)| {
        let layer = match name.rsplit_once('.')? {
            (stem, "shp") => {
                shp::read(content, |ending| files.get(&format!("{stem}.{ending}")).map(Vec::as_slice), hints)
            }
            (_, "kml" | "geojson") => read_text(content, hints),
            _ => return None,
        };
        Some(layer.with_context(|| format!("in {name}")))
    });
    let layers = layers.collect::<Result<Vec<_>>>()?;
    ensure!(!layers.is_empty(), "the zip file holds no .shp, .kml or .geojson file");
    Ok(layers)
}
