use std::f64::consts::FRAC_PI_2;

use serde::{Deserialize, Serialize};

use super::polygon::Polygon;
use super::{Circle, Confidence, Point, ShapeError, Wedge, covering_radius};

/// The ALI's radius field has six digits.
const MAX_SIZE_M: f64 = 999_999.0;
const MAX_CORNERS: usize = 256;

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Ellipse {
    pub centre: Point,
    pub semi_major_m: f64,
    pub semi_minor_m: f64,
    /// The bearing of the major axis, in degrees clockwise from north.
    pub orientation: f64,
}

/// An area as a positioning system stated it. A bare point is a circle of radius zero.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Shape {
    Circle(Circle),
    Ellipse(Ellipse),
    Arc(Wedge),
    Polygon(Vec<Point>),
}

impl Shape {
    /// The circle that holds the caller nine times in ten, given that `self` does so with `confidence`.
    pub fn circle_at_90(&self, confidence: Confidence) -> Result<Circle, ShapeError> {
        self.circle_at(confidence, Confidence::NINETY)
    }

    /// The same at any level below 100%.
    pub fn circle_at(&self, confidence: Confidence, wanted: Confidence) -> Result<Circle, ShapeError> {
        self.check()?;
        let scale = confidence.scale_to(wanted);
        let scaled = |circle: Circle| Circle { radius_m: circle.radius_m * scale, ..circle };
        // An evenly filled shape cannot be scaled up, so below the wanted level it is enclosed and read as a normal error.
        let evenly_filled = confidence >= wanted;
        let circle = match self {
            Self::Circle(circle) => scaled(*circle),
            Self::Ellipse(ellipse) => ellipse.circle_at(confidence, wanted),
            Self::Arc(arc) if evenly_filled && arc.inner_m < arc.outer_m => arc.covering_circle(wanted),
            Self::Arc(arc) if evenly_filled => arc.enclosing_circle(),
            Self::Arc(arc) => scaled(arc.enclosing_circle()),
            Self::Polygon(corners) if evenly_filled => Polygon::new(corners).covering_circle(wanted),
            Self::Polygon(corners) => scaled(Polygon::new(corners).enclosing_circle()),
        };
        check_sizes(&[circle.radius_m])?;
        Ok(circle)
    }

    /// A circle that holds all of `parts`, though not always the smallest.
    pub fn enclosing(parts: &[Self]) -> Result<Circle, ShapeError> {
        let enclose = |part: &Self| {
            part.check().map(|()| match part {
                Self::Circle(circle) => *circle,
                Self::Ellipse(ellipse) => Circle { centre: ellipse.centre, radius_m: ellipse.semi_major_m },
                Self::Arc(arc) => arc.enclosing_circle(),
                Self::Polygon(corners) => Polygon::new(corners).enclosing_circle(),
            })
        };
        let circles = parts.iter().map(enclose).collect::<Result<Vec<_>, _>>()?;
        let first = circles.first().ok_or(ShapeError::NoUncertainty)?.centre;
        let middle = |axis: fn((f64, f64)) -> f64| {
            let edges = |side: f64| circles.iter().map(move |c| axis(first.project(c.centre)) + side * c.radius_m);
            (edges(-1.0).fold(f64::MAX, f64::min) + edges(1.0).fold(f64::MIN, f64::max)) / 2.0
        };
        let centre = first.offset(middle(|place| place.0), middle(|place| place.1));
        let reach = |circle: &Circle| centre.metres_to(circle.centre) + circle.radius_m;
        Ok(Circle { centre, radius_m: circles.iter().map(reach).fold(0.0, f64::max) })
    }

    fn check(&self) -> Result<(), ShapeError> {
        match self {
            Self::Circle(circle) => check_sizes(&[circle.radius_m]),
            Self::Ellipse(ellipse) if !ellipse.orientation.is_finite() => Err(ShapeError::Angle),
            Self::Ellipse(ellipse) => check_sizes(&[ellipse.semi_major_m, ellipse.semi_minor_m]),
            Self::Arc(arc) if !(arc.azimuth.is_finite() && arc.opening > 0.0 && arc.opening <= 360.0) => {
                Err(ShapeError::Angle)
            }
            Self::Arc(arc) if arc.inner_m > arc.outer_m => Err(ShapeError::Size),
            Self::Arc(arc) => check_sizes(&[arc.inner_m, arc.outer_m]),
            Self::Polygon(corners) if (3..=MAX_CORNERS).contains(&corners.len()) => Ok(()),
            Self::Polygon(_) => Err(ShapeError::Corners),
        }
    }
}

fn check_sizes(sizes: &[f64]) -> Result<(), ShapeError> {
    if !sizes.iter().all(|size| (0.0..=MAX_SIZE_M).contains(size)) {
        return Err(ShapeError::Size);
    }
    // No receiver measures to a millimetre: a size below that is a zero with rounding noise.
    if sizes.iter().all(|&size| size < 0.001) { Err(ShapeError::NoUncertainty) } else { Ok(()) }
}

impl Ellipse {
    /// Takes the axes in either order, as some servers swap them.
    pub fn new(centre: Point, semi_major_m: f64, semi_minor_m: f64, orientation: f64) -> Self {
        if semi_minor_m > semi_major_m {
            return Self::new(centre, semi_minor_m, semi_major_m, orientation + 90.0);
        }
        Self { centre, semi_major_m, semi_minor_m, orientation: orientation.rem_euclid(180.0) }
    }

    fn circle_at(&self, confidence: Confidence, wanted: Confidence) -> Circle {
        const STEPS: usize = 64;
        let longest = self.semi_major_m.max(self.semi_minor_m);
        if confidence == Confidence::CERTAIN {
            return Circle { centre: self.centre, radius_m: longest };
        }
        // In polar form a standard normal error has a uniform direction and a Rayleigh length.
        let deviations = confidence.deviations();
        let variances: [f64; STEPS] = std::array::from_fn(|step| {
            let (sin, cos) = (FRAC_PI_2 * (step as f64 + 0.5) / STEPS as f64).sin_cos();
            ((self.semi_major_m * cos).powi(2) + (self.semi_minor_m * sin).powi(2)) / deviations.powi(2)
        });
        let share = |radius: f64| {
            1.0 - variances.iter().map(|variance| (-radius * radius / (2.0 * variance)).exp()).sum::<f64>()
                / STEPS as f64
        };
        let most = longest * confidence.scale_to(wanted);
        Circle { centre: self.centre, radius_m: covering_radius(0.0, most, wanted, share) }
    }
}

/// Rounds a size up, though not for the last bit of a floating-point product.
pub fn whole_metres(size_m: f64) -> u32 {
    (size_m - 1e-9).ceil().max(1.0) as u32
}
