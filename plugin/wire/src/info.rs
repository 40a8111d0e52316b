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

/// The request type that binds a functional alias to groups, or unbinds it.
pub const ALIAS_BINDING: &str = "fa-group-binding-req";

/// How much of the elements that are not known here is passed on, in bytes.
const MAX_UNKNOWN: usize = 16 * 1024;
const MAX_UNKNOWN_ELEMENTS: usize = 64;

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
    pub emergency_ind_rcvd: Option<bool>,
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
    pub binding_ind: Option<bool>,
    pub binding_alias: Option<Uri>,
    pub unbinding_alias: Option<Uri>,
    /// Empty unless it was read by [`parse_whole`](Self::parse_whole).
    pub unknown: Vec<UnknownElement>,
}

/// An element that these procedures do not use, and only pass on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct UnknownElement {
    place: Place,
    xml: String,
}

/// Where in the body an element stands.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
enum Place {
    Root,
    RootExtensions,
    /// In the sequence of `<…-Params>`, at the place that the schemas give it.
    BeforeRequestUri,
    AfterCallingUser,
    AfterCallingGroup,
    AfterIndicators,
    AfterOrganization,
    BeforeClientId,
    EndOfParams,
    ParamsExtensions,
}

impl Place {
    /// The place of this element, if its parent's children stand in `self`.
    fn of(self, unprefixed: &str) -> Self {
        match unprefixed {
            _ if self != Self::EndOfParams => self,
            "session-type" => Self::BeforeRequestUri,
            "called-party-id" => Self::AfterCallingUser,
            "required" => Self::AfterCallingGroup,
            "broadcast-ind" => Self::AfterIndicators,
            "floor-state" => Self::AfterOrganization,
            "MKFC-GKTPs" => Self::BeforeClientId,
            _ => self,
        }
    }
}

/// The number of each element that was not read, and its place.
type Skipped = Vec<(usize, Place)>;

/// Which MCPTT schema to write for: no form of `associated-group-id` is valid in both.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub enum Release {
    Rel17,
    Current,
}

/// Checks the length of an identifier that the sender chose and the server keeps.
pub(crate) fn label(name: &str, text: &str) -> Result<String, Error> {
    xml::check_not_encrypted(text)?;
    if text.len() > MAX_LABEL {
        return Err(Error::TooLarge(format!("{name} is longer than {MAX_LABEL} bytes")));
    }
    Ok(text.trim().to_owned())
}

