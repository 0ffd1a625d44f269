use super::{Circle, Confidence, Point, covering_radius};

type Vertex = (f64, f64);

/// A polygon on a plane about its own centroid.
pub(super) struct Polygon {
    centroid: Point,
    vertices: Vec<Vertex>,
    /// `None` where the outline has no area or crosses itself, so that "inside" means nothing.
    area: Option<f64>,
}

impl Polygon {
    /// `corners` is not empty, and may or may not repeat its first point at the end.
    pub(super) fn new(corners: &[Point]) -> Self {
        let first = corners[0];
        let mut plane: Vec<Vertex> = corners.iter().map(|&corner| first.project(corner)).collect();
        plane.dedup();
        let area: f64 = edges(&plane).map(|(a, b)| cross(a, b) / 2.0).sum();
        let simple = area.abs() >= 1.0 && !crosses_itself(&plane);
        let (east, north) = if simple {
            let moment = |axis: fn(Vertex) -> f64| {
                edges(&plane).map(|(a, b)| (axis(a) + axis(b)) * cross(a, b)).sum::<f64>() / (6.0 * area)
            };
            (moment(|v| v.0), moment(|v| v.1))
        } else {
            let count = plane.len() as f64;
            plane.iter().fold((0.0, 0.0), |sum, v| (sum.0 + v.0 / count, sum.1 + v.1 / count))
        };
        Self {
            centroid: first.offset(east, north),
            vertices: plane.iter().map(|v| (v.0 - east, v.1 - north)).collect(),
            area: simple.then_some(area),
        }
    }

    pub(super) fn enclosing_circle(&self) -> Circle {
        Circle { centre: self.centroid, radius_m: self.vertices.iter().map(|v| v.0.hypot(v.1)).fold(0.0, f64::max) }
    }

    /// The circle about the centroid that covers the `wanted` share of the area.
    pub(super) fn covering_circle(&self, wanted: Confidence) -> Circle {
        let enclosing = self.enclosing_circle();
        let Some(area) = self.area else { return enclosing };
        let share = |radius| edges(&self.vertices).map(|(a, b)| area_within(a, b, radius)).sum::<f64>() / area;
        Circle { radius_m: covering_radius(0.0, enclosing.radius_m, wanted, share), ..enclosing }
    }
}

fn edges(vertices: &[Vertex]) -> impl Iterator<Item = (Vertex, Vertex)> + '_ {
    vertices.iter().copied().zip(vertices.iter().copied().cycle().skip(1))
}

fn cross(a: Vertex, b: Vertex) -> f64 {
    a.0 * b.1 - a.1 * b.0
}

fn dot(a: Vertex, b: Vertex) -> f64 {
    a.0 * b.0 + a.1 * b.1
}

fn crosses_itself(vertices: &[Vertex]) -> bool {
    let side =
        |from: Vertex, to: Vertex, v: Vertex| cross((to.0 - from.0, to.1 - from.1), (v.0 - from.0, v.1 - from.1));
    let parts = |from, to, a, b| side(from, to, a) * side(from, to, b) < 0.0;
    edges(vertices).any(|(a, b)| edges(vertices).any(|(c, d)| parts(a, b, c, d) && parts(c, d, a, b)))
}

/// The signed area that the triangle (origin, a, b) shares with a circle about the origin.
fn area_within(a: Vertex, b: Vertex, radius: f64) -> f64 {
    let step = (b.0 - a.0, b.1 - a.1);
    let length = dot(step, step);
    if length == 0.0 {
        return 0.0;
    }
    let nearest = -dot(a, step) / length;
    let reach = (nearest * nearest - (dot(a, a) - radius * radius) / length).max(0.0).sqrt();
    let at = |t: f64| (a.0 + step.0 * t.clamp(0.0, 1.0), a.1 + step.1 * t.clamp(0.0, 1.0));
    let (enters, leaves) = (at(nearest - reach), at(nearest + reach));
    let slice = |from, to| radius * radius * cross(from, to).atan2(dot(from, to));
    (slice(a, enters) + cross(enters, leaves) + slice(leaves, b)) / 2.0
}
