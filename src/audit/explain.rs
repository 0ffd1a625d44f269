//! A record in plain words, for the command line and the console.

use crate::geo::whole_metres;
use crate::host::clock::span;
use crate::model::{
    Asker, CallEvent, Entry, Failure, Fix, FixRecord, LocType, Medium, OutageRecord, Outcome, QueryRecord, Record,
    Role, RouteRecord, RoutedBy, SectorName, Source, Time, Verdict,
};

/// What happened, in one line, and then why.
pub struct Explanation {
    pub headline: String,
    pub details: Vec<String>,
}

pub fn explain(record: &Record) -> Explanation {
    let brief = |headline| Explanation { headline, details: Vec::new() };
    match &record.entry {
        Entry::Query(query) => explain_query(query, record.at),
        Entry::Call(event) => explain_event(event, record.at),
        Entry::Fix(fix) => explain_fix(fix, record.at),
        Entry::Outage(OutageRecord { what, name, since, until, cause }) => {
            let subject = format!("The {} {name}", what.word().replace('_', " "));
            brief(match until {
                Some(until) => format!("{} is up again, after {} down.", subject.trim_end(), span(until.since(*since))),
                None => format!("{} is down: {cause}.", subject.trim_end()),
            })
        }
        Entry::Route(route) => explain_route(route, record.at),
        Entry::Change { by, what, rows, .. } => {
            Explanation { headline: format!("{by} {what}."), details: rows.clone() }
        }
        Entry::View { asker, what, medium: Medium::Console, .. } => {
            brief(format!("On the console, {} {what}.", who(asker)))
        }
        Entry::View { asker, what, .. } => brief(format!("On the command line, {} {what}.", who(asker))),
    }
}

fn explain_event(event: &CallEvent, at: Time) -> Explanation {
    let CallEvent { id, identity, .. } = event;
    let sector = event.esrd.map(|esrd| format!(" in sector {esrd}")).unwrap_or_default();
    let key = event.esrk.map(|esrk| format!(", with ESRK {esrk}")).unwrap_or_default();
    let headline = match (event.released, event.test) {
        (true, _) => format!("The call from {identity} was released (call {id})."),
        (false, true) => format!("A test call from {identity} began{sector}{key} (call {id})."),
        (false, false) => format!("A call from {identity} began{sector}{key} (call {id})."),
    };
    let details = [
        event.no_key.as_ref().map(|why| format!("It got no key of its own, as {why}.")),
        event
            .best
            .as_ref()
            .filter(|best| best.is_measured())
            .map(|best| format!("The best position was {}.", describe(best, at))),
    ];
    Explanation { headline, details: details.into_iter().flatten().collect() }
}

fn explain_fix(FixRecord { identity, fix, verdict, best, .. }: &FixRecord, at: Time) -> Explanation {
    let detail = match verdict {
        None => "It was not checked, as no call could be told to be its own.".to_owned(),
        Some(Verdict::Chosen) => "It became the best position.".to_owned(),
        Some(verdict) => format!("It was passed over: {}.", why_lost(fix, *verdict, best.as_ref())),
    };
    Explanation { headline: format!("For {identity} came {}.", describe(fix, at)), details: vec![detail] }
}

/// A circle counts as growing with its age, so the smallest does not always win.
pub fn why_lost(fix: &Fix, verdict: Verdict, chosen: Option<&Fix>) -> String {
    match chosen.filter(|chosen| verdict == Verdict::Larger && fix.circle.radius_m <= chosen.measured_radius_m()) {
        Some(chosen) if fix.measured < chosen.measured => {
            let older = span(chosen.measured.since(fix.measured));
            format!("passed, but it is {older} older, and the caller may have moved by more than it is smaller")
        }
        Some(_) => "passed, but it was no better once the caller's movement was allowed for".to_owned(),
        None => verdict.explain().to_owned(),
    }
}

fn explain_route(RouteRecord { id, identity, esrk, route, fix, why_not, .. }: &RouteRecord, at: Time) -> Explanation {
    let (psap, uri) = (route.psap.as_deref().unwrap_or("no PSAP"), route.uri.as_deref().unwrap_or("no URI"));
    let key = esrk.map(|esrk| format!(", with ESRK {esrk}")).unwrap_or_default();
    let how = match route.routed_by {
        RoutedBy::Default => format!("to the default ({uri})"),
        rule => format!("{} to {psap} ({uri})", rule.phrase()),
    };
    let details = [
        fix.as_ref().map(|fix| format!("In hand was {}.", describe(fix, at))),
        route.diverted_from.as_ref().map(|from| format!("It was for {from}, whose calls were diverted.")),
        why_not.as_ref().map(|why| format!("The caller's position failed the test for routing: {why}.")),
        match route.routed_by {
            RoutedBy::Fix | RoutedBy::CoarseFix => Some(format!(
                "The sector alone would have chosen {}.",
                route.sector_psap.as_deref().unwrap_or("the default")
            )),
            RoutedBy::Default if route.psap.is_some() => Some(format!("{psap} had no URI.")),
            _ if why_not.is_some() => None,
            _ if fix.is_some() => {
                Some("That fix was too coarse or old, outside every boundary, or not to be routed on.".to_owned())
            }
            _ => Some("No measured fix was in hand.".to_owned()),
        },
    ];
    let headline = format!("The call from {identity} was routed {how}{key} (call {id}).");
    Explanation { headline, details: details.into_iter().flatten().collect() }
}

fn who(asker: &Asker) -> String {
    let name = if asker.client.is_empty() { "A stranger" } else { &asker.client };
    let origin: Vec<String> = asker
        .service_id
        .iter()
        .map(ToString::to_string)
        .chain(asker.address.map(|address| address.to_string()))
        .collect();
    if origin.is_empty() { name.to_owned() } else { format!("{name} ({})", origin.join(" at ")) }
}

