//! Users.

use axum::http::StatusCode;
use mcx_migrations::entities::user;
use mcx_model::{Group, Id, Invalid, LocationProfile, User};
use mcx_wire::Uri;
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use utoipa_axum::router::OpenApiRouter;

use crate::{
    database::{row, sql},
    error::{Problem, Result},
    listing::Filter,
    provisioning::{
        Fault, Reference, Resource,
        routes::{SEARCH, SERVING, standard_routes},
        store::array,
    },
    state::App,
};

impl Resource for User {
    type Entity = user::Entity;
    type Row = user::ActiveModel;
    const TABLE: &str = "users";
    const NOUN: &str = "user";
    const USES: &[&str] = &[
        "SELECT '/areas/' || id FROM areas WHERE follow->>'user' = ANY($1)",
        "SELECT '/alerts/' || id FROM alerts WHERE ended_at IS NULL AND originator = ANY($1)",
    ];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }

    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        vec![
            ("mc_id", Some(&self.mc_id)),
            ("mcdata_id", self.mcdata_id.as_ref()),
            ("mcvideo_id", self.mcvideo_id.as_ref()),
            ("public_id", self.public_id.as_ref()),
        ]
    }

    fn references(&self) -> Vec<Reference<'_>> {
        Reference::to::<Group>("implicit_affiliations", &self.implicit_affiliations)
            .chain(Reference::to::<Group>("dedicated_alert_group", &self.dedicated_alert_group))
            .chain(Reference::to::<LocationProfile>("location_profile", &self.location_profile))
            .collect()
    }

    /// An ID is one user's, whichever service it is for.
    async fn after_save(transaction: &DatabaseTransaction, ids: &[Id]) -> Result<(), Fault> {
        const FIELDS: [&str; 3] = ["mc_id", "mcdata_id", "mcvideo_id"];
        let pairs = FIELDS
            .iter()
            .flat_map(|own| FIELDS.iter().filter(move |other| *other != own).map(move |other| (own, other)));
        let clashes: Vec<_> = pairs
            .map(|(own, other)| {
                format!(
                    "SELECT json_build_array(a.id, '{own}', b.id, '{other}') FROM users a JOIN users b ON a.{own}_key = b.{other}_key
                     WHERE a.id <> b.id AND a.id = ANY($1)"
                )
            })
            .collect();
        let query = format!("{} LIMIT 1", clashes.join(" UNION ALL "));
        let Some((id, own, user, other)) =
            row::<(Id, String, Id, String)>(transaction, sql(query, [array(ids)])).await?
        else {
            return Ok(());
        };
        Err(Fault::of(
            &id,
            Problem::about(StatusCode::CONFLICT, &own, format!("user {user} has the same as {other}")),
        ))
    }

    /// Erases the positions of deleted users that are not in tables with a foreign key to them.
    async fn after_delete(transaction: &DatabaseTransaction, users: &[Id]) -> Result<()> {
        if users.is_empty() {
            return Ok(());
        }
        crate::database::hurry(transaction).await?;
        // Ids start with the user's, and "0" is the character after the slash.
        let own = |table| {
            format!("DELETE FROM {table} t USING unnest($1) k WHERE t.id > k || '/' AND t.id < k || '0'")
        };
        for statement in [
            // These two come first, since the first may take a while and the nodes wait for no row of either.
            "UPDATE events SET data = data - ARRAY['latitude', 'longitude', 'line', 'km', 'estimated'] WHERE data->>'user' = ANY($1) AND data ?| ARRAY['latitude', 'km']".into(),
            "DELETE FROM incident_positions WHERE \"user\" = ANY($1)".into(),
            own("clients"),
            own("anchors"),
            "UPDATE alerts SET location = NULL WHERE originator = ANY($1) AND location IS NOT NULL".into(),
        ] {
            transaction.execute_raw(sql(statement, [array(users)])).await?;
        }
        Ok(())
    }
}

standard_routes! {
    User,
    tag: "users",
    paths: ["/users", "/users/{id}"],
    operations: [list_users, get_user, put_user, patch_user, delete_user],
    from: "SELECT *, concat_ws(' ', id, mc_id, mcdata_id, mcvideo_id, public_id, organization) AS words FROM users",
    filters: &[
        SEARCH, SERVING,
        Filter::new("group", "Only this group's members.", "t.id IN (SELECT \"user\" FROM group_members WHERE owner = $)"),
        Filter::new("alias", "Only those who hold an alias with this text in its id or URI.",
            "t.id IN (SELECT \"user\" FROM activations JOIN functional_aliases f ON f.id = functional_alias WHERE strpos(lower(f.id || ' ' || uri), lower($)) > 0)"),
        Filter::new("permission", "Only those with this permission.", "t.permissions ? $"),
    ],
}

pub fn router() -> OpenApiRouter<App> {
    standard::router()
}
