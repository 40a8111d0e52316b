//! Areas from GIS files, and back out as GeoJSON.

use axum::{
    Json,
    body::Bytes,
    extract::{Query, State},
    http::header,
    response::IntoResponse,
};
use mcx_geodata::{Feature, Hints};
use mcx_geofence::Criteria;
use mcx_model::{Area, AreaKind, Group, Id, Invalid};
use sea_orm::DatabaseConnection;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use utoipa::{IntoParams, ToSchema};

use crate::{
    database::begin_change,
    error::{Problem, Result},
    provisioning::{
        Resource, represent,
        store::{self, Items},
    },
    resources::configuration::{self, Action, Configuration, Progress},
    state::{App, compute},
};

#[derive(Debug, Clone, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// The kind of every area: group, emergency-alert or ad-hoc.
    #[arg(long, value_parser = |text: &str| serde_json::from_value::<AreaKind>(text.into()))]
    pub kind: AreaKind,
    /// The group of every area.
    #[arg(long)]
    pub group: Option<Id>,
    /// The property that gives each area its id. By default `id`, or else its number in the file.
    #[arg(long)]
    pub id_property: Option<String>,
    /// Goes before each id.
    #[arg(long)]
    pub id_prefix: Option<String>,
    /// The half-width of lines and the radius of points, in metres. By default the property `buffer_m`.
    #[arg(long)]
    pub buffer_m: Option<f64>,
    /// How far outside a client must be to have left, in metres.
    #[arg(long)]
    pub exit_margin_m: Option<f64>,
    /// The criteria of every area, as JSON. By default the property `criteria`, as an export has it.
    #[arg(long)]
    #[param(example = r#"{"speed_kmh": {"min": 30}}"#)]
    pub criteria: Option<String>,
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
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({"imported": 1, "replaced": 0, "ids": ["km-12"], "dry_run": false,
    "skipped": [{"feature": 2, "reason": "geometry: a line needs at least 2 positions"}]})))]
pub struct Imported {
    pub imported: usize,
    /// How many of those had the id of an existing area, which they replace.
    pub replaced: usize,
    pub ids: Vec<Id>,
    pub skipped: Vec<Skipped>,
    pub dry_run: bool,
}

#[derive(Debug, Serialize, ToSchema)]
pub struct Skipped {
    /// Its number in the file, from 1.
    pub feature: usize,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub reason: String,
}

/// Text as part of an id: in ASCII, with a hyphen for each run of anything else.
fn slug(text: &str) -> String {
    let ascii = deunicode::deunicode(text);
    let words = ascii
        .split(|c: char| !c.is_ascii_alphanumeric() && !"._~+@:-".contains(c))
        .filter(|word| !word.is_empty());
    words
        .collect::<Vec<_>>()
        .join("-")
        .trim_start_matches(|c: char| !c.is_ascii_alphanumeric())
        .chars()
        .take(80)
        .collect()
}

pub fn read(bytes: &[u8], options: &Options) -> Result<(Items<Area>, Vec<Skipped>)> {
    let template = json!({"kind": options.kind, "group": options.group, "exit_margin_m": options.exit_margin_m.unwrap_or(Area::default_exit_margin_m()),
        "buffer_m": options.buffer_m.unwrap_or(1.0), "geometry": {"type": "Point", "coordinates": [0, 0]}});
    let template: Area = crate::extract::strictly(template)?;
    template.check()?;
    let template = match &options.criteria {
        Some(text) => {
            let given = serde_json::from_str(text)
                .map_err(|why| Invalid::new("criteria", format!("is not JSON: {why}")))?;
            Area { criteria: criteria(given)?, ..template }
        }
        None => template,
    };
    let prefix = options.id_prefix.as_deref();
    format!("{}0", prefix.unwrap_or_default())
        .parse::<Id>()
        .ok()
        .filter(|id| id.len() <= 40)
        .ok_or(Invalid::new("id_prefix", "must be the start of an id, under 40 characters"))?;
    let hints = Hints { encoding: options.encoding.clone(), crs: options.crs.clone() };
    let features = mcx_geodata::read_features(bytes, &hints).map_err(Problem::unreadable)?;
    if let Some(property) = options
        .id_property
        .as_ref()
        .filter(|name| features.iter().all(|feature| feature.property(name).is_none()))
    {
        let known: Vec<_> = features[0].properties.keys().take(30).map(String::as_str).collect();
        return Err(Invalid::new(
            "id_property",
            format!("no feature has {property:?}; the first has {}", known.join(", ")),
        )
        .into());
    }
    // Numbered areas from one file must not replace those from another.
    let digest = Sha256::new()
        .chain_update(bytes)
        .chain_update(json!([options.kind, options.group]).to_string())
        .finalize();
    let numbered = format!("import-{}-", hex::encode(&digest[..4]));
    let (mut areas, mut skipped, mut uses) = (Items::new(), Vec::new(), std::collections::HashMap::new());
    for (index, feature) in features.into_iter().enumerate() {
        let (name, given) =
            (feature.property("name"), feature.property(options.id_property.as_deref().unwrap_or("id")));
        let base = match given.as_deref().map(slug).filter(|id| !id.is_empty()) {
            Some(id) => Ok(format!("{}{id}", prefix.unwrap_or_default())),
            None if options.id_property.is_some() => {
                Err("it has no usable value for the id property".to_owned())
            }
            None => Ok(format!("{}{}", prefix.unwrap_or(&numbered), index + 1)),
        };
        match base.and_then(|base| Ok((base, area(feature, &template, options)?))) {
            Ok((base, area)) => {
                // Sections of one line share its number, so repeats are counted: 752000, 752000-2, …
                let count: &mut u32 = uses.entry(base.clone()).or_default();
                let candidates = std::iter::repeat_with(|| {
                    *count += 1;
                    if *count == 1 { base.clone() } else { format!("{base}-{count}") }
                });
                let id = candidates
                    .into_iter()
                    .find(|id| !areas.contains_key(&**id) && !Area::RESERVED_IDS.contains(&&**id))
                    .unwrap_or_default();
                areas.insert(id.parse().map_err(|why| Invalid::new("id_prefix", why))?, area);
            }
            Err(reason) => skipped.push(Skipped { feature: index + 1, name: name.or(given), reason }),
        }
    }
    Ok((areas, skipped))
}

