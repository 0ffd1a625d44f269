use std::sync::LazyLock;

use geographiclib_rs::{DirectGeodesic, Geodesic, InverseGeodesic};
use serde::{Deserialize, Serialize};

use super::ShapeError;

static EARTH: LazyLock<Geodesic> = LazyLock::new(Geodesic::wgs84);

/// A place, in WGS 84 degrees.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Point {
    pub latitude: f64,
    pub longitude: f64,
}

impl Point {
    /// Refuses coordinates that are out of range or not numbers.
    pub fn new(latitude: f64, longitude: f64) -> Result<Self, ShapeError> {
        if !(-90.0..=90.0).contains(&latitude) {
            return Err(ShapeError::Latitude);
        }
        if !(-180.0..=180.0).contains(&longitude) {
            return Err(ShapeError::Longitude);
        }
        Ok(Self { latitude, longitude })
    }

    /// The place `metres` away along `bearing` (degrees clockwise from north).
    pub fn travel(self, bearing: f64, metres: f64) -> Self {
        if metres == 0.0 {
            return self;
        }
        let (latitude, longitude) = EARTH.direct(self.latitude, self.longitude, bearing, metres);
        Self { latitude, longitude }
    }

    pub fn metres_to(self, other: Self) -> f64 {
        EARTH.inverse(self.latitude, self.longitude, other.latitude, other.longitude)
    }

    /// The bearing (0 to 360) and the distance in metres.
    pub fn course_to(self, other: Self) -> (f64, f64) {
        let (metres, bearing, _, _): (f64, f64, f64, f64) =
            EARTH.inverse(self.latitude, self.longitude, other.latitude, other.longitude);
        (bearing.rem_euclid(360.0), metres)
    }

    /// Metres east and north of `self`, on a plane that keeps distances and bearings from it.
    /// Unlike differences of degrees, this holds at the poles and across the antimeridian.
    pub fn project(self, other: Self) -> (f64, f64) {
        let (bearing, metres) = self.course_to(other);
        let (sin, cos) = bearing.to_radians().sin_cos();
        (metres * sin, metres * cos)
    }

    /// The inverse of [`Point::project`].
    pub fn offset(self, east: f64, north: f64) -> Self {
        self.travel(east.atan2(north).to_degrees(), east.hypot(north))
    }
}

/// Whether coordinates in this datum, given by its name or its EPSG code, can be taken for those of WGS 84.
pub fn is_wgs84(datum: &str) -> bool {
    const WGS84: [&str; 5] = ["wgs84", "wgs1984", "4326", "4327", "4979"];
    // NAD83 in its several realisations, and ETRS89. Each is within about 2 m of WGS 84.
    const ALIKE: [&str; 10] =
        ["nad83", "nad83harn", "nad83csrs", "nad832011", "4269", "4152", "4617", "6318", "etrs89", "4258"];
    let datum = datum.to_ascii_lowercase().replace([' ', '-', '_', ':', '(', ')'], "");
    WGS84.iter().chain(&ALIKE).any(|known| *known == datum.trim_start_matches("epsg"))
}
