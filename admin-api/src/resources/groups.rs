//! Groups, and their members one by one.

use axum::{Json, extract::State, http::StatusCode};
use mcx_migrations::entities::group;
use mcx_model::{FunctionalAlias, Group, Id, Invalid, User};
use mcx_wire::Uri;
use sea_orm::ConnectionTrait;
use serde_json::json;
use utoipa_axum::{router::OpenApiRouter, routes};

use crate::{
    changes,
    database::{begin_change, sql},
    error::{Problem, Result},
    extract::Path,
    listing::{Filter, ListQuery, Listing, Page, listing},
    provisioning::{
        Reference, Resource, Roster, as_set,
        routes::{SEARCH, SERVING, change, standard_routes},
        store,
    },
    state::App,
};

impl Resource for Group {
    type Entity = group::Entity;
    type Row = group::ActiveModel;
    const TABLE: &str = "groups";
    const NOUN: &str = "group";
    const ROSTER: Option<Roster> = Some(Roster { field: "members", table: "group_members" });
    const USES: &[&str] = &[
        "SELECT '/areas/' || id FROM areas WHERE \"group\" = ANY($1)",
        "SELECT '/users/' || id FROM users WHERE dedicated_alert_group = ANY($1) OR implicit_affiliations ?| $1",
        "SELECT '/alerts/' || id FROM alerts WHERE ended_at IS NULL AND \"group\" = ANY($1)",
    ];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }

    fn unique(&self) -> Vec<(&'static str, Option<&Uri>)> {
        vec![("group_id", Some(&self.group_id))]
    }

    fn references(&self) -> Vec<Reference<'_>> {
        Reference::to::<User>("members", &self.members)
            .chain(Reference::to::<FunctionalAlias>(
                "forbidden_deaffiliation_aliases",
                &self.forbidden_deaffiliation_aliases,
            ))
            .chain(Reference::to::<FunctionalAlias>(
                "forbidden_deaffiliation_if_last_aliases",
                &self.forbidden_deaffiliation_if_last_aliases,
            ))
            .collect()
    }

    fn normalise(&mut self) {
        as_set(&mut self.members);
    }
}

standard_routes! {
    Group,
    tag: "groups",
    paths: ["/groups", "/groups/{id}"],
    operations: [list_groups, get_group, put_group, patch_group, delete_group],
    from: "SELECT *, concat_ws(' ', id, group_id) AS words FROM groups",
    filters: &[
        SEARCH, SERVING,
        Filter::new("member", "Only those that list this user.", "t.id IN (SELECT owner FROM group_members WHERE \"user\" = $)"),
    ],
}

listing!(
    Members = Listing {
        from: "SELECT \"user\" AS id, \"user\" AS words, owner FROM group_members",
        item: "t.id",
        filters: &[SEARCH]
    }
);

/// List a group's members
#[utoipa::path(get, path = "/groups/{id}/members", tag = "groups", params(("id" = Id, Path), Members),
    responses((status = 200, description = "A page of user ids.", body = Page<Id>)))]
async fn list_members(
    State(app): State<App>,
    Path(id): Path<Id>,
    query: ListQuery,
) -> Result<Json<Page<Id>>> {
    store::require::<Group>(&app.database, &id).await?;
    Members::LIST.page_where(&app.database, &query, Some(("t.owner = $", &id))).await.map(Json)
}

/// Runs a statement on one membership, and says whether it found a row to act on.
async fn on_member(
    app: &App,
    (group, user): &(Id, Id),
    statement: &str,
    action: Option<&str>,
) -> Result<bool> {
    let transaction = begin_change(&app.database).await?;
    store::require::<Group>(&transaction, group).await?;
    store::require::<User>(&transaction, user).await?;
    let found = !transaction
        .query_all_raw(sql(statement, [group.to_string().into(), user.to_string().into()]))
        .await?
        .is_empty();
    if found && let Some(action) = action {
        let mut versions = [json!({}), json!({"member": user})];
        if action == "member-removed" {
            versions.reverse();
        }
        changes::note(Group::TABLE, group, || versions);
        let mut change = change::<Group>(group, action);
        change["user"] = json!(user);
        store::commit(transaction, change).await?;
    }
    Ok(found)
}

fn no_content_if(is_member: bool, (group, user): &(Id, Id)) -> Result<StatusCode> {
    is_member
        .then_some(StatusCode::NO_CONTENT)
        .ok_or_else(|| Problem::new(StatusCode::NOT_FOUND, format!("{user} is no member of {group}")))
}

/// Ask whether a user is a member
#[utoipa::path(get, path = "/groups/{id}/members/{user}", tag = "groups", params(("id" = Id, Path), ("user" = Id, Path)),
    responses((status = 204, description = "The group lists the user.")))]
async fn get_member(State(app): State<App>, Path(pair): Path<(Id, Id)>) -> Result<StatusCode> {
    no_content_if(
        on_member(&app, &pair, "SELECT 1 FROM group_members WHERE owner = $1 AND \"user\" = $2", None)
            .await?,
        &pair,
    )
}

/// Add one member
#[utoipa::path(put, path = "/groups/{id}/members/{user}", tag = "groups", params(("id" = Id, Path), ("user" = Id, Path)),
    responses((status = 204, description = "The user is a member.")))]
async fn put_member(State(app): State<App>, Path(pair): Path<(Id, Id)>) -> Result<StatusCode> {
    let statement =
        "INSERT INTO group_members (owner, \"user\") VALUES ($1, $2) ON CONFLICT (id) DO NOTHING RETURNING 1";
    on_member(&app, &pair, statement, Some("member-added")).await.map(|_| StatusCode::NO_CONTENT)
}

/// Remove one member
///
/// The user's affiliations to the group end.
#[utoipa::path(delete, path = "/groups/{id}/members/{user}", tag = "groups", params(("id" = Id, Path), ("user" = Id, Path)),
    responses((status = 204, description = "Removed.")))]
async fn delete_member(State(app): State<App>, Path(pair): Path<(Id, Id)>) -> Result<StatusCode> {
    let statement = "DELETE FROM group_members WHERE owner = $1 AND \"user\" = $2 RETURNING 1";
    no_content_if(on_member(&app, &pair, statement, Some("member-removed")).await?, &pair)
}

pub fn router() -> OpenApiRouter<App> {
    standard::router().routes(routes!(list_members)).routes(routes!(get_member, put_member, delete_member))
}
