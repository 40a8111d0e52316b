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
    CancelImminentPeril,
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
    FunctionalAliasBindingWithGroup,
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
    /// Send everything under the participating function's identity.
    SingleIdentity,
    /// In the reporting configuration, also ask for the position as `GeographicalCordinate`.
    OldCoordinateSpelling,
    /// Answer a location request with the location part alone.
    LocationAnswerAlone,
    /// All that a client on the MCOP SDK needs: no-alert-location, signed-expires and old-coordinate-spelling.
    Mcop,
    /// All that the openMCX client needs: single-identity and location-answer-alone.
    Openmcx,
}

impl Compatibility {
    /// Whether it is `other`, or a preset that has it.
    fn includes(self, other: Self) -> bool {
        match self {
            Self::Mcop => {
                matches!(other, Self::NoAlertLocation | Self::SignedExpires | Self::OldCoordinateSpelling)
            }
            Self::Openmcx => matches!(other, Self::SingleIdentity | Self::LocationAnswerAlone),
            _ => self == other,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({
    "mc_id": "sip:ann@mcx.example", "public_id": "sip:ann@ims.example", "organization": "North Rail",
    "permissions": ["report-location", "activate-emergency-alert", "cancel-emergency-alert"]
})))]
pub struct User {
    /// The MCPTT ID, and the ID in any other service that has none of its own below.
    pub mc_id: Uri,
    /// The MCData ID, if it is not `mc_id`.
    pub mcdata_id: Option<Uri>,
    /// The MCVideo ID, if it is not `mc_id`.
    pub mcvideo_id: Option<Uri>,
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
    /// The most affiliations of one user in one service, over all clients, whatever `max_affiliations` says.
    pub const MAX_AFFILIATIONS: u32 = 2000;

    pub fn check(&self) -> Result<(), Invalid> {
        check_routable("public_id", self.public_id.as_ref())?;
        check_text("organization", self.organization.as_deref())?;
        check_count("max_affiliations", self.max_affiliations, 1_000_000)?;
        check_count("max_authorizations", self.max_authorizations, 1_000_000)
    }

    pub fn id_in(&self, service: Service) -> &Uri {
        let own = match service {
            Service::Mcptt => &None,
            Service::Mcdata => &self.mcdata_id,
            Service::Mcvideo => &self.mcvideo_id,
        };
        own.as_ref().unwrap_or(&self.mc_id)
    }

    pub fn may(&self, permission: Permission) -> bool {
        self.permissions.contains(&permission)
    }

    pub fn needs(&self, compatibility: Compatibility) -> bool {
        self.compatibility.iter().any(|listed| listed.includes(compatibility))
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
    /// The services in which `emergency_alerts` holds; all three if left out.
    pub alert_services: Option<Services>,
    /// The group takes no new alerts. Its affiliations and its outstanding alerts stay.
    #[serde(default)]
    pub disabled: bool,
    /// Members may subscribe to the group's dynamic data: who is affiliated, their aliases, and the group's state.
    #[serde(default)]
    pub members_may_subscribe: bool,
    /// The ids of functional aliases whose holders may not de-affiliate.
    #[serde(default)]
    #[schema(max_items = 100)]
    pub forbidden_deaffiliation_aliases: Vec<Id>,
    /// The same for the last affiliated holder who has bound the alias to this group.
    #[serde(default)]
    #[schema(max_items = 100)]
    pub forbidden_deaffiliation_if_last_aliases: Vec<Id>,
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
        for (field, aliases) in [
            ("forbidden_deaffiliation_aliases", &self.forbidden_deaffiliation_aliases),
            ("forbidden_deaffiliation_if_last_aliases", &self.forbidden_deaffiliation_if_last_aliases),
        ] {
            require(aliases.len() <= 100, field, "must list at most 100")?;
        }
        check_routable("controlling_psi", self.controlling_psi.as_ref())
    }

    /// Whether members are allowed to raise alerts. A group that is disabled or preconfigured takes none even so.
    pub fn allows_alerts(&self, service: Service) -> bool {
        self.emergency_alerts && self.alert_services.unwrap_or_default().contains(service)
    }

    pub fn takes_alerts(&self, service: Service) -> bool {
        self.allows_alerts(service) && !self.disabled && !self.preconfigured_group_use_only
    }

    /// The aliases that may keep a member from de-affiliating.
    pub fn named_aliases(&self) -> impl Iterator<Item = &Id> {
        self.forbidden_deaffiliation_aliases.iter().chain(&self.forbidden_deaffiliation_if_last_aliases)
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
