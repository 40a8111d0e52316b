//! PIDF with the affiliation (§9.3.1) and functional alias (§9A.3.1) extensions.

use chrono::SecondsFormat;
use serde::{Deserialize, Serialize};

use crate::{
    Error, Service, Time, Uri,
    body::Body,
    info::{label, uri},
    xml::{self, Document, Element, Writer},
};

pub const MEDIA_TYPE: &str = "application/pidf+xml";

/// The most groups, clients or aliases that one document may list.
const MAX_ENTRIES: usize = 500;

/// Which extension a document uses.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize)]
pub enum Topic {
    Affiliation,
    Alias,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Presence {
    pub topic: Topic,
    /// The user, or the group or alias in the per-group and per-alias forms.
    pub entity: Option<Uri>,
    pub tuples: Vec<Tuple>,
    /// The group is in the in-progress emergency state.
    pub group_emergency: bool,
    pub group_in_peril: bool,
    pub group_call_ongoing: bool,
    /// `p-id` or `p-id-fa`.
    pub p_id: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tuple {
    /// The client, or the user in the per-group and per-alias forms.
    pub id: String,
    pub entries: Vec<Entry>,
    pub take_over: bool,
    /// In a group's dynamic data, the member's functional aliases.
    pub aliases: Vec<Uri>,
}

/// An `affiliation` or `functionalAlias` element.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Entry {
    /// The group or the alias.
    pub uri: Option<Uri>,
    /// The client in the per-group form, the user in the per-alias form.
    pub holder: Option<String>,
    pub status: Option<String>,
    pub expires: Option<Time>,
}

impl Topic {
    /// The entry element, its `uri` and `holder` attributes, and the `p-id` element.
    fn names(self) -> [&'static str; 4] {
        match self {
            Self::Affiliation => ["affiliation", "group", "client", "p-id"],
            Self::Alias => ["functionalAlias", "functionalAliasID", "user", "p-id-fa"],
        }
    }
}

impl Presence {
    pub fn new(topic: Topic, entity: &Uri, tuples: Vec<Tuple>, p_id: Option<String>) -> Self {
        Self {
            topic,
            entity: Some(entity.clone()),
            tuples,
            group_emergency: false,
            group_in_peril: false,
            group_call_ongoing: false,
            p_id,
        }
    }

    /// The document, and the service whose extension it uses, if it uses one.
    pub fn parse(bytes: &[u8]) -> Result<(Self, Option<Service>), Error> {
        let document = Document::parse(bytes)?;
        let root = document.expect_root("presence")?;
        let has = |name| root.find(name).is_some();
        let alias = Service::find(|names| document.declares(names.alias_namespace));
        let service = alias.or_else(|| Service::find(|names| document.declares(names.affiliation_namespace)));
        let is_alias = !has("affiliation") && (alias.is_some() || has("functionalAlias") || has("p-id-fa"));
        let topic = if is_alias { Topic::Alias } else { Topic::Affiliation };
        let [entry, .., p_id] = topic.names();
        if has("EncryptedData") {
            return Err(Error::Encrypted);
        }
        if root.all(entry).count() > MAX_ENTRIES {
            return Err(Error::TooLarge(format!(
                "the PIDF lists more than {MAX_ENTRIES} <{entry}> elements"
            )));
        }
        let entity = root.attribute("entity");
        entity.as_deref().map(xml::check_not_encrypted).transpose()?;
        let group_is = |state| root.all("groupStatus").any(|status| status.text() == state);
        let call_ongoing = root.find("additionalData").and_then(|data| data.attribute("groupCallOngoing"));
        let presence = Self {
            topic,
            entity: entity.and_then(|entity| entity.trim().parse().ok()),
            tuples: root.all("tuple").map(|tuple| Tuple::read(topic, tuple)).collect::<Result<_, _>>()?,
            group_emergency: group_is("emergency"),
            group_in_peril: group_is("in-peril"),
            group_call_ongoing: call_ongoing.is_some_and(|value| matches!(&*value, "true" | "1")),
            p_id: root.find(p_id).map(|element| label(p_id, element.text())).transpose()?,
        };
        // Clients that write no namespace at all speak MCPTT.
        Ok((presence, service.or((has(entry) || has(p_id)).then_some(Service::Mcptt))))
    }

