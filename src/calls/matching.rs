//! Which call a query, a report or an origination is about. In doubt it is nobody's:
//! a coarse answer does less harm than another caller's position.

use std::sync::Arc;
use std::time::Duration;

use super::rules::{self, JOIN_WINDOW, Phase, SAME_MOMENT, add_fix};
use super::table::Table;
use super::{Caller, Calls, Filed, News};
use crate::model::{Call, Digits, Fix, Identity, LocType, Source, Target, Time};

/// How long a call is taken to have lasted when the first that is heard of it is a rebid.
const UNKNOWN_START: Duration = Duration::from_secs(30 * 60);

pub enum Found {
    /// A live or lingering call.
    Call(Arc<Caller>),
    /// The key or token belongs to a call that is over.
    Ended(Arc<Caller>),
    Ambiguous,
    Nothing,
}

impl Calls {
    /// The call that a query is about.
    pub fn find(&self, target: &Target, now: Time) -> Found {
        let table = self.table.lock();
        let by_key = || {
            let holder = table.by_key(target.esrk?).iter().max_by_key(|caller| caller.state().call.began)?;
            let last_ten = |identity: Identity| identity.number.map(|number| number.last(10));
            let contradicted =
                last_ten(holder.state().call.identity).zip(last_ten(target.identity)).is_some_and(|(a, b)| a != b);
            (!contradicted).then(|| Arc::clone(holder))
        };
        if let Some(caller) = target.token.and_then(|token| table.by_token(token)).or_else(by_key) {
            let phase = self.phase(&caller.state().call, now);
            match phase {
                Phase::Live | Phase::Lingering => return Found::Call(caller),
                Phase::Ended if target.identity.is_empty() => return Found::Ended(caller),
                Phase::Ended | Phase::Gone => {}
            }
        }
        let mut callers = table.sharing(&target.identity);
        callers.retain(|caller| {
            let call = &caller.state().call;
            self.is_current(call, now) && answers_to(call, target)
        });
        if target.esrd.is_some() {
            prefer(&mut callers, |call| in_sector(call, target.esrd));
        }
        self.only(callers)
    }

    /// The call that a handset's report, a handover or a release is about.
    pub fn of_handset(&self, identity: &Identity, now: Time) -> Found {
        self.call_of(&self.table.lock(), identity, now)
    }

    /// The entry for a caller whom no call event has named, in which queries share fixes and positionings.
    pub fn stand_in(&self, target: &Target, loc_type: LocType, now: Time) -> Arc<Caller> {
        let began = if loc_type == LocType::Initial { now } else { now - UNKNOWN_START };
        let fresh = Call { identity: target.identity, esrd: target.esrd, began, active: now, ..Call::default() };
        let shared_number = target.identity.number.is_some_and(|number| self.numbering.is_substitute(number));
        let mut table = self.table.lock();
        let known = self.stand_ins_of(&table, &target.identity, now);
        let caller = match &known[..] {
            // Whoever used this number before may have been someone else.
            _ if shared_number && target.identity.imsi.or(target.identity.imei).is_none() => {
                return table.detached(fresh);
            }
            [] => table.insert(fresh),
            [caller] => {
                let call = &mut caller.state().call;
                if rules::esrds_differ(call, &fresh) {
                    call.fixes.retain(|fix| fix.source == Source::Handset);
                    call.began = began;
                } else if call.began == Time::default()
                    || (loc_type == LocType::Initial && now.since(call.began) > JOIN_WINDOW)
                {
                    call.began = began;
                }
                (call.esrd, call.active) = (target.esrd.or(call.esrd), now);
                Arc::clone(caller)
            }
            _ => return table.detached(fresh),
        };
        table.trim(self.settings.max, now);
        caller
    }

    pub(super) fn file(&self, identity: Identity, fix: Fix, now: Time, share: bool) -> Filed {
        let mut table = self.table.lock();
        let call = match self.call_of(&table, &identity, now) {
            // Heard of late, from the mate or the journal, and older than the call.
            Found::Call(caller) if fix.arrived + SAME_MOMENT < caller.state().call.began => return Filed::Kept,
            Found::Call(caller) => Some(caller),
            Found::Ambiguous => return Filed::Ambiguous,
            Found::Ended(_) | Found::Nothing => None,
        };
        // A doubtful report is kept apart as well, for a call that matches it better to claim.
        let doubtful =
            |caller: &Arc<Caller>| rules::is_doubtful(&identity, &caller.state().call.identity, &self.numbering);
        let kept = call.as_ref().is_none_or(doubtful).then(|| match &self.stand_ins_of(&table, &identity, now)[..] {
            [] => Some(table.insert(Call { identity, active: fix.arrived, ..Call::default() })),
            [caller] => {
                table.edit(caller, |call| call.identity = call.identity.joined(identity));
                Some(Arc::clone(caller))
            }
            _ => None,
        });
        let kept = kept.flatten();
        for caller in call.iter().chain(&kept) {
            if add_fix(&mut caller.state().call, fix.clone()) {
                caller.bell.notify_waiters();
                self.note(&mut table, caller, share);
            }
        }
        table.trim(self.settings.max, now);
        call.map(|_| Filed::WithCall).or(kept.map(|_| Filed::Kept)).unwrap_or(Filed::Ambiguous)
    }

