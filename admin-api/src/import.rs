//! What the imports of GIS files have in common.

use axum::{
    extract::{FromRequestParts, Query},
    http::{StatusCode, request::Parts},
};
use mcx_geodata::{Axes, Hints, Reading, Report, number::Decimal};
use mcx_model::{Id, Invalid};
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use utoipa::{IntoParams, ToSchema, openapi::path::ParameterIn};

use crate::{
    error::{Problem, Result},
    extract::by_name,
};

const LONGEST_PREFIX: usize = 39;
/// It leaves room for a prefix and a count.
const LONGEST_SLUG: usize = 80;
/// When nothing can be imported, the reasons of so many features are given.
const REASONS_GIVEN: usize = 5;

/// What a file does not say about itself.
#[derive(Debug, Clone, Deserialize, IntoParams, clap::Args)]
#[into_params(parameter_in = Query)]
pub struct FileOptions {
    /// The layer of a GeoPackage or a GPX file, the sheet of a workbook, or the file in a zip.
    #[arg(long, alias = "sheet")]
    #[serde(alias = "sheet")]
    pub layer: Option<String>,
    /// The column of a table that holds the geometry, where several hold WKT.
    #[arg(long)]
    pub geometry_column: Option<String>,
    /// Other names for columns or properties, such as Breite=latitude,Länge=longitude.
    #[arg(long)]
    pub columns: Option<String>,
    /// Columns or properties to pass over, with commas between them.
    #[arg(long)]
    pub ignore_columns: Option<String>,
    /// The decimal mark, point or comma, where the file does not show it.
    #[arg(long, value_parser = by_name::<Decimal>)]
    #[param(inline)]
    pub decimal: Option<Decimal>,
    /// lat-lon for a file whose geometries have the latitude first. By default lon-lat.
    #[arg(long, value_parser = by_name::<Axes>)]
    #[param(inline)]
    pub axes: Option<Axes>,
    /// The coordinate system, such as EPSG:2154, where the file names none or the wrong one.
    #[arg(long)]
    pub crs: Option<String>,
    /// The encoding of a file that is not Unicode, such as windows-1252.
    #[arg(long)]
    pub encoding: Option<String>,
}

impl FileOptions {
    /// `named` are the options that name a property, each with its value. The file must have those.
    pub fn read(&self, bytes: &[u8], named: &[(&str, &Option<String>)]) -> Result<Reading> {
        let Self { layer, geometry_column, columns, ignore_columns, decimal, axes, crs, encoding } =
            self.clone();
        let hints = Hints { layer, geometry_column, columns, ignore_columns, decimal, axes, crs, encoding };
        let reading = mcx_geodata::read(bytes, &hints).map_err(Problem::unreadable)?;
        for (field, property) in named {
            let is_lacking =
                |name: &&String| reading.features.iter().all(|feature| feature.value(name).is_none());
            if let Some(name) = property.as_ref().filter(is_lacking) {
                let why =
                    format!("no feature has {name:?}; the file has {:?}", reading.report.file.properties);
                return Err(Invalid::new(*field, why).into());
            }
        }
        Ok(reading)
    }
}

/// A query string with an import's own options, and those of its file.
pub struct WithFileOptions<T>(pub T, pub FileOptions);

impl<S: Sync, T: DeserializeOwned> FromRequestParts<S> for WithFileOptions<T> {
    type Rejection = Problem;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self> {
        let known = FileOptions::into_params(|| Some(ParameterIn::Query));
        let is_of_file = |pair: &&str| {
            let name = pair.split('=').next().unwrap_or_default();
            name == "sheet" || known.iter().any(|parameter| parameter.name == name)
        };
        let (of_file, own): (Vec<&str>, Vec<&str>) =
            parts.uri.query().unwrap_or_default().split('&').partition(is_of_file);
        Ok(Self(parse_query(&own)?, parse_query(&of_file)?))
    }
}

fn parse_query<T: DeserializeOwned>(pairs: &[&str]) -> Result<T> {
    let uri = format!("/?{}", pairs.join("&")).parse().map_err(Problem::internal)?;
    let query =
        Query::try_from_uri(&uri).map_err(|why| Problem::new(StatusCode::BAD_REQUEST, why.body_text()))?;
    Ok(query.0)
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Skipped {
    /// Its number in the file, from 1.
    pub feature: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub reason: String,
}

pub fn nothing_to_import(report: &Report, skipped: &[Skipped]) -> Problem {
    let reasons = skipped
        .iter()
        .take(REASONS_GIVEN)
        .map(|skipped| format!("feature {}: {}", skipped.feature, skipped.reason));
    let (format, count) = (&report.file.format, skipped.len());
    Problem::unreadable(anyhow::anyhow!(
        "nothing can be imported: read as {format}, {count} of {count} features are skipped; {}",
        reasons.collect::<Vec<_>>().join("; ")
    ))
}

pub fn check_prefix(field: &str, prefix: Option<&str>) -> Result<(), Invalid> {
    let prefix = prefix.unwrap_or_default();
    if prefix.len() > LONGEST_PREFIX || format!("{prefix}0").parse::<Id>().is_err() {
        return Err(Invalid::new(field, "must be the start of an id, under 40 characters"));
    }
    Ok(())
}

/// Text as part of an id: in ASCII, with a hyphen for each run of anything else.
pub fn slug(text: &str) -> String {
    let ascii = deunicode::deunicode(text);
    let words = ascii
        .split(|c: char| !c.is_ascii_alphanumeric() && !"._~+@:-".contains(c))
        .filter(|word| !word.is_empty());
    let joined = words.collect::<Vec<_>>().join("-");
    joined.trim_start_matches(|c: char| !c.is_ascii_alphanumeric()).chars().take(LONGEST_SLUG).collect()
}
