use serde::{Deserialize, Serialize};

/// The chance that the caller is inside a shape: above 0, and at most 100 percent.
#[derive(Debug, Clone, Copy, PartialEq, PartialOrd, Serialize, Deserialize)]
#[serde(try_from = "f64", into = "f64")]
pub struct Confidence(f64);

impl Confidence {
    /// What call centres read every circle as.
    pub const NINETY: Self = Self(90.0);
    /// TS 29.172's level for a requested accuracy, and the usual one where a network states none.
    pub const NETWORK_DEFAULT: Self = Self(67.0);
    /// One standard deviation in one dimension, which handsets use unless configured otherwise.
    pub const HANDSET_DEFAULT: Self = Self(68.0);
    pub const CERTAIN: Self = Self(100.0);

    /// Every protocol here uses 0 or a value above 100 for "unknown", never for zero percent.
    pub fn from_percent(percent: f64) -> Option<Self> {
        (1.0..=100.0).contains(&percent).then_some(Self(percent))
    }

    pub fn percent(self) -> f64 {
        self.0
    }

    pub(super) fn share(self) -> f64 {
        self.0 / 100.0
    }

    /// What the axes of a two-dimensional normal error are multiplied by to reach `wanted`.
    /// A shape at 100% has no normal model, so it keeps its size.
    pub fn scale_to(self, wanted: Self) -> f64 {
        if self == Self::CERTAIN { 1.0 } else { wanted.deviations() / self.deviations() }
    }

    /// The same for an error in one dimension, such as height.
    pub fn linear_scale_to(self, wanted: Self) -> f64 {
        if self == Self::CERTAIN { 1.0 } else { wanted.linear_deviations() / self.linear_deviations() }
    }

    /// Standard deviations from the centre to the edge, in two dimensions.
    pub(super) fn deviations(self) -> f64 {
        (-2.0 * (1.0 - self.0.min(99.99) / 100.0).ln()).sqrt()
    }

    fn linear_deviations(self) -> f64 {
        let share = self.0.min(99.99) / 100.0;
        // Newton's method on the error function, which is concave here and so converges from zero.
        let mut x = 0.0_f64;
        for _ in 0..24 {
            x += (share - libm::erf(x)) / (std::f64::consts::FRAC_2_SQRT_PI * (-x * x).exp());
        }
        x * std::f64::consts::SQRT_2
    }
}

impl TryFrom<f64> for Confidence {
    type Error = &'static str;

    fn try_from(percent: f64) -> Result<Self, Self::Error> {
        Self::from_percent(percent).ok_or("a confidence is a percentage from 1 to 100")
    }
}

impl From<Confidence> for f64 {
    fn from(confidence: Confidence) -> Self {
        confidence.0
    }
}
