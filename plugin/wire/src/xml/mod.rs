//! A small tree over `quick-xml` that matches on local names.
//!
//! A DTD is refused, so no entity but the five predefined ones is ever expanded.

mod copy;
mod plain;
mod writer;

use std::borrow::Cow;

use quick_xml::{
    Reader, XmlVersion,
    escape::resolve_xml_entity,
    events::{BytesStart, Event, attributes::Attributes},
};

pub(crate) use self::copy::{copy_elements, without_blank_lines};
pub use self::writer::Writer;
use crate::{Error, has_byte, malformed};

const MAX_DEPTH: usize = 32;
const MAX_ATTRIBUTES: usize = 64;
const ENCRYPTION_DOMAIN: &str = "mc1-encryption.3gppnetwork.org";

#[derive(Debug)]
struct Node<'a> {
    name: &'a str,
    attributes: &'a str,
    text: Cow<'a, str>,
    /// The index after this node's last descendant.
    end: usize,
}

impl PartialEq for Node<'_> {
    fn eq(&self, other: &Self) -> bool {
        (self.name, self.attributes, self.text.trim_ascii(), self.end)
            == (other.name, other.attributes, other.text.trim_ascii(), other.end)
    }
}

/// A well-formed document.
#[derive(Debug, PartialEq)]
pub struct Document<'a>(Vec<Node<'a>>);

/// Whether XML 1.0 can carry `c` at all.
pub fn is_xml_char(c: char) -> bool {
    !matches!(c, '\0'..='\x08' | '\x0b' | '\x0c' | '\x0e'..='\x1f' | '\u{fffe}' | '\u{ffff}')
}

fn not_well_formed(why: impl std::fmt::Display) -> Error {
    malformed(format!("malformed XML: {why}"))
}

fn check_characters(text: &str) -> Result<(), Error> {
    if has_byte(text, |byte| {
        (byte < 0x20) & (byte != b'\n') & (byte != b'\r') & (byte != b'\t') | (byte == 0xef)
    }) && !text.chars().all(is_xml_char)
    {
        return Err(not_well_formed("it holds a control character"));
    }
    Ok(())
}

fn checked_text(bytes: &[u8]) -> Result<&str, Error> {
    let input = simdutf8::basic::from_utf8(bytes).map_err(|_| not_well_formed("it is not UTF-8"))?;
    let input = input.trim_start_matches('\u{feff}').trim_end_matches('\0');
    check_characters(input).map(|()| input)
}

impl<'a> Document<'a> {
    pub fn parse(bytes: &'a [u8]) -> Result<Self, Error> {
        plain::parse(checked_text(bytes)?).map_or_else(|| Self::parse_in_full(bytes), Ok)
    }

    /// The same without the short cut for plain XML.
    pub fn parse_in_full(bytes: &'a [u8]) -> Result<Self, Error> {
        let input = checked_text(bytes)?;
        let mut reader = Reader::from_str(input);
        let mut nodes: Vec<Node> = Vec::with_capacity(16);
        let mut open: Vec<usize> = Vec::with_capacity(8);
        loop {
            let event = reader.read_event().map_err(not_well_formed)?;
            let text = match event {
                Event::Start(ref tag) | Event::Empty(ref tag) => {
                    if open.is_empty() && !nodes.is_empty() {
                        return Err(not_well_formed("it has a second root element"));
                    }
                    if open.len() == MAX_DEPTH {
                        return Err(Error::TooLarge(format!("the XML is nested deeper than {MAX_DEPTH}")));
                    }
                    if matches!(event, Event::Start(_)) {
                        open.push(nodes.len());
                    }
                    nodes.push(node(input, tag, nodes.len() + 1)?);
                    continue;
                }
                Event::End(_) => {
                    if let Some(index) = open.pop() {
                        nodes[index].end = nodes.len();
                    }
                    continue;
                }
                Event::Text(text) => text.into_inner(),
                Event::CData(text) => text.into_inner(),
                Event::GeneralRef(name) => match name.resolve_char_ref().map_err(not_well_formed)? {
                    Some(c) if is_xml_char(c) => Cow::Owned(c.to_string()),
                    Some(_) => return Err(not_well_formed("it refers to a control character")),
                    None => resolve_xml_entity(&name)
                        .ok_or_else(|| not_well_formed("it uses an undefined entity"))?
                        .into(),
                },
                Event::DocType(_) => return Err(malformed("XML with a DTD is not accepted")),
                Event::Decl(_) | Event::PI(_) | Event::Comment(_) => continue,
                Event::Eof => break,
            };
            match open.last().map(|&index| &mut nodes[index].text) {
                Some(held) if held.trim_ascii().is_empty() => *held = text,
                Some(held) => held.to_mut().push_str(&text),
                None if text.trim_ascii().is_empty() => {}
                None => return Err(not_well_formed("it has text outside the root element")),
            }
        }
        match open.last() {
            Some(&index) => Err(not_well_formed(format_args!("<{}> is not closed", nodes[index].name))),
            None if nodes.is_empty() => Err(not_well_formed("it has no root element")),
            None => Ok(Self(nodes)),
        }
    }

