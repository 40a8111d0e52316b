//! A report as a page to print. It needs nothing from anywhere else, and has no script.

use base64::{Engine, prelude::BASE64_STANDARD};
use chrono::{DateTime, TimeDelta, Utc};
use serde_json::Value;
use sha2::{Digest, Sha256};

use super::content::{IncidentReport, KeptArea, KeptPosition, name_of, place_of};

const STYLE: &str = "body{font:11pt/1.4 system-ui,sans-serif;margin:2em auto;max-width:60em;padding:0 1em;color:#000;background:#fff}\
    h2{margin-top:1.5em;break-after:avoid}table{border-collapse:collapse;width:100%}tr{break-inside:avoid}\
    th,td{border-bottom:1px solid #bbb;padding:3px 12px 3px 0;text-align:left;vertical-align:top;overflow-wrap:break-word}\
    td:first-child{white-space:nowrap}td:last-child{overflow-wrap:anywhere}";
/// The page has no more than one position of a user in this time.
const POSITION_SPACING: TimeDelta = TimeDelta::seconds(20);

/// What a Content-Security-Policy must list for the page to have its style.
pub fn style_source() -> String {
    format!("'sha256-{}'", BASE64_STANDARD.encode(Sha256::digest(STYLE)))
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn table<const N: usize>(title: &str, columns: [&str; N], rows: impl Iterator<Item = [String; N]>) -> String {
    let row = |cells: [String; N]| {
        format!("<tr>{}</tr>\n", cells.map(|cell| format!("<td>{}</td>", escaped(&cell))).concat())
    };
    match rows.map(row).collect::<String>() {
        rows if rows.is_empty() => format!("<h2>{title}</h2>\n<p>None.</p>\n"),
        rows => {
            let head = columns.map(|name| format!("<th>{name}</th>")).concat();
            format!(
                "<h2>{title}</h2>\n<table><thead><tr>{head}</tr></thead><tbody>\n{rows}</tbody></table>\n"
            )
        }
    }
}

fn clock(time: DateTime<Utc>) -> String {
    time.format("%T%.3f").to_string()
}

fn or_nothing(value: Option<impl ToString>) -> String {
    value.map(|value| value.to_string()).unwrap_or_default()
}

fn area_row(KeptArea { id, definition }: &KeptArea) -> [String; 3] {
    let is_told = |(name, value): &(&String, &Value)| {
        !["id", "name", "geometry", "cells", "services"].contains(&name.as_str())
            && **value != false
            && value.as_object().is_none_or(|fields| !fields.is_empty())
    };
    let fields = definition
        .as_object()
        .into_iter()
        .flatten()
        .filter(is_told)
        .map(|(name, value)| format!("{name}: {value}"));
    [
        id.to_string(),
        or_nothing(definition["name"].as_str()),
        fields.collect::<Vec<_>>().join("; ").replace('"', ""),
    ]
}

fn position_rows(positions: &[KeptPosition]) -> impl Iterator<Item = [String; 4]> {
    let mut spaced: Vec<&KeptPosition> = positions.iter().collect();
    spaced.dedup_by(|next, kept| next.user == kept.user && next.time - kept.time < POSITION_SPACING);
    spaced.into_iter().map(|at| {
        let on_line = at.line.as_ref().zip(at.km).map(|(line, km)| format!("line {line}, km {km:.2}; "));
        let place = format!("{}{:.5}, {:.5}", or_nothing(on_line), at.latitude, at.longitude);
        [
            at.user.to_string(),
            clock(at.time),
            or_nothing(at.speed_kmh.map(|kmh| format!("{kmh} km/h"))),
            place,
        ]
    })
}

pub fn write(report: &IncidentReport) -> String {
    let number =
        |id: &str| or_nothing(report.alerts.iter().position(|alert| *alert.id == *id).map(|at| at + 1));
    let alerts = report.alerts.iter().map(|alert| {
        let raised = alert.raised_at.format("%F %T").to_string();
        let whom = [alert.group.as_deref(), alert.scope.as_deref()]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(" | ");
        [
            number(&alert.id),
            raised,
            alert.originator.to_string(),
            or_nothing(place_of(alert)),
            alert.state.clone(),
            whom,
        ]
    });
    let missed = report.missed.iter().map(|spell| {
        let distance = or_nothing(spell.distance_m.map(|metres| format!("{metres} m")));
        let until = spell.until.map_or("the end".into(), clock);
        [
            spell.user.to_string(),
            number(&spell.alert),
            name_of(spell.reason).replace('-', " "),
            distance,
            clock(spell.since),
            until,
        ]
    });
    let timeline = report.timeline.iter().map(|entry| {
        let who = [entry.user.as_deref(), entry.actor.as_deref()]
            .into_iter()
            .flatten()
            .collect::<Vec<_>>()
            .join(", through ");
        [
            clock(entry.time),
            number(&entry.alert),
            entry.what.replace('_', " "),
            who,
            or_nothing(entry.detail.as_ref()),
        ]
    });
    let (title, made) =
        (format!("Incident {}", escaped(&report.incident)), report.generated_at.format("%F %T"));
    let remark = if report.complete { "" } else { " <b>Some lists are cut off at 100,000 rows.</b>" };
    [
        format!("<!doctype html>\n<html lang=\"en\"><head><meta charset=\"utf-8\"><title>{title}</title><style>{STYLE}</style></head><body>\n"),
        format!("<h1>{title}</h1>\n<p>Made on {made}. All times are UTC.{remark}</p>\n"),
        table("Alerts", ["No.", "Raised", "By", "Place", "State", "Addressed"], alerts),
        table("Who was missed", ["User", "Alert", "Why", "Distance", "From", "Until"], missed),
        table("Timeline", ["Time", "Alert", "What", "Who", "Detail"], timeline),
        table("Areas, as they then were", ["Area", "Name", "Settings"], report.areas.iter().map(area_row)),
        table("Positions", ["User", "Time", "Speed", "Place"], position_rows(&report.positions)),
        "</body></html>\n".into(),
    ]
    .concat()
}
