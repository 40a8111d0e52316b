//! What a reader has understood, and what it has to warn of.

use serde::Serialize;
use utoipa::ToSchema;

/// Of the warnings on one topic, so many are spelt out and the rest are counted.
const MOST_PER_TOPIC: usize = 20;
const LONGEST_QUOTE: usize = 60;

#[derive(Debug, Default)]
pub struct Report {
    pub file: Understood,
    pub warnings: Warnings,
}

/// How a file was read. Where the files in a zip differ, a field lists them all.
#[derive(Debug, Clone, Default, Serialize, ToSchema)]
pub struct Understood {
    #[schema(example = "shapefile in a zip")]
    pub format: String,
    /// That of its text.
    #[schema(example = "UTF-8")]
    pub encoding: String,
    /// The coordinate system that it was converted from. A list of users has none.
    #[serde(skip_serializing_if = "String::is_empty")]
    #[schema(required = false, example = "RGF93 / Lambert-93")]
    pub crs: String,
    /// The layers, sheets or files within it that were read.
    pub layers: Vec<String>,
    /// How many features or rows it has.
    pub count: usize,
    /// The names of its properties or columns; at most 100.
    pub properties: Vec<String>,
}

/// Adds `value` to a field of [`Understood`], unless it is there.
pub(crate) fn mention(field: &mut String, value: &str) {
    if field.is_empty() {
        *field = value.to_owned();
    } else if !field.split("; ").any(|found| found == value) {
        *field = format!("{field}; {value}");
    }
}

/// Text from a file, made short and safe for a message.
pub(crate) fn quoted(text: &str) -> String {
    let start: String = text.chars().take(LONGEST_QUOTE).collect();
    format!("{start:?}{}", if start.len() < text.len() { "…" } else { "" })
}

/// The first few of some names from a file, for a message.
pub(crate) fn listed(names: impl IntoIterator<Item = impl AsRef<str>>) -> String {
    let mut names = names.into_iter();
    let first: Vec<String> = names.by_ref().take(MOST_PER_TOPIC).map(|name| quoted(name.as_ref())).collect();
    first.join(", ") + if names.next().is_some() { " and more" } else { "" }
}

/// A flood of warnings on one topic hides none on another.
#[derive(Debug, Default)]
pub struct Warnings(Vec<Topic>);

#[derive(Debug)]
struct Topic {
    name: &'static str,
    first: Vec<String>,
    more: usize,
}

impl Warnings {
    /// `topic` completes "and 12 more warnings about …".
    pub fn add(&mut self, topic: &'static str, text: impl Into<String>) {
        let at = self.0.iter().position(|found| found.name == topic).unwrap_or_else(|| {
            self.0.push(Topic { name: topic, first: Vec::new(), more: 0 });
            self.0.len() - 1
        });
        let (topic, text) = (&mut self.0[at], text.into());
        if topic.first.contains(&text) {
            return;
        }
        if topic.first.len() < MOST_PER_TOPIC { topic.first.push(text) } else { topic.more += 1 }
    }

    pub fn into_lines(self) -> Vec<String> {
        let lines = |Topic { name, first, more }| {
            first.into_iter().chain((more > 0).then(|| format!("and {more} more warnings about {name}")))
        };
        self.0.into_iter().flat_map(lines).collect()
    }
}
