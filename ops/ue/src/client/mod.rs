//! The client's procedures: inputs and the time in, requests out.
//!
//! Clause numbers are those of TS 24.379 unless another document is named.

mod affiliation;
mod alert;
mod received;
mod reporting;

use std::collections::HashMap;

use mcx_documents::diff;
use mcx_wire::{
    FOREVER, Service, Uri, body::Body, info::Info, lists, location::Fix, pidf::Topic,
    settings::ServiceSettings, sip::Message,
};
use serde::Serialize;

use self::{affiliation::Wish, reporting::Reporter};
pub use self::{
    alert::{AlertState, Cancel, GroupState},
    received::Received,
};

/// Who the client is, and what its user profile and group documents say (TS 24.484, TS 24.481).
#[derive(Debug, Clone, Serialize)]
pub struct Profile {
    pub service: Service,
    pub mc_id: Uri,
    pub client_id: String,
    /// The participating function.
    pub psi: Uri,
    pub may_alert: bool,
    pub may_cancel: bool,
    pub may_cancel_any_user: bool,
    pub may_cancel_group_emergency: bool,
    pub may_cancel_imminent_peril: bool,
    pub may_alert_adhoc: bool,
    pub may_cancel_adhoc: bool,
    /// The groups that the user may affiliate to, if that is known.
    pub groups: Option<Vec<Uri>>,
    /// The entry of `EmergencyAlert`, or of MCData's `GroupEmergencyAlert`.
    pub alert_group: Option<Uri>,
    /// That entry is `DedicatedGroup` rather than `UseCurrentlySelectedGroup`.
    pub alert_group_is_dedicated: bool,
    /// Groups with `preconfigured-group-use-only`.
    pub preconfigured_groups: Vec<Uri>,
}

impl Profile {
    /// A profile that allows everything, with a client ID that is always the same for one user.
    pub fn new(service: Service, mc_id: Uri, psi: Uri) -> Self {
        let digest = mcx_wire::body::digest(&mc_id.key());
        Self {
            service,
            client_id: format!(
                "urn:uuid:{:08x}-{:04x}-8000-8000-{:012x}",
                digest >> 32,
                digest as u16,
                digest >> 16
            ),
            mc_id,
            psi,
            may_alert: true,
            may_cancel: true,
            may_cancel_any_user: true,
            may_cancel_group_emergency: true,
            may_cancel_imminent_peril: true,
            may_alert_adhoc: true,
            may_cancel_adhoc: true,
            groups: None,
            alert_group: None,
            alert_group_is_dedicated: false,
            preconfigured_groups: Vec::new(),
        }
    }
}

/// What a request is for.
#[derive(Debug, Clone, PartialEq, Serialize)]
#[serde(tag = "request", rename_all = "kebab-case")]
pub enum Purpose {
    Register,
    Authorise,
    Subscribe,
    Affiliate { groups: Vec<Uri> },
    Activate { aliases: Vec<Uri> },
    Report { latitude: Option<f64>, longitude: Option<f64> },
    Alert { group: Uri },
    Cancel { group: Uri, originated_by: Option<Uri> },
    EndEmergency { group: Uri },
    EndImminentPeril { group: Uri },
    BindAlias { alias: Uri, binds: bool },
    AdhocAlert { criteria: String },
    AdhocCancel { group: Uri },
}

/// A request to the participating function, without the headers that the SIP stack adds.
#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    pub purpose: Purpose,
    pub method: &'static str,
    pub headers: Vec<(&'static str, String)>,
    pub body: Body,
}

#[derive(Debug)]
pub struct Client {
    pub profile: Profile,
    /// The group that the user has selected.
    pub selected_group: Option<Uri>,
    alert_state: AlertState,
    in_emergency: bool,
    /// The groups on which this user's alerts are outstanding.
    own_alerts: Vec<Uri>,
    /// The groups on which it has sent an alert, and has heard nothing of it since.
    unconfirmed_alerts: Vec<Uri>,
    /// The group of the cancellation whose receipt is awaited, and whether it ends the emergency too.
    cancelling: Option<(Uri, bool)>,
    groups: HashMap<Uri, GroupState>,
    last_requested_group: Option<Uri>,
    affiliations: Wish,
    aliases: Wish,
    reporter: Reporter,
    fix: Option<Fix>,
    outbox: Vec<Request>,
}

