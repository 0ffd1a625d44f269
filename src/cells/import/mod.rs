//! What a cell file changes in the table. It changes only the fields that it has.

mod doubts;
mod index;
mod join;

use std::collections::HashSet;
use std::sync::Arc;

use self::join::{Fault, Joined, Joiner, SAME_SITE_M};
pub use self::join::{Options, why_not_one_sector};
use super::entry::{Entry, Lack};
use super::files::CellFile;
use crate::model::{Digits, Sector};
use crate::wire::sheet::{FileError, Findings, Problem};

#[derive(Debug, Default)]
pub struct Plan {
    /// Each with the sector that it replaces.
    pub put: Vec<(Sector, Option<Arc<Sector>>)>,
    pub removed: Vec<Arc<Sector>>,
    pub unchanged: usize,
    /// The rows that have no position yet, this file's included.
    pub waiting: Vec<Entry>,
    /// How many of this file's rows they are.
    pub newly_waiting: usize,
    /// The sectors whose ESRD would be lost, though the user has not asked for that.
    pub losing_esrds: Vec<Arc<Sector>>,
    pub findings: Findings,
}

pub fn plan(stored: &[Arc<Sector>], waiting: &[Entry], file: CellFile, options: Options) -> Result<Plan, FileError> {
    let CellFile { rows, given, no_range, no_azimuth, mut findings } = file;
    findings.doubts.extend(no_azimuth.filter(|_| options.defaults.beamwidth.is_some()));
    let mut joiner = Joiner::new(stored, waiting, &given, options, rows.len());
    for (line, row) in rows {
        let cause = match (joiner.add(line, &row), &no_range) {
            (Ok(()), _) => continue,
            (Err(Fault::Lacks(Lack::Range)), Some(no_range)) => return Err(FileError(no_range.clone())),
            (Err(Fault::Lacks(lack)), _) => lack.to_string(),
            (Err(Fault::Clashes(cause)), _) => cause,
        };
        findings.bad_rows.push(Problem { line, cause });
    }
    if options.replace && joiner.joined.is_empty() && !joiner.newly_waiting.is_empty() && !stored.is_empty() {
        return Err(FileError(
            "no row is about a stored sector or gives a position, so --replace would empty the table".to_owned(),
        ));
    }
    remark(&joiner, stored, &mut findings);

    let mut plan = Plan { newly_waiting: joiner.newly_waiting.len(), ..Plan::default() };
    let claimed: HashSet<usize> = joiner.joined.iter().filter_map(|joined| joined.old).collect();
    let mut esrds: HashSet<Digits> = joiner.by_esrd.keys().copied().collect();
    for old in stored.iter().zip(0..).filter(|(_, place)| !claimed.contains(place)).map(|(old, _)| old) {
        let rival = old.esrd.and_then(|esrd| joiner.by_esrd.get(&esrd)).map(|&rival| &joiner.joined[rival]);
        match rival.map(|rival| (rival, why_not_one_sector(old, &rival.sector))) {
            _ if options.replace => {
                plan.losing_esrds.extend((old.esrd.is_some() && rival.is_none()).then(|| Arc::clone(old)));
                plan.removed.push(Arc::clone(old));
            }
            // It was known by its ESRD alone, and is now known by its cell.
            Some((rival, _)) if old.cell_id.is_none() => {
                let has_moved = old.area.origin.metres_to(rival.sector.area.origin) > SAME_SITE_M;
                plan.losing_esrds.extend(has_moved.then(|| Arc::clone(old)));
                plan.removed.push(Arc::clone(old));
            }
            Some((rival, Some(why))) if joiner.had_its_esrd(rival) => {
                let cause = format!("ESRD {} is also that of {}, {why}", old.label(), old.key().trim_matches('/'));
                findings.warnings.push(Problem { line: rival.line, cause });
            }
            Some((_, Some(_))) => plan.put.push((Sector { esrd: None, ..(**old).clone() }, Some(Arc::clone(old)))),
            _ => esrds.extend(old.esrd),
        }
    }
    let (joined, taken, newly_waiting) = joiner.finish();
    plan.put.reserve_exact(joined.len());
    for Joined { sector, old, .. } in joined {
        match old.map(|old| &stored[old]) {
            Some(old) if **old == sector => plan.unchanged += 1,
            old => plan.put.push((sector, old.cloned())),
        }
    }
    let loses = |new: &Sector, old: &Sector| old.esrd.is_some_and(|esrd| new.esrd.is_none() || !esrds.contains(&esrd));
    plan.losing_esrds.extend(plan.put.iter().filter_map(|(new, old)| old.clone().filter(|old| loses(new, old))));
    plan.losing_esrds.retain(|old| old.real_esrd().is_some());
    if options.replace && given.has("esrd") {
        plan.losing_esrds.clear();
    }
    // A whole table of positions says nothing against rows that wait for cells yet to be built.
    let is_kept = |place: &usize| !taken.contains(place) && (!options.replace || !given.has("esrd"));
    plan.waiting =
        (0..waiting.len()).filter(is_kept).map(|place| waiting[place].clone()).chain(newly_waiting).collect();
    findings.bad_rows.sort_by_key(|problem| problem.line);
    findings.warnings.sort_by_key(|problem| problem.line);
    Ok(Plan { findings, ..plan })
}

fn remark(joiner: &Joiner<'_>, stored: &[Arc<Sector>], findings: &mut Findings) {
    let (counts, joined) = (&joiner.counts, &joiner.joined);
    findings.warnings.extend(doubts::warnings(&Vec::from_iter(joined.iter().map(|each| (each.line, &each.sector)))));
    let changes =
        joined.iter().filter_map(|each| Some((each.line, doubts::of_change(&stored[each.old?], &each.sector)?)));
    findings.warnings.extend(changes.map(|(line, cause)| Problem { line, cause }));
    if counts.azimuths_lost > 0 {
        findings.doubts.push(format!(
            "rows that give an azimuth and no beamwidth are read as full circles, and lose their direction ({} of them): \
             add --default-beamwidth 120",
            counts.azimuths_lost
        ));
    }
    if counts.ranges_kept > 0 {
        findings.notes.push(format!(
            "sectors that already have a range keep it, whatever --default-range says: {}",
            counts.ranges_kept
        ));
    }
    let site = |each: &Joined| {
        [each.sector.area.origin.latitude, each.sector.area.origin.longitude].map(|it| (it * 1e3).round() as i32)
    };
    let turned = joined.iter().filter(|each| each.sector.area.azimuth != 0.0 && !counts.facing_north.is_empty());
    let sectored: HashSet<_> = turned.map(site).collect();
    for alone in counts.facing_north.iter().map(|&place| &joined[place]).filter(|each| !sectored.contains(&site(each)))
    {
        let cause =
            "azimuth 0 is read as north, though no cell of its site faces another way: write omni for a full circle";
        findings.warnings.push(Problem { line: alone.line, cause: cause.to_owned() });
    }
}
