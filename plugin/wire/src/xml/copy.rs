//! Copies elements out of a document, so that they can stand in another.

use std::collections::BTreeMap;

use quick_xml::{
    Reader,
    events::{BytesStart, Event},
};

/// The namespaces that an element declares: the attribute's name, and its value as written.
type Declarations = BTreeMap<String, String>;

/// Each is searched for in the copy, so their number must not be the sender's to choose.
const MAX_INHERITED: usize = 64;

/// The text of the elements with these [numbers](super::Element::number), which must be in ascending order and
/// not inside each other. Each copy declares the namespaces that it has inherited, unless the namespace is
/// `surrounding`, which is the default where the copy will stand. It stops before the copies exceed `room` bytes,
/// and at an element that inherits too many declarations.
pub(crate) fn copy_elements(
    bytes: &[u8],
    numbers: &[usize],
    surrounding: &str,
    mut room: usize,
) -> Vec<String> {
    let Ok(input) = super::checked_text(bytes) else { return Vec::new() };
    let mut reader = Reader::from_str(input);
    let (mut copies, mut open, mut count) = (Vec::new(), Vec::<Declarations>::new(), 0);
    // The start of the element that is being copied: its place in the input, its tag, and its depth.
    let mut copying = None;
    while copies.len() < numbers.len() {
        let position = reader.buffer_position() as usize;
        match reader.read_event() {
            Ok(ref event @ (Event::Start(ref tag) | Event::Empty(ref tag))) => {
                if numbers[copies.len()] == count {
                    copying = Some((position, tag.clone(), open.len()));
                }
                count += 1;
                if matches!(event, Event::Start(_)) {
                    open.push(declarations(tag));
                }
            }
            Ok(Event::End(_)) => drop(open.pop()),
            Ok(Event::Eof) | Err(_) => break,
            Ok(_) => continue,
        }
        let Some((start, tag, _)) = copying.take_if(|(_, _, depth)| *depth == open.len()) else { continue };
        let Some(text) = input.get(start..reader.buffer_position() as usize) else { break };
        if open.iter().map(Declarations::len).sum::<usize>() > MAX_INHERITED {
            break;
        }
        let copy = with_declarations(text, &tag, &open, surrounding);
        let Some(left) = room.checked_sub(copy.len()) else { break };
        room = left;
        copies.push(copy);
    }
    copies
}

fn declarations(tag: &BytesStart<'_>) -> Declarations {
    let attributes = tag.attributes().flatten();
    let declared =
        attributes.filter(|attribute| attribute.key.0 == "xmlns" || attribute.key.0.starts_with("xmlns:"));
    declared.map(|attribute| (attribute.key.0.to_owned(), attribute.value.replace('"', "&quot;"))).collect()
}

fn with_declarations(
    text: &str,
    tag: &BytesStart<'_>,
    ancestors: &[Declarations],
    surrounding: &str,
) -> String {
    let own = declarations(tag);
    let inherited: BTreeMap<_, _> = ancestors.iter().flatten().collect();
    let is_needed = |name: &str, namespace: &str| match name.strip_prefix("xmlns:") {
        Some(prefix) => text.contains(&format!("{prefix}:")),
        None => namespace != surrounding,
    };
    let (name, rest) = text.split_at("<".len() + tag.name().0.len());
    let mut copy = name.to_owned();
    for (name, namespace) in inherited {
        if !own.contains_key(name) && is_needed(name, namespace) {
            copy.extend([" ", name, "=\"", namespace, "\""]);
        }
    }
    without_blank_lines(&(copy + rest))
}

/// Some clients end a body part at an empty line.
pub(crate) fn without_blank_lines(text: &str) -> String {
    text.split_inclusive('\n').filter(|line| !line.trim_ascii().is_empty()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_copy_declares_what_it_has_inherited() {
        let document = "<r xmlns='urn:r' xmlns:v='urn:v' xmlns:w='urn:w'><a/><v:b v:c='&amp;'>\n\n<d/></v:b><e xmlns:w='urn:x'><w:f/></e></r>";
        let copies = |surrounding, room| copy_elements(document.as_bytes(), &[1, 2, 4], surrounding, room);
        let expected =
            ["<a/>", "<v:b xmlns:v=\"urn:v\" v:c='&amp;'>\n<d/></v:b>", "<e xmlns:w='urn:x'><w:f/></e>"];
        assert_eq!(copies("urn:r", 1000), expected);
        assert_eq!(copies("urn:other", 1000)[0], "<a xmlns=\"urn:r\"/>");
        assert_eq!(copies("urn:r", 10), ["<a/>"]);
        let many: String = (0..MAX_INHERITED).map(|number| format!(" xmlns:p{number}='urn:p'")).collect();
        let crowded = format!("<r xmlns='urn:r'><a/><b{many}><c/></b></r>");
        assert_eq!(copy_elements(crowded.as_bytes(), &[1, 3], "urn:r", 1000), ["<a/>"]);
    }
}