impl Client {
    pub fn new(profile: Profile) -> Self {
        Self {
            profile,
            selected_group: None,
            alert_state: AlertState::NoAlert,
            in_emergency: false,
            own_alerts: Vec::new(),
            unconfirmed_alerts: Vec::new(),
            cancelling: None,
            groups: HashMap::new(),
            last_requested_group: None,
            affiliations: Wish::default(),
            aliases: Wish::default(),
            reporter: Reporter::default(),
            fix: None,
            outbox: Vec::new(),
        }
    }

    /// The requests to send, in order. Give each outcome to [`handle_response`](Self::handle_response).
    pub fn take_requests(&mut self) -> Vec<Request> {
        std::mem::take(&mut self.outbox)
    }

    pub(crate) fn has_requests(&self) -> bool {
        !self.outbox.is_empty()
    }

    fn push(&mut self, purpose: Purpose, method: &'static str, more: &[(&'static str, String)], body: Body) {
        let service = self.profile.service;
        let mut headers = vec![
            ("P-Preferred-Service", service.names().icsi.to_owned()),
            ("Accept-Contact", service.accept_icsi()),
        ];
        headers.extend_from_slice(more);
        self.outbox.push(Request { purpose, method, headers, body });
    }

    /// Service authorisation (§7.2.2). Without a token it only publishes the settings.
    pub fn authorise(&mut self, access_token: Option<String>) {
        let Profile { service, client_id, mc_id, .. } = &self.profile;
        let info = Info {
            client_id: Some(client_id.clone()),
            request_uri: access_token.is_none().then(|| mc_id.clone()),
            access_token,
            ..Info::default()
        };
        let settings =
            ServiceSettings { id: client_id.as_str().into(), is_automatic: Some(true), profile_index: None };
        let body = info.body(*service).and(Some(ServiceSettings::body([&settings])));
        self.push(
            Purpose::Authorise,
            "PUBLISH",
            &[("Event", "poc-settings".into()), ("Expires", FOREVER.to_string())],
            body,
        );
    }

    /// Subscribes to changes of the documents with these paths (TS 24.484 §6.3.13).
    pub fn watch_documents(&mut self, access_token: &str, paths: &[String]) {
        let info = Info { access_token: Some(access_token.to_owned()), ..Info::default() };
        let body = info
            .body(self.profile.service)
            .and(Some(lists::resource_list_body(paths.iter().map(String::as_str))));
        let headers = [
            ("Event", "xcap-diff".into()),
            ("Accept", diff::MEDIA_TYPE.into()),
            ("Expires", FOREVER.to_string()),
        ];
        self.push(Purpose::Subscribe, "SUBSCRIBE", &headers, body);
    }

    /// Takes the final response to a request, or `None` if none came.
    pub fn handle_response(&mut self, purpose: &Purpose, response: Option<&Message<'_>>) {
        let succeeded = response.and_then(Message::status).is_some_and(|status| status < 300);
        match purpose {
            Purpose::Alert { group } => self.alert_answered(group, succeeded),
            Purpose::Cancel { originated_by: None, .. } if !succeeded => {
                let info =
                    response.and_then(|response| received::info(self.profile.service, response).ok()?);
                self.cancellation_refused(info.as_ref());
            }
            // The 2xx alone settles it (§10.1.6.2.1).
            Purpose::EndImminentPeril { group } if succeeded => {
                self.groups.entry(group.clone()).or_default().imminent_peril = false
            }
            Purpose::Affiliate { .. } => self.published(Topic::Affiliation),
            Purpose::Activate { .. } => self.published(Topic::Alias),
            _ => {}
        }
    }

    /// Takes a MESSAGE or a NOTIFY, and says what it was. Answer 200 unless it is an error.
    pub fn handle_request(&mut self, message: &Message<'_>) -> Result<Received, mcx_wire::Error> {
        let received = Received::classify(self.profile.service, message)?;
        match &received {
            Received::Emergency { info, .. } => self.notified(info),
            Received::Receipt { info } => self.acknowledged(info),
            Received::AlertArea { inside: true, group } => self.entered_alert_area(group.as_ref()),
            // TS 24.282 §6.2.4
            Received::GroupArea { inside: true, group } => self.affiliate(std::slice::from_ref(group), &[]),
            Received::GroupArea { inside: false, group } => self.affiliate(&[], std::slice::from_ref(group)),
            Received::LocationConfiguration { configuration } => self.reporter.configure(*configuration),
            Received::LocationRequest { id } => self.report(Some(id.clone()), None),
            Received::Status { presence } => self.status_notified(presence),
            _ => {}
        }
        Ok(received)
    }
}
