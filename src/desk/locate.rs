//! Who may look a caller up, and what the trail then says of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::call::{CallRecord, Position};
use crate::model::{Asker, Client, Digits, Entry, MayLocate, Medium, Numbering, Time};

pub const PATH: &str = "/v1/locate";
const MAX_REASON_CHARS: usize = 500;
/// Somebody is a caller for this long after their call.
const CALLER_FOR: Duration = Duration::from_secs(24 * 3600);

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Request {
    pub number: String,
    pub reason: String,
    /// Ask the network, in place of reading the last call's position.
    #[serde(default)]
    pub now: bool,
}

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum Denial {
    #[error("the number must be 3 to 15 digits")]
    Number,
    #[error("the reason must be 1 to {MAX_REASON_CHARS} characters")]
    Reason,
    #[error("this client may locate nobody: `gmlc client update ID --may-locate callers` allows it")]
    NotAllowed,
    #[error(
        "this client may locate only a number that has made an emergency call in the last 24 hours, and this has not"
    )]
    NoCaller,
    #[error("that is a substitute number, which several handsets may share: `gmlc calls --number` lists each call")]
    Shared,
    #[error("no emergency call from this number is on record")]
    NoCall,
    #[error("there is no position: {0}")]
    NoPosition(&'static str),
    #[error("this node holds no call from this number, and the audit trail cannot be read: {0}")]
    NoTrail(String),
}

impl Request {
    pub fn number(&self, numbering: &Numbering) -> Result<Digits, Denial> {
        if self.reason.trim().is_empty() || self.reason.chars().count() > MAX_REASON_CHARS {
            return Err(Denial::Reason);
        }
        numbering.pasted(&self.number).ok_or(Denial::Number)
    }

    /// The audit record of this look, whatever came of it.
    pub fn entry(&self, asker: Asker, number: Digits, result: &Result<Position, Denial>) -> Entry {
        let wanted = if self.now { "asked the network for" } else { "looked up" };
        let outcome = match result {
            Ok(it) => format!("got {} m around {:.5}, {:.5}", it.radius_m, it.latitude, it.longitude),
            Err(denial) => format!("got nothing, as {denial}"),
        };
        let what = format!("{wanted} +{number} for the reason \"{}\", and {outcome}", self.reason);
        Entry::View { asker, what, number: Some(number), medium: Medium::Command }
    }
}

/// The last of a number's `calls`, if `client` may locate it.
pub fn admit(
    client: &Client,
    (number, numbering): (Digits, &Numbering),
    mut calls: Vec<CallRecord>,
    now: Time,
) -> Result<Option<CallRecord>, Denial> {
    let is_recent = |call: &CallRecord| now.since(call.ended.unwrap_or(call.began)) <= CALLER_FOR;
    let last = calls.pop();
    let is_another = |call: &CallRecord| {
        is_recent(call) && last.as_ref().is_some_and(|last| !numbering.is_same(&call.identity, &last.identity))
    };
    match client.may_locate {
        MayLocate::Nobody => Err(Denial::NotAllowed),
        MayLocate::Callers if !last.as_ref().is_some_and(is_recent) => Err(Denial::NoCaller),
        _ if numbering.is_substitute(number) && calls.iter().any(is_another) => Err(Denial::Shared),
        _ => Ok(last),
    }
}

pub fn last_position(call: Option<CallRecord>) -> Result<Position, Denial> {
    call.ok_or(Denial::NoCall)?.position().ok_or(Denial::NoPosition("the last call had no fix, and no known sector"))
}
