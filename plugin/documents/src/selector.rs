//! Which document a path names (RFC 4825 §6.2).

use mcx_wire::{Service, Uri};
use percent_encoding::{AsciiSet, CONTROLS, percent_decode_str, utf8_percent_encode};

const GROUPS: &str = "org.openmobilealliance.groups";
const INITIAL: &str = "org.3gpp.mcptt.ue-init-config";
/// What a URI may hold that a segment of a path may not.
const ESCAPED: &AsciiSet = &CONTROLS
    .add(b'/')
    .add(b'?')
    .add(b'#')
    .add(b'%')
    .add(b'[')
    .add(b']')
    .add(b'\\')
    .add(b'^')
    .add(b'`')
    .add(b'{')
    .add(b'|')
    .add(b'}');

/// The documents that are made for whoever reads them.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Personal {
    Profile,
    UeConfiguration,
    ServiceConfiguration,
}

impl Personal {
    const ALL: [Self; 3] = [Self::Profile, Self::UeConfiguration, Self::ServiceConfiguration];

    /// As in its application usage and its media type.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Profile => "user-profile",
            Self::UeConfiguration => "ue-config",
            Self::ServiceConfiguration => "service-config",
        }
    }

    fn file(self, service: Service) -> String {
        match self {
            Self::Profile => format!("{service}-user-profile-1.xml"),
            Self::UeConfiguration => "ue-config.xml".into(),
            Self::ServiceConfiguration => "service-config.xml".into(),
        }
    }
}

#[derive(Debug, Clone, PartialEq)]
pub enum Selector {
    /// The UE initial configuration, which is the same for all.
    Initial,
    Personal {
        which: Personal,
        service: Service,
        /// Whose it is, if the path says. Otherwise it is the reader's.
        owner: Option<Uri>,
    },
    Group(Uri),
}

impl Selector {
    /// Reads a path or a URL, from its application usage on. Clients differ in what they call a file, and some
    /// name just the directory, so a file's name counts only where it asks for a second profile.
    pub fn parse(path: &str) -> Option<Self> {
        let segments =
            path.split('/').skip_while(|segment| *segment != GROUPS && !segment.starts_with("org.3gpp."));
        let segments: Vec<_> =
            segments.map(|segment| percent_decode_str(segment).decode_utf8_lossy()).collect();
        let mut segments: Vec<&str> = segments.iter().map(|segment| &**segment).collect();
        segments.pop_if(|last| last.is_empty());
        match segments[..] {
            [GROUPS, "global", "byGroupID" | "byGroup", group] => group.parse().ok().map(Self::Group),
            [INITIAL, "users" | "global", _] | [INITIAL, "users", _, _] => Some(Self::Initial),
            [usage, "global"] => Self::personal(usage, None, ""),
            [usage, "global", file] => Self::personal(usage, None, file),
            [usage, "users", owner] => Self::personal(usage, Some(owner), ""),
            [usage, "users", owner, file] => Self::personal(usage, Some(owner), file),
            _ => None,
        }
    }

    fn personal(usage: &str, owner: Option<&str>, file: &str) -> Option<Self> {
        let (service, name) = usage.strip_prefix("org.3gpp.")?.split_once('.')?;
        let (service, which) =
            (service.parse().ok()?, Personal::ALL.into_iter().find(|which| which.name() == name)?);
        let owner = match which {
            Personal::Profile => {
                let index = file
                    .trim_end_matches(".xml")
                    .rsplit('-')
                    .next()
                    .and_then(|index| index.parse::<u32>().ok());
                // Some clients count from 0.
                Some(owner.filter(|_| index.is_none_or(|index| index <= 1))?.parse().ok()?)
            }
            Personal::UeConfiguration if owner.is_none() => return None,
            // It may be the ID of the handset instead.
            _ => owner.filter(|owner| owner.contains('@')).and_then(|owner| owner.parse().ok()),
        };
        Some(Self::Personal { which, service, owner })
    }

    /// Its path under the XCAP root.
    pub fn path(&self) -> String {
        let segment = |uri: &Uri| utf8_percent_encode(uri.as_str(), ESCAPED).to_string();
        match self {
            Self::Initial => format!("{INITIAL}/global/{}", self.file()),
            Self::Personal { which, service, owner } => {
                let tree =
                    owner.as_ref().map_or("global".into(), |owner| format!("users/{}", segment(owner)));
                format!("org.3gpp.{service}.{}/{tree}/{}", which.name(), self.file())
            }
            Self::Group(group) => format!("{GROUPS}/global/byGroupID/{}", segment(group)),
        }
    }

    /// The name to add to a path that names only the document's directory.
    pub fn file(&self) -> String {
        match self {
            Self::Initial => "ue-init-config.xml".into(),
            Self::Personal { which, service, .. } => which.file(*service),
            Self::Group(_) => String::new(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn paths_are_read_as_clients_write_them() {
        let ann = Some("sip:a/n?n@x".parse().unwrap());
        let profile = Selector::Personal { which: Personal::Profile, service: Service::Mcdata, owner: ann };
        let group = Selector::Group("tel:+32%201".parse().unwrap());
        for selector in [Selector::Initial, profile.clone(), group] {
            assert_eq!(Selector::parse(&format!("https://x/root/{}", selector.path())), Some(selector));
        }
        let directory = "org.3gpp.mcdata.user-profile/users/sip%3Aa%2Fn%3Fn%40x";
        for file in ["", "/", "/user-profile", "/mcdata-user-profile-0.xml"] {
            assert_eq!(Selector::parse(&format!("{directory}{file}")), Some(profile.clone()));
        }
        for file in ["/mcdata-user-profile-2.xml", "/user-profile/~~/Common"] {
            assert_eq!(Selector::parse(&format!("{directory}{file}")), None);
        }
    }
}