    /// The call of which `call` is another record.
    pub(super) fn repeated(&self, table: &Table, call: &Call, now: Time) -> Option<Arc<Caller>> {
        let mut callers = table.sharing(&call.identity);
        callers.retain(|caller| {
            let known = &caller.state().call;
            let open =
                if call.is_announced() { self.is_current(known, now) } else { self.phase(known, now) == Phase::Live };
            known.is_announced() && open && rules::repeats(known, call, &self.numbering)
        });
        prefer(&mut callers, |known| known.identity == call.identity);
        callers.pop().filter(|_| callers.is_empty())
    }

    pub(super) fn join(&self, table: &mut Table, caller: Arc<Caller>, call: Call) -> Arc<Caller> {
        let mut released = false;
        table.edit(&caller, |known| {
            released = known.released.is_none() && call.released.is_some();
            rules::join(known, call);
        });
        if released {
            let _ = self.news.send(News { caller: Arc::clone(&caller), released });
        }
        // A new identity can be what ties a waiting handset report to this call.
        let known = caller.state().call.clone();
        for report in self.early_reports(table, &known).1 {
            add_fix(&mut caller.state().call, report);
        }
        caller
    }

    /// Adds a new call, which ends any earlier one from the same handset.
    pub(super) fn add(&self, table: &mut Table, mut call: Call) -> Arc<Caller> {
        for other in table.sharing(&call.identity) {
            let known = &mut other.state().call;
            if !known.is_announced() || known.replaced || !rules::is_redial(known, &call, &self.numbering) {
                continue;
            }
            if known.began > call.began {
                (call.replaced, call.released) = (true, call.released.or(Some(known.began)));
                continue;
            }
            known.replaced = true;
            // The emergency bearer outlives a call, and the core does not report it again.
            call.serving = call.serving.or_else(|| known.serving.clone());
            if known.released.is_none() {
                known.released = Some(call.began);
                let _ = self.news.send(News { caller: Arc::clone(&other), released: true });
            }
            table.note(other.serial, true);
        }
        let (began, released) = (call.began, call.released.is_some());
        let (stand_in, reports) = self.early_reports(table, &call);
        for report in reports {
            add_fix(&mut call, report);
        }
        // Taking over the stand-in's entry hands the call to any query that already waits there.
        let caller = match stand_in {
            Some(caller) => {
                let stand_in = caller.state().call.clone();
                self.claim_reports(table, &stand_in);
                table.edit(&caller, |known| {
                    let earlier = std::mem::replace(known, call).fixes;
                    for fix in earlier.into_iter().filter(|fix| fix.arrived + SAME_MOMENT >= began) {
                        add_fix(known, fix);
                    }
                });
                caller
            }
            None => table.insert(call),
        };
        table.trim(self.settings.max, began);
        let _ = self.news.send(News { caller: Arc::clone(&caller), released: false });
        if released {
            let _ = self.news.send(News { caller: Arc::clone(&caller), released });
        }
        self.began.notify_waiters();
        caller
    }

    /// The call of `stand_in` has come, so its reports leave any other call with which they were filed in doubt.
    fn claim_reports(&self, table: &mut Table, stand_in: &Call) {
        for other in table.sharing(&stand_in.identity) {
            let call = &mut other.state().call;
            let copies = stand_in.fixes.iter().filter(|fix| call.fixes.contains(fix));
            let arrivals: Vec<Time> = copies.map(|fix| fix.arrived).collect();
            if call.is_announced()
                && !arrivals.is_empty()
                && rules::is_doubtful(&stand_in.identity, &call.identity, &self.numbering)
            {
                rules::disown(call, arrivals);
                other.bell.notify_waiters();
                table.note(other.serial, true);
            }
        }
    }

