//! The info body: `mcpttinfo`, `mcdatainfo` or `mcvideoinfo` (annex F.1; TS 24.282 annex D.1).

use serde::{Deserialize, Serialize};

use crate::{
    Error, Service, Uri,
    body::Body,
    malformed,
    xml::{self, Document, Element, Writer},
};

/// The request type of a subscription to a user's functional aliases.
pub const ALIAS_STATUS: &str = "functional-alias-status-determination";
/// The request type of a subscription to the holders of a functional alias.
pub const ALIAS_HOLDERS: &str = "fa-user-status-determination";
/// The request type that changes the criteria of an ad hoc alert.
pub const ADHOC_MODIFICATION: &str = "ad-hoc-emergency-alert-participant-criteria-modification";

const PARTICIPANTS: &str = "adhoc-alert-participant-list";
const UNACKNOWLEDGED: &str = "adhoc-alert-participant-not-ack-list";

/// The longest client ID, `p-id` or report ID, in bytes.
const MAX_LABEL: usize = 512;

/// The elements of an info body that these procedures use, named without the service prefix.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Info {
    pub access_token: Option<String>,
    pub request_type: Option<String>,
    pub request_uri: Option<Uri>,
    pub calling_user_id: Option<Uri>,
    pub calling_group_id: Option<Uri>,
    pub emergency_ind: Option<bool>,
    pub alert_ind: Option<bool>,
    pub imminentperil_ind: Option<bool>,
    pub mc_org: Option<String>,
    pub associated_group_id: Option<Uri>,
    pub originated_by: Option<Uri>,
    pub client_id: Option<String>,
    pub alert_ind_rcvd: Option<bool>,
    pub multiple_devices_ind: Option<bool>,
    pub functional_alias: Option<Uri>,
    pub location_of_functional_alias: Option<Uri>,
    pub emergency_alert_area_ind: Option<bool>,
    pub group_geo_area_ind: Option<bool>,
    pub adhoc_alert_ind: Option<bool>,
    pub adhoc_alert_ind_rcvd: Option<bool>,
    pub adhoc_criteria: Option<String>,
    pub adhoc_additional_information: Option<String>,
    pub adhoc_participants: Option<Vec<Uri>>,
    pub adhoc_unacknowledged: Option<Vec<Uri>>,
}

/// Which MCPTT schema to write for: no form of `associated-group-id` is valid in both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Release {
    Rel17,
    Current,
}

/// Checks the length of an identifier that the sender chose and the server keeps.
pub(crate) fn label(name: &str, text: &str) -> Result<String, Error> {
    if text.len() > MAX_LABEL {
        return Err(Error::TooLarge(format!("{name} is longer than {MAX_LABEL} bytes")));
    }
    Ok(text.trim().to_owned())
}

pub(crate) fn uri(name: &str, text: &str) -> Result<Uri, Error> {
    text.trim().parse().map_err(|why| malformed(format!("{name} is {why}")))
}

/// Stores an element's value in `field`; an empty element counts as absent.
fn read<T>(
    field: &mut Option<T>,
    element: Element<'_>,
    convert: fn(&str, &str) -> Result<T, Error>,
) -> Result<(), Error> {
    let value = element.value()?;
    if !value.is_empty() {
        *field = Some(convert(element.name(), value)?);
    }
    Ok(())
}

/// An entry that cannot be read is left out.
fn read_list(field: &mut Option<Vec<Uri>>, list: Element<'_>) -> Result<(), Error> {
    let entry = |entry: Element<'_>| entry.child("uri-entry")?.value().ok()?.parse().ok();
    *field = Some(list.children().filter_map(entry).collect());
    Ok(())
}

impl Info {
    /// An info body for `user`.
    pub fn to(user: &Uri) -> Self {
        Self { request_uri: Some(user.clone()), ..Self::default() }
    }

    pub fn parse(service: Service, bytes: &[u8]) -> Result<Self, Error> {
        let document = Document::parse(bytes)?;
        let root = document.root();
        if !matches!(root.name().strip_prefix(service.names().name), Some("info" | "-info")) {
            return Err(malformed(format!("the root element is <{}>, not <{service}info>", root.name())));
        }
        let mut info = Self::default();
        info.read_children(service, root)?;
        Ok(info)
    }

