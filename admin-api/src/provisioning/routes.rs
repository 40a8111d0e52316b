//! List, read, replace, patch and delete, for every kind of resource; and single group members.

use axum::{
    Json,
    extract::State,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use mcx_model::{Area, FunctionalAlias, Group, Id, Line, LocationProfile, User};
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};
use utoipa_axum::{router::OpenApiRouter, routes};

use super::{Resource, Stored, parse, represent, store};
use crate::{
    app::App,
    database::{begin_change, begin_snapshot, sql},
    error::{Problem, Result},
    extract::{Path, RawBody},
    listing::{Filter, ListQuery, Listing, Page, SERVICES, listing},
};

fn entity_tag(item: &Value) -> String {
    format!("\"{}\"", hex::encode(&Sha256::digest(item.to_string())[..16]))
}

async fn current<R: Resource>(database: &impl ConnectionTrait, id: &Id) -> Result<Option<Value>> {
    store::load_one::<R>(database, id)
        .await?
        .map(|fields| represent(&Stored { id: id.clone(), fields }))
        .transpose()
}

fn answer(status: StatusCode, item: Value) -> Response {
    (status, [(header::ETAG, entity_tag(&item))], Json(item)).into_response()
}

/// Whether the header lists the item's tag, or `None` if there is no such header (RFC 9110 §13.1).
fn names(headers: &HeaderMap, name: header::HeaderName, item: Option<&Value>) -> Option<bool> {
    let mut listed = headers
        .get_all(name)
        .into_iter()
        .flat_map(|value| value.to_str().unwrap_or_default().split(','))
        .peekable();
    listed.peek()?;
    Some(
        item.map(entity_tag)
            .is_some_and(|tag| listed.any(|found| found.trim() == "*" || found.trim() == tag)),
    )
}

/// Starts a change to one resource, and gives it as it is now.
async fn begin<R: Resource>(
    app: &App,
    id: &Id,
    headers: &HeaderMap,
) -> Result<(DatabaseTransaction, Option<Value>)> {
    let transaction = begin_change(&app.database).await?;
    let before = current::<R>(&transaction, id).await?;
    if names(headers, header::IF_MATCH, before.as_ref()) == Some(false)
        || names(headers, header::IF_NONE_MATCH, before.as_ref()) == Some(true)
    {
        let why = format!("{} {id} is not as If-Match or If-None-Match expects; read it again", R::NOUN);
        return Err(Problem::new(StatusCode::PRECONDITION_FAILED, why));
    }
    Ok((transaction, before))
}

fn change<R: Resource>(id: &Id, action: &str) -> Value {
    json!({"resource": R::TABLE.replace('_', "-"), "id": id, "action": action})
}

async fn finish<R: Resource>(
    transaction: DatabaseTransaction,
    id: &Id,
    before: Option<Value>,
    item: R,
) -> Result<Response> {
    let items = [(id.clone(), item)].into();
    store::save(&transaction, &items, &|_| {}).await?;
    store::link(&transaction, &items).await.map_err(|fault| fault.problem)?;
    if R::TABLE == Area::TABLE {
        store::cut_stretches(&transaction, &[]).await.map_err(|fault| fault.problem)?;
    } else if R::TABLE == Line::TABLE {
        store::cut_stretches(&transaction, std::slice::from_ref(id))
            .await
            .map_err(|fault| fault.placed(Area::TABLE))?;
    }
    let after = current::<R>(&transaction, id).await?.unwrap_or_default();
    // Otherwise the transaction is dropped, and the nodes are not troubled.
    if before.as_ref() != Some(&after) {
        store::commit(transaction, change::<R>(id, if before.is_some() { "updated" } else { "created" }))
            .await?;
    }
    Ok(answer(if before.is_some() { StatusCode::OK } else { StatusCode::CREATED }, after))
}