    pub fn root(&self) -> Element<'_> {
        Element { nodes: &self.0, index: 0 }
    }

    /// The root, which must be called `name`.
    pub fn expect_root(&self, name: &str) -> Result<Element<'_>, Error> {
        let root = self.root();
        if root.name() != name {
            return Err(malformed(format!("the root element is <{}>, not <{name}>", root.name())));
        }
        Ok(root)
    }

    /// Whether any element declares `namespace`.
    pub fn declares(&self, namespace: &str) -> bool {
        self.0.iter().any(|node| node.attributes.contains(namespace))
    }
}

fn node<'a>(input: &'a str, tag: &BytesStart<'_>, end: usize) -> Result<Node<'a>, Error> {
    // The tag is a slice of the input; finding it there gives it the input's lifetime.
    let start = (tag.as_ptr() as usize).wrapping_sub(input.as_ptr() as usize);
    let whole = input.get(start..).and_then(|rest| rest.get(..tag.len()));
    let whole = whole.ok_or_else(|| not_well_formed("a tag is unreadable"))?;
    let (name, attributes) = whole.split_at(whole.len() - tag.attributes_raw().len());
    if name.is_empty() || has_byte(name, |byte| matches!(byte, b'<' | b'&' | b'"' | b'=')) {
        return Err(not_well_formed("an element has no valid name"));
    }
    if !attributes.is_empty() {
        for (count, attribute) in tag.attributes().enumerate() {
            if count == MAX_ATTRIBUTES {
                return Err(Error::TooLarge(format!("an element has more than {MAX_ATTRIBUTES} attributes")));
            }
            let attribute = attribute.map_err(not_well_formed)?;
            if attribute.value.contains('&') {
                check_characters(
                    &attribute.normalized_value(XmlVersion::Implicit1_0).map_err(not_well_formed)?,
                )?;
            }
        }
    }
    Ok(Node { name: local(name), attributes, text: Cow::Borrowed(""), end })
}

fn local(name: &str) -> &str {
    name.bytes().position(|byte| byte == b':').map_or(name, |colon| &name[colon + 1..])
}

/// An element of a [`Document`].
#[derive(Debug, Clone, Copy)]
pub struct Element<'d> {
    nodes: &'d [Node<'d>],
    index: usize,
}

