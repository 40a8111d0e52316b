//! What a controller does about an alert. Each act is stored with who did it, and leaves the alert itself as it was raised.

use axum::{Extension, Json, extract::State, http::StatusCode};
use futures_util::{StreamExt, TryStreamExt, stream};
use mcx_model::{Id, Invalid, Order, User};
use mcx_procedures::{split_clauses, split_term};
use sea_orm::{ConnectionTrait, DatabaseTransaction, TransactionTrait};
use serde::Deserialize;
use serde_json::json;
use utoipa::ToSchema;

use super::{
    audience,
    missed::review,
    view::{Alert, find, of_incident},
};
use crate::{
    access::Actor,
    database::{LOCALLY, row, sql},
    error::{Problem, Result},
    event_log,
    extract::{Body, Path},
    orders,
    provisioning::store::{self, array},
    state::App,
};

const LONGEST_TEXT: usize = 1000;
const LONGEST_CRITERIA: usize = 2048;
const MOST_ADDED: i32 = 1000;
const CANCELLATIONS_AT_ONCE: usize = 4;

fn check_length(field: &str, text: Option<&str>, most: usize) -> Result<(), Invalid> {
    let fits = |text: &str| text.chars().count() <= most && text.chars().all(mcx_wire::xml::is_xml_char);
    match text.is_none_or(fits) {
        true => Ok(()),
        false => Err(Invalid::new(
            field,
            format!("must be at most {most} characters, and none that XML cannot carry"),
        )),
    }
}

pub fn check_text(field: &str, text: Option<&str>) -> Result<(), Invalid> {
    check_length(field, text, LONGEST_TEXT)
}

/// Checks what the nodes do not: that each user exists, and that no term shows the caller where another organisation's user is.
pub async fn check_criteria(app: &App, actor: &Actor, criteria: &str) -> Result<()> {
    check_length("criteria", Some(criteria), LONGEST_CRITERIA)?;
    let named = |wanted: &str| -> Vec<String> {
        let terms = split_clauses(criteria).flatten().map(split_term);
        terms.filter(|(kind, _)| *kind == wanted).map(|(_, id)| id.trim().to_owned()).collect()
    };
    let unknown = r#"SELECT to_json('there is no user ' || k) FROM unnest($1) k
            WHERE NOT EXISTS (SELECT FROM users WHERE id = k COLLATE "C" AND ($3 = 'null' OR $3 ? organization))
        UNION ALL SELECT to_json('there is no area ' || id) FROM areas a WHERE $3 <> 'null' AND id = ANY ($2) AND follow IS NOT NULL
            AND NOT EXISTS (SELECT FROM users u WHERE u.id = (a.follow->>'user') COLLATE "C" AND $3 ? organization) LIMIT 1"#;
    let values = [named("user").into(), named("area").into(), json!(actor.organizations).into()];
    let why: Option<String> = row(&app.database, sql(unknown, values)).await?;
    why.map_or(Ok(()), |why| Err(Invalid::new("criteria", why).into()))
}

/// One act of a controller. Acts take turns, so that two merges cannot make a circle.
struct Act<'a> {
    transaction: DatabaseTransaction,
    actor: &'a Actor,
    alert: &'a Alert,
}

impl<'a> Act<'a> {
    async fn begin(app: &App, actor: &'a Actor, alert: &'a Alert) -> Result<Self> {
        let transaction = app.database.begin().await?;
        transaction
            .execute_unprepared(&format!(
                "SELECT pg_advisory_xact_lock(hashtext('mcx acts'), 0) WHERE {LOCALLY}"
            ))
            .await?;
        Ok(Self { transaction, actor, alert })
    }

