//! From a line and a kilometre point to a place, and back.

use axum::{
    Json,
    extract::{Query, State},
    http::StatusCode,
};
use mcx_geofence::{Bounds, Point};
use mcx_model::{Id, Invalid};
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use crate::{
    error::{Problem, Result},
    extract::{Path, check_range},
    listing::Page,
    state::App,
};

/// A place is converted only if the line is this near.
const FURTHEST_M: f64 = 1000.0;
const MOST_MARKS: usize = 300;
/// Marks are as many kilometres apart as the first of these that gives few enough.
const STEPS_KM: [f64; 5] = [0.1, 1.0, 5.0, 10.0, 50.0];

/// A place on a line.
#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({"line": "valley-line", "km": 7.5, "latitude": 50.8885, "longitude": 4.4823})))]
pub struct KilometrePoint {
    #[schema(value_type = Id)]
    line: String,
    km: f64,
    latitude: f64,
    longitude: f64,
    /// How far the place that was asked about is from the line.
    #[serde(skip_serializing_if = "Option::is_none")]
    distance_m: Option<f64>,
}

impl From<mcx_rail::KilometrePoint> for KilometrePoint {
    fn from(mcx_rail::KilometrePoint { line, km, point }: mcx_rail::KilometrePoint) -> Self {
        Self {
            line: line.to_string(),
            km,
            latitude: point.latitude,
            longitude: point.longitude,
            distance_m: None,
        }
    }
}

fn check_degrees(parameter: &str, degrees: f64, most: f64) -> Result<()> {
    let bad = |invalid: Invalid| Problem::about(StatusCode::BAD_REQUEST, parameter, invalid.reason);
    check_range(parameter, Some(degrees), -most..=most).map_err(bad)
}

fn near(network: &mcx_rail::Network, latitude: f64, longitude: f64) -> Result<Vec<KilometrePoint>> {
    check_degrees("latitude", latitude, 90.0)?;
    check_degrees("longitude", longitude, 180.0)?;
    let found = network.near(Point::new(longitude, latitude), FURTHEST_M).into_iter();
    Ok(found
        .map(|(place, metres)| KilometrePoint {
            distance_m: Some((metres * 10.0).round() / 10.0),
            ..place.into()
        })
        .collect())
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct KmOrPlace {
    /// Give either this, or the other two.
    #[param(example = 7.5)]
    km: Option<f64>,
    #[param(minimum = -90, maximum = 90)]
    latitude: Option<f64>,
    #[param(minimum = -180, maximum = 180)]
    longitude: Option<f64>,
}

/// Convert between a kilometre point and a place
///
/// With `km`, the answer is its place; of one that occurs twice, the first. With a place within 1 km of the line, it is the
/// nearest kilometre point. It is 422 for a kilometre point that the line does not have, and for a place that is further off.
#[utoipa::path(get, path = "/lines/{id}/locate", tag = "lines", params(("id" = Id, Path), KmOrPlace),
    responses((status = 200, description = "Both.", body = KilometrePoint), (status = 422, description = "The line has no such point.", body = Problem,
        content_type = "application/problem+json", example = json!({"type": "about:blank", "title": "Unprocessable Entity", "status": 422,
            "field": "km", "detail": "km: line valley-line runs from km 0 to km 13.000"}))))]
pub async fn locate_on_line(
    State(app): State<App>,
    Path(id): Path<Id>,
    Query(query): Query<KmOrPlace>,
) -> Result<Json<KilometrePoint>> {
    let network = app.railway.network(&app.database).await?;
    let line = network.line(&id).ok_or_else(|| Problem::not_found("line", &id))?;
    let found = match (query.km, query.latitude, query.longitude) {
        (Some(km), None, None) => {
            let (point, _) = line.locate(km).map_err(|why| Invalid::new("km", format!("line {id} {why}")))?;
            mcx_rail::KilometrePoint { line: (*id).into(), km, point }.into()
        }
        (None, Some(latitude), Some(longitude)) => {
            let too_far =
                || Invalid::new("latitude", format!("the place is more than {FURTHEST_M} m from line {id}"));
            near(&network, latitude, longitude)?
                .into_iter()
                .find(|found| found.line == *id)
                .ok_or_else(too_far)?
        }
        _ => return Err(Invalid::new("km", "give either km, or latitude and longitude").into()),
    };
    Ok(Json(found))
}

/// List the lines that a train can pass to from this one
///
/// These are its connections in force: those that it or another line declares, and those that are inferred. There is one page.
#[utoipa::path(get, path = "/lines/{id}/neighbours", tag = "lines", params(("id" = Id, Path)),
    responses((status = 200, description = "Their ids.", body = Page<Id>)))]
pub async fn list_neighbours(State(app): State<App>, Path(id): Path<Id>) -> Result<Json<Page<String>>> {
    let network = app.railway.network(&app.database).await?;
    network.line(&id).ok_or_else(|| Problem::not_found("line", &id))?;
    Ok(Json(Page { items: network.neighbours(&id).into_iter().map(str::to_owned).collect(), next: None }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Place {
    #[param(minimum = -90, maximum = 90, example = 50.8886)]
    latitude: f64,
    #[param(minimum = -180, maximum = 180, example = 4.4823)]
    longitude: f64,
}

/// List the lines near a place, with their kilometre points there
///
/// Those within 1 km, the nearest first. There is one page.
#[utoipa::path(get, path = "/kilometre-points", tag = "lines", params(Place),
    responses((status = 200, description = "The nearest point of each.", body = Page<KilometrePoint>)))]
pub async fn list_kilometre_points(
    State(app): State<App>,
    Query(place): Query<Place>,
) -> Result<Json<Page<KilometrePoint>>> {
    let network = app.railway.network(&app.database).await?;
    Ok(Json(Page { items: near(&network, place.latitude, place.longitude)?, next: None }))
}

#[derive(Deserialize, IntoParams)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Window {
    #[param(minimum = -180, maximum = 180, example = 4.4)]
    west: f64,
    #[param(minimum = -90, maximum = 90, example = 50.8)]
    south: f64,
    /// It is less than `west` for a window across the 180° meridian.
    #[param(minimum = -180, maximum = 180, example = 4.5)]
    east: f64,
    #[param(minimum = -90, maximum = 90, example = 50.9)]
    north: f64,
}

/// List kilometre marks for a map
///
/// The round kilometre points in a window: every 100 m, or every 1, 5, 10 or 50 km, whichever first gives at most 300.
/// If none does, the list is empty. There is one page.
#[utoipa::path(get, path = "/kilometre-marks", tag = "lines", params(Window),
    responses((status = 200, description = "The marks.", body = Page<KilometrePoint>)))]
pub async fn list_kilometre_marks(
    State(app): State<App>,
    Query(window): Query<Window>,
) -> Result<Json<Page<KilometrePoint>>> {
    let Window { west, south, east, north } = window;
    for (field, degrees, most) in
        [("west", west, 180.0), ("south", south, 90.0), ("east", east, 180.0), ("north", north, 90.0)]
    {
        check_degrees(field, degrees, most)?;
    }
    let window = Bounds { west, south, east: if east < west { east + 360.0 } else { east }, north };
    let network = app.railway.network(&app.database).await?;
    let marks = STEPS_KM.into_iter().find_map(|step_km| network.marks(window, step_km, MOST_MARKS));
    Ok(Json(Page { items: marks.into_iter().flatten().map(KilometrePoint::from).collect(), next: None }))
}
