//! Lines from GIS files: sections with kilometre points, or net elements with their relations.

use std::collections::BTreeMap;

use axum::{Json, body::Bytes, extract::State};
use mcx_geodata::{
    Feature, Reading, Report, Understood,
    number::{NumberError, Numbers, check_not_rounded},
};
use mcx_geofence::{Bounds, Geometry, Point};
use mcx_model::{Connection, Id, Invalid, Line};
use mcx_rail::{End, Post};
use sea_orm::DatabaseConnection;
use serde::{Deserialize, Serialize};
use utoipa::{IntoParams, ToSchema};

use super::joining::{Piece, Section, join, sorted_parts};
use crate::{
    database::{begin_change, rows, sql},
    error::{Problem, Result},
    import::{FileOptions, Skipped, WithFileOptions, check_prefix, nothing_to_import, slug},
    provisioning::{
        Resource,
        store::{self, Items, array},
    },
    resources::configuration::{Configuration, Progress},
    state::{App, compute},
};

const MOST_SECTIONS: usize = 10_000;
const DOUBTFUL_GAP_M: f64 = 60.0;
/// The properties of a net relation, as RailTopoModel names them: each element, and which of its ends.
const RELATION: [(&str, &str); 2] = [("netelementA", "positionOnA"), ("netelementB", "positionOnB")];

#[derive(Debug, Clone, Deserialize, IntoParams, clap::Args)]
#[serde(deny_unknown_fields)]
#[into_params(parameter_in = Query)]
pub struct Options {
    /// The property that gives each section the id of its line. By default `id`.
    #[arg(long)]
    pub id_property: Option<String>,
    /// Goes before each id.
    #[arg(long)]
    pub id_prefix: Option<String>,
    /// The property that gives each line its name. By default `name`.
    #[arg(long)]
    pub name_property: Option<String>,
    /// The property with the kilometre point of a section's first vertex.
    #[arg(long)]
    pub from_km_property: Option<String>,
    /// The property with the kilometre point of a section's last vertex.
    #[arg(long)]
    pub to_km_property: Option<String>,
    /// Check everything, but change nothing.
    #[arg(long)]
    #[serde(default)]
    pub dry_run: bool,
}

#[derive(Debug, Serialize, ToSchema)]
#[schema(examples(json!({"imported": 1, "replaced": 0, "ids": ["830000"], "connections": 0, "dry_run": false,
    "skipped": [{"feature": 2, "reason": "geometry: it has no coordinates"}],
    "file": {"format": "GeoJSON", "encoding": "UTF-8", "crs": "WGS 84", "layers": [], "count": 2, "properties": ["id"]},
    "extent": [2.37, 43.3, 5.38, 48.85], "warnings": []})))]
pub struct ImportedLines {
    /// How many lines the sections have made.
    pub imported: usize,
    /// How many of those had the id of an existing line, which they replace.
    pub replaced: usize,
    pub ids: Vec<Id>,
    /// How many connections the file gives. With none, ends join whatever they touch.
    pub connections: usize,
    pub skipped: Vec<Skipped>,
    pub dry_run: bool,
    pub file: Understood,
    /// West, south, east and north.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub extent: Option<[f64; 4]>,
    pub warnings: Vec<String>,
}

fn end_of(geometry: &Geometry, end: End) -> Option<Point> {
    let mut vertices = match geometry {
        Geometry::LineString { coordinates } => std::slice::from_ref(coordinates),
        Geometry::MultiLineString { coordinates } => coordinates,
        _ => &[],
    }
    .iter()
    .flatten();
    let vertex = if end == End::Start { vertices.next() } else { vertices.next_back() }?;
    Some(Point::new(*vertex.first()?, *vertex.get(1)?))
}

/// The sections of one line.
#[derive(Default)]
struct Collected {
    name: Option<String>,
    /// The id as the file has it.
    given_id: String,
    sections: Vec<Section>,
    /// Their numbers in the file.
    features: Vec<usize>,
}

