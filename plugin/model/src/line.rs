//! Railway lines.

use mcx_geofence::Geometry;
use mcx_rail::{End, Network, Post};
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::{Id, Invalid, area::Stretch, check_text, require};

/// A railway line, or one of its tracks.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, ToSchema)]
#[schema(examples(json!({
    "name": "Valley line", "geometry": {"type": "LineString", "coordinates": [[4.36, 50.86], [4.54, 50.89]]}, "start_km": 0
})))]
pub struct Line {
    /// A label for people.
    #[schema(max_length = 256)]
    pub name: Option<String>,
    /// A `LineString`, or a `MultiLineString` for a line with gaps.
    pub geometry: Geometry,
    /// The kilometre point of the first vertex. With `posts`, 0 counts only if `end_km` is given too.
    #[serde(default)]
    pub start_km: f64,
    /// The kilometre point of the last vertex. By default the kilometres go on by measured length.
    pub end_km: Option<f64>,
    /// Kilometres are spread evenly between them. Two at one place are a jump, in the order in which they are listed.
    #[schema(max_items = 20000)]
    pub posts: Option<Vec<Post>>,
    /// Where its ends lead. If this is left out, they join whatever they touch.
    #[schema(max_items = 100)]
    pub connections: Option<Vec<Connection>>,
}

/// Trains can pass, either way, between one end of this line and another line.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize, ToSchema)]
pub struct Connection {
    pub at: End,
    pub line: Id,
    /// Which end of the other line. By default it is wherever that passes this end, within 60 m.
    pub to: Option<End>,
}

/// A line that has been checked and measured, which is the slow part of adding it to a network.
#[derive(Debug)]
pub struct MeasuredLine {
    pub line: mcx_rail::Line,
    connections: Option<Vec<mcx_rail::Connection>>,
}

impl Line {
    pub const MAX_CONNECTIONS: usize = 100;

    pub fn measure(&self) -> Result<MeasuredLine, Invalid> {
        check_text("name", self.name.as_deref())?;
        let count = self.connections.as_ref().map_or(0, Vec::len);
        require(
            count <= Self::MAX_CONNECTIONS,
            "connections",
            &format!("must be at most {}", Self::MAX_CONNECTIONS),
        )?;
        let posts = self.posts.as_deref().unwrap_or_default();
        let line = mcx_rail::Line::new(&self.geometry, self.start_km, self.end_km, posts)
            .map_err(|invalid| Invalid::new(invalid.field, invalid.reason))?;
        let convert = |Connection { at, line, to }: &Connection| mcx_rail::Connection {
            at: *at,
            line: line.to_string(),
            to: *to,
        };
        let connections = self.connections.as_ref().map(|all| all.iter().map(convert).collect());
        Ok(MeasuredLine { line, connections })
    }
}

impl MeasuredLine {
    pub fn add_to(self, network: &mut Network, id: &str) {
        network.insert(id, self.line, self.connections);
    }
}

impl Stretch {
    /// Its geometry, which it takes from its line.
    pub fn cut(&self, line: &mcx_rail::Line) -> Result<Geometry, Invalid> {
        for (field, km) in [("stretch.from_km", self.from_km), ("stretch.to_km", self.to_km)] {
            line.check_covers(km).map_err(|why| Invalid::new(field, format!("line {} {why}", self.line)))?;
        }
        require(self.from_km != self.to_km, "stretch.to_km", "must differ from from_km")?;
        let nothing =
            || Invalid::new("stretch", format!("it lies wholly in a jump or a gap of line {}", self.line));
        line.stretch(self.from_km, self.to_km).ok_or_else(nothing)
    }
}

/// As in the criteria of an ad hoc alert: `830000:517-522.5`.
impl std::str::FromStr for Stretch {
    type Err = ();

    fn from_str(text: &str) -> Result<Self, ()> {
        let number =
            |text: &str| text.trim().parse::<f64>().ok().filter(|number| number.is_finite()).ok_or(());
        let (line, range) = text.rsplit_once(':').ok_or(())?;
        // Either kilometre point may have a minus sign of its own.
        let (dash, _) = range.match_indices('-').find(|(at, _)| *at > 0).ok_or(())?;
        let (from_km, to_km) = (number(&range[..dash])?, number(&range[dash + 1..])?);
        Ok(Self { line: line.trim().parse().map_err(drop)?, from_km, to_km })
    }
}
