//! Shapes on the WGS 84 ellipsoid, and their conversion to a circle at 90% confidence.

mod circle;
mod confidence;
mod error;
mod point;
mod polygon;
mod shape;
mod wedge;

pub use circle::Circle;
pub use confidence::Confidence;
pub use error::ShapeError;
pub use point::{Point, is_wgs84};
pub use shape::{Ellipse, Shape, whole_metres};
pub use wedge::Wedge;

/// The smallest radius in `low..=high` whose `share` reaches `wanted`, erring on the large side.
fn covering_radius(mut low: f64, mut high: f64, wanted: Confidence, share: impl Fn(f64) -> f64) -> f64 {
    for _ in 0..24 {
        let middle = (low + high) / 2.0;
        if share(middle) >= wanted.share() {
            high = middle;
        } else {
            low = middle;
        }
    }
    high
}

#[cfg(test)]
mod tests;
