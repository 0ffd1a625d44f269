//! The audit table.

use serde::{Deserialize, Serialize};
use serde_json::value::RawValue;
use sqlx::any::AnyRow;
use sqlx::{AssertSqlSafe, Row};

use super::audit_filter::{AuditFilter, AuditKey, Kinds, indexes, last_ten};
use super::{BATCH, Db, Insert, Result, SLOW, StoreError};
use crate::host::files::{self, Checked};
use crate::model::{Entry, Medium, Name, Record, Summary, Time};

/// A record as the table holds it. The spool holds these too, so that shipping need not understand a record.
#[derive(Serialize, Deserialize)]
pub struct AuditRow<S = String, B = String> {
    at: i64,
    id: i64,
    kind: Name,
    client: Option<Name>,
    number: Option<i64>,
    esrd: Option<i64>,
    call: Option<Name>,
    summary: Option<S>,
    body: B,
}

impl AuditRow {
    pub fn key(&self) -> AuditKey {
        (Time::from_millis(self.at), self.id)
    }

    pub fn of(record: &Record) -> serde_json::Result<Self> {
        let row = AuditRow::unencoded(record);
        Ok(row.with(row.summary.as_ref().map(serde_json::to_string).transpose()?, serde_json::to_string(row.body)?))
    }

    /// The row of a line of the spool, unless that is damaged.
    pub(crate) fn from_line(line: &[u8]) -> Option<Self> {
        let fields = match files::check_line(line) {
            Checked::Whole(fields) => fields,
            Checked::Altered => return None,
            Checked::NoCheck => {
                let row: AuditRow<&RawValue, &RawValue> = serde_json::from_slice(line).ok()?;
                return Some(row.with(row.summary.map(|json| json.get().to_owned()), row.body.get().to_owned()));
            }
        };
        // The check vouches for the long parts, so they are not parsed. JSON's text cannot hold a bare quote.
        let (columns, rest) = str::from_utf8(fields).ok()?.split_once(",\"summary\":")?;
        let (summary, body) = rest.split_once(",\"body\":")?;
        let row: AuditRow<(), Option<()>> = serde_json::from_str(&[columns, "}"].concat()).ok()?;
        Some(row.with((summary != "null").then(|| summary.to_owned()), body.to_owned()))
    }

    /// `None` if it is damaged. No record's text has a NUL, which PostgreSQL would refuse.
    fn from_table(row: &AnyRow) -> Option<Self> {
        let text = |column| {
            row.try_get::<Option<&str>, _>(column).ok().filter(|text| text.is_none_or(|text| !text.contains('\0')))
        };
        let name = |column| Some(text(column)?.map(Name::from));
        let json = |text| serde_json::from_str::<&RawValue>(text).ok().map(|json| json.get().to_owned());
        Some(Self {
            at: row.try_get(0).ok().filter(|&at| Time::from_millis(at).millis() == at)?,
            id: row.try_get(1).ok()?,
            kind: name(2)?.unwrap_or_default(),
            client: name(3)?,
            number: row.try_get(4).ok()?,
            esrd: row.try_get(5).ok()?,
            call: name(6)?,
            summary: text(7)?.map_or(Some(None), |summary| json(summary).map(Some))?,
            body: json(text(8)??)?,
        })
    }

    pub(crate) fn write_line(&self, out: &mut Vec<u8>) -> std::io::Result<()> {
        let summary = self.summary.clone().map(RawValue::from_string).transpose()?;
        files::write_checked_line(out, &self.with(summary, RawValue::from_string(self.body.clone())?))
    }
}

impl<S, B> AuditRow<S, B> {
    /// The same columns, with the two long ones in another form.
    fn with<T, U>(&self, summary: Option<T>, body: U) -> AuditRow<T, U> {
        let (kind, client, call) = (self.kind.clone(), self.client.clone(), self.call.clone());
        AuditRow { at: self.at, id: self.id, kind, client, number: self.number, esrd: self.esrd, call, summary, body }
    }
}

impl<'a> AuditRow<Summary, &'a Record> {
    /// It serialises to the same text as the row, in one pass.
    pub(crate) fn unencoded(record: &'a Record) -> Self {
        let (kind, client, number, esrd, call) = match &record.entry {
            Entry::Query(query) => {
                ("query", Some(&query.asker.client), query.target.identity.best(), query.esrd(), query.call)
            }
            Entry::Call(event) => ("call", None, event.identity.best(), event.esrd, Some(event.id)),
            Entry::Fix(fix) => ("fix", None, fix.identity.best(), fix.esrd, fix.call),
            Entry::Outage(_) => ("outage", None, None, None, None),
            Entry::View { asker, number, medium: Medium::Trail, .. } => {
                ("reading", Some(&asker.client), *number, None, None)
            }
            Entry::Route(route) => ("route", None, route.identity.best(), route.esrd, Some(route.id)),
            Entry::Change { client, .. } => ("change", client.as_ref(), None, None, None),
            Entry::View { asker, number, .. } => ("view", Some(&asker.client), *number, None, None),
        };
        Self {
            at: record.at.millis(),
            id: record.id,
            kind: kind.into(),
            client: client.cloned(),
            number: number.map(last_ten),
            esrd: esrd.map(last_ten),
            call: call.map(|id| compact_str::format_compact!("{id}")),
            summary: Summary::of(record),
            body: record,
        }
    }
}

