//! Which position to deliver, and why each other one lost. A pure function.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::completion::completed;
use super::growth::{grown, growth_mps};
use crate::cells::LEAST_BEAMWIDTH;
use crate::geo::Wedge;
use crate::host::setting::amount;
use crate::model::{Candidate, Fix, Method, Source, Time, Verdict};

/// The `[choice]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Rules {
    /// How far outside its sector a caller can be served: this, and `margin_share` of the sector's range.
    #[serde(deserialize_with = "amount")]
    pub margin_m: f64,
    /// The same for a satellite fix, which cannot come from an access point that has been moved.
    #[serde(deserialize_with = "amount")]
    pub satellite_margin_m: f64,
    #[serde(deserialize_with = "amount")]
    pub margin_share: f64,
    /// Two circles overlap if they do once both are this much larger.
    /// One honest 90% circle in ten misses the caller, and would condemn a good fix. At 1.4 times it is one in a hundred.
    #[serde(deserialize_with = "amount")]
    pub overlap_factor: f64,
    /// The fastest that a caller is taken to travel.
    #[serde(deserialize_with = "amount")]
    pub travel_speed_mps: f64,
    /// How fast a fix with no speed of its own loses rank.
    #[serde(deserialize_with = "amount")]
    pub walking_speed_mps: f64,
    /// A handset's circle is never smaller than this, as its smallest claims hold too few callers.
    #[serde(deserialize_with = "amount")]
    pub least_handset_radius_m: f64,
    /// A sector is never narrower than this many degrees, whatever its antenna's beamwidth.
    #[serde(deserialize_with = "amount")]
    pub least_beamwidth: f64,
    /// Whether a moving caller's circle grows with its age.
    pub grow_circles: bool,
}

impl Default for Rules {
    fn default() -> Self {
        Self {
            margin_m: 2000.0,
            satellite_margin_m: 5000.0,
            margin_share: 0.25,
            overlap_factor: 1.4,
            travel_speed_mps: 40.0,
            walking_speed_mps: 1.4,
            least_handset_radius_m: 10.0,
            least_beamwidth: LEAST_BEAMWIDTH,
            grow_circles: true,
        }
    }
}

pub struct ServingArea {
    pub area: Wedge,
    /// The last cell of a caller on Wi-Fi does not, and so rejects no fix.
    pub binds: bool,
    /// When the caller was known to be in it.
    pub seen: Time,
    /// The area as a candidate.
    pub fix: Fix,
}

pub struct Situation<'a> {
    pub now: Time,
    /// A fix measured before this is stale.
    pub oldest: Time,
    pub serving: Option<&'a ServingArea>,
    pub fixes: &'a [Fix],
}

#[derive(Debug, Default)]
pub struct Choice {
    pub chosen: Option<Fix>,
    pub losers: Vec<Candidate>,
}

impl Choice {
    /// The measured fixes that passed every check.
    pub fn usable(&self) -> impl Iterator<Item = &Fix> {
        let others = self.losers.iter().filter(|loser| loser.verdict.passed()).map(|loser| &loser.fix);
        self.chosen.iter().chain(others).filter(|fix| fix.is_measured())
    }

    pub fn newest_stale(&self) -> Option<&Fix> {
        self.losers.iter().rfind(|loser| loser.verdict == Verdict::Stale).map(|loser| &loser.fix)
    }

    /// An old position beats none.
    pub fn or_stale(mut self) -> Self {
        let stale = self.losers.iter().rposition(|loser| loser.verdict == Verdict::Stale);
        self.chosen = self.chosen.or_else(|| Some(self.losers.remove(stale?).fix));
        self
    }

    /// Whether a usable fix says more than the sector does.
    pub fn betters_sector(&self, fix: &Fix) -> bool {
        let others = self.losers.iter().filter(|loser| loser.verdict.passed()).map(|loser| &loser.fix);
        let mut sector = self.chosen.iter().chain(others).filter(|each| !each.is_measured());
        sector.all(|sector| fix.circle.radius_m < sector.circle.radius_m)
    }
}

