//! Figures on a period's calls, by call, in the terms in which regulators ask for them.

use std::collections::BTreeMap;

use serde::Serialize;

use super::call::CallRecord;
use super::search::Search;
use super::trail::Trail;
use crate::cells::Cells;
use crate::geo::whole_metres;
use crate::model::{AddressPart, Method, Name, Psap, Time, words};
use crate::store::{self, Kinds};

words! {
    /// What each row of the report is for.
    #[derive(Default)]
    Grouping {
        #[default]
        Psap = "psap",
        County = "county",
        State = "state",
        Morphology = "morphology",
    }
}

/// The total, and then each group.
#[derive(Serialize)]
pub struct Report(Vec<Row>);

#[derive(Clone, Default, Serialize)]
struct Row {
    group: Name,
    calls: usize,
    /// Those that had a measured fix.
    located: usize,
    /// With `sector` for a call that had only that, and `none`.
    methods: BTreeMap<&'static str, usize>,
    with_height: usize,
    with_address: usize,
    within: Vec<Within>,
}

#[derive(Clone, Serialize)]
struct Within {
    radius_m: u32,
    calls: usize,
}

impl Report {
    pub async fn read(
        trail: &mut Trail<'_>,
        period: (Time, Time),
        by: Grouping,
        radii_m: &[u32],
    ) -> store::Result<Self> {
        let cells = if by == Grouping::Psap { Default::default() } else { trail.cells().await? };
        let blank = Row {
            methods: methods().map(|method| (method, 0)).collect(),
            within: radii_m.iter().map(|&radius_m| Within { radius_m, calls: 0 }).collect(),
            ..Row::default()
        };
        let (mut total, mut groups) = (Row { group: "(all)".into(), ..blank.clone() }, BTreeMap::new());
        let count = |call: CallRecord| {
            if !call.test {
                let group = by.of(&call, &cells).unwrap_or("(none)".into());
                groups.entry(Psap::key(&group)).or_insert_with(|| Row { group, ..blank.clone() }).add(&call);
                total.add(&call);
            }
        };
        let search = Search { since: Some(period.0), until: Some(period.1), ..Search::default() };
        trail.scan(&search, Kinds::OfCalls, count).await?;
        Ok(Self([total].into_iter().chain(groups.into_values()).collect()))
    }

    pub fn table(&self, by: Grouping) -> Vec<Vec<String>> {
        let title = match by {
            Grouping::Psap => "PSAP",
            Grouping::County => "County",
            Grouping::State => "State",
            Grouping::Morphology => "Morphology",
        };
        let mut header =
            [title, "Calls", "Located", "Yield %", "With height", "With address"].map(str::to_owned).to_vec();
        header.extend(self.0[0].within.iter().map(|within| format!("Within {} m", within.radius_m)));
        header.extend(methods().map(|method| method.replace('_', " ")));
        [header].into_iter().chain(self.0.iter().map(Row::cells)).collect()
    }
}

fn methods() -> impl Iterator<Item = &'static str> {
    Method::WORDS.iter().rev().copied().chain(["sector", "none"])
}

impl Grouping {
    /// All but the PSAP go by today's cell table, so that a column which is added later applies to earlier calls.
    fn of(self, call: &CallRecord, cells: &Cells) -> Option<Name> {
        let sector = || cells.listed(&call.sector.clone().or(call.esrd.map(|esrd| esrd.to_string().into()))?);
        match self {
            Self::Psap => call.psap.clone(),
            Self::State => sector()?.address.get(AddressPart::Region).map(Name::from),
            Self::Morphology => sector()?.morphology.map(|morphology| morphology.word().into()),
            // Many states have a county of the same name.
            Self::County => {
                let address = &sector()?.address;
                let state = address.get(AddressPart::Region).map(|state| format!(", {state}")).unwrap_or_default();
                Some(format!("{}{state}", address.get(AddressPart::County)?).into())
            }
        }
    }
}

impl Row {
    fn add(&mut self, call: &CallRecord) {
        let best = call.best.as_ref();
        self.calls += 1;
        self.located += usize::from(call.is_located());
        let method = best.map_or("none", |fix| if fix.is_measured() { fix.method.word() } else { "sector" });
        *self.methods.entry(method).or_default() += 1;
        self.with_height += usize::from(best.is_some_and(|fix| fix.height.is_some()));
        self.with_address += usize::from(call.address.is_some() || best.is_some_and(|fix| fix.address.is_some()));
        for within in &mut self.within {
            within.calls += usize::from(best.is_some_and(|fix| whole_metres(fix.circle.radius_m) <= within.radius_m));
        }
    }

    fn cells(&self) -> Vec<String> {
        let share = (self.calls > 0).then(|| format!("{:.1}", 100.0 * self.located as f64 / self.calls as f64));
        let first =
            [self.group.to_string(), self.calls.to_string(), self.located.to_string(), share.unwrap_or_default()];
        let counts = [self.with_height, self.with_address]
            .into_iter()
            .chain(self.within.iter().map(|within| within.calls))
            .chain(methods().map(|method| self.methods[method]));
        first.into_iter().chain(counts.map(|count| count.to_string())).collect()
    }
}