/// Why a feature cannot be used.
enum Unusable {
    Feature(String),
    File(String),
}

impl From<String> for Unusable {
    fn from(why: String) -> Self {
        Self::Feature(why)
    }
}

struct Draft {
    options: Options,
    numbers: Numbers,
    report: Report,
    lines: Items<Line>,
    connections: usize,
    skipped: Vec<Skipped>,
}

impl Draft {
    fn read(bytes: &[u8], options: Options, file: &FileOptions) -> Result<Self> {
        check_prefix("id_prefix", options.id_prefix.as_deref())?;
        if options.from_km_property.is_some() != options.to_km_property.is_some() {
            return Err(
                Invalid::new("from_km_property", "give both this and to_km_property, or neither").into()
            );
        }
        let named = [
            ("id_property", &options.id_property),
            ("name_property", &options.name_property),
            ("from_km_property", &options.from_km_property),
            ("to_km_property", &options.to_km_property),
        ];
        let Reading { features, numbers, report } = file.read(bytes, &named)?;
        let mut draft =
            Self { options, numbers, report, lines: Items::new(), connections: 0, skipped: Vec::new() };
        let is_relation = |(_, feature): &(usize, &Feature)| feature.value(RELATION[0].0).is_some();
        let (relations, sections): (Vec<_>, Vec<_>) = (1..).zip(&features).partition(is_relation);

        let mut collected = BTreeMap::new();
        for (number, feature) in sections {
            match draft.collect(number, feature, &mut collected) {
                Ok(()) => {}
                Err(Unusable::Feature(why)) => draft.skip(number, feature, why),
                Err(Unusable::File(why)) => {
                    return Err(Problem::unreadable(anyhow::anyhow!("feature {number}: {why}")));
                }
            }
        }
        collected.into_iter().for_each(|(id, line)| draft.add_line(id, line, !relations.is_empty()));
        for (number, feature) in relations {
            draft.connect(feature).unwrap_or_else(|why| draft.skip(number, feature, why));
        }
        draft.skipped.sort_by_key(|skipped| skipped.feature);
        if draft.lines.is_empty() { Err(nothing_to_import(&draft.report, &draft.skipped)) } else { Ok(draft) }
    }

    fn given_id(&self, feature: &Feature) -> Option<String> {
        feature.property(self.options.id_property.as_deref().unwrap_or("id"))
    }

    fn skip(&mut self, number: usize, feature: &Feature, reason: String) {
        self.skipped.push(Skipped { feature: number, name: self.given_id(feature), reason });
    }

    fn id_of(&self, given: &str) -> Result<Id, String> {
        check_not_rounded(given)?;
        let slug = Some(slug(given)).filter(|slug| !slug.is_empty());
        let slug =
            slug.ok_or("it has no id; the option id_property names the property that has its line's")?;
        format!("{}{slug}", self.options.id_prefix.as_deref().unwrap_or_default()).parse()
    }

    fn collect(
        &mut self,
        number: usize,
        feature: &Feature,
        lines: &mut BTreeMap<Id, Collected>,
    ) -> Result<(), Unusable> {
        let given_id = self.given_id(feature).unwrap_or_default();
        let (id, mut section) = (self.id_of(&given_id)?, sorted_parts(pieces(feature)?));
        if let Some((from_km, to_km)) = self.kilometre_points(number, feature)? {
            let last = section.len() - 1;
            (section[0].start_km, section[last].end_km) = (Some(from_km), Some(to_km));
        }
        let line = lines
            .entry(id.clone())
            .or_insert_with(|| Collected { given_id: given_id.clone(), ..Collected::default() });
        if line.given_id != given_id {
            return Err(Unusable::File(format!(
                "{given_id:?} and {:?} would both be the line {id}",
                line.given_id
            )));
        }
        if line.sections.len() >= MOST_SECTIONS {
            return Err(Unusable::File(format!("line {id} has more than {MOST_SECTIONS} sections")));
        }
        let name = feature.property(self.options.name_property.as_deref().unwrap_or("name"));
        line.name =
            line.name.take().or(name
                .map(|name| name.chars().map(|c| if c.is_control() { ' ' } else { c }).take(256).collect()));
        line.sections.push(section);
        line.features.push(number);
        Ok(())
    }