/// A candidate that is still in the running is marked as one that will have lost on size.
const IN_PLAY: Verdict = Verdict::Larger;

pub fn choose(situation: &Situation<'_>, rules: &Rules) -> Choice {
    let judge = |fix: Fix| {
        let verdict = match situation.serving {
            _ if fix.measured < situation.oldest => Verdict::Stale,
            Some(serving) if serving.binds && !rules.touches(&fix, serving) => Verdict::OutsideServingArea,
            _ => IN_PLAY,
        };
        Candidate { fix, verdict }
    };
    let mut all: Vec<Candidate> = situation.fixes.iter().map(|fix| rules.floored(fix)).map(judge).collect();
    all.sort_by_key(|each| each.fix.sequence());

    let overruled = readmit_agreeing_outsiders(&mut all, rules);
    for place in 0..all.len() {
        if all[place].verdict == IN_PLAY && contradicts_network(&all[place].fix, &all, rules) {
            all[place].verdict = Verdict::ContradictsNetwork;
        }
    }
    // The caller has left any circle that a newer usable one does not overlap. Most protocols cut a time to the second.
    let is_left = |fix: &Fix, newer: &[Candidate], since: Time| {
        let mut newer = newer.iter().filter(|each| each.verdict == IN_PLAY && each.fix.measured >= since);
        newer.any(|each| !rules.overlap(fix, &each.fix, 0.0))
    };
    let sector = situation.serving.map(|serving| {
        let since = if serving.binds { serving.seen - Duration::from_secs(1) } else { Time::default() };
        let verdict = match () {
            () if overruled => Verdict::Overruled,
            () if is_left(&serving.fix, &all, since) => Verdict::Replaced,
            () => IN_PLAY,
        };
        Candidate { fix: serving.fix.clone(), verdict }
    });
    for place in 0..all.len() {
        if all[place].verdict == IN_PLAY && is_left(&all[place].fix, &all[place + 1..], Time::default()) {
            all[place].verdict = Verdict::Replaced;
        }
    }

    let is_trusted = |each: &&Candidate| matches!(each.verdict, IN_PLAY | Verdict::Replaced | Verdict::Stale);
    let track = Vec::from_iter(all.iter().filter(is_trusted).map(|each| &each.fix));
    let growth_mps = if rules.grow_circles { growth_mps(&track) } else { 0.0 };
    let measured = all.len();
    all.extend(sector);
    let rank = |place: &usize| rules.aged_radius(&all[*place].fix, growth_mps, situation.now);
    // Of equals the first wins, so the newest fix goes first and the sector last.
    let in_play = (0..measured).rev().chain(measured..all.len()).filter(|&place| all[place].verdict == IN_PLAY);
    let best = in_play.min_by(|a, b| rank(a).total_cmp(&rank(b)));
    let deliver = |best: &Fix, others: &[Candidate], verdict: Verdict| {
        let agrees = |each: &&Candidate| each.verdict == verdict && rules.overlap(best, &each.fix, 0.0);
        let measured = || others.iter().filter(|each| each.fix.is_measured());
        let givers = Vec::from_iter(measured().filter(agrees).map(|each| &each.fix));
        // A stale fix has not been checked against the others, so it counts only within a walk of the chosen one.
        let is_credible = |each: &&Candidate| each.verdict != Verdict::Stale || rules.is_within_walk(best, &each.fix);
        let track = Vec::from_iter(measured().filter(is_trusted).filter(is_credible).map(|each| &each.fix));
        grown(completed(best, &givers, &track, situation.now), growth_mps, situation.now)
    };
    let chosen = best.map(|place| all.remove(place).fix).map(|best| deliver(&best, &all, IN_PLAY));
    // With nothing better, the newest stale fix may yet be delivered, and so it is made ready as any other is.
    if let (None, [earlier @ .., newest @ Candidate { verdict: Verdict::Stale, .. }]) = (&chosen, &mut all[..]) {
        newest.fix = deliver(&newest.fix, earlier, Verdict::Stale);
    }
    Choice { chosen, losers: all }
}

