//! Users, groups, functional aliases and location profiles.

use mcx_wire::{Service, Uri, location::Reporting};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Id, Invalid, check_text, require};

/// The services that something serves; all three if left out.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(try_from = "Option<Vec<Service>>", into = "Vec<Service>")]
#[schema(value_type = Vec<Service>)]
pub struct Services(u8);

impl Services {
    pub const NONE: Self = Self(0);

    pub fn contains(self, service: Service) -> bool {
        self.0 & (1 << service as u8) != 0
    }

    pub fn iter(self) -> impl Iterator<Item = Service> {
        Service::ALL.into_iter().filter(move |&service| self.contains(service))
    }
}

impl Default for Services {
    fn default() -> Self {
        Service::ALL.into_iter().collect()
    }
}

impl FromIterator<Service> for Services {
    fn from_iter<I: IntoIterator<Item = Service>>(services: I) -> Self {
        Self(services.into_iter().fold(0, |bits, service| bits | 1 << service as u8))
    }
}

impl TryFrom<Option<Vec<Service>>> for Services {
    type Error = &'static str;

    fn try_from(services: Option<Vec<Service>>) -> Result<Self, Self::Error> {
        match services.map_or_else(Self::default, Self::from_iter) {
            Self::NONE => Err("must name at least one service; leave it out for all three"),
            services => Ok(services),
        }
    }
}

impl From<Services> for Vec<Service> {
    fn from(services: Services) -> Self {
        services.iter().collect()
    }
}

/// A right of a user, after the `allow-…` rules of the user profile (TS 24.484).
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Permission {
    ReportLocation,
    ActivateEmergencyAlert,
    CancelEmergencyAlert,
    CancelEmergencyAlertAnyUser,
    CancelGroupEmergency,
    ActivateAdhocGroupEmergencyAlert,
    CancelAdhocGroupEmergencyAlert,
    CancelAdhocGroupEmergencyAlertAnyUser,
    ReceiveAdhocGroupEmergencyAlertParticipants,
    RequestAffiliatedGroups,
    RequestToAffiliateOtherUsers,
    RecommendToAffiliateOtherUsers,
    TakeoverFunctionalAliasOtherUser,
    QueryFunctionalAliasOtherUser,
    ActivateFunctionalAliasOtherUser,
    RequestLocation,
}

/// A departure from the default signalling, for clients that need it.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, ToSchema)]
#[serde(rename_all = "kebab-case")]
pub enum Compatibility {
    /// Write the MCPTT `associated-group-id` as plain text, as Rel-17 has it.
    PlainAssociatedGroupId,
    /// Leave the location part out of alert notifications.
    NoAlertLocation,
    /// Grant no `Expires` above 2147483647.
    SignedExpires,
    /// Accept an affiliation or alias PUBLISH with a short or missing `Expires`.
    LenientExpires,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({
    "mc_id": "sip:ann@mcx.example", "public_id": "sip:ann@ims.example", "organization": "North Rail",
    "permissions": ["report-location", "activate-emergency-alert", "cancel-emergency-alert"]
})))]
pub struct User {
    /// The MCPTT, MCData and MCVideo ID.
    pub mc_id: Uri,
    /// A public user identity that is always bound to this user. Without one, the user is bound by
    /// service authorisation only, or is served by another server.
    pub public_id: Option<Uri>,
    /// Shown to those who hear this user's alerts, as `mc-org`.
    #[schema(max_length = 256)]
    pub organization: Option<String>,
    /// A permission that is absent is denied.
    #[serde(default)]
    pub permissions: Vec<Permission>,
    #[serde(default)]
    pub services: Services,
    /// N2: the most groups that the user may be affiliated to at once.
    #[schema(minimum = 1, maximum = 1000000)]
    pub max_affiliations: Option<u32>,
    /// The most clients authorised at once. The default is a module parameter.
    #[schema(minimum = 1, maximum = 1000000)]
    pub max_authorizations: Option<u32>,
    /// Groups that each client is affiliated to when it is authorised.
    #[serde(default)]
    pub implicit_affiliations: Vec<Id>,
    /// The only group on which the user may raise alerts.
    pub dedicated_alert_group: Option<Id>,
    /// The reporting configuration. The default is the profile called `default`, if there is one.
    pub location_profile: Option<Id>,
    #[serde(default)]
    pub compatibility: Vec<Compatibility>,
}

