use std::sync::Arc;

use super::{Fix, Method, Sector, Source, Time};
use crate::geo::{Circle, Confidence, Shape, Wedge};

/// A sector, with the area that it serves and the circle that its callers get when there is no better fix.
#[derive(Debug, Clone)]
pub struct Coverage {
    pub sector: Arc<Sector>,
    pub area: Wedge,
    pub circle: Circle,
}

impl Coverage {
    pub fn of(sector: Arc<Sector>, least_beamwidth: f64) -> Self {
        let area = sector.served_area(least_beamwidth);
        let circle = sector.calibrated.as_deref().copied().unwrap_or_else(|| area.covering_circle(Confidence::NINETY));
        Self { circle, area, sector }
    }

    /// The circle that it has, or would have, with no calibration.
    pub fn by_range(&self) -> Circle {
        if self.sector.calibrated.is_some() { self.area.covering_circle(Confidence::NINETY) } else { self.circle }
    }

    /// The sector as a position, where the caller was `seen`.
    pub fn fix(&self, seen: Time) -> Fix {
        let (shape, confidence) = match self.sector.calibrated {
            Some(_) => (Shape::Circle(self.circle), Confidence::NINETY),
            None => (Shape::Arc(self.area), Confidence::CERTAIN),
        };
        Fix {
            source: Source::Sector,
            method: Method::Cell,
            circle: self.circle,
            shape,
            confidence,
            measured: seen,
            arrived: seen,
            handset_time: None,
            call_time: None,
            height: None,
            floor: None,
            speed_mps: None,
            address: None,
            pressure_pa: None,
            completion: None,
            shift_ms: 0,
        }
    }
}