    /// Notes it for those of `alerts` that meet `condition`, and gives for how many.
    async fn note(&self, alerts: &[Id], action: &str, text: Option<&str>, condition: &str) -> Result<u64> {
        let insert = format!(
            "INSERT INTO alert_actions (alert, action, actor, \"by\", text) SELECT k, $2, $3, $4, $5 FROM unnest($1) k WHERE {condition}"
        );
        let (name, user) = (self.actor.name.clone(), self.actor.user.as_ref().map(Id::to_string));
        let values = [array(alerts), action.into(), name.into(), user.into(), text.map(str::to_owned).into()];
        Ok(self.transaction.execute_raw(sql(insert, values)).await?.rows_affected())
    }

    /// Gives how many of them had not been acknowledged.
    async fn acknowledge(&self, alerts: &[Id]) -> Result<u64> {
        let is_new = "NOT EXISTS (SELECT FROM alert_actions WHERE alert = k COLLATE \"C\" AND action = 'acknowledged')";
        self.note(alerts, "acknowledged", None, is_new).await
    }

    async fn finish(self, action: &str, text: Option<&str>) -> Result<()> {
        self.note(std::slice::from_ref(&self.alert.id), action, text, "true").await?;
        self.commit(action, text).await
    }

    async fn commit(self, action: &str, text: Option<&str>) -> Result<()> {
        let Self { transaction, actor, alert } = self;
        let mut data = json!({"service": alert.service, "user": alert.originator, "group": alert.group, "alert": alert.id,
            "actor": actor.name, "by": actor.user, "text": text});
        crate::extract::drop_nulls(&mut data);
        event_log::commit_with(transaction, &format!("alert.{action}"), data).await
    }
}

/// The alert, and the others of its incident that are outstanding and that the caller may see.
async fn with_companions(app: &App, actor: &Actor, alert: &Alert) -> Result<Vec<Id>> {
    let all = of_incident(app, &alert.incident, actor.organizations.as_deref()).await?;
    Ok(all
        .into_iter()
        .filter(|other| other.is_outstanding() || other.id == alert.id)
        .map(|other| other.id)
        .collect())
}

pub async fn acknowledge(app: &App, actor: &Actor, alert: &Alert) -> Result<()> {
    let alerts = with_companions(app, actor, alert).await?;
    let act = Act::begin(app, actor, alert).await?;
    if act.acknowledge(&alerts).await? > 0 { act.commit("acknowledged", None).await } else { Ok(()) }
}

/// Acknowledge an alert
///
/// With the other outstanding alerts of its incident. Nothing is sent to the clients. Doing it again changes nothing.
#[utoipa::path(post, path = "/alerts/{id}/acknowledge", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "The alert.", body = Alert)))]
pub async fn acknowledge_alert(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
) -> Result<Json<Alert>> {
    acknowledge(&app, &actor, &find(&app, &id).await?).await?;
    find(&app, &id).await.map(Json)
}

/// Take charge of an incident
///
/// That acknowledges it too. Whoever was in charge before no longer is. Other controllers can still act.
#[utoipa::path(post, path = "/alerts/{id}/take-charge", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "The alert.", body = Alert)))]
pub async fn take_charge(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
) -> Result<Json<Alert>> {
    let alert = find(&app, &id).await?;
    let alerts = with_companions(&app, &actor, &alert).await?;
    let act = Act::begin(&app, &actor, &alert).await?;
    act.acknowledge(&alerts).await?;
    act.finish("charge_taken", None).await?;
    find(&app, &id).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"text": "The driver reports a tree on the line"})))]
pub struct Note {
    #[schema(min_length = 1, max_length = 1000)]
    text: String,
}

/// Add a note
///
/// It goes into the incident's report, also after its end, and is not sent to the clients.
#[utoipa::path(post, path = "/alerts/{id}/notes", tag = "alerts", params(("id" = Id, Path)), request_body = Note, responses((status = 200, description = "The alert.", body = Alert)))]
pub async fn add_note(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
    Body(Note { text }): Body<Note>,
) -> Result<Json<Alert>> {
    check_text("text", Some(&text))?;
    if text.trim().is_empty() {
        return Err(Invalid::new("text", "is empty").into());
    }
    let alert = find(&app, &id).await?;
    Act::begin(&app, &actor, &alert).await?.finish("noted", Some(&text)).await?;
    Ok(Json(alert))
}

