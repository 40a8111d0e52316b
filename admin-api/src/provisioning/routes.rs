//! List, read, replace, patch and delete, for every kind of resource.

use axum::{
    Json,
    http::{HeaderMap, StatusCode, header},
    response::{IntoResponse, Response},
};
use mcx_model::Id;
use sea_orm::{ConnectionTrait, DatabaseTransaction};
use serde_json::{Value, json};
use sha2::{Digest, Sha256};

use super::{
    resource::{Resource, Roster, Stored, parse, represent},
    store,
};
use crate::{
    access::Actor,
    changes,
    database::{begin_change, begin_snapshot},
    error::{Problem, Result},
    extract::check_nulls,
    listing::{Filter, ListQuery, Listing, Page, SERVICES},
    readiness,
    state::App,
};

fn entity_tag(item: &Value) -> String {
    format!("\"{}\"", hex::encode(&Sha256::digest(item.to_string())[..16]))
}

async fn current<R: Resource>(database: &impl ConnectionTrait, id: &Id) -> Result<Option<Value>> {
    store::load_one::<R>(database, id)
        .await?
        .map(|fields| represent(&Stored { id: id.clone(), fields, warnings: Vec::new() }))
        .transpose()
}

fn answer(status: StatusCode, mut item: Value, warnings: Vec<String>) -> Response {
    let tag = entity_tag(&item);
    if !warnings.is_empty() {
        item["warnings"] = warnings.into();
    }
    (status, [(header::ETAG, tag)], Json(item)).into_response()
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

/// The data of the event that says what has changed.
pub fn change<R: Resource>(id: &Id, action: &str) -> Value {
    json!({"resource": R::TABLE.replace('_', "-"), "id": id, "action": action})
}

async fn finish<R: Resource>(
    transaction: DatabaseTransaction,
    before: Option<Value>,
    item: Stored<R>,
) -> Result<Response> {
    let (id, items) = (&item.id, [(item.id.clone(), item.fields)].into());
    store::save(&transaction, &items, &|_| {}).await?;
    store::link(&transaction, &items).await.map_err(|fault| fault.problem)?;
    R::after_save(&transaction, std::slice::from_ref(id)).await.map_err(|fault| fault.problem)?;
    let after = current::<R>(&transaction, id).await?.unwrap_or_default();
    let mut warnings = item.warnings;
    warnings.extend(readiness::warnings(&transaction, R::TABLE, std::slice::from_ref(id)).await?);
    // Otherwise the transaction is dropped, and the nodes are not troubled.
    if before.as_ref() != Some(&after) {
        changes::note(R::TABLE, id, || [before.clone().unwrap_or_default(), after.clone()]);
        store::commit(transaction, change::<R>(id, if before.is_some() { "updated" } else { "created" }))
            .await?;
    }
    Ok(answer(if before.is_some() { StatusCode::OK } else { StatusCode::CREATED }, after, warnings))
}

/// Takes the users whom the caller may not see out of a group's members, or an alias's users.
async fn hide_others<R: Resource>(
    database: &impl ConnectionTrait,
    actor: &Actor,
    items: &mut [Value],
) -> Result<()> {
    let Some(Roster { field, .. }) = R::ROSTER.filter(|_| actor.organizations.is_some()) else {
        return Ok(());
    };
    let listed = items.iter().flat_map(|item| item[field].as_array()).flatten();
    let listed: Vec<Id> = listed.filter_map(|user| user.as_str()?.parse().ok()).collect();
    let hidden = actor.hidden_among(database, &listed).await?;
    for users in items.iter_mut().filter_map(|item| item[field].as_array_mut()) {
        users.retain(|user| !hidden.contains(user.as_str().unwrap_or_default()));
    }
    Ok(())
}

pub async fn list<R: Resource>(
    app: &App,
    actor: &Actor,
    listing: &Listing,
    query: &ListQuery,
) -> Result<Json<Page<Value>>> {
    let snapshot = begin_snapshot(&app.database).await?;
    let Page { items: ids, next } = listing.page::<Id>(&snapshot, query).await?;
    let items = store::load::<R>(&snapshot, Some(&ids))
        .await?
        .into_iter()
        .map(|(id, fields)| represent(&Stored { id, fields, warnings: Vec::new() }));
    let mut items: Vec<Value> = items.collect::<Result<_>>()?;
    hide_others::<R>(&snapshot, actor, &mut items).await?;
    Ok(Json(Page { items, next }))
}

pub async fn read<R: Resource>(app: &App, actor: &Actor, id: &Id, headers: &HeaderMap) -> Result<Response> {
    let mut item = current::<R>(&begin_snapshot(&app.database).await?, id)
        .await?
        .ok_or_else(|| Problem::not_found(R::NOUN, id))?;
    hide_others::<R>(&app.database, actor, std::slice::from_mut(&mut item)).await?;
    Ok(match names(headers, header::IF_NONE_MATCH, Some(&item)) {
        Some(true) => (StatusCode::NOT_MODIFIED, [(header::ETAG, entity_tag(&item))]).into_response(),
        _ => answer(StatusCode::OK, item, Vec::new()),
    })
}

pub async fn put<R: Resource>(app: &App, id: &Id, headers: &HeaderMap, body: Value) -> Result<Response> {
    let item = parse::<R>(id, body)?;
    let (transaction, before) = begin::<R>(app, id, headers).await?;
    finish(transaction, before, item).await
}

pub async fn patch<R: Resource>(app: &App, id: &Id, headers: &HeaderMap, patch: &Value) -> Result<Response> {
    let (transaction, before) = begin::<R>(app, id, headers).await?;
    let mut body = before.clone().ok_or_else(|| Problem::not_found(R::NOUN, id))?;
    // The id is no field, but may be sent back.
    let mut fields = patch.clone();
    fields.as_object_mut().and_then(|fields| fields.remove("id"));
    check_nulls::<R>(&fields)?;
    json_patch::merge(&mut body, patch);
    finish::<R>(transaction, before, parse(id, body)?).await
}

pub async fn delete<R: Resource>(app: &App, id: &Id, headers: &HeaderMap) -> Result<StatusCode> {
    let (transaction, before) = begin::<R>(app, id, headers).await?;
    let (before, ids) = (before.ok_or_else(|| Problem::not_found(R::NOUN, id))?, std::slice::from_ref(id));
    changes::note(R::TABLE, id, || [before, Value::Null]);
    store::check_unused::<R>(&transaction, ids).await?;
    store::delete::<R>(&transaction, ids).await?;
    R::after_delete(&transaction, ids).await?;
    store::commit(transaction, change::<R>(id, "deleted")).await?;
    Ok(StatusCode::NO_CONTENT)
}

/// Declares the five routes of a kind of resource, which `standard::router()` then gives. `from` is the query
/// that lists it, with the text that `q` searches in a column `words`.
macro_rules! standard_routes {
    (
        $type:ident, tag: $tag:literal, paths: [$all:literal, $one:literal],
        operations: [$list:ident, $get:ident, $put:ident, $patch:ident, $delete:ident],
        from: $from:literal, filters: $filters:expr $(,)?
    ) => {
        const FILTERS: &[$crate::listing::Filter] = $filters;

        mod standard {
            use axum::{Extension, Json, extract::State, http::{HeaderMap, StatusCode}, response::Response};
            use mcx_model::{Id, $type};
            use serde_json::Value;
            use utoipa_axum::{router::OpenApiRouter, routes};
            use $crate::{
                access::Actor,
                error::Result,
                extract::{Path, RawBody},
                listing::{ListQuery, Listing, Page, listing},
                provisioning::{Stored, routes::{delete, list, patch, put, read}},
                state::App,
            };

            listing!(All = Listing { from: $from, item: "t.id", filters: super::FILTERS });

            /// List
            #[utoipa::path(get, path = $all, tag = $tag, params(All), responses((status = 200, description = "A page, by id.", body = Page<Stored<$type>>)))]
            async fn $list(State(app): State<App>, Extension(actor): Extension<Actor>, query: ListQuery) -> Result<Json<Page<Value>>> {
                list::<$type>(&app, &actor, &All::LIST, &query).await
            }

            /// Read one
            #[utoipa::path(get, path = $one, tag = $tag, params(("id" = Id, Path)), responses((status = 200, description = "It, with its `ETag`.", body = Stored<$type>)))]
            async fn $get(State(app): State<App>, Extension(actor): Extension<Actor>, Path(id): Path<Id>, headers: HeaderMap) -> Result<Response> {
                read::<$type>(&app, &actor, &id, &headers).await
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

pub(crate) use standard_routes;

pub const SEARCH: Filter =
    Filter::new("q", "Text in the id, a URI or a name, in any case.", "strpos(lower(t.words), lower($)) > 0");
pub const SERVING: Filter =
    Filter::new("service", "Only those that serve this service.", "t.services ? $").of(SERVICES);
