//! An area on the plane of longitude and latitude, where GeoJSON draws its edges straight.

use geo::{
    BooleanOps, BoundingRect, ChamberlainDuquetteArea, Coord, Intersects, LineString, MultiPolygon, Polygon, Rect,
};

use crate::geo::{Point, Wedge};
use crate::model::ServiceArea;

pub(super) struct Boundary {
    /// Each with the box around it, which settles most questions.
    parts: Vec<(Rect, Polygon)>,
    square_metres: f64,
}

impl Boundary {
    pub(super) fn new(area: &ServiceArea) -> Self {
        let polygon = |rings: &Vec<Vec<[f64; 2]>>| {
            let mut rings = rings.iter().map(|ring| LineString::from(ring.clone()));
            Some(Polygon::new(rings.next()?, rings.collect()))
        };
        Self::of_polygons(area.polygons.iter().filter_map(polygon))
    }

    pub(super) fn of_wedge(area: Wedge) -> Self {
        let ring = area.outline().into_iter().map(|point| (point.longitude, point.latitude)).collect();
        Self::of_polygons([Polygon::new(ring, Vec::new())])
    }

    fn of_polygons(polygons: impl IntoIterator<Item = Polygon>) -> Self {
        let parts: Vec<_> =
            polygons.into_iter().filter_map(|polygon| Some((polygon.bounding_rect()?, polygon))).collect();
        Self { square_metres: parts.iter().map(|(_, polygon)| size_of_polygon(polygon)).sum(), parts }
    }

    pub(super) fn boxes(&self) -> impl Iterator<Item = rstar::AABB<[f64; 2]>> {
        self.parts.iter().map(|(around, _)| rstar::AABB::from_corners(around.min().into(), around.max().into()))
    }

    pub(super) fn square_metres(&self) -> f64 {
        self.square_metres
    }

    /// A place on the line is held, so that none falls between two neighbours.
    pub(super) fn holds(&self, place: Point) -> bool {
        let place = Coord { x: place.longitude, y: place.latitude };
        self.parts.iter().any(|(around, polygon)| around.intersects(&place) && polygon.intersects(&place))
    }

    pub(super) fn touches(&self, other: &Self) -> bool {
        self.near(other).any(|(ours, theirs)| ours.intersects(theirs))
    }

    /// The area that both hold, in square metres.
    pub(super) fn overlap(&self, other: &Self) -> f64 {
        let shared = self.near(other).map(|(ours, theirs)| ours.intersection(theirs));
        shared.map(|shared: MultiPolygon| shared.iter().map(size_of_polygon).sum::<f64>()).sum()
    }

    fn near<'a>(&'a self, other: &'a Self) -> impl Iterator<Item = (&'a Polygon, &'a Polygon)> {
        let pairs = self.parts.iter().flat_map(|ours| other.parts.iter().map(move |theirs| (ours, theirs)));
        pairs.filter(|(ours, theirs)| ours.0.intersects(&theirs.0)).map(|(ours, theirs)| (&ours.1, &theirs.1))
    }
}

/// Each ring is measured by itself, as files wind their holes either way.
fn size_of_polygon(polygon: &Polygon) -> f64 {
    let size = |ring: &LineString| Polygon::new(ring.clone(), Vec::new()).chamberlain_duquette_unsigned_area();
    (size(polygon.exterior()) - polygon.interiors().iter().map(size).sum::<f64>()).max(0.0)
}
