//! A report as one table, in the order of time.

use chrono::{DateTime, SecondsFormat, Utc};

use super::content::IncidentReport;

const HEADER: &str = "\u{feff}time,what,alert,user,actor,detail,latitude,longitude,line,km\r\n";

/// A spreadsheet would run a cell that starts as a formula does, so such a cell gets an apostrophe.
fn text(value: Option<&str>) -> String {
    let value = value.unwrap_or_default();
    let is_formula = value.trim_start().starts_with(['=', '+', '-', '@']) || value.starts_with(['\t', '\r']);
    format!("\"{}{}\"", if is_formula { "'" } else { "" }, value.replace('"', "\"\""))
}

fn row(
    time: DateTime<Utc>,
    texts: [Option<&str>; 5],
    place: [Option<f64>; 3],
    line: Option<&str>,
) -> (DateTime<Utc>, String) {
    let [latitude, longitude, km] =
        place.map(|number| number.map(|number| number.to_string()).unwrap_or_default());
    let (shown, texts) = (time.to_rfc3339_opts(SecondsFormat::Millis, true), texts.map(text).join(","));
    (time, format!("{shown},{texts},{latitude},{longitude},{},{km}\r\n", text(line)))
}

pub fn write(report: &IncidentReport) -> String {
    let mut rows = Vec::new();
    for entry in &report.timeline {
        let raised = report.alerts.iter().find(|alert| entry.what == "raised" && alert.id == entry.alert);
        let place = raised.map_or([None; 3], |alert| [alert.latitude, alert.longitude, alert.km]);
        let texts = [
            Some(&*entry.what),
            Some(&*entry.alert),
            entry.user.as_deref(),
            entry.actor.as_deref(),
            entry.detail.as_deref(),
        ];
        rows.push(row(entry.time, texts, place, raised.and_then(|alert| alert.line.as_deref())));
    }
    let first = report.alerts.first().map_or(report.generated_at, |alert| alert.raised_at);
    for area in &report.areas {
        let mut fields = area.definition.clone();
        // A cell holds too little for a geometry.
        fields.as_object_mut().and_then(|fields| fields.remove("geometry").or(fields.remove("cells")));
        rows.push(row(first, [Some("area"), None, None, None, Some(&fields.to_string())], [None; 3], None));
    }
    for at in &report.positions {
        let speed = at.speed_kmh.map(|kmh| format!("{kmh} km/h"));
        let texts = [Some("position"), None, Some(&*at.user), None, speed.as_deref()];
        rows.push(row(at.time, texts, [Some(at.latitude), Some(at.longitude), at.km], at.line.as_deref()));
    }
    rows.sort_by_key(|(time, _)| *time);
    std::iter::once(HEADER.to_owned()).chain(rows.into_iter().map(|(_, row)| row)).collect()
}

#[cfg(test)]
mod tests {
    #[test]
    fn no_text_can_start_a_formula_or_another_cell() {
        let cells = ["=1+1", " @x", "\t1", "+33", "a\",=b", "plain"].map(|value| super::text(Some(value)));
        assert_eq!(cells, ["\"'=1+1\"", "\"' @x\"", "\"'\t1\"", "\"'+33\"", "\"a\"\",=b\"", "\"plain\""]);
    }
}
