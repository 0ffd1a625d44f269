//! Which audit records are wanted, as SQL, and the indexes that find them.

use sqlx::AssertSqlSafe;

use super::Statement;
use crate::model::{Digits, Entry, Identity, Name, Numbering, Record, Time, Token};

/// A record's time and id, which no other has.
pub type AuditKey = (Time, i64);

/// Something by which an index finds records. It may find others too, whose digits only begin or end alike.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Mark {
    Number(Digits),
    Imsi(Digits),
    Imei(Digits),
    Esrk(Digits),
    Call(Token),
    Record(AuditKey),
}

#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub enum Kinds {
    /// All but the records of who read the trail, which would otherwise fill each reading with those before it.
    #[default]
    Usual,
    Looks,
    OfCalls,
    Routes,
    Outages,
    /// Changes to anything but a client.
    TableChanges,
}

#[derive(Debug, Clone, Default)]
pub struct AuditFilter {
    /// Any of these.
    pub marks: Vec<Mark>,
    pub esrd: Option<Digits>,
    pub client: Option<Name>,
    pub kinds: Kinds,
    pub since: Option<Time>,
    /// Not included.
    pub until: Option<Time>,
    /// Only what sorts after this time and id, for reading page by page.
    pub after: Option<AuditKey>,
}

/// A field of the body that is indexed by its first digits. So the indexes cover whatever release wrote the record.
#[derive(Clone, Copy)]
struct Field {
    name: &'static str,
    digits: u32,
}

const IMSI: Field = Field { name: "imsi", digits: 14 };
const IMEI: Field = Field { name: "imei", digits: 14 };
const ESRK: Field = Field { name: "esrk", digits: 10 };

impl Field {
    /// The condition that a record has the field, and the expression for its digits. Text in JSON holds no bare quote.
    fn sql(self, is_sqlite: bool) -> (String, String) {
        let place = format!("{}(body, '\"{}\":\"')", if is_sqlite { "instr" } else { "strpos" }, self.name);
        (format!("{place} > 0"), format!("substr(body, {place} + {}, {})", self.name.len() + 4, self.digits))
    }

    fn is_among(self, values: &[Digits], is_sqlite: bool) -> String {
        if values.iter().any(|value| value.count() < self.digits) {
            return list(values, " OR ", |value| format!("body LIKE '%\"{}\":\"{value}\"%'", self.name));
        }
        let (has_it, digits) = self.sql(is_sqlite);
        format!(
            "({has_it} AND {digits} IN ({}))",
            list(values, ", ", |value| format!("'{}'", value.first(self.digits)))
        )
    }
}

/// Each index's name, and the rest of its definition.
pub(super) fn indexes(is_sqlite: bool) -> Vec<(String, String)> {
    let of_field = |field: Field| {
        let (has_it, digits) = field.sql(is_sqlite);
        (format!("audit_{}", field.name), format!("(({digits}), at) WHERE {has_it}"))
    };
    let of_kinds = |(name, kinds): (&str, Kinds)| (name.to_owned(), format!("(at, id) WHERE {}", kinds.sql()));
    let rare = [("audit_outage", Kinds::Outages), ("audit_change", Kinds::TableChanges)].map(of_kinds);
    [IMSI, IMEI, ESRK].into_iter().map(of_field).chain(rare).collect()
}

pub(super) fn last_ten(digits: Digits) -> i64 {
    digits.last(10).value() as i64
}

fn list<T>(items: &[T], between: &str, text: impl Fn(&T) -> String) -> String {
    Vec::from_iter(items.iter().map(text)).join(between)
}

