//! Location profiles, which say how often clients report.

use mcx_migrations::entities::location_profile;
use mcx_model::{Invalid, LocationProfile};
use utoipa_axum::router::OpenApiRouter;

use crate::{
    provisioning::{
        Resource,
        routes::{SEARCH, standard_routes},
    },
    state::App,
};

impl Resource for LocationProfile {
    type Entity = location_profile::Entity;
    type Row = location_profile::ActiveModel;
    const TABLE: &str = "location_profiles";
    const NOUN: &str = "location profile";
    const USES: &[&str] = &["SELECT '/users/' || id FROM users WHERE location_profile = ANY($1)"];

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }
}

standard_routes! {
    LocationProfile,
    tag: "location profiles",
    paths: ["/location-profiles", "/location-profiles/{id}"],
    operations: [list_location_profiles, get_location_profile, put_location_profile, patch_location_profile, delete_location_profile],
    from: "SELECT id, id AS words FROM location_profiles",
    filters: &[SEARCH],
}

pub fn router() -> OpenApiRouter<App> {
    standard::router()
}
