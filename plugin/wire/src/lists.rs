//! The small bodies: affiliation commands, resource lists and subscription filters.

use serde::{Deserialize, Serialize};

use crate::{
    Error, Service, Uri,
    body::Body,
    info::{label, uri},
    xml::{Document, Writer},
};

pub const RESOURCE_LISTS_TYPE: &str = "application/resource-lists+xml";
pub const FILTER_TYPE: &str = "application/simple-filter+xml";

const MAX_TARGETS: usize = 500;

/// A negotiated change of affiliation (annex F.4).
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Commands {
    pub affiliate: Vec<Uri>,
    pub deaffiliate: Vec<Uri>,
}

impl Commands {
    pub fn parse(bytes: &[u8]) -> Result<Self, Error> {
        let document = Document::parse(bytes)?;
        let root = document.expect_root("command-list")?;
        if root.find("EncryptedData").is_some() {
            return Err(Error::Encrypted);
        }
        let groups = |command| -> Result<_, Error> {
            root.all(command)
                .flat_map(|list| list.all("group"))
                .map(|group| uri("group", group.value()?))
                .collect()
        };
        Ok(Self { affiliate: groups("affiliate")?, deaffiliate: groups("de-affiliate")? })
    }

    pub fn body(&self, service: Service) -> Body {
        let text =
            Writer::document("command-list", &[("xmlns", "urn:3gpp:ns:affiliationCommand:1.0")], |writer| {
                for (command, groups) in [("affiliate", &self.affiliate), ("de-affiliate", &self.deaffiliate)]
                {
                    if !groups.is_empty() {
                        writer.element(command, &[], |writer| {
                            groups.iter().for_each(|uri| writer.leaf("group", uri.as_str()))
                        });
                    }
                }
            });
        Body::new(service.names().command_type, text)
    }
}

/// A resource list (RFC 4826) of these URIs or paths.
pub fn resource_list_body<'e>(entries: impl IntoIterator<Item = &'e str>) -> Body {
    let namespace = [("xmlns", "urn:ietf:params:xml:ns:resource-lists")];
    let text = Writer::document("resource-lists", &namespace, |writer| {
        writer.element("list", &[], |writer| {
            entries.into_iter().for_each(|entry| writer.empty("entry", &[("uri", entry)]));
        });
    });
    Body::new(RESOURCE_LISTS_TYPE, text)
}

/// The entries of a resource list, each as `read` makes it of its name and its text.
pub(crate) fn resource_list<T>(
    bytes: &[u8],
    read: fn(&str, &str) -> Result<T, Error>,
) -> Result<Vec<T>, Error> {
    let document = Document::parse(bytes)?;
    let root = document.expect_root("resource-lists")?;
    if root.find("EncryptedData").is_some() {
        return Err(Error::Encrypted);
    }
    if root.all("entry").count() > MAX_TARGETS {
        return Err(Error::TooLarge(format!("the resource list has more than {MAX_TARGETS} entries")));
    }
    root.all("entry")
        .filter_map(|entry| entry.attribute("uri"))
        .map(|text| read("an entry's uri", &text))
        .collect()
}

/// The tuple that a filter (RFC 4661) asks for, where it reads `…tuple[@id="…"]`.
pub(crate) fn filtered_tuple(bytes: &[u8]) -> Result<Option<String>, Error> {
    let document = Document::parse(bytes)?;
    let id = document.expect_root("filter-set")?.all("include").find_map(|include| {
        let quoted = include.text().split_once("@id")?.1.trim_start().strip_prefix('=')?.trim_start();
        let quote = quoted.chars().next().filter(|c| matches!(c, '"' | '\''))?;
        Some(quoted[1..].split_once(quote)?.0)
    });
    id.map(|id| label("the filter's tuple id", id)).transpose()
}
