use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};

use super::*;

const OTTAWA: Point = Point { latitude: 45.4215, longitude: -75.6972 };
const SAMPLES: usize = 40_000;

fn percent(value: f64) -> Confidence {
    Confidence::from_percent(value).unwrap()
}

fn wedge(origin: Point, inner_m: f64, outer_m: f64, opening: f64) -> Wedge {
    Wedge { origin, inner_m, outer_m, azimuth: 70.0, opening }
}

/// The radius holds 90% of the distances, and one `slack` smaller does not. 0.4% is the sampling noise.
fn assert_tight(distances: &[f64], radius: f64, slack: f64) {
    let share = |radius: f64| distances.iter().filter(|&&d| d <= radius).count() as f64 / distances.len() as f64;
    assert!(share(radius) >= 0.896, "{radius} m holds only {}", share(radius));
    assert!(share(radius / (1.0 + slack)) < 0.9, "{radius} m is more than {slack} too large");
}

#[test]
fn ellipses_match_independently_integrated_radii() {
    for (major, minor, confidence, exact) in [
        (100.0, 100.0, 39.0, 215.83),
        (100.0, 100.0, 67.0, 144.11),
        (100.0, 100.0, 95.0, 87.67),
        (50.0, 25.0, 80.0, 48.41),
        (120.0, 80.0, 95.0, 90.07),
        (200.0, 20.0, 68.0, 218.33),
        (30.0, 300.0, 90.0, 230.37),
        (80.0, 20.0, 100.0, 80.0),
    ] {
        let shape = Shape::Ellipse(Ellipse::new(OTTAWA, major, minor, 30.0));
        let radius = shape.circle_at_90(percent(confidence)).unwrap().radius_m;
        assert!((radius - exact).abs() < 0.02, "{major}x{minor} at {confidence}: {radius}");
    }
}

#[test]
fn an_ellipse_becomes_a_tight_90_percent_circle() {
    let mut rng = StdRng::seed_from_u64(1);
    for case in 0..12 {
        let (major, confidence) = (rng.random_range(5.0..3000.0), rng.random_range(30.0..99.0));
        let minor = major * case as f64 / 11.0;
        let deviations = (-2.0 * (1.0 - confidence / 100.0_f64).ln()).sqrt();
        let distances: Vec<f64> = (0..SAMPLES)
            .map(|_| {
                let (x, y): (f64, f64) =
                    (rng.sample(rand_distr::StandardNormal), rng.sample(rand_distr::StandardNormal));
                (x * major).hypot(y * minor) / deviations
            })
            .collect();
        let circle = Shape::Ellipse(Ellipse::new(OTTAWA, major, minor, 0.0)).circle_at_90(percent(confidence)).unwrap();
        assert_tight(&distances, circle.radius_m, 0.02);
    }
}

#[test]
fn a_wedge_becomes_a_tight_90_percent_circle_anywhere_on_earth() {
    let mut rng = StdRng::seed_from_u64(2);
    let (pole, antimeridian) = (Point::new(89.999, 10.0).unwrap(), Point::new(-16.5, 179.999).unwrap());
    for wedge in [
        wedge(OTTAWA, 0.0, 2000.0, 120.0),
        wedge(OTTAWA, 0.0, 120_000.0, 65.0),
        wedge(OTTAWA, 0.0, 500.0, 2.0),
        wedge(OTTAWA, 5000.0, 5010.0, 90.0),
        wedge(OTTAWA, 200.0, 900.0, 360.0),
        wedge(pole, 0.0, 5000.0, 270.0),
        wedge(antimeridian, 1000.0, 1550.0, 120.0),
    ] {
        let circle = Shape::Arc(wedge).circle_at_90(Confidence::CERTAIN).unwrap();
        assert!(Point::new(circle.centre.latitude, circle.centre.longitude).is_ok());
        let distances: Vec<f64> = (0..SAMPLES)
            .map(|_| {
                let metres = rng.random_range(wedge.inner_m.powi(2)..wedge.outer_m.powi(2)).sqrt();
                let bearing = wedge.azimuth + wedge.opening * rng.random_range(-0.5..0.5);
                circle.centre.metres_to(wedge.origin.travel(bearing, metres))
            })
            .collect();
        assert_tight(&distances, circle.radius_m, 0.01);
    }
}

