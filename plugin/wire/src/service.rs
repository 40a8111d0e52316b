//! The three services, and the table of names that differ between them.

use std::{fmt, str::FromStr};

use serde::{Deserialize, Serialize};

/// A mission-critical service.
#[derive(
    Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize, utoipa::ToSchema,
)]
#[serde(rename_all = "lowercase")]
pub enum Service {
    Mcptt,
    Mcdata,
    Mcvideo,
}

/// What one service calls things.
#[derive(Debug)]
pub struct Names {
    /// The prefix of element names, and the last word of the feature tag.
    pub name: &'static str,
    pub icsi: &'static str,
    pub info_type: &'static str,
    pub location_type: &'static str,
    pub command_type: &'static str,
    pub info_namespace: &'static str,
    pub location_namespace: &'static str,
    pub affiliation_namespace: &'static str,
    pub alias_namespace: &'static str,
    /// The access token claim that holds the user's ID (TS 33.180 annex B).
    pub id_claim: &'static str,
    pub scope: &'static str,
    pub adhoc_criteria: &'static str,
}

macro_rules! names {
    ($name:literal, $scope:literal, $criteria:literal) => {
        Names {
            name: $name,
            icsi: concat!("urn:urn-7:3gpp-service.ims.icsi.", $name),
            info_type: concat!("application/vnd.3gpp.", $name, "-info+xml"),
            location_type: concat!("application/vnd.3gpp.", $name, "-location-info+xml"),
            command_type: concat!("application/vnd.3gpp.", $name, "-affiliation-command+xml"),
            info_namespace: concat!("urn:3gpp:ns:", $name, "Info:1.0"),
            location_namespace: concat!("urn:3gpp:ns:", $name, "LocationInfo:1.0"),
            affiliation_namespace: concat!("urn:3gpp:ns:", $name, "PresInfo:1.0"),
            alias_namespace: concat!("urn:3gpp:ns:", $name, "PresInfoFA:1.0"),
            id_claim: concat!($name, "_id"),
            scope: $scope,
            adhoc_criteria: $criteria,
        }
    };
}

static NAMES: [Names; 3] = [
    names!("mcptt", "3gpp:mc:ptt_service", "call-participants-criterias"),
    names!("mcdata", "3gpp:mc:data_service", "comn-participants-criteria"),
    names!("mcvideo", "3gpp:mc:video_service", "call-participants-criteria"),
];

impl Service {
    pub const COUNT: usize = 3;
    pub const ALL: [Self; Self::COUNT] = [Self::Mcptt, Self::Mcdata, Self::Mcvideo];

    pub fn names(self) -> &'static Names {
        &NAMES[self as usize]
    }

    /// The first service whose names pass `test`.
    pub fn find(test: impl Fn(&Names) -> bool) -> Option<Self> {
        Self::ALL.into_iter().find(|service| test(service.names()))
    }

    /// The `Accept-Contact` value that requires this service's ICSI (RFC 3841; TS 24.229 §7.2A.8).
    pub fn accept_icsi(self) -> String {
        [
            "*;+g.3gpp.icsi-ref=\"urn%3Aurn-7%3A3gpp-service.ims.icsi.",
            self.names().name,
            "\";require;explicit",
        ]
        .concat()
    }

    /// The `Accept-Contact` value that requires this service's media feature tag.
    pub fn accept_feature(self) -> String {
        ["*;+g.3gpp.", self.names().name, ";require;explicit"].concat()
    }
}

impl fmt::Display for Service {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(self.names().name)
    }
}

impl FromStr for Service {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::find(|names| names.name.eq_ignore_ascii_case(text))
            .ok_or_else(|| format!("{text:?} is not mcptt, mcdata or mcvideo"))
    }
}