impl Mark {
    /// A call's id as the desk shows it: the call's own, or the time and id of one of its records.
    pub fn of_call(id: &str) -> Result<Self, &'static str> {
        let key = id.split_once('-').and_then(|(at, id)| Some((Time::from_millis(at.parse().ok()?), id.parse().ok()?)));
        key.map(Self::Record).or(id.parse().ok().map(Self::Call)).ok_or("expected an id as `gmlc calls` gives it")
    }

    /// What a person's search text could stand for.
    pub fn of_handset(text: &str, numbering: &Numbering) -> Result<Vec<Self>, &'static str> {
        let imsi = Identity::parse_imsi(text).filter(|imsi| imsi.count() >= IMSI.digits);
        let marks = [
            numbering.pasted(text).map(Self::Number),
            imsi.map(Self::Imsi),
            Identity::parse_imei(text).map(Self::Imei),
        ];
        Some(Vec::from_iter(marks.into_iter().flatten()))
            .filter(|marks| !marks.is_empty())
            .ok_or("expected 3 to 16 digits")
    }

    /// Those that lead from a record to the others of its call. The column `number` holds the best name that a record has.
    pub fn of(record: &Record) -> impl Iterator<Item = Self> + use<> {
        let (call, identity) = match &record.entry {
            Entry::Query(query) => (query.call, query.target.identity),
            Entry::Call(event) => (Some(event.id), event.identity),
            Entry::Route(route) => (Some(route.id), route.identity),
            Entry::Fix(fix) => (fix.call, fix.identity),
            Entry::Change { .. } | Entry::View { .. } | Entry::Outage(_) => Default::default(),
        };
        [identity.number, identity.imsi, identity.imei]
            .into_iter()
            .flatten()
            .map(Self::Number)
            .chain(call.map(Self::Call))
    }
}

impl Kinds {
    pub(super) fn sql(self) -> &'static str {
        match self {
            Self::Usual => "kind <> 'reading'",
            Self::Looks => "kind IN ('view', 'reading')",
            Self::OfCalls => "kind IN ('query', 'call', 'route', 'fix')",
            Self::Routes => "kind IN ('call', 'route')",
            Self::Outages => "kind = 'outage'",
            Self::TableChanges => "kind = 'change' AND client IS NULL",
        }
    }
}

impl AuditFilter {
    /// A query for `columns` of the matching rows, with `rest` after the conditions. Only the client is free text.
    pub(super) fn select(&self, columns: &str, rest: &str, is_sqlite: bool) -> Statement {
        let conditions = [
            Some(self.kinds.sql().to_owned()),
            self.any_mark(is_sqlite),
            self.esrd.map(|esrd| format!("esrd = {}", last_ten(esrd))),
            self.client.as_ref().map(|_| "client = $1".to_owned()),
        ];
        // SQLite keeps no statistics, and would rather walk the period than use a mark's index. A sum has no index.
        let at = if is_sqlite && !self.marks.is_empty() { "at + 0" } else { "at" };
        let period = [
            self.since.map(|since| format!("{at} >= {}", since.millis())),
            self.until.map(|until| format!("{at} < {}", until.millis())),
            self.after.map(|(time, id)| format!("{at} >= {0} AND ({at} > {0} OR id > {id})", time.millis())),
        ];
        let conditions = Vec::from_iter(conditions.into_iter().chain(period).flatten()).join(" AND ");
        let rest = rest.replace("ORDER BY at", &format!("ORDER BY {at}"));
        let query = sqlx::query(AssertSqlSafe(format!("SELECT {columns} FROM audit WHERE {conditions} {rest}")));
        self.client.iter().fold(query.persistent(false), |query, client| query.bind(client.to_string()))
    }

    fn any_mark(&self, is_sqlite: bool) -> Option<String> {
        let (mut numbers, mut calls, mut any) = (Vec::new(), Vec::new(), Vec::new());
        let mut fields = [IMSI, IMEI, ESRK].map(|field| (field, Vec::new()));
        for &mark in &self.marks {
            match mark {
                Mark::Number(number) => numbers.push(number),
                Mark::Imsi(imsi) => fields[0].1.push(imsi),
                Mark::Imei(imei) => fields[1].1.push(imei),
                Mark::Esrk(esrk) => fields[2].1.push(esrk),
                Mark::Call(id) => calls.push(id),
                Mark::Record((at, id)) => any.push(format!("(at = {} AND id = {id})", at.millis())),
            }
        }
        if !numbers.is_empty() {
            any.push(format!("number IN ({})", list(&numbers, ", ", |&number| last_ten(number).to_string())));
        }
        if !calls.is_empty() {
            any.push(format!("call_id IN ({})", list(&calls, ", ", |id| format!("'{id}'"))));
        }
        let used = fields.iter().filter(|(_, values)| !values.is_empty());
        any.extend(used.map(|(field, values)| field.is_among(values, is_sqlite)));
        (!any.is_empty()).then(|| format!("({})", any.join(" OR ")))
    }
}
