//! What an import can be told.

use mcx_model::{AreaKind, Id, Invalid};
use serde::Deserialize;
use utoipa::{IntoParams, ToSchema};

use crate::{extract::by_name, import::check_prefix};

#[derive(Debug, Clone, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// The kind of every area: group, emergency-alert, ad-hoc or functional-alias. An export has its own.
    #[arg(long, value_parser = by_name::<AreaKind>)]
    pub kind: Option<AreaKind>,
    /// The group of every area. An export has its own.
    #[arg(long)]
    pub group: Option<Id>,
    /// The alias that every area of kind functional-alias gives. An export has its own.
    #[arg(long)]
    pub functional_alias: Option<Id>,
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
    /// The import's name, if it was given one.
    pub(super) fn named_source(&self) -> Option<&str> {
        self.source.as_deref().or(self.id_prefix.as_deref()).filter(|name| !name.is_empty())
    }

    pub(super) fn check_names(&self) -> Result<(), Invalid> {
        check_prefix("id_prefix", self.id_prefix.as_deref())?;
        check_prefix("source", self.source.as_deref())?;
        if self.prune && self.named_source().is_none() {
            return Err(Invalid::new(
                "prune",
                "needs source, to say which import is replaced; a dry run without prune lists the earlier ones",
            ));
        }
        Ok(())
    }
}
