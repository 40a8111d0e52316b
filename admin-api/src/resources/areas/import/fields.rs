//! One feature's area: its fields, from the import's options and the feature's properties.

use mcx_geodata::{
    Feature, Warnings,
    number::{self, NumberError, Numbers},
    time::Times,
};
use mcx_geofence::{Criteria, Geometry};
use mcx_model::{Area, AreaKind, Invalid};
use serde_json::{Map, Value, json};

use super::options::Options;
use crate::{
    error::Result,
    extract::{by_name, strictly},
    provisioning::Resource,
};

const METRES: [&str; 5] = ["m", "meter", "meters", "metre", "metres"];
const LONGEST_NAME: usize = 256;
/// A shapefile cuts the names of properties to this length.
const DBF_NAME_LENGTH: usize = 10;
/// The radius of a point. Lines have such a property too, for their curves.
const RADIUS: [&str; 4] = ["radius_m", "radius", "radius (m)", "radius [m]"];

/// How a property becomes a field. Outside GeoJSON, it may be text whatever it stands for.
#[derive(Clone, Copy)]
enum Form {
    Text,
    Number,
    Truth,
    Time,
    Json,
}

/// These are taken from any file.
const COMMON_FIELDS: [(&str, Form); 4] = [
    ("exit_margin_m", Form::Number),
    ("dwell_s", Form::Number),
    ("approach_s", Form::Number),
    ("criteria", Form::Json),
];
/// In other people's files these names mean other things, so they are taken only beside a `kind` of ours.
const EXPORTED_FIELDS: [(&str, Form); 13] = [
    ("kind", Form::Text),
    ("group", Form::Text),
    ("functional_alias", Form::Text),
    ("arc", Form::Json),
    ("stretch", Form::Json),
    ("follow", Form::Json),
    ("cells", Form::Json),
    ("stale_after_s", Form::Number),
    ("lapse_after_s", Form::Number),
    ("crossing", Form::Truth),
    ("valid_from", Form::Time),
    ("valid_until", Form::Time),
    ("services", Form::Json),
];

pub(super) enum Unusable {
    /// It is skipped.
    Feature(String),
    /// Nothing is imported.
    File(String),
}

impl From<String> for Unusable {
    fn from(why: String) -> Self {
        Self::Feature(why)
    }
}

/// Whether the feature says what kind of area it is, as those of an export do.
pub(super) fn is_exported(feature: &Feature) -> bool {
    feature.property("kind").is_some_and(|kind| by_name::<AreaKind>(&kind).is_ok())
}

pub(super) struct Fields<'a> {
    options: &'a Options,
    /// The fields that the options set.
    given: Map<String, Value>,
    numbers: Numbers,
    /// A property of the file that has "radius" in its name.
    like_radius: Option<String>,
}

impl<'a> Fields<'a> {
    /// Checks the options. With `has_exports`, the file may supply what they lack.
    pub(super) fn new(
        options: &'a Options,
        numbers: Numbers,
        properties: &[String],
        has_exports: bool,
    ) -> Result<Self> {
        let criteria = options.criteria.as_deref().map(criteria).transpose()?;
        let given = json!({"kind": options.kind, "group": options.group, "functional_alias": options.functional_alias, "exit_margin_m": options.exit_margin_m, "criteria": criteria});
        let given: Map<_, _> = given
            .as_object()
            .into_iter()
            .flatten()
            .filter(|(_, value)| !value.is_null())
            .map(|(name, value)| (name.clone(), value.clone()))
            .collect();
        let mut sample = Value::from(given.clone());
        if has_exports {
            sample["kind"] = json!(if options.functional_alias.is_some() {
                AreaKind::FunctionalAlias
            } else {
                AreaKind::AdHoc
            });
        } else if options.kind.is_none() {
            return Err(Invalid::new(
                "kind",
                "is needed, since the file is no export: group, emergency-alert, ad-hoc or functional-alias",
            )
            .into());
        }
        sample["buffer_m"] = options.buffer_m.unwrap_or(1.0).into();
        sample["geometry"] = json!({"type": "LineString", "coordinates": [[0, 0], [1, 1]]});
        strictly::<Area>(sample)?.check()?;
        let like_radius = properties.iter().find(|name| name.to_lowercase().contains("radius")).cloned();
        Ok(Self { options, given, numbers, like_radius })
    }

    pub(super) fn area(&self, feature: Feature, warnings: &mut Warnings) -> Result<Area, Unusable> {
        let mut area: Area =
            strictly(self.of(&feature, warnings)?.into()).map_err(|problem| problem.detail)?;
        area.name = self.name(&feature);
        area.buffer_m = self.buffer_m(&feature, warnings)?;
        if area.arc.is_some() || area.stretch.is_some() {
            warnings.add("properties", "an area with the property arc or stretch lies where that says, whatever its geometry in the file");
        }
        area.geometry = match feature.geometry {
            _ if area.arc.is_some() || area.follow.is_some() || area.cells.is_some() => None,
            Err(_) if area.stretch.is_some() => None,
            geometry => Some(geometry?),
        };
        area.check().map_err(|invalid| invalid.to_string())?;
        Ok(area)
    }

