//! The audit table.

use std::time::Duration;

use serde::{Deserialize, Serialize};
use serde_json::value::{RawValue, to_raw_value};
use sqlx::{AssertSqlSafe, Row};

use super::{Db, Insert, Result, SLOW, Statement, within};
use crate::model::{Digits, Entry, Name, Record, Summary, Time, Token};

/// A record as the table holds it. The spool holds these too, so that shipping need not understand a record.
#[derive(Serialize, Deserialize)]
pub struct AuditRow {
    at: i64,
    id: i64,
    kind: Name,
    client: Option<Name>,
    number: Option<i64>,
    esrd: Option<i64>,
    call: Option<Name>,
    summary: Option<Box<RawValue>>,
    body: Box<RawValue>,
}

impl AuditRow {
    pub fn of(record: &Record) -> serde_json::Result<Self> {
        let (kind, client, number, esrd, call) = match &record.entry {
            Entry::Query(query) => {
                ("query", Some(&query.asker.client), query.target.identity.best(), query.esrd(), query.call)
            }
            Entry::Call { id, identity, esrd, .. } => ("call", None, identity.best(), *esrd, Some(*id)),
            Entry::Change { client, .. } => ("change", client.as_ref(), None, None, None),
            Entry::View { asker, number, .. } => ("view", Some(&asker.client), *number, None, None),
        };
        Ok(Self {
            at: record.at.millis(),
            id: record.id,
            kind: kind.into(),
            client: client.cloned(),
            number: number.map(last_ten),
            esrd: esrd.map(last_ten),
            call: call.map(|id| compact_str::format_compact!("{id}")),
            summary: Summary::of(record).as_ref().map(to_raw_value).transpose()?,
            body: to_raw_value(record)?,
        })
    }
}

fn last_ten(digits: Digits) -> i64 {
    digits.last(10).value() as i64
}

#[derive(Debug, Clone, Default)]
pub struct AuditFilter {
    /// Either of these.
    pub numbers: Option<[Digits; 2]>,
    pub esrd: Option<Digits>,
    pub client: Option<Name>,
    pub call: Option<Token>,
    /// Only queries and call events.
    pub calls_only: bool,
    pub since: Option<Time>,
    /// Not included.
    pub until: Option<Time>,
    /// Only what sorts after this time and id, for reading page by page.
    pub after: Option<(Time, i64)>,
}

impl AuditFilter {
    /// A query for `columns` of the matching rows, with `rest` after the conditions.
    fn select(&self, columns: &str, rest: &str) -> Statement {
        let (after_at, after_id) = self.after.map_or((-1, 0), |(at, id)| (at.millis(), id));
        let numbers = [("esrd =", self.esrd.map(last_ten)), ("at <", self.until.map(Time::millis))];
        let texts = [
            ("client =", self.client.as_ref().map(Name::to_string)),
            ("call_id =", self.call.map(|id| id.to_string())),
        ];
        let mut sql = format!("SELECT {columns} FROM audit WHERE at >= $1 AND (at > $2 OR id > $3)");
        let used = numbers.iter().filter(|each| each.1.is_some()).map(|each| each.0);
        for (condition, place) in used.chain(texts.iter().filter(|each| each.1.is_some()).map(|each| each.0)).zip(4..) {
            sql += &format!(" AND {condition} ${place}");
        }
        if let Some([one, other]) = self.numbers.map(|numbers| numbers.map(last_ten)) {
            sql += &format!(" AND number IN ({one}, {other})");
        }
        if self.calls_only {
            sql += " AND kind IN ('query', 'call')";
        }
        let since = self.since.unwrap_or_default().millis().max(after_at);
        let query = sqlx::query(AssertSqlSafe(format!("{sql} {rest}"))).bind(since).bind(after_at).bind(after_id);
        let query = numbers.into_iter().filter_map(|each| each.1).fold(query, Statement::bind);
        texts.into_iter().filter_map(|each| each.1).fold(query, Statement::bind)
    }
}

impl Db {
    /// Rows that are already there are left as they are.
    pub async fn add_audit(&mut self, rows: &[AuditRow]) -> Result<()> {
        // SQLite syncs once a transaction. On PostgreSQL a frozen node must not be left holding one open.
        if self.sqlite {
            self.begin().await?;
        }
        self.insert_audit(rows).await?;
        if self.sqlite { self.run("COMMIT").await } else { Ok(()) }
    }

