//! Railway lines, and the stretches that areas take from them.

mod joining;

pub mod import;
mod locate;

use std::collections::BTreeMap;

use mcx_migrations::entities::line;
use mcx_model::{Area, Id, Invalid, Line};
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    database::{rows, sql},
    provisioning::{
        Fault, Reference, Resource,
        routes::{SEARCH, standard_routes},
        store::{Items, array, load, save},
    },
    state::App,
};

/// The most warnings about one line's posts.
const MOST_DOUBTS: usize = 20;

impl Resource for Line {
    type Entity = line::Entity;
    type Row = line::ActiveModel;
    const TABLE: &str = "lines";
    const NOUN: &str = "line";
    const USES: &[&str] = &[
        "SELECT '/areas/' || id FROM areas WHERE stretch->>'line' = ANY($1)",
        "SELECT '/alerts/' || id FROM alerts, unnest($1) k WHERE ended_at IS NULL AND strpos(criteria, 'line:' || k || ':') > 0",
    ];

    fn check(&self) -> Result<(), Invalid> {
        self.measure().map(drop)
    }

    fn references(&self) -> Vec<Reference<'_>> {
        let lines = self.connections.iter().flatten().map(|connection| &connection.line);
        Reference::to::<Self>("connections.line", lines).collect()
    }

    fn repair(&mut self) -> Vec<String> {
        let measured = self.posts.as_ref().and_then(|_| self.measure().ok());
        let doubts = measured.into_iter().flat_map(|measured| measured.line.doubts());
        doubts.take(MOST_DOUBTS).map(|doubt| format!("posts: {doubt}")).collect()
    }

    /// Connections to a line go with it.
    async fn after_delete(transaction: &DatabaseTransaction, ids: &[Id]) -> crate::error::Result<()> {
        let query = "UPDATE lines SET connections = (SELECT coalesce(jsonb_agg(c), '[]') FROM jsonb_array_elements(connections) c WHERE c->>'line' <> ALL($1))
            WHERE EXISTS (SELECT FROM jsonb_array_elements(connections) c WHERE c->>'line' = ANY($1))";
        if !ids.is_empty() {
            transaction.execute_raw(sql(query, [array(ids)])).await?;
        }
        Ok(())
    }

    async fn after_save(transaction: &DatabaseTransaction, ids: &[Id]) -> Result<(), Fault> {
        // What is wrong is then an area, which the caller has not named.
        cut_stretches(transaction, ids).await.map_err(|fault| fault.placed(Area::TABLE).into())
    }
}

/// Cuts from its line each stretch that is new, or whose line is among `changed_lines`. The nodes take
/// the resulting geometry as it is.
pub async fn cut_stretches(transaction: &DatabaseTransaction, changed_lines: &[Id]) -> Result<(), Fault> {
    let query = "SELECT to_json(id) FROM areas WHERE stretch IS NOT NULL AND (geometry IS NULL OR stretch->>'line' = ANY($1))";
    let ids: Vec<Id> = rows(transaction, sql(query, [array(changed_lines)])).await?;
    if ids.is_empty() {
        return Ok(());
    }
    let mut areas: Items<Area> = load(transaction, Some(&ids)).await?;
    let named: Vec<Id> =
        areas.values().filter_map(|area| Some(area.stretch.as_ref()?.line.clone())).collect();
    let mut lines = BTreeMap::new();
    for (id, line) in load::<Line>(transaction, Some(&named)).await? {
        lines.insert(id, line.measure()?.line);
    }
    for (id, area) in &mut areas {
        if let Some((stretch, line)) =
            area.stretch.as_ref().and_then(|stretch| Some((stretch, lines.get(&stretch.line)?)))
        {
            area.geometry = Some(stretch.cut(line).map_err(|invalid| Fault::of(id, invalid))?);
            area.fence().map_err(|invalid| Fault::of(id, invalid))?;
        }
    }
    Ok(save(transaction, &areas, &|_| {}).await?)
}

standard_routes! {
    Line,
    tag: "lines",
    paths: ["/lines", "/lines/{id}"],
    operations: [list_lines, get_line, put_line, patch_line, delete_line],
    from: "SELECT id, concat_ws(' ', id, name) AS words FROM lines",
    filters: &[SEARCH],
}

pub fn router() -> OpenApiRouter<App> {
    standard::router()
        .routes(routes!(import::import_lines))
        .routes(routes!(locate::locate_on_line))
        .routes(routes!(locate::list_neighbours))
        .routes(routes!(locate::list_kilometre_points))
        .routes(routes!(locate::list_kilometre_marks))
}