    /// The one stand-in that `call` can take over, and the handset reports that came just before the call.
    fn early_reports(&self, table: &Table, call: &Call) -> (Option<Arc<Caller>>, Vec<Fix>) {
        let mut stand_ins = self.unannounced(table, &call.identity, call.began);
        let doubtful = |known: &Call| rules::is_doubtful(&known.identity, &call.identity, &self.numbering);
        // With two, one that has an IMSI or IMEI is this caller's only if the call has the same.
        if stand_ins.len() > 1 {
            stand_ins.retain(|caller| {
                let known = &caller.state().call;
                let only_a_number = known.identity.imsi.or(known.identity.imei).is_none();
                !doubtful(known)
                    && (known.identity.comparable_by_handset(&call.identity)
                        || (only_a_number && self.has_own_number(&known.identity)))
            });
        }
        let recent = |fix: &&Fix| fix.source == Source::Handset && fix.arrived + SAME_MOMENT >= call.began;
        let reports =
            |caller: &Arc<Caller>| caller.state().call.fixes.iter().filter(recent).cloned().collect::<Vec<_>>();
        let reports = stand_ins.iter().flat_map(reports).collect();
        let same_call = |caller: &Arc<Caller>| {
            let known = &caller.state().call;
            !call.replaced
                && !doubtful(known)
                && !rules::esrds_differ(known, call)
                && known.active <= call.active + SAME_MOMENT
        };
        // A query waits at the one that has a number.
        stand_ins.sort_by_key(|caller| caller.state().call.identity.number.is_none());
        (stand_ins.into_iter().find(same_call), reports)
    }

    fn call_of(&self, table: &Table, identity: &Identity, now: Time) -> Found {
        let mut callers = table.sharing(identity);
        callers.retain(|caller| {
            let call = &caller.state().call;
            self.is_current(call, now) && call.identity.matches(identity)
        });
        prefer(&mut callers, |call| call.identity.comparable_by_handset(identity));
        prefer(&mut callers, |call| call.identity.number.is_some() && call.identity.number == identity.number);
        self.only(callers)
    }

    /// The one call among `callers`. Of several from one subscriber, in different sectors, it is the latest.
    fn only(&self, mut callers: Vec<Arc<Caller>>) -> Found {
        callers.sort_by_key(|caller| caller.state().call.began);
        let Some(latest) = callers.pop() else { return Found::Nothing };
        let identity = latest.state().call.identity;
        let own_number = self.has_own_number(&identity);
        let same_subscriber = |other: &Arc<Caller>| {
            let other = other.state().call.identity;
            own_number && other.number == identity.number && other.matches(&identity)
        };
        if callers.iter().all(same_subscriber) { Found::Call(latest) } else { Found::Ambiguous }
    }

    fn has_own_number(&self, identity: &Identity) -> bool {
        identity.number.is_some_and(|number| !self.numbering.is_substitute(number))
    }

    /// The stand-ins that can be this handset's. One handset gets two if first its IMEI is heard and then its number.
    fn stand_ins_of(&self, table: &Table, identity: &Identity, now: Time) -> Vec<Arc<Caller>> {
        let mut callers = self.unannounced(table, identity, now);
        callers.retain(|caller| rules::same_handset(&caller.state().call.identity, identity, &self.numbering));
        prefer(&mut callers, |call| self.has_own_number(&call.identity));
        callers
    }

    fn unannounced(&self, table: &Table, identity: &Identity, now: Time) -> Vec<Arc<Caller>> {
        let mut callers = table.sharing(identity);
        callers.retain(|caller| {
            let call = &caller.state().call;
            !call.is_announced() && self.phase(call, now) == Phase::Live && call.identity.matches(identity)
        });
        callers
    }

    fn is_current(&self, call: &Call, now: Time) -> bool {
        call.is_announced() && self.phase(call, now) <= Phase::Lingering
    }

    /// Whether the network might take this number for another handset's.
    pub fn is_shared(&self, identity: &Identity, now: Time) -> bool {
        identity.number.is_some_and(|number| {
            self.numbering.is_substitute(number)
                || matches!(self.of_handset(&Identity::of_number(number), now), Found::Ambiguous)
        })
    }
}

fn answers_to(call: &Call, target: &Target) -> bool {
    if call.identity.matches(&target.identity) {
        return call.esrd.zip(target.esrd).is_none_or(|(ours, asked)| ours == asked);
    }
    let cut_short = call
        .identity
        .number
        .zip(target.identity.number)
        .is_some_and(|(ours, asked)| ours != asked && ours.last(10) == asked.last(10));
    target.maybe_cut && cut_short && in_sector(call, target.esrd)
}

fn in_sector(call: &Call, esrd: Option<Digits>) -> bool {
    esrd.is_some() && call.esrd.or(call.cell_esrd) == esrd
}

/// Narrows several callers to those that are `better`, if any is.
fn prefer(callers: &mut Vec<Arc<Caller>>, better: impl Fn(&Call) -> bool) {
    if callers.len() > 1 && callers.iter().any(|caller| better(&caller.state().call)) {
        callers.retain(|caller| better(&caller.state().call));
    }
}
