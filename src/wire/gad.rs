//! TS 23.032, the Geographical Area Description: the binary shapes of the mobile core and of E2.

use crate::geo::{Circle, Confidence, Ellipse, Point, Shape, Wedge};
use crate::model::Estimate;

/// A logarithmic code for a size: `factor * (base^code - 1)` metres.
#[derive(Clone, Copy)]
pub struct Scale {
    factor: f64,
    base: f64,
    top: u8,
}

impl Scale {
    pub const HORIZONTAL: Self = Self { factor: 10.0, base: 1.1, top: 127 };
    pub const VERTICAL: Self = Self { factor: 45.0, base: 1.025, top: 127 };
    const HIGH_ACCURACY: Self = Self { factor: 0.3, base: 1.02, top: 255 };
    const EXTENDED: Self = Self { factor: 0.3, base: 1.02594, top: 255 };

    pub fn metres(self, code: u8) -> f64 {
        self.factor * (self.base.powi((code & self.top).into()) - 1.0)
    }

    /// The smallest code that covers `metres`, or `None` if none does.
    pub fn covering(self, metres: f64) -> Option<u8> {
        (0..=self.top).find(|&code| self.metres(code) >= metres - 1e-9)
    }

    /// The largest code that is no more than `metres`.
    pub fn within(self, metres: f64) -> u8 {
        (0..=self.top).rev().find(|&code| self.metres(code) <= metres).unwrap_or(0)
    }
}

const STEPS: f64 = (1 << 23) as f64;

/// Latitude as a sign and a magnitude, then longitude in two's complement, three octets each.
pub fn write_point(point: Point) -> [u8; 6] {
    let magnitude = ((point.latitude.abs() / 90.0 * STEPS) as u32).min((1 << 23) - 1);
    let [_, a, b, c] = (magnitude | u32::from(point.latitude < 0.0) << 23).to_be_bytes();
    // 180 east wraps to 180 west, which is the same meridian.
    let [_, d, e, f] = ((point.longitude / 180.0 * STEPS).floor() as i32).to_be_bytes();
    [a, b, c, d, e, f]
}

pub fn read_point([a, b, c, d, e, f]: [u8; 6]) -> Point {
    let magnitude = f64::from(u32::from_be_bytes([0, a & 0x7F, b, c])) * 90.0 / STEPS;
    let longitude = f64::from(i32::from_be_bytes([d, e, f, 0]) >> 8) * 180.0 / STEPS;
    Point { latitude: if a & 0x80 == 0 { magnitude } else { -magnitude }, longitude }
}

/// Whole metres, with the top bit for a depth.
pub fn write_altitude(metres: f64) -> [u8; 2] {
    ((metres.abs() as u16).min(0x7FFF) | u16::from(metres < 0.0) << 15).to_be_bytes()
}

pub fn read_altitude([high, low]: [u8; 2]) -> f64 {
    f64::from(u16::from_be_bytes([high & 0x7F, low])) * if high & 0x80 == 0 { 1.0 } else { -1.0 }
}

/// An ellipse with its confidence, as a simulated MME sends it.
pub fn write_ellipse(ellipse: &Ellipse, percent: u8) -> Vec<u8> {
    let [major, minor] =
        [ellipse.semi_major_m, ellipse.semi_minor_m].map(|size| Scale::HORIZONTAL.covering(size).unwrap_or(127));
    [&[0x30], &write_point(ellipse.centre)[..], &[major, minor, ellipse.orientation as u8, percent]].concat()
}

