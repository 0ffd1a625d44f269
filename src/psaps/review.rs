//! The one check of the cell table, the PSAPs and the pools against each other.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;
use std::sync::Arc;

use serde::Serialize;

use super::layer::SWAP;
use super::{Boundary, Psaps};
use crate::geo::Point;
use crate::model::{KeyPool, Name, Psap, Sector, Time, printable};

/// Two offices that draw one line leave slivers, which are not worth a warning.
const LEAST_OVERLAP_M2: f64 = 1000.0;
const NAMES_SHOWN: usize = 20;

/// What the configuration says of how calls reach a PSAP.
#[derive(Clone, Copy)]
pub struct Routing {
    pub by_uri: bool,
    /// An ALI asks by key, so a call with none cannot be located.
    pub needs_keys: bool,
    pub least_beamwidth: f64,
}

pub struct Tables<'a> {
    pub psaps: &'a Psaps,
    /// The PSAPs that have pools, by their keys.
    pub pooled: BTreeSet<Name>,
    /// The same for those that sectors name.
    pub served: BTreeSet<Name>,
    /// A node leaves these out, as going through them takes seconds.
    pub sectors: &'a [Arc<Sector>],
}

/// One kind of fault, and all that have it.
#[derive(Debug, Clone, PartialEq, Serialize)]
pub struct Finding {
    pub what: &'static str,
    /// A caller would reach the wrong call centre, or could not be located by it.
    pub harms: bool,
    pub names: BTreeSet<String>,
}

impl fmt::Display for Finding {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let shown = Vec::from_iter(self.names.iter().take(NAMES_SHOWN).map(String::as_str)).join(", ");
        write!(f, "{}: {}", self.what, printable(&shown, 3000))?;
        match self.names.len().saturating_sub(NAMES_SHOWN) {
            0 => Ok(()),
            more => write!(f, ", and {more} more"),
        }
    }
}