/// After a change of whom it is for, who is missed is worked out at once, since the alert may end before the next review.
async fn reviewed(app: &App, id: &Id) -> Result<Alert> {
    if let Err(why) = review(app, &find(app, id).await?).await {
        tracing::warn!("cannot work out who is missed by alert {id}: {why}");
    }
    find(app, id).await
}

async fn outstanding(app: &App, id: &Id) -> Result<Alert> {
    let alert = find(app, id).await?;
    let has_ended = Problem::new(StatusCode::CONFLICT, format!("alert {id} has been {}", alert.state));
    if alert.is_outstanding() { Ok(alert) } else { Err(has_ended) }
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"criteria": "reach:300"})))]
pub struct NewCriteria {
    #[schema(max_length = 2048)]
    criteria: String,
}

/// The clauses by which the alert's rules have named their participants.
fn fixed_participants(alert: &Alert) -> impl Iterator<Item = &str> {
    let clauses =
        alert.stored.scope.iter().filter(|_| !alert.rules.is_empty()).flat_map(|scope| scope.split(" | "));
    clauses.filter(|clause| {
        clause.split(", ").all(|term| term.starts_with("alias:") || term.starts_with("user:"))
    })
}

/// Widen or narrow an alert
///
/// For an ad hoc alert, these criteria replace those in force. Whoever no longer matches is told that it is over for them, but the rules'
/// participants and added recipients stay. For an alert on a group, whoever matches hears it too, and nobody is taken off. It is in force within a second.
#[utoipa::path(post, path = "/alerts/{id}/criteria", tag = "alerts", params(("id" = Id, Path)), request_body = NewCriteria, responses((status = 200, description = "The alert.", body = Alert)))]
pub async fn change_criteria(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
    Body(NewCriteria { criteria }): Body<NewCriteria>,
) -> Result<Json<Alert>> {
    check_criteria(&app, &actor, &criteria).await?;
    let alert = outstanding(&app, &id).await?;
    let scope = audience::scope_of(&app, alert.service, &criteria, alert.stored.fix).await?;
    let scope = scope.map_err(|why| Invalid::new("criteria", why))?;
    let mut clauses: Vec<&str> = scope.split(" | ").collect();
    let kept: Vec<&str> = fixed_participants(&alert).filter(|clause| !clauses.contains(clause)).collect();
    clauses.extend(kept);
    let (scope, act) = (clauses.join(" | "), Act::begin(&app, &actor, &alert).await?);
    let amend = "INSERT INTO alert_amendments VALUES ($1, $2, $3, '[]') ON CONFLICT (id) DO UPDATE SET alert = $2, scope = $3";
    act.transaction.execute_raw(sql(amend, [&*alert.stored.chain, &*id, &scope].map(Into::into))).await?;
    act.transaction.execute_raw(sql("SELECT keep_areas($1)", [(*id).into()])).await?;
    act.finish("criteria_changed", Some(&scope)).await?;
    reviewed(&app, &id).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"user": "bob"})))]
pub struct NewRecipient {
    user: Id,
}

