//! How far apart the sites are, which says something of how large their cells are.

use crate::geo::Point;

const METRES_PER_DEGREE: f64 = 111_200.0;
/// Towers that are closer than this are one site.
const SAME_SITE_M: f64 = 50.0;
const NEIGHBOURS: usize = 3;
/// A site with no neighbour nearer than this is taken to have one there.
const FURTHEST_M: f64 = 35_000.0;

/// For each tower, the mean distance to the three nearest other sites.
pub(super) fn of_sites(towers: &[Point]) -> Vec<f64> {
    let order = |a: &Point, b: &Point| a.latitude.total_cmp(&b.latitude).then(a.longitude.total_cmp(&b.longitude));
    let mut sites = towers.to_vec();
    sites.sort_unstable_by(order);
    sites.dedup();
    let spacing = |(place, site): (usize, &Point)| {
        let (mut nearest, east_scale) = ([FURTHEST_M; NEIGHBOURS], site.latitude.to_radians().cos());
        // Says whether a site further north or south could still be among the nearest.
        let mut consider = |other: &Point| {
            let north = (other.latitude - site.latitude) * METRES_PER_DEGREE;
            let east = ((other.longitude - site.longitude + 540.0) % 360.0 - 180.0) * METRES_PER_DEGREE * east_scale;
            let metres = (east * east + north * north).sqrt();
            if metres > SAME_SITE_M && metres < nearest[NEIGHBOURS - 1] {
                nearest[NEIGHBOURS - 1] = metres;
                nearest.sort_unstable_by(f64::total_cmp);
            }
            north.abs() < nearest[NEIGHBOURS - 1]
        };
        let (mut southward, mut northward) = (sites[..place].iter().rev(), sites[place + 1..].iter());
        while southward.next().is_some_and(&mut consider) | northward.next().is_some_and(&mut consider) {}
        nearest.iter().sum::<f64>() / NEIGHBOURS as f64
    };
    let spacings: Vec<f64> = sites.iter().enumerate().map(spacing).collect();
    towers.iter().map(|tower| spacings[sites.partition_point(|site| order(site, tower).is_lt())]).collect()
}
