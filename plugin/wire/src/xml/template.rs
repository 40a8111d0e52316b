//! Reuses the tree of an earlier document whose markup was the same, byte for byte.
//!
//! One make of client sends the same markup in every report, and parsing it is half of what a report
//! costs a worker. Only plain text in elements without children may differ, so the result is what a
//! full parse would give.

use std::{cell::RefCell, ops::Range};

use memchr::memchr2;

use super::{Document, Node, checked_text};
use crate::Error;

const MOST_TEMPLATES: usize = 16;
const LONGEST_DOCUMENT: usize = 4096;

thread_local! {
    /// The last used first.
    static TEMPLATES: RefCell<Vec<Template>> = const { RefCell::new(Vec::new()) };
}

/// A [`Node`], as places in the template's document.
struct Place {
    name: Range<usize>,
    attributes: Range<usize>,
    text: Option<Range<usize>>,
    end: usize,
}

struct Template {
    document: Box<[u8]>,
    places: Box<[Place]>,
}

impl Template {
    /// `None` if it has text that is not the whole and plain content of an element.
    fn of(input: &str, document: &Document<'_>) -> Option<Self> {
        let range = |part: &str| {
            let start = (part.as_ptr() as usize).checked_sub(input.as_ptr() as usize)?;
            input.get(start..start + part.len()).map(|_| start..start + part.len())
        };
        let place = |node: &Node<'_>| {
            let (name, attributes) = (range(node.name)?, range(node.attributes)?);
            let is_whole =
                |text: &Range<usize>| text.start == attributes.end + 1 && input[text.end..].starts_with("</");
            let text = if node.text.trim_ascii().is_empty() {
                None
            } else {
                Some(range(&node.text).filter(is_whole)?)
            };
            Some(Place { name, attributes, text, end: node.end })
        };
        Some(Self {
            document: input.as_bytes().into(),
            places: document.0.iter().map(place).collect::<Option<_>>()?,
        })
    }

    fn fill<'a>(&self, input: &'a str) -> Option<Document<'a>> {
        let mut nodes = Vec::with_capacity(self.places.len());
        // The two agree up to here.
        let (mut old, mut new) = (0, 0);
        for place in &self.places {
            let moved = |range: &Range<usize>| input.get(range.start - old + new..range.end - old + new);
            let (name, attributes, mut text) = (moved(&place.name)?, moved(&place.attributes)?, "");
            if let Some(was) = &place.text {
                let rest = input.as_bytes()[new..].strip_prefix(&self.document[old..was.start])?;
                let start = input.len() - rest.len();
                (old, new) = (was.end, start + memchr2(b'<', b'&', rest)?);
                text = input.get(start..new)?;
            }
            nodes.push(Node { name, attributes, text: text.into(), end: place.end });
        }
        (input.as_bytes()[new..] == self.document[old..]).then_some(Document(nodes))
    }
}

impl<'a> Document<'a> {
    /// The same as [`parse`](Self::parse), for a kind of document whose markup seldom varies.
    pub fn parse_familiar(bytes: &'a [u8]) -> Result<Self, Error> {
        let input = checked_text(bytes)?;
        TEMPLATES.with_borrow_mut(|templates| {
            if let Some((at, document)) =
                templates.iter().enumerate().find_map(|(at, template)| Some((at, template.fill(input)?)))
            {
                templates[..=at].rotate_right(1);
                return Ok(document);
            }
            let document = Self::parse_text(input)?;
            if input.len() <= LONGEST_DOCUMENT
                && let Some(template) = Template::of(input, &document)
            {
                templates.truncate(MOST_TEMPLATES - 1);
                templates.insert(0, template);
            }
            Ok(document)
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_a_change_of_plain_text_fits_the_template() {
        let first = "<?xml version='1.0'?><p:a x='1'>\n <b>12</b><c/><d y='é'>3</d><e></e></p:a>";
        let template = Template::of(first, &Document::parse(first.as_bytes()).unwrap()).unwrap();
        for (from, to, fits) in [
            ("12", "1234 é>", true),
            ("12", "", true),
            ("12", "&amp;", false),
            ("12", "1<f/>", false),
            ("12", "1</b><b>2", false),
            ("x='1'", "x='2'", false),
            ("<e>", "<e>4", false),
            ("</p:a>", "</p:a><z/>", false),
            ("</p:a>", "", false),
        ] {
            let second = first.replace(from, to);
            let fill = template.fill(&second);
            assert_eq!(fill.is_some(), fits, "{second}");
            assert!(fill.is_none_or(|fill| fill == Document::parse(second.as_bytes()).unwrap()), "{second}");
        }
        for mixed in
            ["<a>1<b/></a>", "<a><![CDATA[1]]></a>", "<a>1<!-- -->2</a>", "<a>&#49;</a>", "<a><b/>1</a>"]
        {
            assert!(Template::of(mixed, &Document::parse(mixed.as_bytes()).unwrap()).is_none(), "{mixed}");
        }
    }
}