    pub fn body(&self, service: Service) -> Body {
        let names = service.names();
        let namespace = match self.topic {
            Topic::Affiliation => names.affiliation_namespace,
            Topic::Alias => names.alias_namespace,
        };
        let entity = self.entity.as_ref().map_or("", Uri::as_str);
        let attributes =
            [("xmlns", "urn:ietf:params:xml:ns:pidf"), ("xmlns:mc", namespace), ("entity", entity)];
        let text = Writer::document("presence", &attributes, |writer| {
            for tuple in &self.tuples {
                writer.element("tuple", &[("id", &tuple.id)], |writer| {
                    writer.element("status", &[], |writer| tuple.write_status(self.topic, writer));
                });
            }
            if self.group_emergency {
                writer.leaf("mc:groupStatus", "emergency");
            }
            if self.group_in_peril {
                writer.leaf("mc:groupStatus", "in-peril");
            }
            if self.group_call_ongoing {
                writer.empty("mc:additionalData", &[("groupCallOngoing", "true")]);
            }
            if let Some(p_id) = &self.p_id {
                writer.leaf(&format!("mc:{}", self.topic.names()[3]), p_id);
            }
        });
        Body::new(MEDIA_TYPE, text)
    }
}

impl Tuple {
    pub fn new(id: &str, entries: Vec<Entry>) -> Self {
        Self { id: id.to_owned(), entries, ..Self::default() }
    }

    fn read(topic: Topic, tuple: Element<'_>) -> Result<Self, Error> {
        let [entry, subject, holder, _] = topic.names();
        let read_entry = |element: Element<'_>| {
            Ok(Entry {
                uri: element.attribute(subject).map(|text| uri(subject, &text)).transpose()?,
                holder: element.attribute(holder).map(|text| label(holder, &text)).transpose()?,
                status: element.attribute("status").map(Into::into),
                expires: element.attribute("expires").and_then(|text| text.parse().ok()),
            })
        };
        let aliases = tuple.all("functionalAlias").filter(|_| topic == Topic::Affiliation);
        Ok(Self {
            aliases: aliases.filter_map(|alias| alias.attribute("functionalAliasID")?.parse().ok()).collect(),
            id: label("the tuple id", &tuple.attribute("id").unwrap_or_default())?,
            entries: tuple.all(entry).map(read_entry).collect::<Result<_, Error>>()?,
            take_over: tuple
                .find("take-over")
                .map_or(Ok(false), |flag| xml::boolean("take-over", flag.text()))?,
        })
    }

    fn write_status(&self, topic: Topic, writer: &mut Writer) {
        let [name, subject, holder, _] = topic.names();
        for entry in &self.entries {
            let expires = entry.expires.map(|time| time.to_rfc3339_opts(SecondsFormat::Secs, true));
            let attributes = [
                (subject, entry.uri.as_ref().map(Uri::as_str)),
                (holder, entry.holder.as_deref()),
                ("status", entry.status.as_deref()),
                ("expires", expires.as_deref()),
            ];
            let present: Vec<_> =
                attributes.into_iter().filter_map(|(name, value)| Some((name, value?))).collect();
            writer.empty(&format!("mc:{name}"), &present);
        }
        for alias in &self.aliases {
            writer.empty("mc:functionalAlias", &[("functionalAliasID", alias.as_str())]);
        }
        if self.take_over {
            writer.leaf("mc:take-over", "true");
        }
    }

    /// The groups or aliases that are wanted, each once. One that is listed as being given up is not.
    pub fn uris(&self) -> Vec<Uri> {
        let mut seen = std::collections::HashSet::new();
        self.entries
            .iter()
            .filter(|entry| !matches!(entry.status.as_deref(), Some("deaffiliating" | "deactivating")))
            .filter_map(|entry| entry.uri.as_ref())
            .filter(|uri| seen.insert(*uri))
            .cloned()
            .collect()
    }
}

impl Entry {
    pub fn of(uri: &Uri) -> Self {
        Self { uri: Some(uri.clone()), ..Self::default() }
    }
}