impl<'d> Element<'d> {
    /// The name without its prefix.
    pub fn name(self) -> &'d str {
        self.nodes[self.index].name
    }

    /// How many elements start before it in the document.
    pub(crate) fn number(self) -> usize {
        self.index
    }

    /// The element's own text, trimmed.
    pub fn text(self) -> &'d str {
        self.nodes[self.index].text.trim_ascii()
    }

    pub fn attribute(self, name: &str) -> Option<Cow<'d, str>> {
        let text = self.nodes[self.index].attributes;
        // The usual case: it has just one, and no white space or entity in its value.
        let only = text.strip_prefix(' ').and_then(|text| text.strip_suffix('"'));
        if let Some((key, value)) =
            only.and_then(|text| Some(text.split_at(text.bytes().position(|byte| byte == b'=')?)))
            && let Some(value) = value.strip_prefix("=\"")
            && !has_byte(key, |byte| (byte <= b' ') | (byte == b':'))
            && !has_byte(value, |byte| byte <= b'&')
        {
            return (key == name).then_some(value.into());
        }
        let mut attributes = Attributes::new(text, 0);
        let found =
            attributes.with_checks(false).flatten().find(|attribute| local(attribute.key.0) == name)?;
        found.normalized_value(XmlVersion::Implicit1_0).ok()
    }

    pub fn children(self) -> impl Iterator<Item = Self> {
        let (nodes, end) = (self.nodes, self.nodes[self.index].end);
        let indices =
            std::iter::successors(Some(self.index + 1), move |&index| nodes.get(index).map(|node| node.end));
        indices.take_while(move |&index| index < end).map(move |index| Self { nodes, index })
    }

    pub fn child(self, name: &str) -> Option<Self> {
        self.children().find(|child| child.name() == name)
    }

    /// Every element below this one, in document order.
    pub fn descendants(self) -> impl DoubleEndedIterator<Item = Self> {
        (self.index + 1..self.nodes[self.index].end).map(move |index| Self { index, ..self })
    }

    /// Those of them that are called `name`.
    pub fn all(self, name: &str) -> impl Iterator<Item = Self> {
        self.descendants().filter(move |element| element.name() == name)
    }

    pub fn find(self, name: &str) -> Option<Self> {
        self.all(name).next()
    }

    /// The value of an element that may hold it directly or in a wrapper child (annex F.1).
    pub fn value(self) -> Result<&'d str, Error> {
        let inner = self.children().next().unwrap_or(self);
        let marked = self.nodes[self.index].attributes.len() >= r#" type="Encrypted""#.len()
            && self.attribute("type").is_some_and(|protection| protection == "Encrypted");
        if marked || inner.name() == "EncryptedData" {
            return Err(Error::Encrypted);
        }
        Ok(inner.text())
    }
}

/// Refuses an encrypted attribute, which is a URI in a domain of its own (TS 33.180 §9.3.4).
pub(crate) fn check_not_encrypted(text: &str) -> Result<(), Error> {
    let is_encrypted = text.rsplit_once('@').is_some_and(|(_, domain)| {
        domain
            .get(..ENCRYPTION_DOMAIN.len())
            .is_some_and(|start| start.eq_ignore_ascii_case(ENCRYPTION_DOMAIN))
    });
    if is_encrypted { Err(Error::Encrypted) } else { Ok(()) }
}

/// Reads an `xs:boolean`.
pub(crate) fn boolean(name: &str, text: &str) -> Result<bool, Error> {
    match text {
        "true" | "1" => Ok(true),
        "false" | "0" => Ok(false),
        _ => Err(malformed(format!("<{name}> is not true or false"))),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn text_and_attributes_come_back_as_written() {
        let sly = "a & <b> \"c\"\r\n\r\n]]> é";
        let xml = Writer::document("a", &[("x", sly)], |writer| writer.leaf("b", sly));
        assert!(!xml.contains('\n'));
        let document = Document::parse(xml.as_bytes()).unwrap();
        assert_eq!(document.root().attribute("x").unwrap(), sly);
        assert_eq!(document.root().child("b").unwrap().text(), sly);
    }

    #[test]
    fn what_is_not_well_formed_is_refused_with_the_reason() {
        for (xml, why) in [
            ("", "no root"),
            ("<a><b></a>", "expected `</b>`"),
            ("<a><b/>", "<a> is not closed"),
            ("<a/><a/>", "second root"),
            ("<a/>x", "outside the root"),
            ("<a x=1/>", "enclosed"),
            ("<a>&x;</a>", "undefined entity"),
            ("<a>&#1;</a>", "control character"),
            ("<a x='&#1;'/>", "control character"),
            ("<a>\0</a>", "control character"),
            ("<!DOCTYPE a [<!ENTITY x SYSTEM 'file:///etc/passwd'>]><a>&x;</a>", "DTD"),
            (&"<a>".repeat(33), "deeper than 32"),
        ] {
            let error = Document::parse(xml.as_bytes()).unwrap_err().to_string();
            assert!(error.contains(why), "{xml:?} gave {error:?}");
        }
    }
}
