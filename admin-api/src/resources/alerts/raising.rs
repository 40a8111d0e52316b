//! A controller's own alert, and whom it would be told to.

use axum::{Extension, Json, extract::State, http::StatusCode};
use mcx_model::{AlertDetails, Group, Id, Invalid, Order, User};
use mcx_procedures::{Concerned, Draft, split_clauses, split_term};
use mcx_wire::{Service, location::Fix};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use super::{
    actions::{self, check_criteria, check_text},
    audience,
    missed::Missed,
    view::{Alert, find},
};
use crate::{
    access::Actor,
    database::{row, sql},
    error::{Problem, Result},
    extract::{Body, check_fix},
    orders,
    provisioning::store,
    state::App,
};

/// Give either `group` or `criteria`. With neither, the alert rules for the place say who is addressed.
#[derive(Deserialize, ToSchema)]
#[schema(examples(json!({"group": "yard", "originator": "ann", "service": "mcptt", "text": "Stop at once"})))]
pub struct NewAlert {
    group: Option<Id>,
    /// Those of an ad hoc alert, such as `radius:2000`, `line:830000:517-522` or `area:yard`.
    #[schema(max_length = 2048)]
    criteria: Option<String>,
    /// The user whom the notifications name as calling. A caller that stands for a user can name only that one, which is the default.
    originator: Option<Id>,
    /// The alert's place, and the middle of a `radius` or a `reach`. By default it is the middle of the first `line` term.
    #[schema(minimum = -90, maximum = 90)]
    latitude: Option<f64>,
    #[schema(minimum = -180, maximum = 180)]
    longitude: Option<f64>,
    /// It is sent with the alert.
    #[schema(max_length = 1000)]
    text: Option<String>,
    #[serde(default = "orders::default_service")]
    service: Service,
}

impl NewAlert {
    /// Checks all but its criteria, and gives it with those as its scope.
    async fn draft(&self, app: &App, actor: &Actor) -> Result<Draft> {
        check_text("text", self.text.as_deref())?;
        if let Some(criteria) = &self.criteria {
            check_criteria(app, actor, criteria).await?;
        }
        let fix = match (self.latitude, self.longitude) {
            (Some(latitude), Some(longitude)) => Some(Fix { latitude, longitude, ..Fix::default() }),
            (None, None) => self.middle_of_stretch(app).await?,
            (None, _) => return Err(Invalid::new("latitude", "is required with longitude").into()),
            (_, None) => return Err(Invalid::new("longitude", "is required with latitude").into()),
        };
        fix.as_ref().map(check_fix).transpose()?;
        match (&self.group, &self.criteria) {
            (Some(_), Some(_)) => return Err(Invalid::new("criteria", "cannot go with group").into()),
            (Some(group), None) => store::require_named::<Group>(&app.database, "group", group).await?,
            (None, None) if fix.is_none() => {
                return Err(Invalid::new("group", "is required, or else criteria or a place").into());
            }
            (None, _) => {}
        }
        if actor.user.is_some() && self.originator.is_some() && self.originator != actor.user {
            return Err(Invalid::new(
                "originator",
                "must be the user whom this token stands for, or left out",
            )
            .into());
        }
        if let Some(named) = &self.originator {
            actor.require_to_see(&app.database, "originator", named).await?;
            store::require_named::<User>(&app.database, "originator", named).await?;
        }
        let (originator, scope) =
            (self.originator.clone().or(actor.user.clone()), self.criteria.clone().unwrap_or_default());
        Ok(Draft { service: self.service, originator, group: self.group.clone(), scope, fix })
    }

    async fn middle_of_stretch(&self, app: &App) -> Result<Option<Fix>> {
        let mut terms =
            self.criteria.iter().flat_map(|criteria| split_clauses(criteria).flatten().map(split_term));
        let Some(stretch) = terms
            .find_map(|(kind, value)| value.parse::<mcx_model::Stretch>().ok().filter(|_| kind == "line"))
        else {
            return Ok(None);
        };
        let network = app.railway.network(&app.database).await?;
        let middle = network
            .line(&stretch.line)
            .and_then(|line| line.locate(stretch.from_km.midpoint(stretch.to_km)).ok());
        Ok(middle.map(|(point, _)| Fix {
            latitude: point.latitude,
            longitude: point.longitude,
            ..Fix::default()
        }))
    }
}