    pub(super) async fn insert_audit(&mut self, rows: &[AuditRow]) -> Result<()> {
        let into = "audit (at, id, kind, client, number, esrd, call_id, summary, body)";
        self.insert(Insert { into, on_conflict: "DO NOTHING", limit: Duration::from_secs(10) }, rows, |query, row| {
            let query = query
                .bind(row.at)
                .bind(row.id)
                .bind(row.kind.as_str())
                .bind(row.client.as_deref())
                .bind(row.number)
                .bind(row.esrd);
            Ok(query.bind(row.call.as_deref()).bind(row.summary.as_deref().map(RawValue::get)).bind(row.body.get()))
        })
        .await
    }

    /// Up to `limit` records as they are stored, with the time and id of each.
    pub async fn audit_page(
        &mut self,
        filter: &AuditFilter,
        newest_first: bool,
        limit: usize,
    ) -> Result<Vec<((Time, i64), String)>> {
        let order = if newest_first { "at DESC, id DESC" } else { "at, id" };
        let query = filter.select("at, id, body", &format!("ORDER BY {order} LIMIT {limit}"));
        let rows = within(SLOW, query.fetch_all(&mut self.connection)).await?;
        rows.iter().map(|row| Ok(((Time::from_millis(row.try_get(0)?), row.try_get(1)?), row.try_get(2)?))).collect()
    }

    /// The newest `limit` records, newest first, less any of a kind that this release does not know.
    pub async fn latest_records(&mut self, filter: &AuditFilter, limit: usize) -> Result<Vec<Record>> {
        Ok(self
            .audit_page(filter, true, limit)
            .await?
            .iter()
            .filter_map(|(_, body)| serde_json::from_str(body).ok())
            .collect())
    }

    /// Passes on the summary of each emergency query in a period, oldest first.
    pub async fn summaries(&mut self, mut since: Time, until: Time, mut each: impl FnMut(Summary)) -> Result<()> {
        // Rows cost far more to carry one by one than to join in the database, so each page comes as one text.
        while since < until {
            let page_end = sqlx::query_scalar("SELECT at FROM audit WHERE at > $1 ORDER BY at LIMIT 1 OFFSET 50000")
                .bind(since.millis());
            let page_end: Option<i64> = within(SLOW, page_end.fetch_optional(&mut self.connection)).await?;
            let end = page_end.map_or(until, Time::from_millis).min(until);
            let page = sqlx::query_scalar(
                "SELECT COALESCE(string_agg(summary, ' '), '') FROM audit WHERE at >= $1 AND at < $2",
            );
            let text: String =
                within(SLOW, page.bind(since.millis()).bind(end.millis()).fetch_one(&mut self.connection)).await?;
            let mut page =
                serde_json::Deserializer::from_str(&text).into_iter().collect::<serde_json::Result<Vec<Summary>>>()?;
            page.sort_by_key(|summary| summary.at_millis);
            page.into_iter().for_each(&mut each);
            since = end;
        }
        Ok(())
    }

    /// Deletes a few thousand of the records older than `before`, and says whether more may remain.
    pub async fn forget_audit(&mut self, before: Time) -> Result<bool> {
        let edge = sqlx::query_scalar("SELECT at FROM audit WHERE at < $1 ORDER BY at LIMIT 1 OFFSET 5000")
            .bind(before.millis());
        let edge: Option<i64> = within(SLOW, edge.fetch_optional(&mut self.connection)).await?;
        let delete = sqlx::query("DELETE FROM audit WHERE at <= $1").bind(edge.unwrap_or(before.millis() - 1));
        within(SLOW, delete.execute(&mut self.connection)).await?;
        Ok(edge.is_some())
    }

    pub async fn newest_audit(&mut self) -> Result<Option<Time>> {
        let query = sqlx::query_scalar("SELECT at FROM audit ORDER BY at DESC LIMIT 1");
        Ok(within(SLOW, query.fetch_optional(&mut self.connection)).await?.map(Time::from_millis))
    }
}