/// The summaries in `text` that this release can read, and how many it cannot.
fn read_summaries(text: &str) -> serde_json::Result<(Vec<Summary>, usize)> {
    let stream = || serde_json::Deserializer::from_str(text);
    // Reading each by itself takes two passes, so that is only the fallback.
    if let Ok(all) = stream().into_iter().collect() {
        return Ok((all, 0));
    }
    let texts: Vec<&RawValue> = stream().into_iter().collect::<serde_json::Result<_>>()?;
    let known = Vec::from_iter(texts.iter().filter_map(|text| serde_json::from_str(text.get()).ok()));
    let unknown = texts.len() - known.len();
    Ok((known, unknown))
}

impl Db {
    /// Rows that are already there are left as they are.
    pub async fn add_audit(&mut self, rows: &[AuditRow]) -> Result<()> {
        // SQLite syncs once a transaction. On PostgreSQL a frozen node must not be left holding one open.
        if !self.is_sqlite() {
            return self.insert_audit(rows).await.map(drop);
        }
        self.begin().await?;
        let inserted = self.insert_audit(rows).await;
        if inserted.as_ref().err().is_none_or(StoreError::is_about_the_data) {
            self.end(inserted.is_ok()).await?;
        }
        inserted.map(drop)
    }

    /// The same, but a row that the database refuses holds up no other. Gives the place of each such row, and why.
    pub async fn offer_audit(&mut self, rows: &[AuditRow]) -> Result<Vec<(usize, String)>> {
        let (mut parts, mut refused) = (Vec::from([(0, rows.len())]), Vec::new());
        while let Some((from, to)) = parts.pop() {
            match self.add_audit(&rows[from..to]).await {
                Err(error) if error.is_about_the_data() && to - from <= 1 => refused.push((from, error.to_string())),
                Err(error) if error.is_about_the_data() => {
                    parts.extend([(from.midpoint(to), to), (from, from.midpoint(to))])
                }
                result => result?,
            }
        }
        Ok(refused)
    }

    pub async fn has_audit(&mut self, (at, id): AuditKey) -> Result<bool> {
        let query = sqlx::query("SELECT id FROM audit WHERE at = $1 AND id = $2").bind(at.millis()).bind(id);
        Ok(self.number(BATCH, query).await?.is_some())
    }

    /// The next rows after `after`, whole, for copying to another database. They stop short of a damaged row, which
    /// is an error once it is the next.
    pub async fn audit_rows(&mut self, after: Option<AuditKey>, mut limit: usize) -> Result<Vec<AuditRow>> {
        let (at, id) = after.map_or((i64::MIN, 0), |(at, id)| (at.millis(), id));
        let next = format!("FROM audit WHERE (at, id) > ({at}, {id}) ORDER BY at, id LIMIT");
        // Text that is not UTF-8 fails the whole page, so the row is found by halving.
        while limit > 0 {
            let sql = format!("SELECT at, id, kind, client, number, esrd, call_id, summary, body {next} {limit}");
            match self.rows(SLOW, sqlx::query(AssertSqlSafe(sql)).persistent(false)).await {
                Ok(rows) if let Some(rows) = rows.iter().map(AuditRow::from_table).collect() => return Ok(rows),
                Ok(_) | Err(StoreError::Sql(sqlx::Error::Decode(_) | sqlx::Error::ColumnDecode { .. })) => limit /= 2,
                Err(error) => return Err(error),
            }
        }
        Err(StoreError::Unfit(format!(
            "a record is damaged. `SELECT * {next} 1` shows it: correct or delete it, and run the command again"
        )))
    }

    pub(super) async fn insert_audit(&mut self, rows: &[AuditRow]) -> Result<u64> {
        let into = "audit (at, id, kind, client, number, esrd, call_id, summary, body)";
        self.insert(Insert { into, on_conflict: "DO NOTHING", limit: BATCH }, rows, |query, row| {
            let query = query
                .bind(row.at)
                .bind(row.id)
                .bind(row.kind.as_str())
                .bind(row.client.as_deref())
                .bind(row.number)
                .bind(row.esrd);
            Ok(query.bind(row.call.as_deref()).bind(row.summary.as_deref()).bind(row.body.as_str()))
        })
        .await
    }

    /// Up to `limit` records as they are stored, with the time and id of each.
    pub async fn audit_page(
        &mut self,
        filter: &AuditFilter,
        newest_first: bool,
        limit: usize,
    ) -> Result<Vec<(AuditKey, String)>> {
        let order = if newest_first { "at DESC, id DESC" } else { "at, id" };
        let query = filter.select("at, id, body", &format!("ORDER BY {order} LIMIT {limit}"), self.is_sqlite());
        let rows = self.rows(SLOW, query).await?;
        rows.iter().map(|row| Ok(((Time::from_millis(row.try_get(0)?), row.try_get(1)?), row.try_get(2)?))).collect()
    }

