use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::{Civic, Name, Source, Time, words};
use crate::geo::{Circle, Confidence, Shape, ShapeError};

words! {
    /// How a position was measured, from the coarsest way to the finest.
    #[derive(Default)]
    Method {
        #[default]
        Unknown = "unknown",
        Cell = "cell",
        EnhancedCell = "enhanced_cell",
        /// Downlink time difference, such as OTDOA.
        Downlink = "downlink",
        /// Uplink time difference or angle, such as U-TDOA.
        Uplink = "uplink",
        Wifi = "wifi",
        Gnss = "gnss",
        AssistedGnss = "assisted_gnss",
        Hybrid = "hybrid",
    }
}

/// Metres above the WGS 84 ellipsoid.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Height {
    pub metres: f64,
    /// Up or down, at 90%.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub uncertainty_m: Option<f64>,
}

impl Height {
    /// `None` for a height that no caller can be at. `uncertainty_m` is at `confidence`, and zero is unknown.
    pub fn new(metres: f64, uncertainty_m: Option<f64>, confidence: Confidence) -> Option<Self> {
        let uncertainty_m = uncertainty_m
            .filter(|&size| size > 0.0 && size <= 10_000.0)
            .map(|size| size * confidence.linear_scale_to(Confidence::NINETY));
        (-11_000.0..=32_767.0).contains(&metres).then_some(Self { metres, uncertainty_m })
    }
}

impl fmt::Display for Height {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:.0} m", self.metres)?;
        self.uncertainty_m.map_or(Ok(()), |size| write!(f, " ±{} m", crate::geo::whole_metres(size)))
    }
}

/// One position of one handset.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Fix {
    pub source: Source,
    pub method: Method,
    /// Holds the caller nine times in ten.
    pub circle: Circle,
    /// The area as it was stated, at `confidence`.
    pub shape: Shape,
    pub confidence: Confidence,
    /// When it was measured, by our clock.
    pub measured: Time,
    /// When it reached us.
    pub arrived: Time,
    /// When it was measured, and when its call began, by the handset's own clock.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub handset_time: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub call_time: Option<Time>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub height: Option<Height>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub floor: Option<Name>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub speed_mps: Option<f64>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub address: Option<Arc<Civic>>,
    /// The handset's barometer, in pascals.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub pressure_pa: Option<u32>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub completion: Option<Box<Completion>>,
    /// How far its times have been moved from those that were stated, to suit a node's steady clock.
    #[serde(skip)]
    pub shift_ms: i64,
}

/// What was done to a chosen fix before it was delivered.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Completion {
    /// The radius as it was measured, if it has since been grown for a caller who moves.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub measured_radius_m: Option<f64>,
    /// Whose these are, if they came from another fix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub height_from: Option<Source>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub floor_from: Option<Source>,
}

/// What a backend leaves unsaid.
#[derive(Debug, Clone)]
pub struct Assumptions {
    pub source: Source,
    /// For a position that states none.
    pub confidence: Confidence,
    /// For a point with no uncertainty, which is otherwise no fix.
    pub point_radius_m: Option<f64>,
}

/// An area as a backend states it.
#[derive(Debug, Clone, PartialEq)]
pub struct Estimate {
    pub shape: Shape,
    pub confidence: Option<Confidence>,
    pub altitude_m: Option<f64>,
    pub altitude_uncertainty_m: Option<f64>,
    /// Where it differs from `confidence`.
    pub altitude_confidence: Option<Confidence>,
}

impl Estimate {
    pub fn flat(shape: Shape, confidence: Option<Confidence>) -> Self {
        Self { shape, confidence, altitude_m: None, altitude_uncertainty_m: None, altitude_confidence: None }
    }

    pub fn into_fix(mut self, assumptions: &Assumptions, measured: Time, arrived: Time) -> Result<Fix, ShapeError> {
        if let Shape::Circle(circle @ Circle { radius_m: 0.0, .. }) = &mut self.shape {
            // The configured radius is at the assumed confidence: a server's "100" says nothing of it.
            (circle.radius_m, self.confidence) = (assumptions.point_radius_m.ok_or(ShapeError::NoUncertainty)?, None);
        }
        let confidence = self.confidence.unwrap_or(assumptions.confidence);
        let height = self.altitude_m.and_then(|metres| {
            Height::new(metres, self.altitude_uncertainty_m, self.altitude_confidence.unwrap_or(confidence))
        });
        let fix = Fix::new(assumptions.source.clone(), self.shape, confidence, measured, arrived)?;
        // Zero and zero is how servers fill in a position that they do not have.
        let nowhere = fix.circle.centre.latitude == 0.0 && fix.circle.centre.longitude == 0.0;
        if nowhere { Err(ShapeError::Nowhere) } else { Ok(Fix { height, ..fix }) }
    }
}

