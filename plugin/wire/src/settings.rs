//! A client's service settings, which it publishes and can subscribe to (§7.4; RFC 4354).

use serde::{Deserialize, Serialize};

use crate::{
    Error,
    body::Body,
    info::label,
    xml::{Document, Writer},
};

pub const MEDIA_TYPE: &str = "application/poc-settings+xml";

/// The settings of one client: an `<entity>`.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct ServiceSettings {
    /// The entity's id, which some clients make up, and others take from their SIP instance or their client ID.
    pub id: Box<str>,
    /// Whether calls are answered automatically, if the client has said.
    pub is_automatic: Option<bool>,
    pub profile_index: Option<u8>,
}

impl ServiceSettings {
    /// Those of the first entity.
    pub(crate) fn parse(bytes: &[u8]) -> Result<Option<Self>, Error> {
        let document = Document::parse(bytes)?;
        let Some(entity) = document.root().find("entity") else { return Ok(None) };
        let index = entity.find("user-profile-index").or(entity.find("selected-user-profile-index"));
        Ok(Some(Self {
            id: label("the entity id", &entity.attribute("id").unwrap_or_default())?.into(),
            is_automatic: entity.find("answer-mode").map(|mode| mode.text() == "automatic"),
            profile_index: index.and_then(|index| index.text().parse().ok()),
        }))
    }

    pub fn body<'s>(entities: impl IntoIterator<Item = &'s Self>) -> Body {
        let namespaces =
            [("xmlns", "urn:oma:params:xml:ns:poc:poc-settings"), ("xmlns:mcs", "urn:3gpp:mcsSettings:1.0")];
        let text = Writer::document("poc-settings", &namespaces, |writer| {
            for entity in entities {
                writer.element("entity", &[("id", &entity.id)], |writer| entity.write(writer));
            }
        });
        Body::new(MEDIA_TYPE, text)
    }

    fn write(&self, writer: &mut Writer) {
        if let Some(is_automatic) = self.is_automatic {
            let mode = if is_automatic { "automatic" } else { "manual" };
            writer.element("am-settings", &[], |writer| writer.leaf("answer-mode", mode));
        }
        if let Some(index) = self.profile_index {
            writer.element("mcs:selected-user-profile-index", &[], |writer| {
                writer.leaf("mcs:user-profile-index", &index.to_string());
            });
        }
    }
}