#[test]
fn a_sector_is_centred_on_its_area_and_not_on_the_tower() {
    for (inner, opening, offset, radius) in
        [(0.0, 360.0, 0.0, 949.0), (0.0, 180.0, 424.0, 834.0), (0.0, 120.0, 551.0, 644.0), (0.0, 65.0, 631.5, 451.0)]
    {
        let circle = wedge(OTTAWA, inner, 1000.0, opening).covering_circle(Confidence::NINETY);
        assert!((OTTAWA.metres_to(circle.centre) - offset).abs() < 1.5, "{opening}: {circle:?}");
        assert!((circle.radius_m - radius).abs() < 2.5, "{opening}: {circle:?}");
    }
}

#[test]
fn a_concave_polygon_is_covered_in_either_winding_closed_or_not() {
    let mut rng = StdRng::seed_from_u64(3);
    let outline = [(0.0, 0.0), (900.0, 0.0), (900.0, 300.0), (300.0, 300.0), (300.0, 900.0), (0.0, 900.0)];
    for origin in [Point::new(10.0, 179.998).unwrap(), Point::new(-89.998, 0.0).unwrap()] {
        let mut corners: Vec<Point> = outline.iter().map(|&(east, north)| origin.offset(east, north)).collect();
        let circle = Shape::Polygon(corners.clone()).circle_at_90(Confidence::NINETY).unwrap();
        let distances: Vec<f64> =
            std::iter::repeat_with(|| (rng.random_range(0.0..900.0), rng.random_range(0.0..900.0)))
                .filter(|&(east, north)| east < 300.0 || north < 300.0)
                .take(SAMPLES)
                .map(|(east, north)| circle.centre.metres_to(origin.offset(east, north)))
                .collect();
        assert_tight(&distances, circle.radius_m, 0.01);

        corners.push(corners[0]);
        corners.reverse();
        let again = Shape::Polygon(corners).circle_at_90(Confidence::NINETY).unwrap();
        assert!((again.radius_m - circle.radius_m).abs() < 0.01);
    }
}

#[test]
fn a_polygon_that_crosses_itself_or_is_below_90_percent_is_enclosed() {
    let polygon = |outline: [(f64, f64); 4]| Shape::Polygon(outline.map(|(e, n)| OTTAWA.offset(e, n)).to_vec());
    let bow_tie = polygon([(-100.0, -100.0), (100.0, 90.0), (100.0, -90.0), (-100.0, 100.0)]);
    assert_eq!(whole_metres(bow_tie.circle_at_90(Confidence::NINETY).unwrap().radius_m), 142);
    let square = polygon([(-100.0, -100.0), (100.0, -100.0), (100.0, 100.0), (-100.0, 100.0)]);
    assert_eq!(whole_metres(square.circle_at_90(percent(67.0)).unwrap().radius_m), 204);
}

#[test]
fn impossible_shapes_are_refused() {
    let circle = |radius_m| Shape::Circle(Circle { centre: OTTAWA, radius_m }).circle_at_90(percent(67.0));
    assert_eq!(circle(0.0), Err(ShapeError::NoUncertainty));
    for size in [-1.0, f64::NAN, f64::INFINITY, 900_000.0] {
        assert_eq!(circle(size), Err(ShapeError::Size));
    }
    assert_eq!(Shape::Arc(wedge(OTTAWA, 9.0, 5.0, 90.0)).circle_at_90(percent(90.0)), Err(ShapeError::Size));
    assert_eq!(Shape::Polygon(vec![OTTAWA; 3]).circle_at_90(percent(90.0)), Err(ShapeError::NoUncertainty));
    assert_eq!(Point::new(f64::NAN, 0.0), Err(ShapeError::Latitude));
}

#[test]
fn distance_to_a_wedge_is_to_its_nearest_edge() {
    let sector = wedge(OTTAWA, 0.0, 1000.0, 120.0);
    for (bearing, metres, expected) in
        [(70.0, 500.0, 0.0), (70.0, 1400.0, 400.0), (250.0, 300.0, 300.0), (160.0, 600.0, 300.0)]
    {
        assert!((sector.metres_from(OTTAWA.travel(bearing, metres)) - expected).abs() < 0.01, "{bearing}");
    }
}

#[test]
fn height_scales_in_one_dimension_and_sizes_round_up() {
    assert!((percent(68.0).linear_scale_to(Confidence::NINETY) - 1.654).abs() < 0.001);
    assert_eq!([100.0, 100.000_000_000_01, 100.01, 0.2].map(whole_metres), [100, 100, 101, 1]);
    assert_eq!((0..=255).filter_map(|code| Confidence::from_percent(f64::from(code))).count(), 100);
}
