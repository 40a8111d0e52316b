//! A writer that escapes.

use super::is_xml_char;
use crate::has_byte;

/// Writes a document on one line, because some clients end a body part at an empty line.
#[derive(Debug)]
pub struct Writer(String);

impl Writer {
    /// The document whose root holds what `content` writes.
    pub fn document(root: &str, attributes: &[(&str, &str)], content: impl FnOnce(&mut Self)) -> String {
        let mut writer = Self(String::with_capacity(640));
        writer.0.push_str("<?xml version=\"1.0\" encoding=\"UTF-8\"?>");
        writer.element(root, attributes, content);
        writer.0
    }

    pub fn element(&mut self, name: &str, attributes: &[(&str, &str)], content: impl FnOnce(&mut Self)) {
        self.0.extend(["<", name]);
        for (name, value) in attributes {
            self.0.extend([" ", name, "=\""]);
            self.text(value);
            self.0.push('"');
        }
        self.0.push('>');
        let empty = self.0.len();
        content(self);
        if self.0.len() == empty {
            self.0.insert(empty - 1, '/');
        } else {
            self.0.extend(["</", name, ">"]);
        }
    }

    pub fn empty(&mut self, name: &str, attributes: &[(&str, &str)]) {
        self.element(name, attributes, |_| {});
    }

    pub fn leaf(&mut self, name: &str, text: &str) {
        self.element(name, &[], |writer| writer.text(text));
    }

    /// `<name type="Normal"><wrapper>text</wrapper></name>`.
    pub fn wrapped(&mut self, name: &str, wrapper: &str, text: &str) {
        self.element(name, &[("type", "Normal")], |writer| writer.leaf(wrapper, text));
    }

    /// An `anyExt` around what `content` writes, unless that is nothing.
    pub fn extensions(&mut self, content: impl FnOnce(&mut Self)) {
        self.element("anyExt", &[], content);
        if let Some(rest) = self.0.strip_suffix("<anyExt/>") {
            self.0.truncate(rest.len());
        }
    }

    /// Adds an element that [`copy_elements`](super::copy_elements) has given.
    pub(crate) fn copy(&mut self, element: &str) {
        self.0.push_str(element);
    }

    pub fn text(&mut self, text: &str) {
        if !has_byte(text, |byte| !(b'\''..=b'~').contains(&byte) | (byte == b'<') | (byte == b'>')) {
            return self.0.push_str(text);
        }
        for c in text.chars() {
            match c {
                '&' => self.0.push_str("&amp;"),
                '<' => self.0.push_str("&lt;"),
                '>' => self.0.push_str("&gt;"),
                '"' => self.0.push_str("&quot;"),
                '\t' => self.0.push_str("&#9;"),
                '\n' => self.0.push_str("&#10;"),
                '\r' => self.0.push_str("&#13;"),
                c if is_xml_char(c) => self.0.push(c),
                _ => self.0.push(char::REPLACEMENT_CHARACTER),
            }
        }
    }
}