/// An alert in a user's name supersedes their own on that group, and must not move its place.
async fn require_no_radios_alert(app: &App, originator: &Id, group: &Id, service: Service) -> Result<()> {
    let query = r#"SELECT to_json(a.id) FROM alerts a WHERE ended_at IS NULL AND originator = $1 AND "group" = $2 AND service = $3
        AND EXISTS (SELECT FROM alerts own WHERE coalesce(own.first_alert, own.id) = coalesce(a.first_alert, a.id) AND own.address IS NOT NULL) LIMIT 1"#;
    let values = [&**originator, &**group, service.names().name].map(Into::into);
    let Some(id) = row::<Id>(&app.database, sql(query, values)).await? else { return Ok(()) };
    Err(Problem::about(
        StatusCode::CONFLICT,
        "latitude",
        format!("alert {id} is from {originator}'s own radio, and keeps its place"),
    ))
}

/// Raise an alert
///
/// A group must allow emergency alerts. An ad hoc alert stands even if nobody matches yet. The originator's own permissions are not
/// asked: the caller's role is.
#[utoipa::path(post, path = "/alerts", tag = "alerts", request_body = NewAlert, responses((status = 201, description = "Raised, and stored.", body = Alert)))]
pub async fn raise_alert(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Body(new): Body<NewAlert>,
) -> Result<(StatusCode, Json<Alert>)> {
    let Draft { service, originator, group, scope: criteria, fix } = new.draft(&app, &actor).await?;
    let originator = originator
        .ok_or_else(|| Invalid::new("originator", "is required, since this token stands for no user"))?;
    if let (Some(group), Some(_)) = (&group, fix) {
        require_no_radios_alert(&app, &originator, group, service).await?;
    }
    let details = AlertDetails { actor: Some(actor.name.clone()), text: new.text, fix };
    let order = match group {
        Some(group) => Order::RaiseAlert { service, group, originator, details },
        None => Order::RaiseAlertByCriteria { service, criteria, originator, details },
    };
    let about_criteria = |problem: Problem| match problem.detail.strip_prefix("criteria: ") {
        Some(why) => Invalid::new("criteria", why).into(),
        None => problem,
    };
    let id = orders::carry_out(&app.database, &order).await.map_err(about_criteria)?;
    let id = id.ok_or_else(|| Problem::internal("the node named no alert"))?;
    // A controller need not be rung for their own alert. It stands whether or not this can be noted.
    if actor.user.is_some()
        && let Err(why) = actions::acknowledge(&app, &actor, &find(&app, &id).await?).await
    {
        tracing::warn!("alert {id} is not noted as acknowledged: {why}");
    }
    Ok((StatusCode::CREATED, Json(find(&app, &id).await?)))
}

#[derive(Serialize, ToSchema)]
#[schema(examples(json!({"items": [{"user": "bob", "reason": "radius:2000", "distance_m": 260}], "next": null, "complete": true,
    "scope": "radius:2000", "missed": [{"user": "cy", "reason": "wrong-service", "distance_m": 900}]})))]
pub struct Preview {
    /// Those who would be told.
    items: Vec<Addressee>,
    /// Always null: there is one page.
    next: Option<String>,
    /// Those who are concerned, and would not be told.
    missed: Vec<Missed>,
    /// False if there are more than the 10,000 users who were judged.
    complete: bool,
    /// What the criteria and the alert rules come to.
    scope: String,
}

#[derive(Serialize, ToSchema)]
struct Addressee {
    user: Id,
    /// `affiliated`, or the clause of the scope that picks them.
    reason: String,
    distance_m: Option<f64>,
}

/// Preview an alert
///
/// Says who would be told, by the stored positions, which are up to 2 s old. Nothing is sent.
#[utoipa::path(post, path = "/alerts/preview", tag = "alerts", request_body = NewAlert, responses((status = 200, description = "Who would be told, and who not.", body = Preview)))]
pub async fn preview_alert(
    State(app): State<App>,
    Extension(actor): Extension<Actor>,
    Body(new): Body<NewAlert>,
) -> Result<Json<Preview>> {
    let mut draft = new.draft(&app, &actor).await?;
    if draft.group.is_none() {
        let scope = audience::scope_of(&app, draft.service, &draft.scope, draft.fix).await?;
        draft.scope = scope.map_err(|why| Invalid::new("criteria", why))?;
    }
    let found = audience::of(&app, &draft, None).await?;
    let hidden = actor.hidden_among(&app.database, found.users.iter().map(|found| &found.user)).await?;
    let (mut items, mut missed) = (Vec::new(), Vec::new());
    for Concerned { user, distance_m, outcome } in
        found.users.into_iter().filter(|found| !hidden.contains(&found.user))
    {
        match outcome {
            Ok(reason) => items.push(Addressee { user, reason, distance_m }),
            Err(why) => {
                missed.push(Missed { user, reason: why.into(), distance_m, since: None, last_status: None })
            }
        }
    }
    Ok(Json(Preview { items, next: None, missed, complete: found.is_complete, scope: draft.scope }))
}
