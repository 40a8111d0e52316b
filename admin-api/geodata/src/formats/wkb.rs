//! The geometries of a GeoPackage: a header, then well-known binary.

use geozero::{
    GeomProcessor,
    error::{GeozeroError, Result},
};
use mcx_geofence::{Geometry, Position};

use crate::feature::combined;

/// The parser recurses on collections.
const MAX_DEPTH: usize = 16;

pub(super) fn parse(mut blob: &[u8]) -> std::result::Result<Geometry, String> {
    let mut builder = Builder::default();
    match geozero::wkb::process_gpkg_geom(&mut blob, &mut builder) {
        Ok(()) => combined(builder.parts),
        Err(GeozeroError::Geometry(why)) => Err(why),
        Err(why) => Err(format!("its geometry is damaged: {why}")),
    }
}

/// Unlike geozero's own, it reserves nothing for the counts that the file claims, and takes the curve
/// types that hold only straight lines.
#[derive(Default)]
struct Builder {
    parts: Vec<Geometry>,
    /// Present within a polygon.
    rings: Option<Vec<Vec<Position>>>,
    path: Vec<Position>,
    is_in_compound_curve: bool,
    depth: usize,
}

impl Builder {
    fn end_path(&mut self) -> Result<()> {
        let coordinates = std::mem::take(&mut self.path);
        match &mut self.rings {
            Some(rings) => rings.push(coordinates),
            None => self.parts.push(Geometry::LineString { coordinates }),
        }
        Ok(())
    }

    fn end_points(&mut self) -> Result<()> {
        self.parts.extend(self.path.drain(..).map(|coordinates| Geometry::Point { coordinates }));
        Ok(())
    }

    fn begin_polygon(&mut self) -> Result<()> {
        self.rings = Some(Vec::new());
        Ok(())
    }

    fn end_polygon(&mut self) -> Result<()> {
        self.parts.extend(self.rings.take().map(|coordinates| Geometry::Polygon { coordinates }));
        Ok(())
    }
}

fn refuse(why: &str) -> Result<()> {
    Err(GeozeroError::Geometry(why.to_owned()))
}

impl GeomProcessor for Builder {
    fn xy(&mut self, x: f64, y: f64, _: usize) -> Result<()> {
        self.path.push(vec![x, y]);
        Ok(())
    }

    fn empty_point(&mut self, _: usize) -> Result<()> {
        Ok(())
    }

    fn point_end(&mut self, _: usize) -> Result<()> {
        self.end_points()
    }

    fn multipoint_end(&mut self, _: usize) -> Result<()> {
        self.end_points()
    }

    fn linestring_end(&mut self, _: bool, _: usize) -> Result<()> {
        if self.is_in_compound_curve { Ok(()) } else { self.end_path() }
    }

    fn compoundcurve_begin(&mut self, _: usize, _: usize) -> Result<()> {
        self.is_in_compound_curve = true;
        Ok(())
    }

    fn compoundcurve_end(&mut self, _: usize) -> Result<()> {
        self.is_in_compound_curve = false;
        self.path.dedup();
        self.end_path()
    }

    fn polygon_begin(&mut self, _: bool, _: usize, _: usize) -> Result<()> {
        self.begin_polygon()
    }

    fn polygon_end(&mut self, _: bool, _: usize) -> Result<()> {
        self.end_polygon()
    }

    fn curvepolygon_begin(&mut self, _: usize, _: usize) -> Result<()> {
        self.begin_polygon()
    }

    fn curvepolygon_end(&mut self, _: usize) -> Result<()> {
        self.end_polygon()
    }

    fn geometrycollection_begin(&mut self, _: usize, _: usize) -> Result<()> {
        self.depth += 1;
        if self.depth > MAX_DEPTH { refuse("its collections are nested too deeply") } else { Ok(()) }
    }

    fn geometrycollection_end(&mut self, _: usize) -> Result<()> {
        self.depth -= 1;
        Ok(())
    }

    fn circularstring_begin(&mut self, _: usize, _: usize) -> Result<()> {
        refuse(super::wkt::CURVED)
    }

    fn triangle_begin(&mut self, _: bool, _: usize, _: usize) -> Result<()> {
        refuse("it is a 3D surface")
    }

    fn polyhedralsurface_begin(&mut self, _: usize, _: usize) -> Result<()> {
        refuse("it is a 3D surface")
    }
}
