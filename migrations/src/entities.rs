//! The tables that `mcx-admin` writes row by row.

macro_rules! entity {
    ($module:ident, $table:literal, { $($column:ident: $($type:ident)::+ $(<$inner:ident>)?,)* }) => {
        pub mod $module {
            use sea_orm::entity::prelude::*;

            #[derive(Debug, Clone, PartialEq, DeriveEntityModel, serde::Serialize, serde::Deserialize)]
            #[sea_orm(table_name = $table)]
            pub struct Model {
                #[sea_orm(primary_key, auto_increment = false)]
                pub id: String,
                $(pub $column: $($type)::+ $(<$inner>)?,)*
            }

            #[derive(Debug, Clone, Copy, EnumIter, DeriveRelation)]
            pub enum Relation {}

            impl ActiveModelBehavior for ActiveModel {}
        }
    };
}

entity!(user, "users", {
    mc_id: String,
    mc_id_key: String,
    mcdata_id: Option<String>,
    mcdata_id_key: Option<String>,
    mcvideo_id: Option<String>,
    mcvideo_id_key: Option<String>,
    public_id: Option<String>,
    public_id_key: Option<String>,
    organization: Option<String>,
    permissions: Json,
    services: Json,
    max_affiliations: Option<i32>,
    max_authorizations: Option<i32>,
    implicit_affiliations: Json,
    dedicated_alert_group: Option<String>,
    location_profile: Option<String>,
    compatibility: Json,
});

entity!(group, "groups", {
    group_id: String,
    group_id_key: String,
    open: bool,
    emergency_alerts: bool,
    alert_services: Option<Json>,
    disabled: bool,
    members_may_subscribe: bool,
    forbidden_deaffiliation_aliases: Json,
    forbidden_deaffiliation_if_last_aliases: Json,
    preconfigured_group_use_only: bool,
    controlling_psi: Option<String>,
    services: Json,
});

entity!(functional_alias, "functional_aliases", {
    uri: String,
    uri_key: String,
    max_activations: Option<i32>,
    allow_takeover: bool,
    services: Json,
});

entity!(location_profile, "location_profiles", {
    normal: Json,
    emergency: Option<Json>,
});

entity!(line, "lines", {
    name: Option<String>,
    geometry: Json,
    start_km: f64,
    end_km: Option<f64>,
    posts: Option<Json>,
    connections: Option<Json>,
});

entity!(area, "areas", {
    kind: String,
    group: Option<String>,
    functional_alias: Option<String>,
    name: Option<String>,
    geometry: Option<Json>,
    arc: Option<Json>,
    stretch: Option<Json>,
    follow: Option<Json>,
    cells: Option<Json>,
    stale_after_s: Option<i32>,
    lapse_after_s: Option<i32>,
    buffer_m: Option<f64>,
    exit_margin_m: f64,
    dwell_s: Option<i32>,
    approach_s: Option<i32>,
    crossing: bool,
    valid_from: Option<DateTimeUtc>,
    valid_until: Option<DateTimeUtc>,
    criteria: Json,
    services: Json,
});

entity!(token, "tokens", {
    hash: Vec<u8>,
    role: String,
    created_at: DateTimeUtc,
    expires_at: Option<DateTimeUtc>,
    user: Option<String>,
    organizations: Option<Json>,
});

entity!(alert_rule, "alert_rules", {
    name: Option<String>,
    label: Option<String>,
    fallback: bool,
    initiating_areas: Json,
    areas: Json,
    reach_s: Option<i32>,
    radius_m: Option<f64>,
    margin_m: Option<f64>,
    participants: Json,
    services: Json,
});
