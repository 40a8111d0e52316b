//! How a draft stands to what is stored: what it names, replaces and leaves behind, and whether it lies near.

use std::collections::BTreeSet;

use axum::http::StatusCode;
use mcx_geofence::{Bounds, Point};
use mcx_model::{AreaKind, Id, Line};
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use serde::{Deserialize, Serialize};
use serde_json::json;
use utoipa::ToSchema;

use super::{
    draft::Draft,
    options::{Options, Replace},
};
use crate::{
    database::{rows, sql},
    error::{Problem, Result},
    provisioning::{
        Resource,
        store::{self, array},
    },
};

/// Each area with the import that made it. Release a03b770 kept no record, but put it in the ids that it made up.
const SOURCED: &str = r#"(SELECT a.id, a.name, a.kind, a."group", coalesce(s.source, substring(a.id FROM '^import-[0-9a-f]{8}')) AS source
    FROM areas a LEFT JOIN area_sources s ON s.area = a.id)"#;
/// An area with nothing stored within this distance may be in the wrong place.
const FAR_M: f64 = 1_000_000.0;

/// A stored area that an import concerns.
#[derive(Debug, Serialize, Deserialize, ToSchema)]
pub struct Earlier {
    pub id: Id,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub name: Option<String>,
    pub kind: AreaKind,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub group: Option<Id>,
    /// The import that made it, if one did.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub source: Option<String>,
}

fn describe(name: &Option<String>, kind: AreaKind, group: &Option<Id>) -> String {
    let name = name.as_ref().map(|name| format!("{name:?}, ")).unwrap_or_default();
    let group = group.as_ref().map(|group| format!(" of group {group}")).unwrap_or_default();
    format!("{name}{} area{group}", kind.name())
}

/// An export may name what this database lacks. A stretch then keeps its geometry, and any other area is skipped.
pub(super) async fn settle_references(transaction: &DatabaseTransaction, draft: &mut Draft) -> Result<()> {
    let mut named = Vec::new();
    for (id, area) in &draft.areas {
        named.extend(
            area.references()
                .into_iter()
                .map(|reference| (id.clone(), reference.table, reference.id.clone())),
        );
    }
    for table in named.iter().map(|(_, table, _)| *table).collect::<BTreeSet<_>>() {
        let into_table = || named.iter().filter(|(_, of, _)| *of == table);
        let missing = store::missing(transaction, table, array(into_table().map(|(_, _, id)| id))).await?;
        for (id, _, lacking) in into_table().filter(|(_, _, id)| missing.contains(id)) {
            match draft.areas.get_mut(id).filter(|area| table == Line::TABLE && area.geometry.is_some()) {
                Some(area) => {
                    area.stretch = None;
                    let why = format!(
                        "there is no line {lacking}, so area {id} has its geometry from the file, and is no stretch"
                    );
                    draft.report.warnings.add("stretches", why);
                }
                None => draft.skip(id, format!("{lacking} is not among the {}", table.replace('_', " "))),
            }
        }
    }
    draft.areas.values_mut().for_each(Resource::normalise);
    Ok(())
}

/// The stored areas with the ids of the draft's. It fails if one of them may not be replaced.
pub(super) async fn replaced(
    transaction: &DatabaseTransaction,
    draft: &mut Draft,
    options: &Options,
) -> Result<Vec<Earlier>> {
    let query = format!("SELECT to_json(a) FROM {SOURCED} a WHERE id = ANY($1) ORDER BY id");
    let replaced: Vec<Earlier> = rows(transaction, sql(query, [array(draft.areas.keys())])).await?;
    let has_moved = |old: &Earlier| old.name != draft.areas[&old.id].name;
    if draft.has_skipped_a_number && replaced.iter().any(has_moved) {
        let why = "a feature with no id is skipped, and others have moved, so its area may be overwritten; mend it, or give the features ids";
        if options.prune {
            return Err(Problem::about(StatusCode::CONFLICT, "prune", why));
        }
        draft.report.warnings.add("skipped features", why);
    }
    for old in &replaced {
        let new = &draft.areas[&old.id];
        let is_alike = (old.kind, &old.group) == (new.kind, &new.group);
        let (was, is) =
            (describe(&old.name, old.kind, &old.group), describe(&new.name, new.kind, &new.group));
        let what = format!("area {} ({was}) with another ({is})", old.id);
        if options.replace == Replace::None || (options.replace == Replace::Alike && !is_alike) {
            let why = format!("forbids replacing {what}; id_prefix gives the new areas ids of their own");
            return Err(Problem::about(StatusCode::CONFLICT, "replace", why));
        }
        if draft.skipped_ids.contains(&*old.id) {
            let why = format!(
                "area {} may be that of a skipped feature, and is replaced by the next one with its id; with the option source, it would stay",
                old.id
            );
            draft.report.warnings.add("skipped features", why);
        }
        if !is_alike {
            draft.report.warnings.add(
                "areas of another kind or group",
                format!("this replaces {what}; the option replace can forbid that"),
            );
        } else if old.name != new.name && old.source.as_ref() != Some(&draft.source) {
            draft.report.warnings.add("areas of another name", format!("this replaces {what}"));
        }
    }
    Ok(replaced)
}

/// Areas of earlier imports that the draft does not replace.
pub(super) struct Rest {
    pub(super) deleted: Vec<Earlier>,
    pub(super) left_behind: Vec<Earlier>,
}

