use serde::{Deserialize, Serialize};

use super::{Circle, Confidence, Point, covering_radius};

/// Part of a ring about a tower: a cell's sector, or the arc of a timing-advance fix.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Wedge {
    pub origin: Point,
    pub inner_m: f64,
    pub outer_m: f64,
    /// The bearing of the middle, in degrees clockwise from north.
    pub azimuth: f64,
    /// The whole opening in degrees; 360 is a full ring.
    pub opening: f64,
}

const RAYS: usize = 512;
/// Summing over `RAYS` can fall short by half a ray in nine tenths of them.
const RAY_ALLOWANCE: f64 = 1.0015;

impl Wedge {
    /// The circle about the centroid that covers the `wanted` share of the area.
    pub fn covering_circle(&self, wanted: Confidence) -> Circle {
        let (inner, outer, half) = (self.inner_m, self.outer_m, self.half_opening());
        if self.opening >= 360.0 {
            let radius_m = (inner * inner + wanted.share() * (outer * outer - inner * inner)).sqrt();
            return Circle { centre: self.origin, radius_m };
        }
        let offset = self.centroid_offset();
        // The wedge is symmetric, so rays over one half do. Each holds where it passes the centroid.
        let rays: [(f64, f64); RAYS] = std::array::from_fn(|ray| {
            let (sin, cos) = (half * (ray as f64 + 0.5) / RAYS as f64).sin_cos();
            (offset * cos, offset * sin)
        });
        let share = |radius: f64| {
            let covered = rays.iter().map(|&(along, aside)| {
                let reach = (radius * radius - aside * aside).max(0.0).sqrt();
                let (near, far) = ((along - reach).clamp(inner, outer), (along + reach).clamp(inner, outer));
                far * far - near * near
            });
            covered.sum::<f64>() / (RAYS as f64 * (outer * outer - inner * inner))
        };
        let enclosing = self.enclosing_circle();
        let radius_m = covering_radius(0.0, enclosing.radius_m, wanted, share) * RAY_ALLOWANCE;
        Circle { radius_m, ..enclosing }
    }

    /// The circle about the centroid that holds all of the wedge.
    pub fn enclosing_circle(&self) -> Circle {
        let (offset, (sin, cos)) = (self.centroid_offset(), self.half_opening().sin_cos());
        let corner = |radius: f64| (radius * cos - offset).hypot(radius * sin);
        Circle {
            centre: self.origin.travel(self.azimuth, offset),
            radius_m: corner(self.inner_m).max(corner(self.outer_m)),
        }
    }

    /// Metres from `point` to the nearest part of the wedge; zero inside it.
    pub fn metres_from(&self, point: Point) -> f64 {
        let (bearing, metres) = self.origin.course_to(point);
        let off_axis = ((bearing - self.azimuth + 180.0).rem_euclid(360.0) - 180.0).abs().to_radians();
        let (sin, cos) = (off_axis - self.half_opening()).max(0.0).sin_cos();
        let along = metres * cos;
        (along - along.clamp(self.inner_m, self.outer_m)).hypot(metres * sin)
    }

    /// A closed anticlockwise ring, for drawing. The inner radius is left out.
    pub fn outline(&self) -> Vec<Point> {
        const STEPS: u8 = 72;
        let bearing = |step: u8| self.azimuth + self.opening * (0.5 - f64::from(step) / f64::from(STEPS));
        let mut ring: Vec<Point> = (0..=STEPS).map(|step| self.origin.travel(bearing(step), self.outer_m)).collect();
        if self.opening < 360.0 {
            ring.push(self.origin)
        } else {
            ring.truncate(STEPS.into())
        }
        ring.push(ring[0]);
        ring
    }

    fn half_opening(&self) -> f64 {
        self.opening.min(360.0).to_radians() / 2.0
    }

    fn centroid_offset(&self) -> f64 {
        if self.opening >= 360.0 {
            return 0.0;
        }
        let (inner, outer, half) = (self.inner_m, self.outer_m, self.half_opening());
        2.0 / 3.0 * (outer * outer + outer * inner + inner * inner) / (outer + inner) * half.sin() / half
    }
}
