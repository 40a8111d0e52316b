//! Areas from GIS files.

mod options;

mod fields;

mod draft;

mod stored;

use axum::{Json, body::Bytes, extract::State};
use mcx_geodata::{Report, Understood};
use mcx_geofence::Bounds;
use mcx_model::{Area, Group, Id};
use sea_orm::DatabaseConnection;
use serde::Serialize;
use serde_json::Value;
use utoipa::ToSchema;

pub use self::options::Options;
use self::{
    draft::Draft,
    stored::{Earlier, Rest},
};
use crate::{
    database::begin_change,
    error::Result,
    import::{FileOptions, Skipped, WithFileOptions, nothing_to_import},
    provisioning::{Stored, represent, store},
    resources::configuration::{Configuration, Progress},
    state::{App, compute},
};

#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({"imported": 1, "replaced": 0, "ids": ["km-12"], "dry_run": false, "source": "works",
    "skipped": [{"feature": 2, "reason": "geometry: a line needs at least 2 positions"}],
    "file": {"format": "GeoJSON", "encoding": "UTF-8", "crs": "WGS 84", "layers": [], "count": 2, "properties": ["id"]},
    "extent": [4.4, 50.8, 4.5, 50.9], "warnings": [], "replacing": [], "deleted": [], "left_behind": []})))]
pub struct Imported {
    pub imported: usize,
    /// How many of those had the id of an existing area, which they replace.
    pub replaced: usize,
    pub ids: Vec<Id>,
    pub skipped: Vec<Skipped>,
    pub dry_run: bool,
    pub file: Understood,
    /// West, south, east and north of the imported geometries, without their buffers.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extent: Option<[f64; 4]>,
    pub warnings: Vec<String>,
    /// The name of this import.
    pub source: String,
    /// The areas that are replaced, as they were.
    pub replacing: Vec<Earlier>,
    /// The areas that `prune` deletes.
    pub deleted: Vec<Earlier>,
    /// The areas that stay from earlier imports of this source, or into the same kind and group.
    pub left_behind: Vec<Earlier>,
    /// With `preview`, the areas as `GET` would give them.
    #[serde(skip_serializing_if = "Option::is_none")]
    #[schema(value_type = Option<Vec<Object>>)]
    pub areas: Option<Vec<Value>>,
}

pub async fn import(
    database: &DatabaseConnection,
    bytes: Bytes,
    options: Options,
    file: FileOptions,
    progress: &impl Progress,
) -> Result<Imported> {
    let (mut draft, options) = compute(move || Ok((Draft::read(&bytes, &options, &file)?, options))).await?;
    let transaction = begin_change(database).await?;
    if let Some(group) = &options.group {
        store::require_named::<Group>(&transaction, "group", group).await?;
    }
    let extents = |draft: &Draft| {
        draft.areas.values().filter_map(|area| area.geometry.as_ref()?.extent()).reduce(Bounds::joined)
    };
    stored::settle_references(&transaction, &mut draft).await?;
    draft.skipped.sort_by_key(|skipped| skipped.feature);
    if draft.areas.is_empty() {
        return Err(nothing_to_import(&draft.report, &draft.skipped));
    }
    let replacing = stored::replaced(&transaction, &mut draft, &options).await?;
    stored::warn_if_far(&transaction, &mut draft).await?;
    let Rest { deleted, left_behind } = stored::rest(&transaction, &mut draft, &options).await?;
    let extent = extents(&draft).map(|Bounds { west, south, east, north }| [west, south, east, north]);

    let Draft { source, areas, skipped, is_export, report: Report { file, warnings }, .. } = draft;
    let shown =
        |(id, area): (&Id, &Area)| represent(&Stored { id: id.clone(), fields: area, warnings: Vec::new() });
    let preview = options.preview.then(|| areas.iter().map(shown).collect()).transpose()?;
    let ids: Vec<Id> = areas.keys().cloned().collect();
    let mut outcome =
        Configuration { areas, ..Configuration::default() }.write(&transaction, false, progress).await?;
    outcome.delete::<Area>(&transaction, deleted.iter().map(|area| area.id.clone()).collect()).await?;
    stored::record_source(&transaction, &ids, &source, !is_export || options.named_source().is_some())
        .await?;
    outcome.finish(transaction, options.dry_run).await?;
    Ok(Imported {
        imported: ids.len(),
        replaced: replacing.len(),
        ids,
        skipped,
        dry_run: options.dry_run,
        file,
        extent,
        warnings: warnings.into_lines(),
        source,
        replacing,
        deleted,
        left_behind,
        areas: preview,
    })
}

/// Import a GIS file
///
/// The body is the file: GeoJSON, a GeoPackage, a zipped shapefile, KML, KMZ, GPX, or a table (CSV, xlsx, ods) with WKT
/// or coordinates. Unusable features are listed with their reason, and the rest go in, in one transaction. If none
/// is usable, the answer is 422.
#[utoipa::path(post, path = "/areas/import", tag = "areas", params(Options, FileOptions),
    request_body(content = String, content_type = "application/octet-stream",
        example = r#"{"type": "Polygon", "coordinates": [[[4.4, 50.8], [4.5, 50.8], [4.5, 50.9], [4.4, 50.8]]]}"#),
    responses((status = 200, description = "How the file was read, what went in, and what did not.", body = Imported)))]
pub async fn import_areas(
    State(app): State<App>,
    WithFileOptions(options, file): WithFileOptions<Options>,
    body: Bytes,
) -> Result<Json<Imported>> {
    import(&app.database, body, options, file, &()).await.map(Json)
}