/// `None` for an unknown or truncated shape.
pub fn read(bytes: &[u8]) -> Option<Estimate> {
    let (&first, rest) = bytes.split_first()?;
    let mut octets = Octets(rest);
    let horizontal = |code| Scale::HORIZONTAL.metres(code);
    Some(match first >> 4 {
        kind @ (0 | 1 | 8) => {
            let centre = read_point(octets.take()?);
            let radius_m = if kind == 1 { horizontal(octets.one()?) } else { 0.0 };
            let altitude_m = if kind == 8 { Some(read_altitude(octets.take()?)) } else { None };
            Estimate { altitude_m, ..Estimate::flat(Shape::Circle(Circle { centre, radius_m }), None) }
        }
        kind @ (3 | 9) => {
            let centre = read_point(octets.take()?);
            let altitude_m = if kind == 9 { Some(read_altitude(octets.take()?)) } else { None };
            let [major, minor, orientation] = octets.take()?;
            let altitude_uncertainty_m = if kind == 9 { Some(Scale::VERTICAL.metres(octets.one()?)) } else { None };
            let shape = Shape::Ellipse(Ellipse::new(centre, horizontal(major), horizontal(minor), orientation.into()));
            Estimate { altitude_m, altitude_uncertainty_m, ..Estimate::flat(shape, confidence(octets.one()?)) }
        }
        5 => Estimate::flat(
            Shape::Polygon((0..first & 0x0F).map(|_| octets.take().map(read_point)).collect::<Option<_>>()?),
            None,
        ),
        10 => {
            let origin = read_point(octets.take()?);
            let inner_m = 5.0 * f64::from(u16::from_be_bytes(octets.take()?));
            let [depth, offset, included, percent] = octets.take()?;
            let opening = (2.0 * (f64::from(included) + 1.0)).min(360.0);
            let azimuth = (2.0 * f64::from(offset) + opening / 2.0) % 360.0;
            Estimate::flat(
                Shape::Arc(Wedge { origin, inner_m, outer_m: inner_m + horizontal(depth), azimuth, opening }),
                confidence(percent),
            )
        }
        kind @ 11..=14 => read_high_accuracy(&mut octets, kind % 2 == 0, kind >= 13)?,
        _ => return None,
    })
}

fn read_high_accuracy(octets: &mut Octets<'_>, with_altitude: bool, scalable: bool) -> Option<Estimate> {
    let mut degrees = |span: f64| Some(f64::from(i32::from_be_bytes(octets.take()?)) * span / 2_f64.powi(31));
    let centre = Point { latitude: degrees(90.0)?, longitude: degrees(180.0)? };
    // 22 bits, signed, in 128ths of a metre.
    let altitude_m = if with_altitude {
        Some(octets.take().map(|[a, b, c]| f64::from(i32::from_be_bytes([a, b, c, 0]) << 2 >> 10) / 128.0)?)
    } else {
        None
    };
    // In the scalable shapes, the top bit of a confidence octet selects the extended range.
    let size = |code: u8, percent: u8| match code {
        _ if !scalable || percent & 0x80 == 0 => Some(Scale::HIGH_ACCURACY.metres(code)),
        255 => None,
        254 => Some(200.0),
        _ => Some(Scale::EXTENDED.metres(code)),
    };
    let [major, minor, orientation, percent] = octets.take()?;
    let shape = Shape::Ellipse(Ellipse::new(centre, size(major, percent)?, size(minor, percent)?, orientation.into()));
    let mut estimate = Estimate { altitude_m, ..Estimate::flat(shape, confidence(percent)) };
    if with_altitude {
        let [code, percent] = octets.take()?;
        (estimate.altitude_uncertainty_m, estimate.altitude_confidence) = (size(code, percent), confidence(percent));
    }
    Some(estimate)
}

/// The horizontal speed of a velocity, in metres a second.
pub fn read_speed(bytes: &[u8]) -> Option<f64> {
    let &[_, _, high, low] = bytes.first_chunk()?;
    Some(f64::from(u16::from_be_bytes([high, low])) / 3.6)
}

fn confidence(code: u8) -> Option<Confidence> {
    Confidence::from_percent((code & 0x7F).into())
}

struct Octets<'a>(&'a [u8]);

