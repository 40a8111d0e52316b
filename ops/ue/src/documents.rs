//! What a handset does from power-on: it reads its configuration over XCAP (TS 24.484 §4.2; TS 24.481 §6.3).

use anyhow::{Context, Result, ensure};
use mcx_documents::{Personal, Selector, group::OPERATION_TYPE};
use mcx_wire::{
    Service, Uri,
    xml::{Document, Element, Writer},
};

use crate::Profile;

/// A profile that lists thousands of groups is still far smaller.
const MAX_DOCUMENT: u64 = 16 << 20;

/// More might not fit into one SUBSCRIBE.
const MAX_WATCHED_GROUPS: usize = 50;

/// The configuration and group management servers, as one user reaches them.
pub struct Documents {
    agent: ureq::Agent,
    root: String,
    token: String,
    service: Service,
    pub mc_id: Uri,
    /// The participating function.
    pub psi: Uri,
    /// As `HOST:PORT`, if the initial configuration says where to register.
    pub sip_core: Option<String>,
}

impl Documents {
    /// Reads the initial configuration under the XCAP root. The token says who the user is.
    pub fn open(root: &str, token: &str, service: Service) -> Result<Self> {
        // It is for the servers to check the signature.
        let claims =
            jsonwebtoken::dangerous::insecure_decode(token).ok().context("the token is not a JWT")?.claims;
        let mc_id = mcx_jwt::holder(&claims, service).context("the token will not do")?;
        let (agent, root) = (mcx_jwt::issuer::agent(), format!("{}/", root.trim_end_matches('/')));
        let url = format!("{root}{}", Selector::Initial.path());
        let initial = text_of(&url, agent.get(&url).config().http_status_as_error(false).build().call())?;
        let initial = Document::parse(initial.as_bytes()).context("the initial configuration")?;
        let details = initial.root().find(match service {
            Service::Mcptt => "MCPTT-Service-Details",
            Service::Mcdata => "MCData-Service-Details",
            Service::Mcvideo => "MCVideo-Service-Details",
        });
        let psi = details.and_then(|details| details.child("Server-URI")?.text().parse().ok());
        Ok(Self {
            psi: psi.with_context(|| format!("the initial configuration names no {service} server"))?,
            sip_core: initial.root().find("sip-core").map(|core| core.text().to_owned()),
            agent,
            root,
            token: token.to_owned(),
            service,
            mc_id,
        })
    }

    fn own(&self, which: Personal) -> Selector {
        let owner = (which != Personal::ServiceConfiguration).then(|| self.mc_id.clone());
        Selector::Personal { which, service: self.service, owner }
    }

    /// The paths of the documents that `profile` was read from.
    pub fn paths(&self, profile: &Profile) -> Vec<String> {
        let groups = profile
            .groups
            .iter()
            .flatten()
            .take(MAX_WATCHED_GROUPS)
            .map(|group| Selector::Group(group.clone()));
        [self.own(Personal::Profile)].into_iter().chain(groups).map(|selector| selector.path()).collect()
    }

    fn get(&self, selector: &Selector) -> Result<String> {
        let url = format!("{}{}", self.root, selector.path());
        let request = self.agent.get(&url).header("Authorization", format!("Bearer {}", self.token));
        text_of(&url, request.config().http_status_as_error(false).build().call())
    }

    fn group_without_members(&self, group: &Uri) -> Result<String> {
        let url = format!("{}{}", self.root, Selector::Group(group.clone()).path());
        let operation = Writer::document("document", &[("xmlns", "urn:3gpp:ns:mcpttGMOP:1.0")], |writer| {
            writer.element("request", &[], |writer| writer.empty("get-excluding-memberlist", &[]));
        });
        let request = self.agent.post(&url).header("Authorization", format!("Bearer {}", self.token));
        text_of(
            &url,
            request.content_type(OPERATION_TYPE).config().http_status_as_error(false).build().send(operation),
        )
    }

    /// Reads the service configuration, the user profile, and the document of each group that the profile lists.
    pub fn profile(&self) -> Result<Profile> {
        let configuration = self.get(&self.own(Personal::ServiceConfiguration))?;
        let configuration = Document::parse(configuration.as_bytes()).context("the service configuration")?;
        for protection in ["confidentiality-protection", "integrity-protection"] {
            let is_off = configuration.root().find(protection).is_some_and(|element| !is_true(element));
            ensure!(
                is_off,
                "the service configuration asks for {protection}, which this client does not have"
            );
        }
        let text = self.get(&self.own(Personal::Profile))?;
        let document = Document::parse(text.as_bytes()).context("the user profile")?;
        let mut profile = self.read_profile(document.root());
        for group in profile.groups.clone().unwrap_or_default() {
            let text = self.group_without_members(&group)?;
            let document =
                Document::parse(text.as_bytes()).with_context(|| format!("the document of {group}"))?;
            if says(document.root(), "preconfigured-group-use-only") {
                profile.preconfigured_groups.push(group);
            }
        }
        Ok(profile)
    }

    fn read_profile(&self, root: Element<'_>) -> Profile {
        let uris = |parent: Element<'_>| -> Vec<Uri> {
            parent.all("uri-entry").filter_map(|uri| uri.text().parse().ok()).collect()
        };
        let (groups, alert) = match self.service {
            Service::Mcptt => ("MCPTTGroupInfo", "EmergencyAlert"),
            Service::Mcdata => ("MCData-Group-ID", "GroupEmergencyAlert"),
            Service::Mcvideo => ("MCVideo-Group-ID", "EmergencyAlert"),
        };
        let alert = root.find(alert).and_then(|alert| alert.child("entry"));
        Profile {
            may_alert: says(root, "allow-activate-emergency-alert"),
            may_cancel: says(root, "allow-cancel-emergency-alert"),
            may_cancel_any_user: says(root, "allow-cancel-emergency-alert-any-user"),
            // The MCData profile has no such right, so that is left to the server.
            may_cancel_group_emergency: self.service == Service::Mcdata
                || says(root, "allow-cancel-group-emergency"),
            may_cancel_imminent_peril: says(root, "allow-cancel-imminent-peril"),
            may_alert_adhoc: says(root, "allow-activate-adhoc-group-emergency-alert"),
            may_cancel_adhoc: says(root, "allow-cancel-adhoc-group-emergency-alert"),
            groups: Some(
                root.all("OnNetwork").flat_map(|network| network.all(groups)).flat_map(uris).collect(),
            ),
            alert_group: alert.and_then(|entry| uris(entry).pop()),
            alert_group_is_dedicated: alert
                .and_then(|entry| entry.attribute("entry-info"))
                .is_some_and(|how| how == "DedicatedGroup"),
            ..Profile::new(self.service, self.mc_id.clone(), self.psi.clone())
        }
    }
}

fn is_true(element: Element<'_>) -> bool {
    matches!(element.text(), "true" | "1")
}

/// A right that is absent is denied.
fn says(root: Element<'_>, name: &str) -> bool {
    root.find(name).is_some_and(is_true)
}

fn text_of(url: &str, response: Result<ureq::http::Response<ureq::Body>, ureq::Error>) -> Result<String> {
    let mut response = response.with_context(|| format!("cannot fetch {url}"))?;
    let text = response.body_mut().with_config().limit(MAX_DOCUMENT).read_to_string();
    let text = text.with_context(|| format!("cannot read {url}"))?;
    let why: String = text.trim().chars().filter(|c| !c.is_control()).take(200).collect();
    ensure!(response.status().is_success(), "{url} was refused with {}: {why}", response.status());
    Ok(text)
}
