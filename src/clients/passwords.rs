//! The rules for making, rotating and retiring passwords.

use std::time::Duration;

use argon2::password_hash::phc::PasswordHash;
use argon2::{Argon2, PasswordHasher, PasswordVerifier};
use rand::distr::{Alphanumeric, SampleString};

use crate::host::clock::span;
use crate::model::{Client, MAX_CREDENTIAL_CHARS, Name, Password, PasswordUse, Time};

/// The Canadian interface asks for at most one change in three months, as each must be arranged with the ALI's owner.
const ROTATION_INTERVAL: Duration = Duration::from_secs(90 * 86_400);
/// An ALI sends a heartbeat every minute, so five without one mean that it has moved on.
pub const RECENT_USE: Duration = Duration::from_secs(300);

#[derive(Debug, PartialEq, thiserror::Error)]
pub enum PasswordError {
    #[error(
        "{0} must have 1 to {MAX_CREDENTIAL_CHARS} characters, with no control character and no space at either end"
    )]
    Form(&'static str),
    #[error("cannot hash the password: {0}")]
    Hash(String),
    #[error("{0} still has two passwords: end the old one with `gmlc client retire {0}` first")]
    TwoLive(Name),
    #[error("the password was last rotated {0} ago, and the least is 90 days: add --compromised if it has leaked")]
    TooSoon(String),
    #[error("{0} has only one password, so there is none to retire")]
    NoOld(Name),
    #[error(
        "the old password was used {ago} ago by {by} at node {node}, which retiring it would cut off: wait, or add --force"
    )]
    InUse { ago: String, by: Name, node: Name },
    #[error("node {0} is not reporting, so its use of the old password is unknown: bring it back, or add --force")]
    UseUnknown(Name),
}

/// Whether `text` can travel as an MLP `id` or `pwd`, whose readers trim it.
pub fn check_form(text: &str, what: &'static str) -> Result<(), PasswordError> {
    let fits = (1..=MAX_CREDENTIAL_CHARS).contains(&text.chars().count());
    if fits && text.trim() == text && !text.contains(char::is_control) {
        Ok(())
    } else {
        Err(PasswordError::Form(what))
    }
}

/// Letters and digits only, so that it survives any ALI's configuration screen: about 143 bits.
pub fn generate() -> String {
    Alphanumeric.sample_string(&mut rand::rng(), MAX_CREDENTIAL_CHARS)
}

pub fn hash(password: &str, now: Time) -> Result<Password, PasswordError> {
    check_form(password, "a password")?;
    let hash =
        Argon2::default().hash_password(password.as_bytes()).map_err(|error| PasswordError::Hash(error.to_string()))?;
    Ok(Password {
        id: format!("{:016x}", rand::random::<u64>()).into(),
        hash: hash.to_string(),
        created: now,
        ends: None,
    })
}

pub fn matches(password: &str, hash: &str) -> bool {
    PasswordHash::new(hash).is_ok_and(|hash| Argon2::default().verify_password(password.as_bytes(), &hash).is_ok())
}

/// Makes `new` the password. The old one lasts for `overlap`, or with none until it is retired.
pub fn rotate(
    client: &mut Client,
    new: Password,
    overlap: Option<Duration>,
    compromised: bool,
    now: Time,
) -> Result<(), PasswordError> {
    if client.live_old_password(now).is_some() {
        return Err(PasswordError::TwoLive(client.id.clone()));
    }
    if let Some(ago) = client.rotated.map(|at| now.since(at)).filter(|&ago| ago < ROTATION_INTERVAL && !compromised) {
        return Err(PasswordError::TooSoon(span(ago)));
    }
    // Of two passwords the later stands, whatever the clocks of the hosts that made them.
    let new = Password { created: new.created.max(client.password.created.shifted(1)), ..new };
    let old = Password { ends: overlap.map(|overlap| now + overlap), ..std::mem::replace(&mut client.password, new) };
    client.old_password = Some(old).filter(|old| old.is_live(now));
    client.rotated = Some(now);
    Ok(())
}

/// Whether the old password can end without cutting an ALI off, given its `uses` and the nodes that have not reported.
pub fn check_retirement(uses: &[PasswordUse], silent_nodes: &[Name], now: Time) -> Result<(), PasswordError> {
    if let Some(last) = uses.iter().max_by_key(|each| each.at).filter(|last| now.since(last.at) < RECENT_USE) {
        return Err(PasswordError::InUse {
            ago: span(now.since(last.at)),
            by: last.by.clone(),
            node: last.node.clone(),
        });
    }
    silent_nodes.first().map_or(Ok(()), |node| Err(PasswordError::UseUnknown(node.clone())))
}
