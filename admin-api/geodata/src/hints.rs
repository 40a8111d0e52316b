//! What a file does not say about itself.

use anyhow::{Context, Result, bail};
use serde::Deserialize;
use utoipa::ToSchema;

use crate::{
    names::column_name,
    number::Decimal,
    report::{listed, quoted},
};

#[derive(Debug, Clone, Default)]
pub struct Hints {
    /// Such as `windows-1252`, for text that is not Unicode.
    pub encoding: Option<String>,
    /// Such as `EPSG:2154`. It overrides what the file names.
    pub crs: Option<String>,
    /// The layer of a GeoPackage or a GPX file, the sheet of a workbook, or the file in a zip.
    pub layer: Option<String>,
    pub geometry_column: Option<String>,
    /// Such as `Rufname=id,Firma=organization`.
    pub columns: Option<String>,
    /// Such as `notes,updated`.
    pub ignore_columns: Option<String>,
    pub decimal: Option<Decimal>,
    pub axes: Option<Axes>,
}

/// Which coordinate of a position comes first.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Axes {
    LonLat,
    LatLon,
}

/// The names that columns go by. One that is ignored gets the empty name.
pub(crate) struct Renaming(Vec<(String, String)>);

impl Renaming {
    pub(crate) fn of(hints: &Hints) -> Result<Self> {
        let mut pairs = Vec::new();
        for pair in items(&hints.columns) {
            let (from, to) = pair
                .rsplit_once('=')
                .with_context(|| format!("columns: {} is not THEIRS=OURS", quoted(pair)))?;
            pairs.push((key(from), column_name(to)));
        }
        pairs.extend(items(&hints.ignore_columns).map(|name| (key(name), String::new())));
        Ok(Self(pairs))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// `None` if the column keeps its name. One whose name is given to another is ignored.
    pub(crate) fn apply(&self, name: &str) -> Option<String> {
        let key = key(name);
        let renamed = self.0.iter().find(|(from, _)| *from == key).map(|(_, to)| to.clone());
        renamed.or_else(|| self.0.iter().any(|(_, to)| *to == key).then(String::new))
    }

    /// A misspelt name must not leave a column unread.
    pub(crate) fn check(&self, names: &[impl AsRef<str>]) -> Result<()> {
        for (from, _) in self.0.iter().filter(|(_, to)| !to.is_empty()) {
            if !names.iter().any(|name| key(name.as_ref()) == *from) {
                bail!("columns: there is no {}; the file has {}", quoted(from), listed(names));
            }
        }
        Ok(())
    }
}

/// A comma in a name is left out in the options, where it sets the names apart.
fn key(name: &str) -> String {
    column_name(&name.replace(',', ""))
}

fn items(list: &Option<String>) -> impl Iterator<Item = &str> {
    list.iter().flat_map(|list| list.split(',')).filter(|item| !item.trim().is_empty())
}

impl Hints {
    /// The place among `names` of the layer that is asked for. Without that, there must be just one.
    pub(crate) fn choose_layer(&self, noun: &str, names: &[impl AsRef<str>]) -> Result<usize> {
        let Some(wanted) = &self.layer else {
            return match names.len() {
                0 => bail!("the file has no {noun}"),
                1 => Ok(0),
                _ => bail!(
                    "the file has more than one {noun}: {}; choose one with the option layer",
                    listed(names)
                ),
            };
        };
        let exactly = names.iter().position(|name| name.as_ref() == wanted);
        let roughly = || names.iter().position(|name| column_name(name.as_ref()) == column_name(wanted));
        exactly
            .or_else(roughly)
            .with_context(|| format!("there is no {noun} {}; the file has {}", quoted(wanted), listed(names)))
    }
}
