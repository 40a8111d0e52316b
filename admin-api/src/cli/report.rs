//! Results and progress, for people.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressFinish, ProgressStyle};
use mcx_geodata::Understood;
use serde_json::Value;

use crate::{
    import::Skipped,
    resources::{
        areas::{import::Imported, replay::Notice},
        configuration::{Action, Difference, Outcome, Progress},
        lines::import::ImportedLines,
    },
};

/// More changes than this are only counted. A dry run is asked for to see them all.
const MOST_WHEN_APPLIED: usize = 100;

/// Shown only on a terminal.
pub struct Bar(ProgressBar);

impl Bar {
    pub fn new() -> Self {
        let bar = ProgressBar::new_spinner().with_message("reading").with_finish(ProgressFinish::AndClear);
        bar.enable_steady_tick(Duration::from_millis(100));
        Self(bar)
    }
}

impl Progress for Bar {
    fn expect(&self, total: usize) {
        self.0.set_length(total as u64);
        self.0.set_style(
            ProgressStyle::with_template("{wide_bar} {pos}/{len} {elapsed}").expect("the template is valid"),
        );
    }

    fn advance(&self, done: usize) {
        self.0.inc(done as u64);
    }
}

/// A list that was changed shows what came and went; anything else, its start.
fn field_change(name: &str, [old, new]: &[Value; 2]) -> String {
    let short = |text: String| {
        if text.chars().count() > 100 { text.chars().take(99).chain(['…']).collect() } else { text }
    };
    let only_in = |these: &[Value], those: &[Value], sign: char| -> String {
        let those: std::collections::HashSet<&Value> = those.iter().collect();
        short(
            these.iter().filter(|item| !those.contains(item)).map(|item| format!(" {sign}{item}")).collect(),
        )
    };
    match old.as_array().zip(new.as_array()) {
        Some((old, new)) => format!("    {name}:{}{}\n", only_in(new, old, '+'), only_in(old, new, '-')),
        None => format!("    {name}: {} -> {}\n", short(old.to_string()), short(new.to_string())),
    }
}

pub fn differences(outcome: &Outcome) -> String {
    let shown =
        if outcome.applied && outcome.changes.len() > MOST_WHEN_APPLIED { &[] } else { &outcome.changes[..] };
    let line = |Difference { kind, id, action, fields }: &Difference| {
        format!("{} {kind}/{id}\n", ['+', '~', '-'][*action as usize])
            + &fields.iter().map(|(name, values)| field_change(name, values)).collect::<String>()
    };
    let [created, updated, deleted] = [Action::Create, Action::Update, Action::Delete]
        .map(|action| outcome.changes.iter().filter(|change| change.action == action).count());
    let lines: String = shown.iter().map(line).collect();
    let (file, warnings) = (
        outcome.file.as_ref().map(|file| understood(file, "rows")).unwrap_or_default(),
        warnings(&outcome.warnings),
    );
    format!(
        "{file}{lines}{warnings}{created} created, {updated} updated, {deleted} deleted, {} unchanged{}\n",
        outcome.unchanged,
        dry(!outcome.applied)
    )
}

fn dry(is_dry_run: bool) -> &'static str {
    if is_dry_run { " (dry run: nothing was changed)" } else { "" }
}

pub fn warnings(warnings: &[String]) -> String {
    warnings.iter().map(|warning| format!("warning: {warning}\n")).collect()
}

fn understood(file: &Understood, noun: &str) -> String {
    let Understood { format, encoding, crs, layers, count, properties } = file;
    let names = |names: &[String]| {
        names.iter().map(|name| name.escape_debug().to_string()).collect::<Vec<_>>().join(", ")
    };
    let facts = [
        ("format", format.clone()),
        ("layers", names(layers)),
        ("encoding", encoding.clone()),
        ("coordinate system", crs.replace(char::is_control, " ")),
        ("properties", names(properties)),
        (noun, count.to_string()),
    ];
    facts
        .iter()
        .filter(|(_, value)| !value.is_empty())
        .map(|(name, value)| format!("{name}: {value}\n"))
        .collect()
}

fn extent(extent: Option<[f64; 4]>) -> String {
    let words = |[west, south, east, north]: [f64; 4]| {
        format!("extent: latitude {south:.5} to {north:.5}, longitude {west:.5} to {east:.5}\n")
    };
    extent.map(words).unwrap_or_default()
}

fn skipped(all: &[Skipped]) -> String {
    let words = |skipped: &Skipped| {
        let name = skipped.name.as_ref().map(|name| format!(" {name:?}")).unwrap_or_default();
        format!("skipped feature {}{name}: {}\n", skipped.feature, skipped.reason)
    };
    all.iter().map(words).collect()
}

pub fn imported_lines(result: &ImportedLines) -> String {
    let ImportedLines { imported, replaced, connections, .. } = result;
    let connections = match connections {
        0 => "connections are inferred".to_owned(),
        count => format!("{count} connections"),
    };
    format!(
        "{}{}{}{}{imported} lines imported ({replaced} replaced), {} features skipped, {connections}{}\n",
        understood(&result.file, "features"),
        extent(result.extent),
        skipped(&result.skipped),
        warnings(&result.warnings),
        result.skipped.len(),
        dry(result.dry_run)
    )
}

pub fn imported(result: &Imported) -> String {
    let mut text = understood(&result.file, "features") + &extent(result.extent);
    text += &format!("source: {}\n", result.source);
    for (verb, areas) in [("replaces", &result.replacing), ("deletes", &result.deleted)] {
        for area in areas.iter().filter(|_| result.dry_run || areas.len() <= MOST_WHEN_APPLIED) {
            text += &format!(
                "{verb} area {}{}\n",
                area.id,
                area.name.as_ref().map(|name| format!(" {name:?}")).unwrap_or_default()
            );
        }
    }
    let skipped = skipped(&result.skipped);
    let deleted =
        if result.deleted.is_empty() { String::new() } else { format!(", {} deleted", result.deleted.len()) };
    format!(
        "{text}{skipped}{}{} imported ({} replaced), {} skipped{deleted}{}\n",
        warnings(&result.warnings),
        result.imported,
        result.replaced,
        result.skipped.len(),
        dry(result.dry_run)
    )
}

pub fn notices(notices: &[Notice], fixes: usize) -> String {
    let line = |notice: &Notice| {
        let Notice { time, fix, latitude, longitude, .. } = notice;
        let (verb, kind) =
            (if notice.entered { "entry" } else { "exit " }, notice.kind.map_or("", |kind| kind.name()));
        let group = notice.group.as_ref().map(|group| format!(" of group {group}")).unwrap_or_default();
        let area = notice.area.as_deref().unwrap_or_default();
        let estimated = if notice.estimated == Some(true) { " (estimated)" } else { "" };
        let place = notice
            .line
            .as_ref()
            .zip(notice.km)
            .map(|(line, km)| format!(" at line {line}, km {km:.1}{estimated}"));
        let place = place.unwrap_or_default();
        format!(
            "{} fix {fix:>5} {latitude:.5},{longitude:.5} {verb} {kind} area {area}{group}{place}\n",
            time.format("%F %T%.3f")
        )
    };
    let entries = notices.iter().filter(|notice| notice.entered).count();
    notices.iter().map(line).collect::<String>()
        + &format!("{fixes} fixes: {entries} entries, {} exits\n", notices.len() - entries)
}
