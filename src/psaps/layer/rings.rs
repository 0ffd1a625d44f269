//! Making polygons of rings, whatever their order, their winding or their side of the 180th meridian.

use geo::coordinate_position::{CoordPos, coord_pos_relative_to_ring};
use geo::line_intersection::{LineIntersection, line_intersection};
use geo::{Area, BooleanOps, Line, LineString, Polygon, Rect};
use rstar::primitives::{GeomWithData, Rectangle};
use rstar::{AABB, RTree};

use super::{FILE, Polygons, Ring};

pub(in crate::psaps) const SWAP: &str = "GeoJSON puts the longitude first: export the layer again, or swap them with \
    `ogr2ogr -f GeoJSON -ct '+proj=axisswap +order=2,1' -t_srs EPSG:4326 new.geojson OLD_FILE`";
/// How many of a ring's corners are asked whether it is inside another.
const CORNERS_TRIED: usize = 5;

pub(super) fn no_polygon(kind: &str) -> String {
    format!("its geometry is a {kind}, and a boundary is a Polygon or a MultiPolygon")
}

/// A mistake in the coordinates is the whole file's, so no flag skips it.
pub(in crate::psaps) fn check_coordinates(polygons: &Polygons) -> Result<(), String> {
    for &[x, y] in polygons.iter().flatten().flatten() {
        match (x.abs(), y.abs()) {
            (..=360.0, ..=90.0) if y > -60.0 => {}
            // No emergency service has a boundary in Antarctica.
            (..=90.0, ..=180.0) => {
                return Err(format!("[{x}, {y}] looks like a latitude and then a longitude. {SWAP}"));
            }
            _ => {
                return Err(format!(
                    "[{x}, {y}] is not in degrees, so the file is projected, and does not say how. Ask its maker for the \
                     EPSG code, and convert it with `ogr2ogr -f GeoJSON -s_srs EPSG:CODE -t_srs EPSG:4326 new.geojson {FILE}`"
                ));
            }
        }
    }
    Ok(())
}

/// Closed rings, each polygon's outer one first, and all within ±180°.
pub(in crate::psaps) fn tidied(polygons: Polygons) -> Result<Polygons, String> {
    let mut tidy = Vec::new();
    for mut rings in polygons {
        rings.retain(|ring| !ring.is_empty());
        let jumps = rings.iter().flat_map(|ring| ring.windows(2)).any(|edge| (edge[0][0] - edge[1][0]).abs() > 180.0);
        for ring in &mut rings {
            ring.extend(ring.first().copied().filter(|first| Some(first) != ring.last()));
            if ring.len() < 4 {
                return Err("a ring has fewer than three corners".to_owned());
            }
            // An edge from 179 to -179 is a short one.
            ring.iter_mut().filter(|[x, _]| jumps && *x < 0.0).for_each(|[x, _]| *x += 360.0);
        }
        tidy.extend(nested(rings).into_iter().flat_map(on_the_map));
    }
    Ok(tidy)
}

/// A ring that is inside an odd number of others is a hole in the smallest of them.
fn nested(rings: Vec<Ring>) -> Polygons {
    if rings.len() < 2 {
        return Vec::from_iter(Some(rings).filter(|rings| !rings.is_empty()));
    }
    let lines = Vec::from_iter(rings.iter().map(|ring| LineString::from(ring.clone())));
    let sizes = Vec::from_iter(lines.iter().map(|line| Polygon::new(line.clone(), Vec::new()).unsigned_area()));
    let boxes = rings
        .iter()
        .zip(0..)
        .map(|(ring, place)| GeomWithData::new(Rectangle::from_aabb(AABB::from_points(ring)), place));
    let tree: RTree<GeomWithData<Rectangle<[f64; 2]>, usize>> = RTree::bulk_load(boxes.collect());
    let mut largest_first = Vec::from_iter(0..rings.len());
    largest_first.sort_by(|&a, &b| sizes[b].total_cmp(&sizes[a]));
    // For a hole, the ring that it is a hole in.
    let mut owners = vec![None; rings.len()];
    for place in largest_first {
        let around = tree.locate_in_envelope_intersecting(AABB::from_points(&rings[place])).map(|each| each.data);
        let mut larger = Vec::from_iter(around.filter(|&other| sizes[other] > sizes[place]));
        larger.sort_by(|&a, &b| sizes[a].total_cmp(&sizes[b]));
        let parent = larger.into_iter().find(|&other| is_inside(&lines[place], &lines[other]));
        owners[place] = parent.filter(|&parent| owners[parent].is_none());
    }
    let mut polygons: Polygons = vec![Vec::new(); rings.len()];
    for (place, ring) in rings.into_iter().enumerate() {
        match owners[place] {
            Some(owner) => polygons[owner].push(ring),
            None => polygons[place].insert(0, ring),
        }
    }
    polygons.into_iter().filter(|rings| !rings.is_empty()).collect()
}

/// By most of a few corners, as a hole may touch its outer ring or stray a little over it.
fn is_inside(ring: &LineString, other: &LineString) -> bool {
    let corners = ring.0[1..].iter().step_by(ring.0.len().div_ceil(CORNERS_TRIED + 1));
    let vote = |&corner| match coord_pos_relative_to_ring(corner, other) {
        CoordPos::Inside => 1,
        CoordPos::OnBoundary => 0,
        CoordPos::Outside => -1,
    };
    corners.map(vote).sum::<i32>() > 0
}

/// Moves what lies past ±180° to the other side of the map, and cuts a polygon that lies across.
fn on_the_map(rings: Vec<Ring>) -> Polygons {
    let span = AABB::from_points(&rings[0]);
    let (west, east) = (span.lower()[0], span.upper()[0]);
    let mut parts = Vec::new();
    for turn in
        [0.0, 360.0, -360.0].into_iter().filter(|&turn| turn == 0.0 || west + turn < 180.0 && east + turn > -180.0)
    {
        let mut turned = rings.iter().map(|ring| Ring::from_iter(ring.iter().map(|[x, y]| [x + turn, *y])));
        if west + turn >= -180.0 && east + turn <= 180.0 {
            parts.push(turned.collect());
        } else {
            let polygon =
                Polygon::new(turned.next().unwrap_or_default().into(), turned.map(LineString::from).collect());
            let ring = |line: &LineString| Ring::from_iter(line.coords().map(|it| [it.x.clamp(-180.0, 180.0), it.y]));
            let cut = polygon.intersection(&Rect::new((-180.0, -90.0), (180.0, 90.0)).to_polygon());
            parts.extend(
                cut.iter().map(|part| [part.exterior()].into_iter().chain(part.interiors()).map(ring).collect()),
            );
        }
    }
    parts
}

/// A place at which a ring crosses itself.
pub(in crate::psaps) fn crossing(ring: &Ring) -> Option<[f64; 2]> {
    let edges = ring.windows(2).map(|edge| rstar::primitives::Line::new(edge[0], edge[1]));
    let tree = RTree::bulk_load(edges.collect());
    // A ring can be drawn so that every edge is near every other.
    let mut pairs = tree.intersection_candidates_with_other_tree(&tree).take(100 * ring.len());
    pairs.find_map(|(a, b)| match line_intersection(Line::new(a.from, a.to), Line::new(b.from, b.to))? {
        LineIntersection::SinglePoint { intersection, is_proper: true } => Some([intersection.x, intersection.y]),
        _ => None,
    })
}