const CLOCK_AHEAD: Duration = Duration::from_secs(5);
const HANDSET_CLOCK_BEHIND: Duration = Duration::from_secs(600);

impl Fix {
    /// Converts `shape` to 90%. `stated` is the time of measurement by the sender's clock.
    pub fn new(
        source: Source,
        shape: Shape,
        confidence: Confidence,
        stated: Time,
        arrived: Time,
    ) -> Result<Self, ShapeError> {
        let handset = source == Source::Handset;
        // A network that reports an old time has an old fix. A handset that does may only have a wrong clock.
        let wrong_clock = stated > arrived + CLOCK_AHEAD || (handset && stated < arrived - HANDSET_CLOCK_BEHIND);
        Ok(Self {
            circle: shape.circle_at_90(confidence)?,
            measured: if wrong_clock { arrived } else { stated },
            handset_time: handset.then_some(stated),
            call_time: None,
            source,
            method: Method::Unknown,
            shape,
            confidence,
            arrived,
            height: None,
            floor: None,
            speed_mps: None,
            address: None,
            pressure_pa: None,
            completion: None,
            shift_ms: 0,
        })
    }

    /// Stated times move by whole seconds, so that two fixes of the same second stay so, and arrival orders them.
    pub fn shifted(self, millis: i64) -> Self {
        let whole = |millis: i64| (millis + 500).div_euclid(1000) * 1000;
        let stated_ms = whole(self.shift_ms + millis) - whole(self.shift_ms);
        Self {
            measured: self.measured.shifted(stated_ms),
            arrived: self.arrived.shifted(millis),
            handset_time: self.handset_time.map(|time| time.shifted(stated_ms)),
            call_time: self.call_time.map(|time| time.shifted(stated_ms)),
            shift_ms: self.shift_ms + millis,
            ..self
        }
    }

    /// With the times that its source stated, which are those to deliver.
    pub fn unshifted(self) -> Self {
        let back = -self.shift_ms;
        self.shifted(back)
    }

    pub fn is_measured(&self) -> bool {
        self.source != Source::Sector
    }

    /// Orders fixes from the oldest. Arrival breaks ties, as most protocols give whole seconds.
    pub fn sequence(&self) -> (Time, Time) {
        (self.measured, self.arrived)
    }

    /// Whether `other` is this delivered again, with nothing more. A report by SMS says less than its twin by HTTPS.
    pub fn repeats(&self, other: &Self) -> bool {
        let same_moment = (self.measured, self.arrived) == (other.measured, other.arrived)
            || (self.handset_time.is_some() && self.handset_time == other.handset_time);
        let says_no_more = (other.height.is_none() || other.height == self.height)
            && (other.floor.is_none() || other.floor == self.floor)
            && (other.address.is_none() || other.address == self.address);
        self.source == other.source && same_moment && self.circle == other.circle && says_no_more
    }

    /// With a circle of this radius in place of its shape.
    pub fn with_radius(self, radius_m: f64) -> Self {
        let circle = Circle { radius_m, ..self.circle };
        Self { circle, shape: Shape::Circle(circle), confidence: Confidence::NINETY, ..self }
    }

    /// With the radius that it had before it was grown.
    pub fn as_measured(mut self) -> Self {
        match self.completion.as_mut().and_then(|completion| completion.measured_radius_m.take()) {
            Some(radius_m) => self.with_radius(radius_m),
            None => self,
        }
    }

    pub fn measured_radius_m(&self) -> f64 {
        self.completion.as_ref().and_then(|completion| completion.measured_radius_m).unwrap_or(self.circle.radius_m)
    }

    pub fn height_source(&self) -> &Source {
        self.completion.as_ref().and_then(|completion| completion.height_from.as_ref()).unwrap_or(&self.source)
    }

    pub fn floor_source(&self) -> &Source {
        self.completion.as_ref().and_then(|completion| completion.floor_from.as_ref()).unwrap_or(&self.source)
    }

    /// With what came beside it. A pressure is kept only if there is such a one on Earth.
    pub fn with_surroundings(self, address: Option<Arc<Civic>>, floor: Option<Name>, pressure_pa: Option<u64>) -> Self {
        let pressure_pa = pressure_pa.filter(|pascals| (30_000..=115_000).contains(pascals)).map(|it| it as u32);
        Self { address, floor: floor.filter(|floor| !floor.is_empty()), pressure_pa, ..self }
    }

    /// Keeps a speed only if a caller can travel at it.
    pub fn with_speed(self, speed_mps: Option<f64>) -> Self {
        Self { speed_mps: speed_mps.filter(|speed| (0.0..=350.0).contains(speed)), ..self }
    }
}
