//! A quick reader for plain XML, which is all that clients normally send: elements, attributes and text.
//!
//! It gives up at anything else, be it an entity, a comment or a mistake. `quick-xml` then reads the document,
//! at several times the cost. Where this gives a tree, it is the one that `quick-xml` would give.

use memchr::{memchr, memchr2};

use super::{Document, Node};

const MAX_DEPTH: usize = 12;
const MAX_ATTRIBUTES: usize = 6;

/// Which bytes a name may have, apart from its colon.
const IN_NAME: [bool; 256] = {
    let (mut table, mut byte) = ([false; 256], 0u8);
    while byte < 128 {
        table[byte as usize] = byte.is_ascii_alphanumeric() || matches!(byte, b'-' | b'_' | b'.');
        byte += 1;
    }
    table
};

/// What is left to read.
struct Rest<'a>(&'a str);

impl<'a> Rest<'a> {
    fn take(&mut self, length: usize) -> Option<&'a str> {
        let (taken, rest) = self.0.split_at_checked(length)?;
        self.0 = rest;
        Some(taken)
    }

    fn skips(&mut self, start: &str) -> bool {
        self.0.strip_prefix(start).map(|rest| self.0 = rest).is_some()
    }

    /// Says whether there was any.
    fn skips_space(&mut self) -> bool {
        let before = self.0.len();
        self.0 = self.0.trim_ascii_start();
        self.0.len() < before
    }

    fn word(&mut self) -> Option<&'a str> {
        let length = self.0.bytes().position(|byte| !IN_NAME[usize::from(byte)])?;
        self.take(length).filter(|word| !word.is_empty())
    }

    /// All that has been read since the rest was `earlier`.
    fn since(&self, earlier: &'a str) -> &'a str {
        &earlier[..earlier.len() - self.0.len()]
    }

    /// A name with its prefix, and without.
    fn name(&mut self) -> Option<(&'a str, &'a str)> {
        let (start, first) = (self.0, self.word()?);
        let local = if self.skips(":") { self.word()? } else { first };
        Some((self.since(start), local))
    }

    /// Up to the end of the tag, which stays.
    fn attributes(&mut self) -> Option<&'a str> {
        let (start, mut names) = (self.0, [""; MAX_ATTRIBUTES]);
        for count in 0.. {
            if !self.skips_space() || self.0.starts_with(['>', '/']) {
                break;
            }
            let (name, _) = self.name()?;
            if names[..count].contains(&name) {
                return None;
            }
            *names.get_mut(count)? = name;
            let quote = if self.skips("=\"") { b'"' } else { self.skips("='").then_some(b'\'')? };
            let length = memchr2(quote, b'<', self.0.as_bytes())?;
            self.take(length + 1).filter(|value| !value.ends_with('<'))?;
        }
        Some(self.since(start))
    }
}

pub(super) fn parse(input: &str) -> Option<Document<'_>> {
    if memchr(b'&', input.as_bytes()).is_some() {
        return None;
    }
    let mut rest = Rest(input);
    if rest.skips("<?xml ") {
        rest.take(memchr(b'?', rest.0.as_bytes())?)?;
        rest.skips("?>").then_some(())?;
    }
    let mut nodes: Vec<Node<'_>> = Vec::with_capacity(16);
    // The index and the whole name of each element that has not been closed.
    let (mut open, mut depth) = ([(0, ""); MAX_DEPTH], 0usize);
    loop {
        rest.skips_space();
        if depth == 0 && !nodes.is_empty() {
            return rest.0.is_empty().then_some(Document(nodes));
        }
        if rest.skips("</") {
            depth = depth.checked_sub(1)?;
            let (index, name) = open[depth];
            (rest.skips(name) && rest.skips(">")).then_some(())?;
            nodes[index].end = nodes.len();
        } else if rest.skips("<") {
            let ((whole_name, name), index) = (rest.name()?, nodes.len());
            nodes.push(Node { name, attributes: rest.attributes()?, text: "".into(), end: index + 1 });
            if rest.skips(">") {
                *open.get_mut(depth)? = (index, whole_name);
                depth += 1;
            } else {
                rest.skips("/>").then_some(())?;
            }
        } else {
            // Text in several pieces would have to be joined.
            let node = Some(&mut nodes[open[depth.checked_sub(1)?].0]).filter(|node| node.text.is_empty())?;
            node.text = rest.take(memchr(b'<', rest.0.as_bytes())?)?.into();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_gives_what_the_full_reader_does_or_nothing() {
        let first =
            "<?xml version='1.0'?>\n<p:a x='1' q:y=\"é>\" >\n <b> 12 </b><c z='' /><d/><e></e></p:a>\n";
        for (from, to, is_plain) in [
            ("12", "1234 é>", true),
            ("12", "", true),
            ("12", "1<f/>", true),
            ("12", "1<f/>2", false),
            ("12", "&amp;", false),
            ("12", "<!-- -->", false),
            ("12", "<![CDATA[1]]>", false),
            ("</b>", "</c>", false),
            ("</b>", "</bc>", false),
            ("x='1'", "x='1' x='2'", false),
            ("x='1' ", "x='1'", false),
            ("x='1'", "x=1", false),
            ("<d/>", "<d/ >", false),
            ("</p:a>", "</p:a><z/>", false),
            ("</p:a>", "</p:a>z", false),
            ("</p:a>", "", false),
        ] {
            let second = first.replace(from, to);
            let read = parse(&second);
            assert_eq!(read.is_some(), is_plain, "{second}");
            assert!(
                read.is_none_or(|read| read == Document::parse_in_full(second.as_bytes()).unwrap()),
                "{second}"
            );
        }
    }
}