    fn read_children(&mut self, service: Service, parent: Element<'_>) -> Result<(), Error> {
        let text = |_: &str, text: &str| Ok(text.to_owned());
        for element in parent.children() {
            let unprefixed =
                element.name().strip_prefix(service.names().name).and_then(|name| name.strip_prefix('-'));
            match unprefixed.unwrap_or(element.name()) {
                "Params" | "anyExt" => self.read_children(service, element),
                "EncryptedData" => Err(Error::Encrypted),
                "access-token" => read(&mut self.access_token, element, text),
                "request-type" | "req-type" => read(&mut self.request_type, element, text),
                "request-uri" => read(&mut self.request_uri, element, uri),
                "calling-user-id" => read(&mut self.calling_user_id, element, uri),
                "calling-group-id" => read(&mut self.calling_group_id, element, uri),
                "emergency-ind" => read(&mut self.emergency_ind, element, xml::boolean),
                "alert-ind" => read(&mut self.alert_ind, element, xml::boolean),
                "imminentperil-ind" => read(&mut self.imminentperil_ind, element, xml::boolean),
                "mc-org" => read(&mut self.mc_org, element, text),
                "associated-group-id" => read(&mut self.associated_group_id, element, uri),
                "originated-by" => read(&mut self.originated_by, element, uri),
                "client-id" => read(&mut self.client_id, element, label),
                "alert-ind-rcvd" => read(&mut self.alert_ind_rcvd, element, xml::boolean),
                "multiple-devices-ind" => read(&mut self.multiple_devices_ind, element, xml::boolean),
                "functional-alias-URI" => read(&mut self.functional_alias, element, uri),
                "location-of-functional-alias-URI" => {
                    read(&mut self.location_of_functional_alias, element, uri)
                }
                "emergency-alert-area-ind" => read(&mut self.emergency_alert_area_ind, element, xml::boolean),
                "group-geo-area-ind" => read(&mut self.group_geo_area_ind, element, xml::boolean),
                "adhoc-alert-ind" => read(&mut self.adhoc_alert_ind, element, xml::boolean),
                "adhoc-alert-ind-rcvd" => read(&mut self.adhoc_alert_ind_rcvd, element, xml::boolean),
                "adhoc-additional-information" => read(&mut self.adhoc_additional_information, element, text),
                PARTICIPANTS => read_list(&mut self.adhoc_participants, element),
                UNACKNOWLEDGED => read_list(&mut self.adhoc_unacknowledged, element),
                name if Service::find(|names| names.adhoc_criteria == name).is_some() => {
                    read(&mut self.adhoc_criteria, element, text)
                }
                _ => Ok(()),
            }?;
        }
        Ok(())
    }

    pub fn body(&self, service: Service) -> Body {
        self.body_for(service, Release::Current)
    }

    pub fn body_for(&self, service: Service, release: Release) -> Body {
        let names = service.names();
        let text =
            Writer::document(&format!("{service}info"), &[("xmlns", names.info_namespace)], |writer| {
                writer.element(&format!("{service}-Params"), &[], |writer| {
                    self.write_sequence(&mut Params { writer, service }, release);
                    writer.extensions(|writer| self.write_extensions(&mut Params { writer, service }));
                });
            });
        Body::new(names.info_type, text)
    }

