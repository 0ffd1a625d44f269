//! Where the demo's callers really are, and how well the simulated network finds them.

use std::time::Duration;

use crate::geo::{Circle, Point};
use crate::model::{Failure, Identity};
use crate::sim::Plan;

pub(super) const CELLS: &str = include_str!("../../../config/cells.csv");
pub(super) const PSAPS: &str = include_str!("../../../config/psaps.geojson");
/// In the east sector, and beyond the boundary that crosses it.
pub(super) const ACROSS: Point = Point { latitude: 45.4215, longitude: -75.674 };
pub(super) const EAST: &str = "6135110001";
/// The table says that this sector faces north-east. Its antenna has been turned to the south-west.
pub(super) const TURNED: &str = "8195110001";
/// The east sector's cell, 001-01-257, as an MME writes it.
pub(super) const EAST_ECGI: [u8; 7] = [0x00, 0xF1, 0x10, 0, 0, 1, 1];

/// The last two digits of a number, or of an IMSI, decide everything about a caller.
pub(super) fn place(caller: u64) -> Point {
    let (tower, facing, range_m) = if caller >= 90 {
        (Point { latitude: 45.477, longitude: -75.701 }, 210.0, 3000.0)
    } else {
        (Point { latitude: 45.4215, longitude: -75.6972 }, 90.0, 2000.0)
    };
    if caller == 8 {
        return ACROSS;
    }
    tower.travel(facing - 50.0 + (caller * 37 % 100) as f64, range_m * (0.45 + (caller * 53 % 50) as f64 / 100.0))
}

pub(super) fn plan(identity: &Identity) -> Plan {
    let caller = identity.best().map_or(0, |digits| digits.last(2).value());
    let radius_m = 60.0 + (caller * 71 % 240) as f64;
    let fix = Ok(Circle { centre: place(caller).travel((caller * 97) as f64, radius_m / 2.0), radius_m });
    let (millis, result) = match caller {
        4 | 57 | 71 => (300, Err(Failure::PositioningFailed)),
        6 => (1200, fix),
        _ => (200 + caller * 3, fix),
    };
    Plan { delay: Duration::from_millis(millis), result }
}