    /// All fields but the name, the geometry and the buffer.
    fn of(&self, feature: &Feature, warnings: &mut Warnings) -> Result<Map<String, Value>, Unusable> {
        let (mut fields, is_exported) = (self.given.clone(), is_exported(feature));
        for (name, form) in COMMON_FIELDS.into_iter().chain(EXPORTED_FIELDS) {
            let cut_name = || feature.value(name.get(..DBF_NAME_LENGTH)?);
            let Some(value) = feature.value(name).or_else(cut_name) else { continue };
            let is_common = COMMON_FIELDS.iter().any(|(common, _)| *common == name);
            let is_object = value.is_object() || value.as_str().is_some_and(|text| text.starts_with('{'));
            let is_ours = is_exported || (is_common && (name != "criteria" || is_object));
            match self.given.get(name) {
                Some(given) if is_ours && given != value && value != &json!({}) => overridden(name, warnings),
                Some(_) => {}
                None if is_ours => drop(fields.insert(name.into(), self.field(name, form, value, warnings)?)),
                None => warnings.add(
                    "properties",
                    format!("the property {name} is not used, since the feature has no property kind as an export has"),
                ),
            }
        }
        Ok(fields)
    }

    fn field(
        &self,
        name: &str,
        form: Form,
        value: &Value,
        warnings: &mut Warnings,
    ) -> Result<Value, Unusable> {
        let text = value.as_str().map_or_else(|| value.to_string(), |text| text.trim().to_owned());
        Ok(match form {
            Form::Text => text.into(),
            Form::Number => number::to_value(self.number(name, value, warnings)?),
            Form::Truth => match text.to_lowercase().as_str() {
                "true" | "1" | "yes" => true.into(),
                "false" | "0" | "no" => false.into(),
                _ => value.clone(),
            },
            Form::Time => {
                json!(Times::default().read(&text, warnings).map_err(|why| format!("{name}: {why}"))?)
            }
            Form::Json => serde_json::from_str(&text)
                .unwrap_or_else(|_| if name == "services" { words(&text) } else { text.into() }),
        })
    }

    fn number(&self, name: &str, value: &Value, warnings: &mut Warnings) -> Result<f64, Unusable> {
        self.numbers.read_size(name, value, warnings).map_err(|error| match error {
            NumberError::Ambiguous(why) => Unusable::File(format!("{name}: {why}")),
            NumberError::Invalid(why) => Unusable::Feature(format!("{name}: {why}")),
        })
    }

    fn buffer_m(&self, feature: &Feature, warnings: &mut Warnings) -> Result<Option<f64>, Unusable> {
        let own = |name: &'static str| Some((name, feature.value(name)?));
        let is_point = matches!(feature.geometry, Ok(Geometry::Point { .. } | Geometry::MultiPoint { .. }));
        let radius = RADIUS.into_iter().find_map(own).filter(|_| is_point);
        let given =
            self.options.buffer_m.filter(|_| feature.geometry.as_ref().is_ok_and(Geometry::needs_buffer));
        if let Some(unit) = ["radius_unit", "radius_units"]
            .iter()
            .find_map(|name| feature.property(name))
            .filter(|_| radius.is_some())
            && !METRES.contains(&&*unit.to_lowercase())
        {
            return Err(format!("its radius is in {unit:?}, and only metres are taken").into());
        }
        if is_point && own("buffer_m").is_none() && radius.is_none() && given.is_none() {
            return Err("a point needs a radius in metres: the property radius or buffer_m, which the option columns can give to another, or the option buffer_m".to_owned().into());
        }
        if let Some(name) =
            self.like_radius.as_ref().filter(|_| is_point && (radius.is_none() || own("buffer_m").is_some()))
        {
            warnings.add(
                "properties",
                format!("some points have their size from buffer_m, and not from the property {name:?}"),
            );
        }
        match (own("buffer_m"), radius, given) {
            (Some(_), _, Some(given)) => {
                overridden("buffer_m", warnings);
                Ok(Some(given))
            }
            (None, Some((name, value)), Some(_)) => {
                warnings.add("properties", format!("points keep their own {name}, whatever the option buffer_m; ignore_columns={name} changes that"));
                self.number(name, value, warnings).map(Some)
            }
            (Some((name, value)), ..) | (None, Some((name, value)), None) => {
                self.number(name, value, warnings).map(Some)
            }
            (None, None, given) => Ok(given),
        }
    }

    fn name(&self, feature: &Feature) -> Option<String> {
        let sources =
            [self.options.name_property.as_deref(), Some("name"), self.options.id_property.as_deref()];
        let name = sources.into_iter().flatten().find_map(|property| feature.property(property))?;
        let printable = |c: char| if c.is_control() || !mcx_wire::xml::is_xml_char(c) { ' ' } else { c };
        match feature.value("name").and_then(Value::as_str) {
            Some(exact) if is_exported(feature) && self.options.name_property.is_none() => {
                Some(exact.to_owned())
            }
            _ => Some(name.chars().map(printable).take(LONGEST_NAME).collect()),
        }
    }
}

fn overridden(name: &str, warnings: &mut Warnings) {
    warnings.add("properties", format!("the option {name} is used instead of the file's own values"));
}

/// The items of a list that a GIS has written as `mcptt,mcdata` or `(2:mcptt,mcdata)`.
fn words(text: &str) -> Value {
    text.split(|c: char| !c.is_alphabetic()).filter(|word| !word.is_empty()).collect()
}

fn criteria(text: &str) -> Result<Value> {
    let given: Value =
        serde_json::from_str(text).map_err(|why| Invalid::new("criteria", format!("is not JSON: {why}")))?;
    let criteria: Criteria = strictly(given.clone()).map_err(|problem| problem.within("criteria"))?;
    criteria.check().map_err(|(field, reason)| Invalid::new(format!("criteria.{field}"), reason))?;
    Ok(given)
}
