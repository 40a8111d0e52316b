//! Which files of a zip are read.

use anyhow::{Result, bail};

use crate::{
    detect,
    hints::Hints,
    report::{Report, listed},
    unzip::{Zip, base_name},
};

/// Endings, by preference. A zip often has the same data twice, or a table of metadata beside it.
const RANKS: [&[&str]; 3] =
    [&["shp", "kml", "geojson"], &["gpkg", "json", "geojsonl", "geojsons", "gpx"], &["csv", "tsv"]];
/// How much of a `.json` file is searched for a sign that it is GeoJSON.
const JSON_SAMPLE: u64 = 64 << 10;

/// The names of the files to read, and the hints for them.
pub(crate) fn choose(zip: &mut Zip<'_>, hints: &Hints, report: &mut Report) -> Result<(Vec<String>, Hints)> {
    let names: Vec<String> = zip.names().map(str::to_owned).collect();
    if let Some(log) = names.iter().find(|name| name.ends_with(".gpkg-wal") && !zip.peek(name, 1).is_empty())
    {
        bail!(
            "{} holds edits that are not in the GeoPackage yet; close it in the GIS, and zip it again",
            listed([log])
        );
    }
    let readable: Vec<(usize, &String)> =
        names.iter().filter_map(|name| Some((rank(zip, name)?, name))).collect();
    let Some(best) = readable.iter().map(|(rank, _)| *rank).min() else {
        match names.iter().find_map(|name| detect::foreign_entry(name)) {
            Some(what) => bail!("{what}; convert it to GeoPackage or GeoJSON"),
            None if names.is_empty() => bail!("the zip file is empty"),
            None => bail!(
                "the zip file holds no .shp, .gpkg, .kml, .gpx, .geojson or .csv file, but {}",
                listed(&names)
            ),
        }
    };
    let (preferred, others): (Vec<_>, Vec<_>) = readable.iter().partition(|(rank, _)| *rank == best);
    let names_of =
        |files: &[(usize, &String)]| files.iter().map(|(_, name)| (*name).clone()).collect::<Vec<_>>();
    let Some(wanted) = hints.layer.as_ref().map(|layer| layer.to_lowercase()) else {
        if !others.is_empty() {
            let left_out = listed(names_of(&others));
            report.warnings.add(
                "layers",
                format!("in the zip file, left out: {left_out}; the option layer chooses a file"),
            );
        }
        return Ok((names_of(&preferred), hints.clone()));
    };
    let is_wanted = |name: &str| [name, base_name(name), stem(base_name(name))].contains(&wanted.as_str());
    match (readable.iter().filter(|(_, name)| is_wanted(name)).min(), &preferred[..]) {
        // The layer is within that file, even if the two have one name.
        (_, [(_, only)]) if others.is_empty() && (only.ends_with(".gpkg") || only.ends_with(".gpx")) => {
            Ok((vec![(*only).clone()], hints.clone()))
        }
        (Some((_, name)), _) => Ok((vec![(*name).clone()], Hints { layer: None, ..hints.clone() })),
        (None, _) => {
            bail!("there is no layer {}; the zip file has {}", listed([wanted]), listed(names_of(&readable)))
        }
    }
}

fn stem(name: &str) -> &str {
    name.rsplit_once('.').map_or(name, |(stem, _)| stem)
}

fn rank(zip: &mut Zip<'_>, name: &str) -> Option<usize> {
    let (_, ending) = name.rsplit_once('.')?;
    if ending == "json" {
        // Without the zeros, UTF-16 reads as ASCII.
        let start = String::from_utf8_lossy(&zip.peek(name, JSON_SAMPLE)).replace('\0', "");
        ["\"coordinates\"", "\"Feature", "\"features\""].iter().find(|sign| start.contains(**sign))?;
    }
    RANKS.iter().position(|endings| endings.contains(&ending))
}