/// If two sources' latest fixes agree on a place outside the sector, it is the table that is wrong.
fn readmit_agreeing_outsiders(all: &mut [Candidate], rules: &Rules) -> bool {
    let is_latest = |place: usize| {
        let mut later = all[place + 1..].iter().filter(|later| later.verdict != Verdict::Stale);
        later.all(|later| later.fix.source != all[place].fix.source)
    };
    let outsiders =
        || (0..all.len()).filter(|&place| all[place].verdict == Verdict::OutsideServingArea && is_latest(place));
    let is_confirmed =
        |&place: &usize| outsiders().any(|other| other != place && rules.agree(&all[place].fix, &all[other].fix));
    let agreeing: Vec<usize> = outsiders().filter(is_confirmed).collect();
    agreeing.iter().for_each(|&place| all[place].verdict = IN_PLAY);
    !agreeing.is_empty()
}

/// Whether a handset's fix agrees with no backend. Each speaks by its usable fix that is nearest in time.
fn contradicts_network(fix: &Fix, all: &[Candidate], rules: &Rules) -> bool {
    let network = || {
        all.iter().filter(|each| each.verdict == IN_PLAY && each.fix.source != Source::Handset).map(|each| &each.fix)
    };
    let apart = |other: &Fix| other.measured.apart_from(fix.measured);
    let is_nearest = |one: &&Fix| network().all(|other| other.source != one.source || apart(one) <= apart(other));
    fix.source == Source::Handset
        && network().next().is_some()
        && !network().filter(is_nearest).any(|one| rules.agree(fix, one))
}

impl Rules {
    /// The mate's fix comes as it would have been delivered.
    fn floored(&self, fix: &Fix) -> Fix {
        match fix.clone().as_measured() {
            fix if fix.source == Source::Handset && fix.circle.radius_m < self.least_handset_radius_m => {
                fix.with_radius(self.least_handset_radius_m)
            }
            fix => fix,
        }
    }

    fn touches(&self, fix: &Fix, serving: &ServingArea) -> bool {
        let by_satellite = matches!(fix.method, Method::Gnss | Method::AssistedGnss);
        let margin = if by_satellite { self.satellite_margin_m.max(self.margin_m) } else { self.margin_m };
        let travelled = self.travel_speed_mps * fix.measured.apart_from(serving.seen).as_secs_f64();
        let reach = fix.circle.radius_m + margin + self.margin_share * serving.area.outer_m + travelled;
        serving.area.metres_from(fix.circle.centre) <= reach
    }

    /// Whether one caller can have been at both, given the time between them.
    fn agree(&self, a: &Fix, b: &Fix) -> bool {
        let own_speed = [a, b].into_iter().find(|fix| fix.source == Source::Handset).and_then(|fix| fix.speed_mps);
        let speed = own_speed.map_or(self.travel_speed_mps, |speed| speed + self.walking_speed_mps);
        self.overlap(a, b, speed * a.measured.apart_from(b.measured).as_secs_f64())
    }

    fn is_within_walk(&self, a: &Fix, b: &Fix) -> bool {
        self.overlap(a, b, self.walking_speed_mps * a.measured.apart_from(b.measured).as_secs_f64())
    }

    fn overlap(&self, a: &Fix, b: &Fix, moved_m: f64) -> bool {
        a.circle.centre.metres_to(b.circle.centre)
            <= self.overlap_factor * (a.circle.radius_m + b.circle.radius_m) + moved_m
    }

    fn aged_radius(&self, fix: &Fix, growth_mps: f64, now: Time) -> f64 {
        fix.circle.radius_m
            + fix.speed_mps.unwrap_or(0.0).max(self.walking_speed_mps).max(growth_mps)
                * now.since(fix.measured).as_secs_f64()
    }
}

#[cfg(test)]
mod tests;
