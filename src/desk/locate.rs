//! Who may look a caller up, and what the trail then says of it.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use super::call::{CallRecord, Position};
use crate::model::{Asker, Client, Digits, Entry, MayLocate, Medium, Numbering, Time};

pub const PATH: &str = "/v1/locate";
const MAX_REASON_CHARS: usize = 500;
const REDIAL: Duration = Duration::from_secs(3600);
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

/// Whether `client` may locate a number, given its `calls` from the oldest on.
pub fn admit(
    client: &Client,
    (number, numbering): (Digits, &Numbering),
    calls: &[CallRecord],
    now: Time,
) -> Result<(), Denial> {
    let recent = || calls.iter().filter(|call| now.since(call.ended.unwrap_or(call.began)) <= CALLER_FOR);
    match client.may_locate {
        MayLocate::Nobody => Err(Denial::NotAllowed),
        MayLocate::Callers if recent().next().is_none() => Err(Denial::NoCaller),
        _ if numbering.is_substitute(number) && !numbering.are_one_handset(recent().map(|call| call.identity)) => {
            Err(Denial::Shared)
        }
        _ => Ok(()),
    }
}

pub fn last_position(calls: &[CallRecord]) -> Result<Position, Denial> {
    let (last, earlier) = calls.split_last().ok_or(Denial::NoCall)?;
    let mut just_before = earlier.iter().rev().take_while(|call| last.began.since(call.began) <= REDIAL);
    let earlier = just_before.find(|call| call.is_located() && !last.is_located()).and_then(CallRecord::position);
    match (last.position(), earlier) {
        (Some(position), earlier) => Ok(Position { earlier_call: earlier.map(Box::new), ..position }),
        (None, earlier) => earlier.ok_or(Denial::NoPosition("the last call had no fix, and no known sector")),
    }
}