async fn list<R: Resource>(app: &App, listing: &Listing, query: &ListQuery) -> Result<Json<Page<Value>>> {
    let snapshot = begin_snapshot(&app.database).await?;
    let Page { items: ids, next } = listing.page::<Id>(&snapshot, query).await?;
    let items = store::load::<R>(&snapshot, Some(&ids))
        .await?
        .into_iter()
        .map(|(id, fields)| represent(&Stored { id, fields }));
    Ok(Json(Page { items: items.collect::<Result<_>>()?, next }))
}

async fn read<R: Resource>(app: &App, id: &Id, headers: &HeaderMap) -> Result<Response> {
    let item = current::<R>(&begin_snapshot(&app.database).await?, id)
        .await?
        .ok_or_else(|| Problem::not_found(R::NOUN, id))?;
    Ok(match names(headers, header::IF_NONE_MATCH, Some(&item)) {
        Some(true) => (StatusCode::NOT_MODIFIED, [(header::ETAG, entity_tag(&item))]).into_response(),
        _ => answer(StatusCode::OK, item),
    })
}

async fn put<R: Resource>(app: &App, id: &Id, headers: &HeaderMap, body: Value) -> Result<Response> {
    let item: R = parse(id, body)?;
    let (transaction, before) = begin::<R>(app, id, headers).await?;
    finish(transaction, id, before, item).await
}

async fn patch<R: Resource>(app: &App, id: &Id, headers: &HeaderMap, patch: &Value) -> Result<Response> {
    let (transaction, before) = begin::<R>(app, id, headers).await?;
    let mut body = before.clone().ok_or_else(|| Problem::not_found(R::NOUN, id))?;
    crate::extract::check_nulls::<R>(patch)?;
    json_patch::merge(&mut body, patch);
    finish::<R>(transaction, id, before, parse(id, body)?).await
}

async fn delete<R: Resource>(app: &App, id: &Id, headers: &HeaderMap) -> Result<StatusCode> {
    let (transaction, before) = begin::<R>(app, id, headers).await?;
    let ids = before.map(|_| std::slice::from_ref(id)).ok_or_else(|| Problem::not_found(R::NOUN, id))?;
    store::check_unused::<R>(&transaction, ids).await?;
    store::delete::<R>(&transaction, ids).await?;
    if R::TABLE == User::TABLE {
        store::erase_positions(&transaction, ids).await?;
    }
    store::commit(transaction, change::<R>(id, "deleted")).await?;
    Ok(StatusCode::NO_CONTENT)
}

macro_rules! resource {
    ($module:ident: $type:ident, $tag:literal, $all:literal, $one:literal, [$list:ident, $get:ident, $put:ident, $patch:ident, $delete:ident], $from:literal, $filters:expr) => {
        mod $module {
            use super::*;

            listing!(All = Listing { from: $from, item: "t.id", filters: $filters });

            /// List
            #[utoipa::path(get, path = $all, tag = $tag, params(All), responses((status = 200, description = "A page, by id.", body = Page<Stored<$type>>)))]
            async fn $list(State(app): State<App>, query: ListQuery) -> Result<Json<Page<Value>>> {
                list::<$type>(&app, &All::LIST, &query).await
            }

            /// Read one
            #[utoipa::path(get, path = $one, tag = $tag, params(("id" = Id, Path)), responses((status = 200, description = "It, with its `ETag`.", body = Stored<$type>)))]
            async fn $get(State(app): State<App>, Path(id): Path<Id>, headers: HeaderMap) -> Result<Response> {
                read::<$type>(&app, &id, &headers).await
            }

            /// Create or replace
            ///
            /// Idempotent, and in force on every node within a second. A field that is left out takes its default.
            #[utoipa::path(put, path = $one, tag = $tag, params(("id" = Id, Path)), request_body = $type, responses(
                (status = 200, description = "Replaced.", body = Stored<$type>), (status = 201, description = "Created.", body = Stored<$type>)))]
            async fn $put(State(app): State<App>, Path(id): Path<Id>, headers: HeaderMap, RawBody(body): RawBody) -> Result<Response> {
                put::<$type>(&app, &id, &headers, body).await
            }

            /// Change some fields
            ///
            /// A JSON merge patch (RFC 7396): null removes a field, and an array is replaced whole.
            #[utoipa::path(patch, path = $one, tag = $tag, params(("id" = Id, Path)),
                request_body(content = Object, content_type = "application/merge-patch+json"),
                responses((status = 200, description = "Changed.", body = Stored<$type>)))]
            async fn $patch(State(app): State<App>, Path(id): Path<Id>, headers: HeaderMap, RawBody(body): RawBody) -> Result<Response> {
                patch::<$type>(&app, &id, &headers, &body).await
            }

            /// Delete
            ///
            /// Refused while something uses it. Memberships and rights to aliases go with it.
            #[utoipa::path(delete, path = $one, tag = $tag, params(("id" = Id, Path)), responses((status = 204, description = "Deleted.")))]
            async fn $delete(State(app): State<App>, Path(id): Path<Id>, headers: HeaderMap) -> Result<StatusCode> {
                delete::<$type>(&app, &id, &headers).await
            }

            pub fn router() -> OpenApiRouter<App> {
                OpenApiRouter::new().routes(routes!($list)).routes(routes!($get, $put, $patch, $delete))
            }
        }
    };
}

