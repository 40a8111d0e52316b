//! Alert rules, which say who is addressed by the emergency button.

use mcx_migrations::entities::alert_rule;
use mcx_model::{AlertRule, Area, Invalid};
use utoipa_axum::router::OpenApiRouter;

use crate::{
    provisioning::{
        Reference, Resource,
        routes::{SEARCH, SERVING, standard_routes},
    },
    state::App,
};

impl Resource for AlertRule {
    type Entity = alert_rule::Entity;
    type Row = alert_rule::ActiveModel;
    const TABLE: &str = "alert_rules";
    const NOUN: &str = "alert rule";

    fn check(&self) -> Result<(), Invalid> {
        self.check()
    }

    fn references(&self) -> Vec<Reference<'_>> {
        Reference::to::<Area>("initiating_areas", &self.initiating_areas)
            .chain(Reference::to::<Area>("areas", &self.areas))
            .collect()
    }
}

standard_routes! {
    AlertRule,
    tag: "alert rules",
    paths: ["/alert-rules", "/alert-rules/{id}"],
    operations: [list_alert_rules, get_alert_rule, put_alert_rule, patch_alert_rule, delete_alert_rule],
    from: "SELECT *, concat_ws(' ', id, name, label) AS words FROM alert_rules",
    filters: &[SEARCH, SERVING],
}

pub fn router() -> OpenApiRouter<App> {
    standard::router()
}