/// What is wrong with a sector, and whether it harms callers.
pub type Fault = (&'static str, bool);

impl<'a> Tables<'a> {
    pub fn new(psaps: &'a Psaps, sectors: &'a [Arc<Sector>], pools: &[Arc<KeyPool>]) -> Self {
        let named = BTreeSet::from_iter(sectors.iter().filter_map(|sector| sector.psap.as_deref()));
        let pooled = pools.iter().map(|pool| Psap::key(&pool.psap)).collect();
        Self { psaps, pooled, served: named.into_iter().map(Psap::key).collect(), sectors }
    }

    pub fn findings(&self, routing: Routing, now: Time) -> Vec<Finding> {
        let mut all: BTreeMap<Fault, BTreeSet<String>> = BTreeMap::new();
        let mut note = |fault: Fault, name: String| all.entry(fault).or_default().insert(name);
        let listed = self.psaps.all();
        let names = BTreeSet::from_iter(listed.iter().map(|psap| Psap::key(&psap.name)));
        for name in names.iter().chain(&self.served).chain(&self.pooled).collect::<BTreeSet<_>>() {
            for fault in self.faults_of_psap(name, routing, now) {
                let own = self.psaps.named(name);
                let diverted = own.as_ref().and_then(|psap| psap.diverted_to(now));
                note(fault, diverted.map_or(name.to_string(), |to| format!("{name} (diverted to {to})")));
            }
        }
        for sector in self.sectors {
            if let Some(fault) = self.fault_of_place(sector, routing, now) {
                note(
                    fault,
                    sector.label() + &sector.psap.as_ref().map(|psap| format!(" ({psap})")).unwrap_or_default(),
                );
            }
        }
        for overlap in self.psaps.overlaps() {
            note(
                ("These boundaries overlap, where a caller goes to the sector's PSAP, or else to the smaller", false),
                overlap,
            );
        }
        all.into_iter().map(|((what, harms), names)| Finding { what, harms, names }).collect()
    }

    pub fn faults_of_sector(&self, sector: &Sector, routing: Routing, now: Time) -> Vec<Fault> {
        let of_psap = sector.psap.iter().flat_map(|name| self.faults_of_psap(&Psap::key(name), routing, now));
        of_psap.chain(self.fault_of_place(sector, routing, now)).collect()
    }

    fn faults_of_psap(&self, name: &Name, routing: Routing, now: Time) -> Vec<Fault> {
        let own = self.psaps.named(name);
        let is_reached = self.served.contains(name) || own.as_ref().is_some_and(|psap| psap.is_drawn());
        // A network with one entry point may list no PSAP at all, and send everything to the default.
        let harms = is_reached && routing.by_uri && !self.psaps.is_empty();
        let is_unlisted = |name: &Name| self.psaps.named(name).is_none();
        let taker = self.psaps.taker(name, now);
        let is_pooled = self.pooled.contains(&taker.as_ref().map_or(name.clone(), |psap| Psap::key(&psap.name)));
        let names_unlisted = |psap: &Arc<Psap>| {
            psap.diverted_to(now).is_some_and(is_unlisted)
                || psap.backup.as_ref().is_some_and(|it| !it.contains(':') && is_unlisted(it))
        };
        let faults = [
            (
                is_reached && own.is_none() && (routing.by_uri || !self.psaps.is_empty()),
                (
                    "The cell table names PSAPs that are not listed, so their sectors' calls go to the default URI",
                    harms,
                ),
            ),
            (
                taker.is_some_and(|psap| psap.uri_at(now).is_none()),
                ("These PSAPs have no URI today, so their calls go to the default URI", harms),
            ),
            (
                own.as_ref().is_some_and(|psap| psap.uri_at(now).is_some() && psap.loses_its_uri(now)),
                ("These PSAPs' URIs expire, with none to follow", false),
            ),
            (
                is_reached && !is_pooled && (routing.needs_keys || !self.pooled.is_empty()),
                (
                    "These PSAPs have no ESRK pool, so their calls get no key",
                    routing.needs_keys && !self.pooled.is_empty(),
                ),
            ),
            (
                !is_reached && own.is_none() && self.pooled.contains(name),
                ("These pools are no PSAP's, so they give out no key", false),
            ),
            (
                !is_reached && own.is_some(),
                ("These PSAPs have no boundary and no sector, so no call goes to them", false),
            ),
            (
                own.as_ref().is_some_and(names_unlisted),
                ("These PSAPs are diverted to, or backed up by, one that is not listed", harms),
            ),
        ];
        faults.into_iter().filter_map(|(holds, fault)| holds.then_some(fault)).collect()
    }

    fn fault_of_place(&self, sector: &Sector, routing: Routing, now: Time) -> Option<Fault> {
        let Some(name) = &sector.psap else {
            let what = "These sectors name no PSAP, so a call with no fix goes to the default URI";
            return (routing.by_uri && !self.psaps.is_empty()).then_some((what, true));
        };
        let table = self.psaps.0.load();
        let own = table.named(name)?;
        let drawn = || own.in_effect(now).filter(|boundary| boundary.square_metres() > 0.0);
        if drawn().next().is_none() || drawn().any(|boundary| boundary.holds(sector.area.origin)) {
            return None;
        }
        let outline = Boundary::of_wedge(sector.served_area(routing.least_beamwidth));
        match self.psaps.holding(sector.area.origin, None, now) {
            _ if drawn().any(|boundary| boundary.touches(&outline)) => None,
            Some(_) => Some(("These sectors lie wholly outside their PSAP's boundary, and in another's", true)),
            None => Some(("These sectors lie wholly outside their PSAP's boundary", false)),
        }
    }
}

/// The part of each finding that is not among those from `before`.
pub fn added(mut findings: Vec<Finding>, before: &[Finding]) -> Vec<Finding> {
    for finding in &mut findings {
        if let Some(known) = before.iter().find(|known| (known.what, known.harms) == (finding.what, finding.harms)) {
            finding.names = &finding.names - &known.names;
        }
    }
    findings.retain(|finding| !finding.names.is_empty());
    findings
}

impl Psaps {
    pub fn overlaps(&self) -> Vec<String> {
        let (table, mut pairs) = (self.0.load(), BTreeSet::new());
        for (ours, theirs) in table.parts.intersection_candidates_with_other_tree(&table.parts) {
            pairs.extend((ours.data.0 < theirs.data.0).then_some((ours.data, theirs.data)));
        }
        let mut shared = BTreeMap::<_, f64>::new();
        for ((a, a_area), (b, b_area)) in pairs {
            let (ours, theirs) = (&table.entries[a], &table.entries[b]);
            if ours.psap.areas[a_area].coincides_with(&theirs.psap.areas[b_area]) {
                let size = ours.boundaries[a_area].overlap(&theirs.boundaries[b_area]);
                *shared.entry((&ours.psap.name, &theirs.psap.name)).or_default() += size;
            }
        }
        let describe = |((a, b), size): (_, f64)| format!("{a:?} and {b:?} overlap by {:.3} km²", size / 1e6);
        shared.into_iter().filter(|(_, size)| *size >= LEAST_OVERLAP_M2).map(describe).collect()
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