    /// A section that lacks them is still track, and takes its kilometres from its neighbours.
    fn kilometre_points(&mut self, number: usize, feature: &Feature) -> Result<Option<(f64, f64)>, Unusable> {
        let Some(names) = self.options.from_km_property.as_ref().zip(self.options.to_km_property.as_ref())
        else {
            return Ok(None);
        };
        let warnings = &mut self.report.warnings;
        let [from, to] = [names.0, names.1].map(|name| match feature.value(name) {
            Some(value) => self.numbers.read(value, warnings),
            None => Err(NumberError::Invalid(format!("it has no {name}"))),
        });
        let why = match (from, to) {
            (Ok(from), Ok(to)) if from != to => return Ok(Some((from, to))),
            (Err(NumberError::Ambiguous(why)), _) | (_, Err(NumberError::Ambiguous(why))) => {
                return Err(Unusable::File(why));
            }
            (Err(why), _) | (_, Err(why)) => why.to_string(),
            (Ok(km), _) => format!("both its ends are at km {km}"),
        };
        warnings.add("kilometre points", format!("feature {number} gives no posts: {why}"));
        Ok(None)
    }

    fn add_line(
        &mut self,
        id: Id,
        Collected { name, sections, features, .. }: Collected,
        has_relations: bool,
    ) {
        let (geometry, posts) = join(sections);
        let is_at_start =
            |post: &&Post| end_of(&geometry, End::Start) == Some(Point::new(post.longitude, post.latitude));
        let start_km = posts.first().filter(is_at_start).map_or(0.0, |post| post.km);
        let (posts, connections) =
            (Some(posts).filter(|posts| !posts.is_empty()), has_relations.then(Vec::new));
        let mut line = Line { name, geometry, start_km, end_km: None, posts, connections };
        if let Err(why) = line.check() {
            let skipped = |feature| Skipped { feature, name: Some(id.to_string()), reason: why.to_string() };
            return self.skipped.extend(features.into_iter().map(skipped));
        }
        line.repair()
            .into_iter()
            .for_each(|doubt| self.report.warnings.add("posts", format!("line {id}, {doubt}")));
        self.lines.insert(id, line);
    }

    /// A relation that can be used one way only counts both ways: in an emergency, a train may be sent against it.
    fn connect(&mut self, relation: &Feature) -> Result<(), String> {
        if relation
            .property("navigability")
            .is_some_and(|ways| ["none", "false"].contains(&&*ways.to_lowercase()))
        {
            return Ok(());
        }
        let end = |(element, position): (&str, &str)| {
            let line = self.id_of(&relation.property(element).ok_or(format!("it has no {element}"))?)?;
            if !self.lines.contains_key(&line) {
                return Err(format!("its {element}, {line}, is not among the file's lines"));
            }
            match relation.property(position).as_deref() {
                Some("0" | "0.0") => Ok((line, End::Start)),
                Some("1" | "1.0") => Ok((line, End::End)),
                _ => Err(format!("its {position} is neither 0 nor 1")),
            }
        };
        let (a, b) = (end(RELATION[0])?, end(RELATION[1])?);
        let place = |(id, end): &(Id, End)| end_of(&self.lines[id].geometry, *end);
        if let Some(gap_m) =
            place(&a).zip(place(&b)).map(|(a, b)| a.distance_m(b)).filter(|&gap_m| gap_m > DOUBTFUL_GAP_M)
        {
            self.report.warnings.add(
                "connections",
                format!("a relation joins ends of {} and {} that are {gap_m:.0} m apart", a.0, b.0),
            );
        }
        for ((id, at), (line, to)) in [(a.clone(), b.clone()), (b, a)] {
            let Some(all) = self.lines.get_mut(&id).and_then(|line| line.connections.as_mut()) else {
                continue;
            };
            let connection = Connection { at, line, to: Some(to) };
            if let Err(place) = all.binary_search(&connection) {
                all.insert(place, connection);
            }
        }
        self.connections += 1;
        Ok(())
    }
}

