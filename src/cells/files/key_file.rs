//! The file of ESRK pools, read as generously as a cell file.

use super::columns::mentions;
use crate::model::{Digits, KeyPool};
use crate::wire::sheet::value::{routing_number, whole};
use crate::wire::sheet::{self, Field, FileError, Findings, Format, Header, Problem, Row, Sheet};

/// A pool is searched for each call, and real ones hold tens of keys.
const MAX_POOL_KEYS: u64 = 10_000;

#[rustfmt::skip]
const FIELDS: &[Field] = &[
    Field::new("esrk_first", &["firstesrk", "esrkstart", "startesrk", "startingesrk", "esrkfrom", "fromesrk", "esrklow",
        "lowesrk", "firstkey", "rangestart", "esrdesrk", "esrk", "pani"])
        .or_vaguely(&["first", "start", "from", "low"], is_key)
        .suspecting(|_, values| values.iter().all(|value| is_key(value))),
    Field::new("esrk_last", &["lastesrk", "esrkend", "endesrk", "endingesrk", "esrkto", "toesrk", "esrkhigh", "highesrk",
        "lastkey", "rangeend"])
        .or_vaguely(&["last", "end", "to", "high", "thru", "through"], |text| is_key(text) || is_line_number(text))
        .suspecting(|name, values| {
            values.iter().all(|value| is_key(value))
                || (mentions(name, &["last", "end", "thru", "high"]) && values.iter().all(|value| whole(value).parse::<u64>().is_ok()))
        }),
    Field::new("esrk_count", &["keys", "numberofkeys", "numberofesrks", "noofesrks", "noofkeys", "poolsize"])
        .or_vaguely(&["count", "quantity", "qty", "size"], |text| whole(text).parse::<u16>().is_ok())
        .suspecting(|name, values| mentions(name, &["esrk", "key", "count", "num"]) && values.iter().all(|value| whole(value).parse::<u8>().is_ok())),
    Field::new("psap", &["psapname", "psapid", "primarypsap"]).suspecting(|name, _| name.contains("psap")),
    Field::new("esrk_default", &["defaultesrk", "defaultkey"])
        .or_vaguely(&["default"], is_key)
        .suspecting(|name, values| name.contains("default") && values.iter().all(|value| is_key(value))),
];

fn is_key(text: &str) -> bool {
    routing_number(text).is_ok() || text.contains("E+")
}

/// The last four digits, as in `613-511-8000 thru 8019`.
fn is_line_number(text: &str) -> bool {
    text.len() == 4 && text.bytes().all(|byte| byte.is_ascii_digit())
}

pub struct KeyFile {
    pub pools: Vec<KeyPool>,
    /// Without the column, a stored pool keeps its default key.
    pub has_default_keys: bool,
    pub findings: Findings,
}

pub fn read_key_file(bytes: &[u8], format: &Format) -> Result<KeyFile, FileError> {
    let mut sheet = Sheet::open(bytes, FIELDS, format)?;
    judge(&mut sheet.header)?;
    let (mut pools, has_default_keys) = (Vec::<(KeyPool, usize)>::new(), sheet.header.has("esrk_default"));
    let mut lone_keys = Vec::new();
    let mut findings = sheet.read(sheet::MAX_ROWS, |row| {
        let pool = read_pool(row)?;
        if row.header.has("esrk_last") && row.get("esrk_last").or(row.get("esrk_count")).is_none() {
            lone_keys
                .push(Problem { line: row.line, cause: row.bad("esrk_last", "is empty, so the pool has one key") });
        }
        match pools.iter().find(|(other, _)| clash(other, &pool)) {
            Some((other, _)) if *other == pool => {}
            Some((_, line)) => return Err(format!("shares a key with line {line}")),
            None => pools.push((pool, row.line)),
        }
        Ok(())
    })?;
    findings.warnings.append(&mut lone_keys);
    let first_row = pools.first().map(|(pool, line)| Problem { line: *line, cause: describe(pool) });
    let pools = pools.into_iter().map(|(pool, _)| pool).collect();
    Ok(KeyFile { pools, has_default_keys, findings: Findings { first_row, ..findings } })
}

pub fn describe(pool: &KeyPool) -> String {
    let default = pool.default_key.map(|key| format!(", default key {key}")).unwrap_or_default();
    format!("keys {} to {} ({} in all, psap {:?}{default})", pool.first, pool.last, pool.keys().count(), pool.psap)
}

/// A last key that is overlooked would leave each pool with one key, and the second caller with none.
fn judge(header: &mut Header) -> Result<(), FileError> {
    header.require(&["esrk_first"])?;
    header.require(&["psap"])?;
    if header.has("esrk_last") || header.has("esrk_count") || header.is_settled("esrk_last") {
        return Ok(());
    }
    if let Some((field, place)) =
        ["esrk_last", "esrk_count"].into_iter().find_map(|field| Some((field, header.suspect(field)?)))
    {
        return Err(FileError(format!(
            "no column is known to say where each pool ends, and column {} may: add {}, or --column esrk_last= if each \
             row is one key",
            header.label(place),
            header.flag(field, place)
        )));
    }
    if header.unread().any(|place| !header.samples(place).is_empty()) {
        header.doubt(
            "no column holds a last key, so each row is one key: --column esrk_last=HEADER names one, and --column esrk_count=HEADER a number of keys".to_owned(),
        );
    }
    Ok(())
}

/// Whether one pool could issue a key that the other also gives out.
pub fn clash(a: &KeyPool, b: &KeyPool) -> bool {
    let issues = |pool: &KeyPool, key: Option<Digits>| {
        key.is_some_and(|key| (pool.first..=pool.last).contains(&key) && Some(key) != pool.default_key)
    };
    (a.first <= b.last && b.first <= a.last) || issues(a, b.default_key) || issues(b, a.default_key)
}

fn read_pool(row: &Row<'_>) -> Result<KeyPool, String> {
    let key = |field| row.parse(field, routing_number);
    let first = key("esrk_first")?.ok_or_else(|| row.bad("esrk_first", "is missing"))?;
    let counted = row.parse("esrk_count", |text| {
        let count = whole(text).parse().ok().filter(|count| (1..=MAX_POOL_KEYS).contains(count));
        count
            .and_then(|count| Digits::new(first.value() + count - 1, 10))
            .ok_or("is not a number of keys from 1 to 10,000")
    })?;
    let stated = match row.get("esrk_last").filter(|text| is_line_number(text)) {
        Some(ending) => Digits::parse(ending).and_then(|ending| first.first(6).then(ending)),
        None => key("esrk_last")?,
    };
    let last = match (stated, counted) {
        (Some(last), Some(counted)) if last != counted => {
            return Err(row.bad(
                "esrk_count",
                "is not the number of keys from the first to the last: --column esrk_count= leaves it unread",
            ));
        }
        (last, counted) => last.or(counted).unwrap_or(first),
    };
    match last.value().checked_sub(first.value()) {
        None => return Err(row.bad("esrk_last", "is before the first key")),
        Some(MAX_POOL_KEYS..) => {
            return Err(row.bad("esrk_last", &format!("makes a pool of more than {MAX_POOL_KEYS} keys")));
        }
        Some(_) => {}
    }
    let psap =
        Some(row.text(&["psap"])?).filter(|psap| !psap.is_empty()).ok_or_else(|| row.bad("psap", "is missing"))?;
    Ok(KeyPool { psap: psap.into(), first, last, default_key: key("esrk_default")? })
}