impl Octets<'_> {
    fn take<const N: usize>(&mut self) -> Option<[u8; N]> {
        let (taken, rest) = self.0.split_first_chunk()?;
        self.0 = rest;
        Some(*taken)
    }

    fn one(&mut self) -> Option<u8> {
        self.take().map(|[octet]| octet)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const PLACE: Point = Point { latitude: 40.0, longitude: -105.0 };

    fn decode(text: &str) -> Option<Estimate> {
        read(&hex::decode(text.replace(' ', "")).unwrap())
    }

    /// Sizes and angles in the order of the shape's fields, then confidence, altitude and its uncertainty.
    fn figures(text: &str) -> Vec<f64> {
        let estimate = decode(text).unwrap();
        let (centre, mut figures) = match estimate.shape {
            Shape::Circle(circle) => (circle.centre, vec![circle.radius_m]),
            Shape::Ellipse(ellipse) => {
                (ellipse.centre, vec![ellipse.semi_major_m, ellipse.semi_minor_m, ellipse.orientation])
            }
            Shape::Arc(arc) => (arc.origin, vec![arc.inner_m, arc.outer_m, arc.azimuth, arc.opening]),
            Shape::Polygon(corners) => (corners[0], vec![corners.len() as f64]),
        };
        assert!(centre.metres_to(PLACE) < 2.0, "{text}");
        figures.extend(
            [estimate.confidence.map(Confidence::percent), estimate.altitude_m, estimate.altitude_uncertainty_m]
                .into_iter()
                .flatten(),
        );
        figures.iter().map(|figure| (figure * 10.0).round() / 10.0).collect()
    }

    #[test]
    fn every_shape_is_read_and_none_when_cut_short() {
        for (text, expected) in [
            ("00 38E38E B55555", &[0.0][..]),
            ("10 38E38E B55555 14", &[57.3]),
            ("30 38E38E B55555 14 0A 2D 44", &[57.3, 15.9, 45.0, 68.0]),
            ("53 38E38E B55555 38E48E B55555 38E38E B55655", &[3.0]),
            ("80 38E38E B55555 8005", &[0.0, -5.0]),
            ("90 38E38E B55555 0640 14 0A 2D 05 44", &[57.3, 15.9, 45.0, 68.0, 1600.0, 5.9]),
            ("A0 38E38E B55555 0064 14 0F 1E 44", &[500.0, 557.3, 61.0, 62.0, 68.0]),
            ("B0 38E38E38 B5555555 64 50 2D 44", &[1.9, 1.2, 45.0, 68.0]),
            ("C0 38E38E38 B5555555 032000 64 50 2D 44 28 5A", &[1.9, 1.2, 45.0, 68.0, 1600.0, 0.4]),
            ("D0 38E38E38 B5555555 FE 50 2D C4", &[200.0, 2.0, 45.0, 68.0]),
            ("E0 38E38E38 B5555555 3FFF00 64 50 2D 44 FE DA", &[1.9, 1.2, 45.0, 68.0, -2.0, 200.0]),
        ] {
            assert_eq!(figures(text), expected, "{text}");
            assert_eq!(decode(&text[..text.len() - 2]), None, "{text}");
        }
        assert_eq!([decode("D0 38E38E38 B5555555 FF 50 2D C4"), decode("20 38E38E B55555 14")], [None, None]);
    }

    #[test]
    fn every_size_code_rounds_up_and_reads_back() {
        for scale in [Scale::HORIZONTAL, Scale::VERTICAL] {
            for code in 0..=127 {
                assert_eq!((scale.covering(scale.metres(code)), scale.within(scale.metres(code))), (Some(code), code));
                assert_eq!(scale.covering(scale.metres(code) + 0.001), (code < 127).then(|| code + 1));
            }
        }
    }

    #[test]
    fn every_altitude_reads_back() {
        for metres in (-32_767..=32_767).map(f64::from) {
            assert_eq!(read_altitude(write_altitude(metres)), metres);
        }
    }

    #[test]
    fn the_ends_of_the_earth_do_not_wrap() {
        assert_eq!(write_point(PLACE), [0x38, 0xE3, 0x8E, 0xB5, 0x55, 0x55]);
        for (latitude, longitude) in [(90.0, 180.0), (-90.0, -180.0), (0.0, 180.0), (-1e-9, -1e-9)] {
            assert!(
                read_point(write_point(Point { latitude, longitude })).metres_to(Point { latitude, longitude }) < 2.7
            );
        }
    }

    proptest::proptest! {
        #![proptest_config(crate::wire::seeded())]
        #[test]
        fn a_point_reads_back_within_one_step(latitude in -90.0..=90.0, longitude in -180.0..=180.0) {
            let point = Point { latitude, longitude };
            proptest::prop_assert!(read_point(write_point(point)).metres_to(point) < 2.7);
        }
    }
}
