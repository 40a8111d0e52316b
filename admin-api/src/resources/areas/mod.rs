//! Areas: one by one, as files, and tried out before they go live.

mod evaluate;
pub mod export;
pub mod import;
pub mod replay;

use chrono::SubsecRound;
use mcx_migrations::entities::area;
use mcx_model::{Area, Follow, FunctionalAlias, Group, Id, Invalid, Line, User};
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::lines::cut_stretches;
use crate::{
    database::{row, sql},
    error,
    listing::{BY_GROUP, Filter},
    provisioning::{
        Fault, Reference, Resource,
        routes::{SEARCH, SERVING, standard_routes},
    },
    state::App,
};

impl Resource for Area {
    type Entity = area::Entity;
    type Row = area::ActiveModel;
    const TABLE: &str = "areas";
    const NOUN: &str = "area";
    const RESERVED_IDS: &[&str] = &["import", "export", "evaluate"];
    const USES: &[&str] =
        &["SELECT '/alert-rules/' || id FROM alert_rules WHERE areas ?| $1 OR initiating_areas ?| $1"];

    /// A stretch is checked when it has been cut from its line.
    fn check(&self) -> Result<(), Invalid> {
        if self.stretch.is_some() && self.geometry.is_none() { Ok(()) } else { self.fence().map(drop) }
    }

    fn references(&self) -> Vec<Reference<'_>> {
        let followed = self.follow.iter().map(|target| match target {
            Follow::User(id) => Reference { field: "follow.user", table: User::TABLE, id },
            Follow::FunctionalAlias(id) => {
                Reference { field: "follow.functional_alias", table: FunctionalAlias::TABLE, id }
            }
        });
        let line = Reference::to::<Line>("stretch.line", self.stretch.iter().map(|stretch| &stretch.line));
        let alias = Reference::to::<FunctionalAlias>("functional_alias", &self.functional_alias);
        Reference::to::<Group>("group", &self.group).chain(alias).chain(line).chain(followed).collect()
    }

    fn repair(&mut self) -> Vec<String> {
        let notes = self.geometry.iter_mut().flat_map(|geometry| geometry.repair_rings());
        notes.map(|note| format!("geometry: {note}")).collect()
    }

    fn normalise(&mut self) {
        if self.stretch.is_some() {
            self.geometry = None;
        }
        for time in self.valid_from.iter_mut().chain(&mut self.valid_until) {
            *time = time.trunc_subsecs(6);
        }
    }

    async fn after_save(transaction: &DatabaseTransaction, _: &[Id]) -> Result<(), Fault> {
        cut_stretches(transaction, &[]).await
    }
}

standard_routes! {
    Area,
    tag: "areas",
    paths: ["/areas", "/areas/{id}"],
    operations: [list_areas, get_area, put_area, patch_area, delete_area],
    from: "SELECT *, concat_ws(' ', id, name) AS words FROM areas",
    filters: &[
        SEARCH, SERVING, BY_GROUP,
        Filter::new("kind", "Only this kind.", "t.kind = $").of(&["group", "emergency-alert", "ad-hoc", "functional-alias"]),
    ],
}

/// How many emergency alert areas name a group on which this server refuses every alert. The API
/// cannot tell whose a `controlling_psi` is, so a group that has one does not count.
pub async fn count_ineffective_alert_areas(database: &impl ConnectionTrait) -> error::Result<u32> {
    let query = r#"SELECT to_json(count(*)) FROM areas a JOIN groups g ON g.id = a."group"
        WHERE a.kind = 'emergency-alert' AND g.controlling_psi IS NULL AND coalesce(a.valid_until > now(), true)
        AND (NOT g.emergency_alerts OR g.preconfigured_group_use_only OR g.disabled OR EXISTS (
            SELECT FROM jsonb_array_elements_text(a.services) s WHERE g.services ? s AND NOT g.alert_services ? s))"#;
    Ok(row(database, sql(query, [])).await?.unwrap_or_default())
}

pub fn router() -> OpenApiRouter<App> {
    standard::router()
        .routes(routes!(import::import_areas))
        .routes(routes!(export::export_areas))
        .routes(routes!(evaluate::evaluate_areas))
}