/// Add a recipient
///
/// The user's clients hear the alert within a second, wherever they are and whatever they are affiliated to. It is 409 for a user who lacks its service.
#[utoipa::path(post, path = "/alerts/{id}/recipients", tag = "alerts", params(("id" = Id, Path)), request_body = NewRecipient, responses((status = 200, description = "The alert.", body = Alert)))]
pub async fn add_recipient(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
    Body(NewRecipient { user }): Body<NewRecipient>,
) -> Result<Json<Alert>> {
    let alert = outstanding(&app, &id).await?;
    actor.require_to_see(&app.database, "user", &user).await?;
    let profile = store::load_one::<User>(&app.database, &user).await?;
    let profile = profile.ok_or_else(|| Invalid::new("user", format!("there is no user {user}")))?;
    let refused = |why: String| Problem::about(StatusCode::CONFLICT, "user", why);
    if user == alert.originator {
        return Err(refused(format!("{user} has raised it")));
    }
    if !profile.services.contains(alert.service) {
        return Err(refused(format!("{user} does not have the service {}", alert.service)));
    }
    let act = Act::begin(&app, &actor, &alert).await?;
    let amend = "INSERT INTO alert_amendments AS m VALUES ($1, $2, NULL, jsonb_build_array($3))
        ON CONFLICT (id) DO UPDATE SET recipients = (m.recipients - $3) || excluded.recipients WHERE jsonb_array_length(m.recipients) < $4";
    let values = [(*alert.stored.chain).into(), (*id).into(), (*user).into(), MOST_ADDED.into()];
    if act.transaction.execute_raw(sql(amend, values)).await?.rows_affected() == 0 {
        return Err(refused(format!("{MOST_ADDED} have been added already")));
    }
    act.finish("recipient_added", Some(&user)).await?;
    reviewed(&app, &id).await.map(Json)
}

#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"into": "064bf1a2c3d4e5f601234566"})))]
pub struct Merge {
    /// Any alert of the other incident.
    into: Id,
}

/// Merge an incident into another
///
/// They are then acknowledged, ended and reported together. Each alert keeps its own recipients. It cannot be undone.
#[utoipa::path(post, path = "/alerts/{id}/merge", tag = "alerts", params(("id" = Id, Path)), request_body = Merge, responses((status = 200, description = "The alert.", body = Alert)))]
pub async fn merge_incident(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
    Body(Merge { into }): Body<Merge>,
) -> Result<Json<Alert>> {
    let (alert, unknown) =
        (find(&app, &id).await?, || Problem::from(Invalid::new("into", format!("there is no alert {into}"))));
    let other =
        find(&app, &into).await.map_err(|problem| if problem.status == 404 { unknown() } else { problem })?;
    if !actor.hidden_among(&app.database, [&other.originator]).await?.is_empty() {
        return Err(unknown());
    }
    let act = Act::begin(&app, &actor, &alert).await?;
    let merge = "WITH i AS (SELECT incident_of($1) AS source, incident_of($2) AS target),
            moved AS (UPDATE alert_merges SET incident = target FROM i WHERE incident = source AND source <> target)
        INSERT INTO alert_merges SELECT source, target FROM i WHERE source <> target";
    let chains = [&*alert.stored.chain, &*other.stored.chain].map(Into::into);
    if act.transaction.execute_raw(sql(merge, chains)).await?.rows_affected() > 0 {
        act.finish("merged", Some(&other.incident)).await?;
    }
    find(&app, &id).await.map(Json)
}

async fn cancel(app: &App, actor: &Actor, alert: Id) -> Result<()> {
    let order = Order::CancelAlert { alert, actor: Some(actor.name.clone()), by: actor.user.clone() };
    orders::carry_out(&app.database, &order).await.map(drop)
}

/// Cancel an alert
///
/// Everybody who was due to hear it is told, and so is the client that raised it. An alert that has ended stays as it is.
#[utoipa::path(post, path = "/alerts/{id}/cancel", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "It has ended.", body = Alert)))]
pub async fn cancel_alert(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
) -> Result<Json<Alert>> {
    find(&app, &id).await?;
    cancel(&app, &actor, id.clone()).await?;
    find(&app, &id).await.map(Json)
}

/// End an incident
///
/// Cancels every outstanding alert of this one's incident that the caller may see.
#[utoipa::path(post, path = "/alerts/{id}/end", tag = "alerts", params(("id" = Id, Path)), responses((status = 200, description = "They have ended.", body = Alert)))]
pub async fn end_incident(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Path(id): Path<Id>,
) -> Result<Json<Alert>> {
    let alerts = with_companions(&app, &actor, &find(&app, &id).await?).await?;
    stream::iter(alerts)
        .map(Ok)
        .try_for_each_concurrent(CANCELLATIONS_AT_ONCE, |alert| cancel(&app, &actor, alert))
        .await?;
    find(&app, &id).await.map(Json)
}