    /// Builds the indexes that are missing, which on a long trail takes minutes and holds up its writers.
    /// They are no migration, as a release works with or without them, and a start must not wait.
    pub async fn index_audit(&mut self, before_each: impl Fn()) -> Result<()> {
        for (name, definition) in indexes(self.is_sqlite()) {
            if !self.has_table(&name).await? {
                before_each();
                self.run(30 * SLOW, format!("CREATE INDEX IF NOT EXISTS {name} ON audit {definition}")).await?;
            }
        }
        Ok(())
    }

    /// The bodies of a period's first records, one to a line and in no order, and where the rest begin.
    pub async fn audit_bodies(&mut self, kinds: Kinds, since: Time, until: Time) -> Result<(String, Time)> {
        self.joined("body", kinds, (since, until), 10_000).await
    }

    /// Rows cost far more to carry one by one than to join in the database, so about `rows` come as one text.
    async fn joined(
        &mut self,
        column: &str,
        kinds: Kinds,
        (since, until): (Time, Time),
        rows: usize,
    ) -> Result<(String, Time)> {
        let next = format!("SELECT at FROM audit WHERE at > $1 ORDER BY at LIMIT 1 OFFSET {rows}");
        let next = self.number(SLOW, sqlx::query(AssertSqlSafe(next)).bind(since.millis())).await?;
        let (end, kinds) = (next.map_or(until, Time::from_millis).min(until), kinds.sql());
        let page = format!(
            "SELECT COALESCE(string_agg({column}, '\n'), '') FROM audit WHERE at >= $1 AND at < $2 AND {kinds}"
        );
        let rows = self.rows(SLOW, sqlx::query(AssertSqlSafe(page)).bind(since.millis()).bind(end.millis())).await?;
        Ok((rows.first().map(|row| row.try_get(0)).transpose()?.unwrap_or_default(), end))
    }

    /// Passes on the summary of each emergency query in a period, oldest first. Says how many it skipped, as they are
    /// of a kind that this release does not know.
    pub async fn summaries(&mut self, mut since: Time, until: Time, mut each: impl FnMut(Summary)) -> Result<usize> {
        let mut unknown = 0;
        while since < until {
            let (text, end) = self.joined("summary", Kinds::Usual, (since, until), 50_000).await?;
            let (mut page, skipped) = read_summaries(&text)?;
            unknown += skipped;
            page.sort_by_key(|summary| summary.at_millis);
            page.into_iter().for_each(&mut each);
            since = end;
        }
        Ok(unknown)
    }

    /// Deletes a few thousand of the records older than `before`, and says whether more may remain.
    pub async fn forget_audit(&mut self, before: Time) -> Result<bool> {
        let (before, edge) =
            (before.millis(), sqlx::query("SELECT at FROM audit WHERE at < $1 ORDER BY at LIMIT 1 OFFSET 5000"));
        let edge = self.number(SLOW, edge.bind(before)).await?;
        self.run(SLOW, format!("DELETE FROM audit WHERE at < {before} AND at <= {}", edge.unwrap_or(before))).await?;
        Ok(edge.is_some())
    }

    pub async fn newest_audit(&mut self) -> Result<Option<Time>> {
        Ok(self
            .number(SLOW, sqlx::query("SELECT at FROM audit ORDER BY at DESC LIMIT 1"))
            .await?
            .map(Time::from_millis))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_summary_of_an_unknown_kind_is_counted_and_costs_no_other() {
        use crate::model::{Asker, Class, Failure, Outcome, Protocol, QueryRecord};
        let outcome = Outcome::Failed(Failure::NoCall);
        let query = QueryRecord::new(Protocol::Mlp, Some(Class::Emergency), Asker::default(), outcome);
        let record = Record { at: Time::from_millis(7), id: 9, node: "a".into(), entry: Entry::Query(query.into()) };
        let known = AuditRow::of(&record).unwrap().summary.unwrap();
        let text = [known.as_str(), &known.replace("\"none\"", "\"oracle\""), &known].join(" ");
        assert_eq!(read_summaries(&text).map(|(known, unknown)| (known.len(), unknown)).unwrap(), (2, 1));
    }

    #[test]
    fn a_line_gives_back_its_row_whatever_text_it_holds() {
        let text = Name::from(r#"é","summary":null,"body":{}"#);
        let entry = Entry::Change {
            by: text.clone(),
            what: text.to_string(),
            client: Some(text),
            table: None,
            rows: Vec::new(),
        };
        let record = Record { at: Time::from_millis(7), id: 9, node: "a".into(), entry };
        let columns = |row: &AuditRow| serde_json::to_value(row).unwrap();
        for summary in [None, Some(r#"{"p":"\",\"body\":"}"#.to_owned())] {
            let (row, mut line) = (AuditRow { summary, ..AuditRow::of(&record).unwrap() }, Vec::new());
            row.write_line(&mut line).unwrap();
            assert_eq!(columns(&AuditRow::from_line(line.trim_ascii_end()).unwrap()), columns(&row));
        }
    }
}