const SEARCH: Filter =
    Filter::new("q", "Text in the id, a URI or a name, in any case.", "strpos(lower(t.words), lower($)) > 0");
const SERVING: Filter =
    Filter::new("service", "Only those that serve this service.", "t.services ? $").of(SERVICES);

resource!(users: User, "users", "/users", "/users/{id}", [list_users, get_user, put_user, patch_user, delete_user],
    "SELECT *, concat_ws(' ', id, mc_id, public_id, organization) AS words FROM users",
    &[SEARCH, SERVING, Filter::new("group", "Only this group's members.", "t.id IN (SELECT \"user\" FROM group_members WHERE owner = $)"),
      Filter::new("permission", "Only those with this permission.", "t.permissions ? $")]);
resource!(groups: Group, "groups", "/groups", "/groups/{id}", [list_groups, get_group, put_group, patch_group, delete_group],
    "SELECT *, concat_ws(' ', id, group_id) AS words FROM groups",
    &[SEARCH, SERVING, Filter::new("member", "Only those that list this user.", "t.id IN (SELECT owner FROM group_members WHERE \"user\" = $)")]);
resource!(aliases: FunctionalAlias, "functional aliases", "/functional-aliases", "/functional-aliases/{id}",
    [list_functional_aliases, get_functional_alias, put_functional_alias, patch_functional_alias, delete_functional_alias],
    "SELECT *, concat_ws(' ', id, uri) AS words FROM functional_aliases",
    &[SEARCH, SERVING, Filter::new("user", "Only those that this user may activate.", "t.id IN (SELECT owner FROM functional_alias_users WHERE \"user\" = $)")]);
resource!(areas: Area, "areas", "/areas", "/areas/{id}", [list_areas, get_area, put_area, patch_area, delete_area],
    "SELECT *, concat_ws(' ', id, name) AS words FROM areas",
    &[SEARCH, SERVING, crate::listing::BY_GROUP, Filter::new("kind", "Only this kind.", "t.kind = $").of(&["group", "emergency-alert", "ad-hoc"])]);
resource!(lines: Line, "lines", "/lines", "/lines/{id}", [list_lines, get_line, put_line, patch_line, delete_line],
    "SELECT id, id AS words FROM lines", &[SEARCH]);
resource!(profiles: LocationProfile, "location profiles", "/location-profiles", "/location-profiles/{id}",
    [list_location_profiles, get_location_profile, put_location_profile, patch_location_profile, delete_location_profile],
    "SELECT id, id AS words FROM location_profiles", &[SEARCH]);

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
    if let Some(action) = action.filter(|_| found) {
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
    let kinds = [
        users::router(),
        groups::router(),
        aliases::router(),
        areas::router(),
        lines::router(),
        profiles::router(),
    ];
    let router = kinds.into_iter().fold(OpenApiRouter::new(), OpenApiRouter::merge);
    router.routes(routes!(list_members)).routes(routes!(get_member, put_member, delete_member))
}