pub(crate) fn uri(name: &str, text: &str) -> Result<Uri, Error> {
    xml::check_not_encrypted(text)?;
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

    /// Whether it confirms a request of the client's own.
    pub fn is_receipt(&self) -> bool {
        self.alert_ind_rcvd.or(self.adhoc_alert_ind_rcvd).or(self.emergency_ind_rcvd).is_some()
    }

    /// Whether it is about an alert, or about a group's emergency or imminent peril.
    pub fn has_indicator(&self) -> bool {
        self.alert_ind.or(self.adhoc_alert_ind).or(self.emergency_ind).or(self.imminentperil_ind).is_some()
    }

    pub fn parse(service: Service, bytes: &[u8]) -> Result<Self, Error> {
        Self::parse_known(service, bytes).map(|(info, _)| info)
    }

    /// With the elements that are not known here, for a body that may be passed on.
    pub(crate) fn parse_whole(service: Service, bytes: &[u8]) -> Result<Self, Error> {
        let (info, skipped) = Self::parse_known(service, bytes)?;
        let (numbers, places): (Vec<_>, Vec<_>) = skipped.into_iter().take(MAX_UNKNOWN_ELEMENTS).unzip();
        let copies = xml::copy_elements(bytes, &numbers, service.names().info_namespace, MAX_UNKNOWN);
        let unknown = places.into_iter().zip(copies).map(|(place, xml)| UnknownElement { place, xml });
        Ok(Self { unknown: unknown.collect(), ..info })
    }

    fn parse_known(service: Service, bytes: &[u8]) -> Result<(Self, Skipped), Error> {
        let document = Document::parse(bytes)?;
        let root = document.root();
        if !matches!(root.name().strip_prefix(service.names().name), Some("info" | "-info")) {
            return Err(malformed(format!("the root element is <{}>, not <{service}info>", root.name())));
        }
        let (mut info, mut skipped) = (Self::default(), Skipped::new());
        info.read_children(service, root, Place::Root, &mut skipped)?;
        Ok((info, skipped))
    }

    fn read_children(
        &mut self,
        service: Service,
        parent: Element<'_>,
        place: Place,
        skipped: &mut Skipped,
    ) -> Result<(), Error> {
        let text = |_: &str, text: &str| Ok(text.to_owned());
        for element in parent.children() {
            let unprefixed =
                element.name().strip_prefix(service.names().name).and_then(|name| name.strip_prefix('-'));
            match unprefixed.unwrap_or(element.name()) {
                "Params" => self.read_children(service, element, Place::EndOfParams, skipped),
                "anyExt" if place == Place::Root => {
                    self.read_children(service, element, Place::RootExtensions, skipped)
                }
                "anyExt" => self.read_children(service, element, Place::ParamsExtensions, skipped),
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
                "emergency-ind-rcvd" => read(&mut self.emergency_ind_rcvd, element, xml::boolean),
                "binding-ind" => read(&mut self.binding_ind, element, xml::boolean),
                "binding-fa-uri" => read(&mut self.binding_alias, element, uri),
                "unbinding-fa-uri" => read(&mut self.unbinding_alias, element, uri),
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
                name => {
                    skipped.push((element.number(), place.of(name)));
                    Ok(())
                }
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
                self.write_unknown(writer, Place::Root);
                writer.extensions(|writer| self.write_unknown(writer, Place::RootExtensions));
            });
        Body::new(names.info_type, text)
    }

    fn write_unknown(&self, writer: &mut Writer, place: Place) {
        self.unknown
            .iter()
            .filter(|element| element.place == place)
            .for_each(|element| writer.copy(&element.xml));
    }

    fn write_sequence(&self, params: &mut Params<'_>, release: Release) {
        let service = params.service;
        let data = service == Service::Mcdata;
        params.own("access-token", &self.access_token);
        if data {
            params.plain("request-type", &self.request_type);
        }
        self.write_unknown(params.writer, Place::BeforeRequestUri);
        params.own("request-uri", &self.request_uri);
        params.own("calling-user-id", &self.calling_user_id);
        self.write_unknown(params.writer, Place::AfterCallingUser);
        params.own("calling-group-id", &self.calling_group_id);
        self.write_unknown(params.writer, Place::AfterCallingGroup);
        if data {
            params.wrapped("alert-ind", &self.alert_ind);
        } else {
            params.wrapped("emergency-ind", &self.emergency_ind);
            params.wrapped("alert-ind", &self.alert_ind);
            params.wrapped("imminentperil-ind", &self.imminentperil_ind);
        }
        self.write_unknown(params.writer, Place::AfterIndicators);
        if !data {
            params.plain("mc-org", &self.mc_org);
        }
        self.write_unknown(params.writer, Place::AfterOrganization);
        if !data {
            match (service, release) {
                (Service::Mcptt, Release::Current) => {
                    params.wrapped("associated-group-id", &self.associated_group_id)
                }
                _ => params.plain("associated-group-id", &self.associated_group_id),
            }
        }
        params.wrapped("originated-by", &self.originated_by);
        self.write_unknown(params.writer, Place::BeforeClientId);
        params.own("client-id", &self.client_id);
        if !data {
            params.wrapped("alert-ind-rcvd", &self.alert_ind_rcvd);
        }
        if service == Service::Mcvideo {
            params.wrapped("multiple-devices-ind", &self.multiple_devices_ind);
        }
        self.write_unknown(params.writer, Place::EndOfParams);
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
            Service::Mcptt if matches!(self.request_type.as_deref(), Some(ALIAS_STATUS | ALIAS_BINDING)) => {
                params.plain("request-type", &self.request_type);
            }
            _ => params.wrapped("req-type", &self.request_type),
        }
        match params.service {
            Service::Mcdata => params.plain("emergency-ind-rcvd", &self.emergency_ind_rcvd),
            _ => params.wrapped("emergency-ind-rcvd", &self.emergency_ind_rcvd),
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
        params.plain("binding-ind", &self.binding_ind);
        params.plain("binding-fa-uri", &self.binding_alias);
        params.plain("unbinding-fa-uri", &self.unbinding_alias);
        self.write_unknown(params.writer, Place::ParamsExtensions);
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
