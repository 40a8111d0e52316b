//! Railway lines, and the stretches that areas take from them.

use mcx_migrations::entities::line;
use mcx_model::{Area, Id, Invalid, Line};
use sea_orm::DatabaseTransaction;
use utoipa_axum::router::OpenApiRouter;

use crate::{
    database::{rows, sql},
    provisioning::{
        Fault, Resource,
        routes::{SEARCH, standard_routes},
        store::{Items, array, load, save},
    },
    state::App,
};

impl Resource for Line {
    type Entity = line::Entity;
    type Row = line::ActiveModel;
    const TABLE: &str = "lines";
    const NOUN: &str = "line";
    const USES: &[&str] = &["SELECT '/areas/' || id FROM areas WHERE stretch->>'line' = ANY($1)"];

    fn check(&self) -> Result<(), Invalid> {
        self.ends_km().map(drop)
    }

    async fn after_save(transaction: &DatabaseTransaction, ids: &[Id]) -> Result<(), Fault> {
        // What is wrong is then an area, which the caller has not named.
        cut_stretches(transaction, ids).await.map_err(|fault| fault.placed(Area::TABLE).into())
    }
}

/// Cuts from its line each stretch that is new, or whose line is among `changed_lines`. The nodes see
/// only the resulting geometry.
pub async fn cut_stretches(transaction: &DatabaseTransaction, changed_lines: &[Id]) -> Result<(), Fault> {
    let query = "SELECT to_json(id) FROM areas WHERE stretch IS NOT NULL AND (geometry IS NULL OR stretch->>'line' = ANY($1))";
    let ids: Vec<Id> = rows(transaction, sql(query, [array(changed_lines)])).await?;
    if ids.is_empty() {
        return Ok(());
    }
    let mut areas: Items<Area> = load(transaction, Some(&ids)).await?;
    let named: Vec<Id> =
        areas.values().filter_map(|area| Some(area.stretch.as_ref()?.line.clone())).collect();
    let lines: Items<Line> = load(transaction, Some(&named)).await?;
    for (id, area) in &mut areas {
        if let Some((stretch, line)) =
            area.stretch.as_ref().and_then(|stretch| Some((stretch, lines.get(&stretch.line)?)))
        {
            area.geometry = Some(line.cut(stretch).map_err(|invalid| Fault::of(id, invalid))?);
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
    from: "SELECT id, id AS words FROM lines",
    filters: &[SEARCH],
}

pub fn router() -> OpenApiRouter<App> {
    standard::router()
}