/// An earlier import is one of the same source, or one into the same kind and group.
pub(super) async fn rest(
    transaction: &DatabaseTransaction,
    draft: &mut Draft,
    options: &Options,
) -> Result<Rest> {
    let targets: BTreeSet<_> = draft.areas.values().map(|area| (area.kind, &area.group)).collect();
    let query = format!(
        r#"SELECT to_json(a) FROM {SOURCED} a WHERE source IS NOT NULL AND NOT EXISTS (SELECT FROM unnest($1) k WHERE k COLLATE "C" = a.id)
           AND (source = $2 OR jsonb_build_array(kind, "group") IN (SELECT jsonb_array_elements($3))) ORDER BY source, id"#
    );
    let values = [array(draft.areas.keys()), draft.source.clone().into(), json!(targets).into()];
    let earlier: Vec<Earlier> = rows(transaction, sql(query, values)).await?;
    // A feature that has become unusable must not take a danger zone with it.
    let is_skipped = |id: &str| draft.has_lost_an_id || draft.skipped_ids.contains(id);
    let is_deleted =
        |old: &Earlier| options.prune && old.source.as_ref() == Some(&draft.source) && !is_skipped(&old.id);
    let (deleted, left_behind): (Vec<_>, Vec<_>) = earlier.into_iter().partition(is_deleted);
    for old in deleted.iter().filter(|old| !targets.contains(&(old.kind, &old.group))) {
        let what = format!(
            "area {} ({}), which is of another kind or group",
            old.id,
            describe(&old.name, old.kind, &old.group)
        );
        if options.replace != Replace::Any {
            return Err(Problem::about(StatusCode::CONFLICT, "replace", format!("forbids deleting {what}")));
        }
        draft.report.warnings.add("areas of another kind or group", format!("this deletes {what}"));
    }
    for of_source in left_behind.chunk_by(|a, b| a.source == b.source) {
        let (first, source) = (&of_source[0], of_source[0].source.as_deref().unwrap_or_default());
        let remedy = match options.prune && source == draft.source {
            true => "they may belong to features that were skipped".to_owned(),
            false => format!("if this file replaces that one, give source={source} and prune"),
        };
        let example = format!("{} ({})", first.id, describe(&first.name, first.kind, &first.group));
        let why = format!(
            "the earlier import {source} leaves {} behind, such as {example}; {remedy}",
            count(of_source.len())
        );
        draft.report.warnings.add("earlier imports", why);
    }
    Ok(Rest { deleted, left_behind })
}

fn count(areas: usize) -> String {
    if areas == 1 { "1 area".into() } else { format!("{areas} areas") }
}

/// Unless it `takes_over`, an area that has a source keeps it.
pub(super) async fn record_source(
    transaction: &DatabaseTransaction,
    ids: &[Id],
    source: &str,
    takes_over: bool,
) -> Result<()> {
    let query = "INSERT INTO area_sources SELECT unnest($1), $2 ON CONFLICT (area) DO UPDATE SET source = $2 WHERE $3 AND area_sources.source <> $2";
    transaction.execute_raw(sql(query, [array(ids), source.into(), takes_over.into()])).await?;
    Ok(())
}

/// Latitude first, or the wrong coordinate system, puts an area far from all others.
pub(super) async fn warn_if_far(transaction: &DatabaseTransaction, draft: &mut Draft) -> Result<()> {
    let query = r#"SELECT to_json(ARRAY[x, y]) FROM (
        SELECT DISTINCT round((corner->>0)::float8) AS x, round((corner->>1)::float8) AS y
        FROM (SELECT geometry FROM lines UNION ALL
              SELECT geometry FROM areas a WHERE NOT EXISTS (SELECT FROM unnest($1) k WHERE k COLLATE "C" = a.id)) stored,
        LATERAL (SELECT geometry #> CASE geometry->>'type' WHEN 'Point' THEN '{coordinates}' WHEN 'MultiPolygon' THEN '{coordinates,0,0,0}'
            WHEN 'Polygon' THEN '{coordinates,0,0}' WHEN 'MultiLineString' THEN '{coordinates,0,0}' ELSE '{coordinates,0}' END::text[] AS corner) first
        WHERE corner IS NOT NULL LIMIT 5000) places"#;
    let mut places: Vec<[f64; 2]> = rows(transaction, sql(query, [array(draft.areas.keys())])).await?;
    // The areas that are replaced may be the ones in the wrong place, so they count only if there is nothing else.
    if places.is_empty() {
        places = rows(transaction, sql(query, [array([])])).await?;
    }
    let is_near = |extent: Bounds| {
        let reach = extent.widened(FAR_M);
        places.is_empty()
            || places
                .iter()
                .any(|&[x, y]| [x - 360.0, x, x + 360.0].iter().any(|&x| reach.contains(Point::new(x, y))))
    };
    for (id, area) in &draft.areas {
        let Some(extent) =
            area.geometry.as_ref().and_then(|geometry| geometry.extent()).filter(|extent| !is_near(*extent))
        else {
            continue;
        };
        let Bounds { west, south, east, north } = extent;
        let would_be_near = west.abs().max(east.abs()) <= 90.0
            && is_near(Bounds { west: south, south: west, east: north, north: east });
        let advice = if would_be_near {
            "; if the file has the latitude first, set the option axes to lat-lon"
        } else {
            ""
        };
        let why = format!(
            "area {id} lies at latitude {south:.2}, longitude {west:.2}, far from all that is stored{advice}"
        );
        draft.report.warnings.add("areas that are far away", why);
    }
    Ok(())
}
