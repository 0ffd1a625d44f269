//! How the PSAPs stand with each other, with the cell table and with the pools.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use super::Psaps;
use super::geojson::SWAP;
use crate::geo::Point;
use crate::model::{Name, Psap, Sector, Time, printable};

/// Two offices that draw one line leave slivers, which are not worth a warning.
const LEAST_OVERLAP_M2: f64 = 1000.0;

/// The names that do not match up, each kind as one sentence.
pub fn mismatches(
    psaps: &[Arc<Psap>],
    of_sectors: &BTreeSet<Name>,
    of_pools: &BTreeSet<Name>,
    now: Time,
) -> Vec<String> {
    let keys = |is_so: &dyn Fn(&Psap) -> bool| -> BTreeSet<Name> {
        psaps.iter().filter(|psap| is_so(psap)).map(|psap| Psap::key(&psap.name)).collect()
    };
    let (all, no_uri) = (keys(&|_| true), keys(&|psap| psap.uri_at(now).is_none()));
    let unreachable = keys(&|psap| psap.areas.is_empty() && !of_sectors.contains(&Psap::key(&psap.name)));
    [
        (
            of_sectors - &all,
            "The cell table names PSAPs that are not listed, so their sectors' calls go to the default URI",
        ),
        (no_uri, "These PSAPs have no URI today, so their calls go to the default URI"),
        // Where no PSAP has a pool, the network does not route by keys.
        (
            if of_pools.is_empty() { BTreeSet::new() } else { &all - of_pools },
            "These PSAPs have no ESRK pool, so their calls get no key",
        ),
        (&(of_pools - &all) - of_sectors, "These pools are no PSAP's, so they give out no key"),
        (unreachable, "These PSAPs have no boundary and no sector, so no call goes to them"),
    ]
    .into_iter()
    .filter(|(names, _)| !names.is_empty())
    .map(|(names, what)| format!("{what}: {}", some_of(names.into_iter().map(Into::into).collect())))
    .collect()
}

fn some_of(mut names: Vec<String>) -> String {
    let more = names.len().saturating_sub(20);
    names.truncate(20);
    names.extend((more > 0).then(|| format!("and {more} more")));
    printable(&names.join(", "), 3000).into()
}

impl Psaps {
    pub fn overlaps(&self) -> Vec<String> {
        let table = self.0.load();
        let areas: Vec<_> = table
            .values()
            .flat_map(|it| it.psap.areas.iter().zip(&it.boundaries).map(|(a, b)| (&it.psap.name, a, b)))
            .collect();
        let mut shared = BTreeMap::<_, f64>::new();
        for (place, (name, area, boundary)) in areas.iter().enumerate() {
            for (other, _, theirs) in
                areas[..place].iter().filter(|(other, theirs, _)| other != name && area.coincides_with(theirs))
            {
                *shared.entry((other, name)).or_default() += boundary.overlap(theirs);
            }
        }
        let describe = |((a, b), size): (_, f64)| {
            format!(
                "{a:?} and {b:?} overlap by {:.3} km². A caller there goes to the sector's PSAP, or else to the smaller",
                size / 1e6
            )
        };
        shared.into_iter().filter(|(_, size)| *size >= LEAST_OVERLAP_M2).map(describe).collect()
    }

    /// The sectors whose PSAP has a boundary that they do not even touch.
    pub fn strays(&self, sectors: &[Arc<Sector>], least_beamwidth: f64, now: Time) -> Option<String> {
        let table = self.0.load();
        let is_stray = |sector: &&Arc<Sector>| {
            let Some(own) = sector.psap.as_ref().and_then(|name| table.get(&Psap::key(name))) else { return false };
            let drawn = || own.in_effect(now).filter(|boundary| boundary.square_metres() > 0.0);
            drawn().next().is_some() && !drawn().any(|boundary| boundary.holds(sector.area.origin)) && {
                let outline = super::Boundary::of_wedge(sector.served_area(least_beamwidth));
                !drawn().any(|boundary| boundary.touches(&outline))
            }
        };
        let strays: Vec<String> = sectors.iter().filter(is_stray).map(|sector| sector.label()).collect();
        (!strays.is_empty())
            .then(|| format!("These sectors lie wholly outside their PSAP's boundary: {}", some_of(strays)))
    }

    /// In much of the world a latitude and a longitude can be swapped and still be valid. The towers then tell.
    pub fn check_against_towers(&self, sectors: &[Arc<Sector>], now: Time) -> Result<(), String> {
        let towers = || sectors.iter().step_by(sectors.len() / 2000 + 1).map(|sector| sector.area.origin);
        let is_held = |place| self.holding(place, None, now).is_some();
        let swapped = |at: Point| Point { latitude: at.longitude, longitude: at.latitude };
        if !towers().any(is_held) && towers().map(swapped).any(is_held) {
            return Err(format!(
                "no boundary holds a tower of the cell table, and some would with their coordinates swapped. {SWAP}"
            ));
        }
        Ok(())
    }
}
