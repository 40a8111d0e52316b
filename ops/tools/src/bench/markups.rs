//! The bodies of location reports, in as many forms as a mixed fleet sends. A client always uses the same.

use std::sync::LazyLock;

use chrono::{SecondsFormat, Utc};
use mcx_geofence::Point;
use mcx_wire::location::coding;

use super::identities::client_id;

pub const LOCATION: &str = "application/vnd.3gpp.mcptt-location-info+xml";
pub const INFO: &str = "application/vnd.3gpp.mcptt-info+xml";
pub const MULTIPART: &str = "multipart/mixed;boundary=mcptt-boundary-7f3c4b1e";
const DELIMITER: &str = "--mcptt-boundary-7f3c4b1e";

/// Each of four traits, in each of three contents.
const MARKUPS: u32 = 48;
/// In a template, it stands for the next value.
const VALUE: char = '$';

/// The texts between the values.
static TEMPLATES: LazyLock<Vec<Vec<String>>> = LazyLock::new(|| {
    (0..MARKUPS).map(|markup| template(markup).split(VALUE).map(str::to_owned).collect()).collect()
});

fn template(markup: u32) -> String {
    let [has_prefix, is_indented, has_types, has_accuracy] = [1, 2, 4, 8].map(|bit| markup & bit != 0);
    let normal = if has_types { " type=\"Normal\"" } else { "" };
    let cell = format!(
        "<CurrentServingEcgi{normal}><Ecgi>0010010000000000000001001000110100</Ecgi></CurrentServingEcgi>"
    );
    let accuracy = format!(
        "<anyExt><altitude{normal}><twobytes>112</twobytes></altitude>\
         <horizontalaccuracy{normal}><onebyteunsignedhalfrange>7</onebyteunsignedhalfrange></horizontalaccuracy></anyExt>"
    );
    let mut text = format!(
        "<location-info xmlns=\"urn:3gpp:ns:mcpttLocationInfo:1.0\"><Report ReportType=\"NonEmergency\"><TriggerId>periodic</TriggerId>\
         <CurrentLocation>{}<CurrentCoordinate><longitude{normal}><threebytes>$</threebytes></longitude>\
         <latitude{normal}><threebytes>$</threebytes></latitude>{}</CurrentCoordinate>\
         <anyExt><CL_BearingAndSpeed><BearingAndSpeed>$</BearingAndSpeed></CL_BearingAndSpeed>\
         <locTimestamp>$</locTimestamp></anyExt></CurrentLocation></Report></location-info>",
        if markup / 16 == 1 { &cell } else { "" },
        if has_accuracy { &accuracy } else { "" },
    );
    if has_prefix {
        text = text.replace('<', "<loc:").replace("<loc:/", "</loc:").replace("xmlns", "xmlns:loc");
    }
    if is_indented {
        text = text.replace("><", ">\r\n    <");
    }
    format!("<?xml version=\"1.0\" encoding=\"UTF-8\"?>{text}")
}

/// The client's location part. `velocity` is its code of TS 23.032.
pub fn location(client: u32, point: Point, velocity: &str) -> String {
    let [longitude, latitude] =
        [coding::longitude_code(point.longitude), coding::latitude_code(point.latitude)]
            .map(|code| code.to_string());
    let values =
        [&longitude, &latitude, velocity, &Utc::now().to_rfc3339_opts(SecondsFormat::Millis, true), ""];
    let pieces =
        TEMPLATES[(client % MARKUPS) as usize].iter().zip(values).flat_map(|(text, value)| [text, value]);
    pieces.collect::<Vec<&str>>().concat()
}

/// An info part with `elements` and the client's ID, and then `location`.
pub fn with_info(client: u32, elements: &str, location: &str) -> String {
    format!(
        "{DELIMITER}\r\nContent-Type: {INFO}\r\n\r\n<?xml version=\"1.0\" encoding=\"UTF-8\"?>\
         <mcpttinfo xmlns=\"urn:3gpp:ns:mcpttInfo:1.0\"><mcptt-Params>{elements}\
         <mcptt-client-id type=\"Normal\"><mcpttString>{}</mcpttString></mcptt-client-id></mcptt-Params></mcpttinfo>\r\n\
         {DELIMITER}\r\nContent-Type: {LOCATION}\r\n\r\n{location}\r\n{DELIMITER}--\r\n",
        client_id(client)
    )
}

/// The media type and the body of a report.
pub fn report(client: u32, point: Point, velocity: &str) -> (&'static str, String) {
    let location = location(client, point, velocity);
    if client % MARKUPS / 16 == 2 {
        (MULTIPART, with_info(client, "", &location))
    } else {
        (LOCATION, location)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashSet;

    use mcx_wire::{Service, body::Parts, location::Location};

    use super::*;

    #[test]
    fn all_markups_differ_and_say_the_same() {
        let mut forms = HashSet::new();
        for client in 0..MARKUPS {
            let (media_type, body) = report(client, Point::new(4.0, 50.0), "3113000A00FFFF");
            let parts = Parts::split(media_type, body.as_bytes()).unwrap();
            let Some(Ok(Location::Report(report))) = Location::among(Service::Mcptt, &parts) else {
                panic!("{body}")
            };
            assert!(report.fix.is_some_and(|fix| fix.latitude.round() == 50.0
                && fix.speed_kmh == Some(10.0)
                && fix.time.is_some()));
            forms.insert(body.replace(|c: char| c.is_ascii_digit(), ""));
        }
        assert_eq!(forms.len(), MARKUPS as usize);
    }
}
