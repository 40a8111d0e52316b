//! Functional aliases, and who may activate each.

use mcx_migrations::entities::functional_alias;
use mcx_model::{FunctionalAlias, Invalid, User};
use mcx_wire::Uri;
use utoipa_axum::router::OpenApiRouter;

use crate::{
    listing::Filter,
    provisioning::{
        Reference, Resource, Roster, as_set,
        routes::{SEARCH, SERVING, standard_routes},
    },
    state::App,
};

impl Resource for FunctionalAlias {
    type Entity = functional_alias::Entity;
    type Row = functional_alias::ActiveModel;
    const TABLE: &str = "functional_aliases";
    const NOUN: &str = "functional alias";
    const ROSTER: Option<Roster> = Some(Roster { field: "users", table: "functional_alias_users" });
    const USES: &[&str] = &[
        "SELECT '/areas/' || id FROM areas WHERE follow->>'functional_alias' = ANY($1) OR functional_alias = ANY($1)",
        "SELECT '/groups/' || id FROM groups WHERE forbidden_deaffiliation_aliases ?| $1 OR forbidden_deaffiliation_if_last_aliases ?| $1",
    ];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }

    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        vec![("uri", Some(&self.uri))]
    }

    fn references(&self) -> Vec<Reference<'_>> {
        Reference::to::<User>("users", &self.users).collect()
    }

    fn normalise(&mut self) {
        as_set(&mut self.users);
    }
}

standard_routes! {
    FunctionalAlias,
    tag: "functional aliases",
    paths: ["/functional-aliases", "/functional-aliases/{id}"],
    operations: [list_functional_aliases, get_functional_alias, put_functional_alias, patch_functional_alias, delete_functional_alias],
    from: "SELECT *, concat_ws(' ', id, uri) AS words FROM functional_aliases",
    filters: &[
        SEARCH, SERVING,
        Filter::new("user", "Only those that this user may activate.", "t.id IN (SELECT owner FROM functional_alias_users WHERE \"user\" = $)"),
    ],
}

pub fn router() -> OpenApiRouter<App> {
    standard::router()
}