    fn write_sequence(&self, params: &mut Params<'_>, release: Release) {
        let service = params.service;
        let data = service == Service::Mcdata;
        params.own("access-token", &self.access_token);
        if data {
            params.plain("request-type", &self.request_type);
        }
        params.own("request-uri", &self.request_uri);
        params.own("calling-user-id", &self.calling_user_id);
        params.own("calling-group-id", &self.calling_group_id);
        if data {
            params.wrapped("alert-ind", &self.alert_ind);
        } else {
            params.wrapped("emergency-ind", &self.emergency_ind);
            params.wrapped("alert-ind", &self.alert_ind);
            params.wrapped("imminentperil-ind", &self.imminentperil_ind);
            params.plain("mc-org", &self.mc_org);
            match (service, release) {
                (Service::Mcptt, Release::Current) => {
                    params.wrapped("associated-group-id", &self.associated_group_id)
                }
                _ => params.plain("associated-group-id", &self.associated_group_id),
            }
        }
        params.wrapped("originated-by", &self.originated_by);
        params.own("client-id", &self.client_id);
        if !data {
            params.wrapped("alert-ind-rcvd", &self.alert_ind_rcvd);
        }
        if service == Service::Mcvideo {
            params.wrapped("multiple-devices-ind", &self.multiple_devices_ind);
        }
    }

    fn write_extensions(&self, params: &mut Params<'_>) {
        match params.service {
            Service::Mcdata => {
                params.plain("emergency-ind", &self.emergency_ind);
                params.plain("imminentperil-ind", &self.imminentperil_ind);
                params.plain("alert-ind-rcvd", &self.alert_ind_rcvd);
                params.plain("mc-org", &self.mc_org);
                params.plain("associated-group-id", &self.associated_group_id);
            }
            // `request-type` is a closed list; values added after Rel-17 go in `req-type`.
            Service::Mcptt if self.request_type.as_deref() == Some(ALIAS_STATUS) => {
                params.plain("request-type", &self.request_type);
            }
            _ => params.wrapped("req-type", &self.request_type),
        }
        if params.service != Service::Mcvideo {
            params.wrapped("multiple-devices-ind", &self.multiple_devices_ind);
        }
        params.wrapped("functional-alias-URI", &self.functional_alias);
        params.wrapped("location-of-functional-alias-URI", &self.location_of_functional_alias);
        params.plain("emergency-alert-area-ind", &self.emergency_alert_area_ind);
        params.plain("group-geo-area-ind", &self.group_geo_area_ind);
        params.plain("adhoc-alert-ind", &self.adhoc_alert_ind);
        params.plain("adhoc-alert-ind-rcvd", &self.adhoc_alert_ind_rcvd);
        params.plain(params.service.names().adhoc_criteria, &self.adhoc_criteria);
        params.plain("adhoc-additional-information", &self.adhoc_additional_information);
        params.list(PARTICIPANTS, &self.adhoc_participants);
        params.list(UNACKNOWLEDGED, &self.adhoc_unacknowledged);
    }
}

/// A value, and the wrapper element that holds one of its type.
trait Value {
    const WRAPPER: &str;
    fn text(&self) -> &str;
}

impl Value for Uri {
    const WRAPPER: &str = "URI";
    fn text(&self) -> &str {
        self.as_str()
    }
}

impl Value for String {
    const WRAPPER: &str = "String";
    fn text(&self) -> &str {
        self
    }
}

impl Value for bool {
    const WRAPPER: &str = "Boolean";
    fn text(&self) -> &str {
        if *self { "true" } else { "false" }
    }
}

struct Params<'w> {
    writer: &'w mut Writer,
    service: Service,
}

impl Params<'_> {
    fn plain(&mut self, name: &str, value: &Option<impl Value>) {
        if let Some(value) = value {
            self.writer.leaf(name, value.text());
        }
    }

    fn wrapped<V: Value>(&mut self, name: &str, value: &Option<V>) {
        if let Some(value) = value {
            self.writer.wrapped(name, &[self.service.names().name, V::WRAPPER].concat(), value.text());
        }
    }

    fn list(&mut self, name: &str, uris: &Option<Vec<Uri>>) {
        let Some(uris) = uris else { return };
        self.writer.element(name, &[], |writer| {
            for uri in uris {
                writer.element("entry", &[], |writer| writer.leaf("uri-entry", uri.as_str()));
            }
        });
    }

    /// A wrapped element whose name starts with the service's.
    fn own(&mut self, name: &str, value: &Option<impl Value>) {
        if value.is_some() {
            self.wrapped(&[self.service.names().name, "-", name].concat(), value);
        }
    }
}