fn check_count(field: &str, count: Option<u32>, most: u32) -> Result<(), Invalid> {
    require(count.is_none_or(|count| (1..=most).contains(&count)), field, &format!("must be 1 to {most}"))
}

fn check_routable(field: &str, uri: Option<&Uri>) -> Result<(), Invalid> {
    require(uri.is_none_or(Uri::is_routable), field, "must be a sip:, sips: or tel: URI")
}

impl User {
    pub fn check(&self) -> Result<(), Invalid> {
        check_routable("public_id", self.public_id.as_ref())?;
        check_text("organization", self.organization.as_deref())?;
        check_count("max_affiliations", self.max_affiliations, 1_000_000)?;
        check_count("max_authorizations", self.max_authorizations, 1_000_000)
    }

    pub fn may(&self, permission: Permission) -> bool {
        self.permissions.contains(&permission)
    }

    pub fn needs(&self, compatibility: Compatibility) -> bool {
        self.compatibility.contains(&compatibility)
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"group_id": "sip:yard@mcx.example", "members": ["ann"], "emergency_alerts": true})))]
pub struct Group {
    pub group_id: Uri,
    /// The ids of users.
    #[serde(default)]
    pub members: Vec<Id>,
    /// Every user counts as a member, so that an area alone can decide who takes part.
    #[serde(default)]
    pub open: bool,
    /// Members may raise emergency alerts on this group.
    #[serde(default)]
    pub emergency_alerts: bool,
    /// The group only lends its configuration to regroups, and takes no alerts.
    #[serde(default)]
    pub preconfigured_group_use_only: bool,
    /// The controlling function, if another server owns the group.
    pub controlling_psi: Option<Uri>,
    #[serde(default)]
    pub services: Services,
}

impl Group {
    pub fn check(&self) -> Result<(), Invalid> {
        check_routable("controlling_psi", self.controlling_psi.as_ref())
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"uri": "sip:driver.4711@mcx.example", "users": ["ann"], "max_activations": 1})))]
pub struct FunctionalAlias {
    pub uri: Uri,
    /// The ids of the users who may activate it.
    #[serde(default)]
    pub users: Vec<Id>,
    /// The most users that may hold it at once; no limit if left out.
    #[schema(minimum = 1, maximum = 1000000)]
    pub max_activations: Option<u32>,
    /// At the limit, a user with the permission may displace the oldest holder.
    #[serde(default)]
    pub allow_takeover: bool,
    #[serde(default)]
    pub services: Services,
}

impl FunctionalAlias {
    pub fn check(&self) -> Result<(), Invalid> {
        check_count("max_activations", self.max_activations, 1_000_000)
    }
}

/// A named reporting configuration.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({"normal": {"minimum_interval_s": 5, "period_s": 5, "distance_m": 200}})))]
pub struct LocationProfile {
    pub normal: Reporting,
    /// While the user is in the emergency state; the same as `normal` if left out.
    pub emergency: Option<Reporting>,
}

impl LocationProfile {
    pub fn check(&self) -> Result<(), Invalid> {
        for (name, reporting) in [("normal", Some(self.normal)), ("emergency", self.emergency)] {
            let Some(reporting) = reporting else { continue };
            check_count(&format!("{name}.minimum_interval_s"), Some(reporting.minimum_interval_s), 86_400)?;
            check_count(&format!("{name}.period_s"), reporting.period_s, 86_400)?;
            check_count(&format!("{name}.distance_m"), reporting.distance_m, 1_000_000)?;
        }
        Ok(())
    }
}