fn criteria(given: Value) -> Result<Criteria> {
    let criteria: Criteria = crate::extract::strictly(given).map_err(|problem| problem.within("criteria"))?;
    criteria.check().map_err(|(field, reason)| Invalid::new(format!("criteria.{field}"), reason))?;
    Ok(criteria)
}

fn area(feature: Feature, template: &Area, options: &Options) -> Result<Area, String> {
    let own_buffer = feature.property("buffer_m").map(|text| mcx_geodata::sheet::number(&text)).transpose();
    let name = feature.property("name").or_else(|| feature.property(options.id_property.as_ref()?));
    let name = name.map(|name| {
        name.chars()
            .map(|c| if c.is_control() || !mcx_wire::xml::is_xml_char(c) { ' ' } else { c })
            .take(256)
            .collect()
    });
    let criteria = match feature
        .properties
        .get("criteria")
        .filter(|own| own.is_object() && options.criteria.is_none())
    {
        Some(own) => criteria(own.clone()).map_err(|problem| problem.detail)?,
        None => template.criteria.clone(),
    };
    let geometry = feature.geometry?;
    let buffer_m = match options.buffer_m.filter(|_| geometry.needs_buffer()) {
        None => own_buffer.map_err(|why| format!("buffer_m: {why}"))?,
        given => given,
    };
    let area = Area { name, buffer_m, criteria, geometry: Some(geometry), ..template.clone() };
    area.check().map_err(|invalid| invalid.to_string())?;
    Ok(area)
}

pub async fn import(
    database: &DatabaseConnection,
    bytes: Bytes,
    options: Options,
    progress: &impl Progress,
) -> Result<Imported> {
    let (dry_run, group) = (options.dry_run, options.group.clone());
    let (areas, skipped) = compute(move || read(&bytes, &options)).await?;
    let transaction = begin_change(database).await?;
    if let Some(group) = &group {
        store::require_named::<Group>(&transaction, "group", group).await?;
    }
    let ids: Vec<Id> = areas.keys().cloned().collect();
    let outcome = Configuration { areas, ..Configuration::default() }
        .apply(transaction, &configuration::Options { dry_run, prune: false }, progress)
        .await?;
    let created = outcome.changes.iter().filter(|change| change.action == Action::Create).count();
    Ok(Imported { imported: ids.len(), replaced: ids.len() - created, ids, skipped, dry_run })
}

/// Import a GIS file
///
/// The body is the file: GeoJSON, KML, KMZ, a zipped shapefile, or CSV with WKT. Unusable features
/// are listed with their reason, and the rest go in, in one transaction.
#[utoipa::path(post, path = "/areas/import", tag = "areas", params(Options),
    request_body(content = String, content_type = "application/octet-stream",
        example = r#"{"type": "Polygon", "coordinates": [[[4.4, 50.8], [4.5, 50.8], [4.5, 50.9], [4.4, 50.8]]]}"#),
    responses((status = 200, description = "What went in, and what did not.", body = Imported)))]
pub async fn import_areas(
    State(app): State<App>,
    Query(options): Query<Options>,
    body: Bytes,
) -> Result<Json<Imported>> {
    import(&app.database, body, options, &()).await.map(Json)
}

pub async fn geojson(database: &DatabaseConnection) -> Result<Value> {
    let feature = |(id, mut area): (Id, Area)| {
        let geometry = area.geometry.take().or_else(|| area.arc.as_ref()?.geometry().ok());
        Ok(json!({"type": "Feature", "id": id, "geometry": geometry, "properties": represent(&area)?}))
    };
    let features = store::load(database, None).await?.into_iter().map(feature).collect::<Result<Vec<_>>>()?;
    Ok(json!({"type": "FeatureCollection", "features": features}))
}

/// Export all areas as GeoJSON
///
/// An area's other fields are its properties. One that follows somebody has no geometry.
#[utoipa::path(get, path = "/areas/export", tag = "areas", responses((status = 200, description = "A FeatureCollection.", body = Object,
    content_type = "application/geo+json", example = json!({"type": "FeatureCollection", "features": [{"type": "Feature", "id": "km-12",
        "geometry": {"type": "Point", "coordinates": [4.48, 50.89]}, "properties": {"kind": "emergency-alert", "buffer_m": 500}}]}))))]
pub async fn export_areas(State(app): State<App>) -> Result<impl IntoResponse> {
    Ok(([(header::CONTENT_TYPE, "application/geo+json")], geojson(&app.database).await?.to_string()))
}