fn explain_query(query: &QueryRecord, at: Time) -> Explanation {
    let target = &query.target;
    let wanted = match query.loc_type {
        // A request is refused before its type is taken down.
        _ if matches!(query.outcome, Outcome::Refused(_)) => "",
        LocType::Initial => "initial ",
        LocType::Current => "current ",
        LocType::Last => "last known ",
        LocType::CurrentOrLast => "current or last known ",
    };
    let mut headline = format!(
        "{} asked by {} for the {wanted}position of {}",
        who(&query.asker),
        query.protocol.word().to_uppercase(),
        target.identity
    );
    for (name, key) in [("ESRD", target.esrd), ("ESRK", target.esrk)] {
        headline.extend(key.map(|key| format!(", {name} {key}")));
    }
    headline += if query.test { " (a test)." } else { "." };

    let after = format!("after {}", latency(query.latency_ms));
    let mut details = vec![match &query.outcome {
        Outcome::Located(fix) => format!("Answered {after} with {}.", describe(fix, at)),
        Outcome::Failed(failure) => format!("Answered {after} with no position: {}.", failure.explain()),
        Outcome::LeftToMate => format!("Left to the mate {after}."),
        Outcome::Refused(refusal) => format!("Refused: {}.", refusal.explain()),
    }];
    let floor = query.outcome.fix().and_then(|fix| fix.floor.as_ref());
    let lone = query.address.as_deref().map(|address| address.clone().with_floor(floor));
    details.extend(
        lone.map(|address| format!("The address \"{address}\" came with no fix, from {}.", whose(&address.source))),
    );
    details.extend(query.detail.iter().map(|detail| format!("Detail: {detail}.")));
    let looked_up = match query.outcome {
        Outcome::Failed(failure) => !matches!(failure, Failure::CallEnded | Failure::Abandoned),
        Outcome::Located(_) => !query.test,
        Outcome::LeftToMate | Outcome::Refused(_) => false,
    };
    let missing = target.esrd.filter(|_| looked_up && query.sector.is_none());
    details.extend(missing.map(|esrd| format!("ESRD {esrd} was not in the cell table.")));
    let others = query
        .unlisted
        .iter()
        .map(SectorName::text)
        .filter(|name| missing.is_none_or(|esrd| **name != esrd.to_string()));
    details.extend(others.map(|name| format!("The network named {name}, which was not in the cell table.")));
    details.extend(query.no_fix.map(|failure| format!("There was no better fix: {}.", failure.explain())));
    let (chosen, passed) = (query.outcome.fix(), query.candidates.iter().filter(|each| each.verdict.passed()));
    let smallest_m = passed.map(|each| each.fix.circle.radius_m).min_by(f64::total_cmp);
    details.extend(chosen.zip(smallest_m).map(|(chosen, smallest_m)| match chosen.measured_radius_m() <= smallest_m {
        true => "It was the smallest circle that passed the checks.".to_owned(),
        false => {
            "It was the best circle that passed the checks, once each was allowed to grow with its age.".to_owned()
        }
    }));
    details.extend(query.candidates.iter().map(|each| {
        format!("Passed over {}: {}.", describe(&each.fix, at), why_lost(&each.fix, each.verdict, chosen))
    }));
    details.extend(match query.role {
        Role::Standby if query.outcome.fix().is_some() => Some("This repeats the mate's answer.".to_owned()),
        Role::TookOver => Some("This node stepped in for its mate.".to_owned()),
        Role::HandedOver => Some("This node had lost its backend, and turned to its mate.".to_owned()),
        Role::Owner | Role::Standby => None,
    });
    details.extend(query.unrecorded.map(|count| format!("{count} refusals before this one were only counted.")));
    Explanation { headline, details }
}

/// Such as `the handset's fix, 12 m around 45.42180, -75.68520, 3 s old`.
pub fn describe(fix: &Fix, at: Time) -> String {
    let what = match &fix.source {
        Source::Handset => "the handset's fix".to_owned(),
        Source::Network(backend) => format!("the network's fix ({backend})"),
        Source::Sector => "the sector".to_owned(),
    };
    let (centre, age) = (fix.circle.centre, at.since(fix.measured));
    let mut text = format!(
        "{what}, {} m around {:.5}, {:.5}",
        whole_metres(fix.circle.radius_m),
        centre.latitude,
        centre.longitude
    );
    let from =
        |source: &Source| if *source == fix.source { String::new() } else { format!(" (from {})", whose(source)) };
    if fix.measured_radius_m() < fix.circle.radius_m {
        text += &format!(" (grown from {} m, as the caller moves)", whole_metres(fix.measured_radius_m()));
    }
    text.extend(fix.height.map(|height| format!(", height {height}{}", from(fix.height_source()))));
    text.extend(fix.floor.iter().map(|floor| format!(", floor {floor}{}", from(fix.floor_source()))));
    text.extend(fix.address.iter().map(|address| format!(", at \"{address}\"{}", from(&address.source))));
    text.extend(fix.pressure_pa.map(|pascals| format!(", pressure {pascals} Pa")));
    text.extend((fix.is_measured() && age.as_secs() > 0).then(|| format!(", {} old", span(age))));
    text
}

pub fn whose(source: &Source) -> String {
    match source {
        Source::Network(backend) => format!("the network, {backend}"),
        other => format!("the {other}"),
    }
}

pub fn latency(milliseconds: f64) -> String {
    match milliseconds {
        ..10.0 => format!("{milliseconds:.1} ms"),
        10.0..1000.0 => format!("{milliseconds:.0} ms"),
        _ => format!("{:.1} s", milliseconds / 1000.0),
    }
}
