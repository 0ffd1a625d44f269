//! What to tell an operator of each recent trouble.

use std::time::Duration;

use super::checks::{Check, Checks, Level};
use crate::host::clock::span;
use crate::host::{Trouble, Troubles};

/// After this long without another, a problem is only something to look at. The alerts use the same.
const PRESSING: Duration = Duration::from_secs(300);

pub(super) fn checks(troubles: &Troubles) -> Vec<Check> {
    let mut checks = Checks::default();
    for (trouble, lately) in Trouble::ALL.iter().filter_map(|&trouble| Some((trouble, troubles.lately(trouble)?))) {
        let ((topic, level, action), ago) = (advice(trouble), lately.last.elapsed());
        let how_often =
            if lately.count == 1 { "Once,".to_owned() } else { format!("{} times, the last", lately.count) };
        let state = format!("{how_often} {} ago: {}", span(ago), lately.cause);
        checks.add(topic, "", if ago < PRESSING { level } else { level.min(Level::Notice) }, state, action);
    }
    checks.0
}

fn advice(trouble: Trouble) -> (&'static str, Level, &'static str) {
    use Level::{Harm, Notice, Problem, Well};
    match trouble {
        Trouble::AliRefused => (
            "ALI refused",
            Harm,
            "That ALI cannot locate its callers. `gmlc audit --since 15m` shows each refusal. For a login, check its password and its `--allow`. For a bad request, tell its owner.",
        ),
        Trouble::NoPosition => {
            ("No position", Harm, "The call centre got neither a fix nor a sector. Open a recent call to see why.")
        }
        Trouble::LoginRefused => (
            "Login refused",
            Notice,
            "This is an ALI with a wrong id, password or address, or else a stranger. If you know the address, correct the client.",
        ),
        Trouble::UnlistedSector => (
            "Sector not in the table",
            Notice,
            "Its callers have no check and no fallback. `gmlc report cells` lists such sectors: import them.",
        ),
        Trouble::RedirectLost => (
            "SIP answer lost",
            Notice,
            "The IMS core may have sent those calls on with no route or key. Check that E-CSCF, and the network to it.",
        ),
        Trouble::PathLost => {
            ("SCTP path lost", Notice, "The peer is reached by its other addresses. Check that network.")
        }
        Trouble::TlsRefused => (
            "TLS refused",
            Notice,
            "If the address is a client's, it cannot ask at all. Check its certificate, and that it trusts ours.",
        ),
        Trouble::BadSignature => (
            "Handset signature",
            Notice,
            "Those callers lose their handset's fix. Check `aml.hmac_key` against the key that the handsets are set to.",
        ),
        Trouble::HandsetReportUnusable => (
            "Handset report unusable",
            Notice,
            "Those callers lose their handset's fix. Check what the relay sends, and have the feed send the IMEI.",
        ),
        Trouble::DefaultRoute => (
            "Default route",
            Notice,
            "Those callers may have reached the wrong call centre. `gmlc report routing` counts them, and `gmlc psap list` shows each PSAP's URI.",
        ),
        Trouble::ReleaseUnwatched => (
            "Releases not followed",
            Notice,
            "Those calls hold their keys until `calls.expiry`. Let the IMS core accept our SUBSCRIBE, or set `sip.subscribe = false`.",
        ),
        Trouble::MessageRefused => {
            ("Message refused", Notice, "A call or a fix may have been missed. Tell the sender's owner.")
        }
        Trouble::FieldIgnored => {
            ("Field ignored", Notice, "The rest of the message was used. Tell the sender's owner.")
        }
        Trouble::ConnectionLimit => (
            "Connection limit",
            Notice,
            "If the address is a client's or a sender's, list it. Otherwise block it in the network.",
        ),
        Trouble::CallEvicted => (
            "Calls dropped",
            Problem,
            "Their callers cannot be asked for by key. Check that releases are arriving, or raise `calls.max`.",
        ),
        Trouble::PushLost => ("Reports lost", Notice, "The receiver was not told of those calls. Tell its owner."),
        Trouble::AuditLost => (
            "Audit records lost",
            Problem,
            "They cannot be recovered. To lose no more, see that the database is up and the disk is sound and has room.",
        ),
        Trouble::AuditRefused => (
            "Audit records refused",
            Problem,
            "Remove what refuses them, and restart this node to have them sent again.",
        ),
        Trouble::DatabaseWentBack => (
            "Database went back",
            Notice,
            "Nothing need be done after a failover or a restore. To go back on purpose, use `gmlc database go-back`.",
        ),
        Trouble::RowUnreadable => {
            ("Rows unreadable", Notice, "A later release may have written them. Upgrade this node.")
        }
        // Anyone can cause these at will, so they do not disturb the verdict.
        Trouble::CommercialRefused => ("Commercial requests refused", Well, ""),
        Trouble::StrangerRefused => ("Strangers refused", Well, ""),
    }
}
