//! The file of ESRK pools, read as generously as a cell file.

use super::row::{bad, read_text};
use crate::model::{Digits, KeyPool};
use crate::wire::sheet::value::routing_number;
use crate::wire::sheet::{self, FileError, Findings, Format, Row};
use crate::wire::sheet::{Field, Header};

/// A pool is searched for each call, and real ones hold tens of keys.
const MAX_POOL_KEYS: u64 = 10_000;

const FIELDS: &[Field] = &[
    Field {
        name: "esrk_first",
        aliases: &[
            "firstesrk",
            "esrkstart",
            "startesrk",
            "esrkfrom",
            "rangestart",
            "first",
            "start",
            "from",
            "esrdesrk",
            "esrk",
            "pani",
        ],
    },
    Field {
        name: "esrk_last",
        aliases: &["lastesrk", "esrkend", "endesrk", "esrkto", "rangeend", "last", "end", "to"],
    },
    Field { name: "psap", aliases: &["psapname", "psapid", "primarypsap"] },
    Field { name: "esrk_default", aliases: &["defaultesrk", "defaultkey", "default"] },
];

pub fn read_key_file(bytes: &[u8], format: &Format) -> Result<(Vec<KeyPool>, Findings), FileError> {
    let mut pools: Vec<(KeyPool, usize)> = Vec::new();
    let check = |header: &Header| header.require(&["esrk_first"], "").and_then(|()| header.require(&["psap"], ""));
    let findings = sheet::read(bytes, FIELDS, format, sheet::MAX_ROWS, check, |row| {
        let pool = read_pool(row)?;
        match pools.iter().find(|(other, _)| clash(other, &pool)) {
            Some((other, _)) if *other == pool => {}
            Some((_, line)) => return Err(format!("shares a key with line {line}")),
            None => pools.push((pool, row.line)),
        }
        Ok(())
    })?;
    Ok((pools.into_iter().map(|(pool, _)| pool).collect(), findings))
}

/// Whether one pool could issue a key that the other also gives out.
pub fn clash(a: &KeyPool, b: &KeyPool) -> bool {
    let issues = |pool: &KeyPool, key: Option<Digits>| {
        key.is_some_and(|key| (pool.first..=pool.last).contains(&key) && Some(key) != pool.default_key)
    };
    (a.first <= b.last && b.first <= a.last) || issues(a, b.default_key) || issues(b, a.default_key)
}

fn read_pool(row: &Row<'_>) -> Result<KeyPool, String> {
    let key = |field| row.get(field).map(|text| routing_number(text).map_err(|why| bad(row, field, why))).transpose();
    let first = key("esrk_first")?.ok_or_else(|| bad(row, "esrk_first", "is missing"))?;
    let last = key("esrk_last")?.unwrap_or(first);
    match last.value().checked_sub(first.value()) {
        None => return Err(bad(row, "esrk_last", "is before the first key")),
        Some(MAX_POOL_KEYS..) => {
            return Err(bad(row, "esrk_last", &format!("makes a pool of more than {MAX_POOL_KEYS} keys")));
        }
        Some(_) => {}
    }
    let psap =
        Some(read_text(row, "psap")?).filter(|psap| !psap.is_empty()).ok_or_else(|| bad(row, "psap", "is missing"))?;
    Ok(KeyPool { psap: psap.into(), first, last, default_key: key("esrk_default")? })
}
