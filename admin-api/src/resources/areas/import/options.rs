//! What an import can be told.

use mcx_geodata::{Axes, Hints, number::Decimal};
use mcx_model::{AreaKind, Id, Invalid};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::extract::by_name;

const LONGEST_PREFIX: usize = 39;

#[derive(Debug, Clone, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// The kind of every area: group, emergency-alert or ad-hoc. An export has its own.
    #[arg(long, value_parser = by_name::<AreaKind>)]
    pub kind: Option<AreaKind>,
    /// The group of every area. An export has its own.
    #[arg(long)]
    pub group: Option<Id>,
    /// The property that gives each area its id. By default `id`, or else its number in the file.
    #[arg(long)]
    pub id_property: Option<String>,
    /// Goes before each id.
    #[arg(long)]
    pub id_prefix: Option<String>,
    /// The property that gives each area its name. By default `name`.
    #[arg(long)]
    pub name_property: Option<String>,
    /// The half-width of lines and the radius of points, in metres. By default the property `buffer_m`.
    /// A point with a property `radius` keeps that.
    #[arg(long)]
    pub buffer_m: Option<f64>,
    /// How far outside a client must be to have left, in metres.
    #[arg(long)]
    pub exit_margin_m: Option<f64>,
    /// The criteria of every area, as JSON. By default the property `criteria`, as an export has it.
    #[arg(long)]
    #[param(example = r#"{"speed_kmh": {"min": 30}}"#)]
    pub criteria: Option<String>,
    /// A name for this import, by which a later one can replace it. By default `id_prefix`, or else one made from the file.
    #[arg(long)]
    pub source: Option<String>,
    /// Also delete the areas of that source which the file no longer has.
    #[arg(long)]
    #[serde(default)]
    pub prune: bool,
    /// Which areas may be replaced when they have the same id: any, alike (of the same kind and group) or none.
    #[arg(long, default_value = "any", value_parser = by_name::<Replace>)]
    #[serde(default)]
    #[param(inline)]
    pub replace: Replace,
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
    /// Check everything, but change nothing.
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
    /// Also give the areas themselves, in the JSON result.
    #[arg(long)]
    #[serde(default)]
    pub preview: bool,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "lowercase")]
pub enum Replace {
    #[default]
    Any,
    Alike,
    None,
}

impl Options {
    pub(super) fn hints(&self) -> Hints {
        Hints {
            encoding: self.encoding.clone(),
            crs: self.crs.clone(),
            layer: self.layer.clone(),
            geometry_column: self.geometry_column.clone(),
            columns: self.columns.clone(),
            ignore_columns: self.ignore_columns.clone(),
            decimal: self.decimal,
            axes: self.axes,
        }
    }

    /// The import's name, if it was given one.
    pub(super) fn named_source(&self) -> Option<&str> {
        self.source.as_deref().or(self.id_prefix.as_deref()).filter(|name| !name.is_empty())
    }

    pub(super) fn check_names(&self) -> Result<(), Invalid> {
        for (field, name) in [("id_prefix", &self.id_prefix), ("source", &self.source)] {
            let name = name.as_deref().unwrap_or_default();
            if name.len() > LONGEST_PREFIX || format!("{name}0").parse::<Id>().is_err() {
                return Err(Invalid::new(field, "must be the start of an id, under 40 characters"));
            }
        }
        if self.prune && self.named_source().is_none() {
            return Err(Invalid::new(
                "prune",
                "needs source, to say which import is replaced; a dry run without prune lists the earlier ones",
            ));
        }
        Ok(())
    }
}