fn pieces(feature: &Feature) -> Result<Section, String> {
    let geometry = feature.geometry.as_ref().map_err(String::clone)?;
    mcx_rail::Line::new(geometry, 0.0, None, &[])
        .map_err(|invalid| format!("geometry: {}", invalid.reason))?;
    let parts = match geometry {
        Geometry::LineString { coordinates } => std::slice::from_ref(coordinates),
        Geometry::MultiLineString { coordinates } => coordinates,
        _ => &[],
    };
    let points =
        |part: &Vec<Vec<f64>>| part.iter().map(|position| Point::new(position[0], position[1])).collect();
    Ok(parts.iter().map(|part| Piece { points: points(part), start_km: None, end_km: None }).collect())
}

pub async fn import(
    database: &DatabaseConnection,
    bytes: Bytes,
    options: Options,
    file: FileOptions,
    progress: &impl Progress,
) -> Result<ImportedLines> {
    let Draft { options, mut report, lines, connections, skipped, .. } =
        compute(move || Draft::read(&bytes, options, &file)).await?;
    if let Some((id, _)) = lines
        .iter()
        .find(|(_, line)| line.connections.as_ref().is_some_and(|all| all.len() > Line::MAX_CONNECTIONS))
    {
        return Err(Problem::unreadable(anyhow::anyhow!(
            "line {id} has more than {} connections",
            Line::MAX_CONNECTIONS
        )));
    }
    let ids: Vec<Id> = lines.keys().cloned().collect();
    let extent = lines.values().filter_map(|line| line.geometry.extent()).reduce(Bounds::joined);
    let transaction = begin_change(database).await?;
    let new = store::missing(&transaction, Line::TABLE, array(&ids)).await?;
    let bare = lines.iter().filter(|(_, line)| line.posts.is_none()).map(|(id, _)| id);
    let had_posts = "SELECT to_json(id) FROM lines WHERE id = ANY($1) AND posts IS NOT NULL ORDER BY id";
    for id in rows::<Id>(&transaction, sql(had_posts, [array(bare)])).await? {
        report
            .warnings
            .add("lost posts", format!("line {id} loses its kilometre posts, so its stretches move"));
    }
    let outcome =
        Configuration { lines, ..Configuration::default() }.write(&transaction, false, progress).await?;
    outcome.finish(transaction, options.dry_run).await?;
    Ok(ImportedLines {
        imported: ids.len(),
        replaced: ids.len() - new.len(),
        ids,
        connections,
        skipped,
        dry_run: options.dry_run,
        file: report.file,
        extent: extent.map(|Bounds { west, south, east, north }| [west, south, east, north]),
        warnings: report.warnings.into_lines(),
    })
}

/// Import a railway network
///
/// The body is the file, in any format that `/areas/import` takes. Sections with one id make one line. Features with
/// `netelementA`, `netelementB`, `positionOnA` and `positionOnB` are connections. Unusable features are listed with their
/// reason, and the rest go in, in one transaction. If none is usable, the answer is 422.
#[utoipa::path(post, path = "/lines/import", tag = "lines", params(Options, FileOptions),
    request_body(content = String, content_type = "application/octet-stream",
        example = r#"{"type": "Feature", "id": "coast-line", "properties": {}, "geometry": {"type": "LineString", "coordinates": [[4.36, 50.86], [4.54, 50.89]]}}"#),
    responses((status = 200, description = "How the file was read, what went in, and what did not.", body = ImportedLines)))]
pub async fn import_lines(
    State(app): State<App>,
    WithFileOptions(options, file): WithFileOptions<Options>,
    body: Bytes,
) -> Result<Json<ImportedLines>> {
    import(&app.database, body, options, file, &()).await.map(Json)
}
