//! `gmlc query http://…`: playing a Canadian ALI.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::json;

use super::Arguments;
use crate::audit::explain::latency;
use crate::cli::output::{self, say};
use crate::cli::passwords::login_password;
use crate::geo::whole_metres;
use crate::host::setting::Url;
use crate::model::printable;
use crate::sim::{Ali, Bid, Heard, Reply, acted_on};
use crate::wire::mlp::{Msid, Service, Subject};

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    anyhow::ensure!(!arguments.test, "--test is for E2: MLP has no test request, but see numbering.test_numbers");
    let urls = arguments
        .urls
        .iter()
        .map(|url| url.parse().map_err(|why| anyhow!("{url}: {why}")))
        .collect::<Result<Vec<Url>>>()?;
    let id = arguments.id.as_deref().context("give the client to log in as with --id")?;
    let (password, tls) = (login_password(arguments.password_stdin)?, arguments.tls.settings());
    let mut ali = Ali::new(id, &password, &tls)?;
    ali.service_id.clone_from(&arguments.service_id);
    let heard = ali.ask(&urls, &bid(&arguments), Duration::from_secs(1)).await;
    let chosen = acted_on(&heard).context("nothing was asked")?;

    if arguments.raw {
        heard.iter().filter(|each| !each.raw.is_empty()).try_for_each(|each| say!("{}", each.raw))?;
    } else if arguments.json {
        let object = |each: &Heard| {
            let (key, value) = match &each.reply {
                Reply::Position(fix) => (
                    "position",
                    json!({"latitude": fix.circle.centre.latitude, "longitude": fix.circle.centre.longitude, "radius_m": whole_metres(fix.circle.radius_m), "time": fix.measured}),
                ),
                Reply::Error { resid, text } => ("error", json!({"resid": resid, "text": text})),
                Reply::Silence(why) => ("no_answer", json!(why)),
            };
            json!({"url": urls[each.node], "seconds": each.after.as_secs_f64(), "acted_on": each.node == chosen.node, key: value})
        };
        output::json(&heard.iter().map(object).collect::<Vec<_>>())?;
    } else {
        show(&urls.iter().map(ToString::to_string).collect::<Vec<_>>(), &heard, !arguments.heartbeat, "")?;
    }
    match &chosen.reply {
        _ if arguments.heartbeat && heard.iter().all(|each| matches!(each.reply, Reply::Error { resid: 4, .. })) => {
            Ok(())
        }
        _ if arguments.heartbeat => bail!("a heartbeat must be answered with 4 by every node"),
        Reply::Position(_) => Ok(()),
        Reply::Error { resid: 3, .. } => {
            bail!("the login was refused: `gmlc audit --client {id}` on the gateway says why")
        }
        Reply::Error { .. } => bail!("there is no position: `gmlc audit --last 2` on the gateway says why"),
        Reply::Silence(why) => bail!("there is no answer: {why}"),
    }
}

fn bid(arguments: &Arguments) -> Bid {
    if arguments.heartbeat {
        return Bid::heartbeat();
    }
    let [esrd, esrk] = [&arguments.esrd, &arguments.esrk].map(|key| key.as_deref().map(Into::into));
    Bid {
        service: if arguments.commercial { Service::Standard } else { Service::Emergency },
        subject: Subject {
            msid: Msid::new("MSISDN", arguments.number.as_deref().unwrap_or_default()),
            esrd,
            esrk,
            ..Subject::default()
        },
        loc_type: arguments.loc_type,
        timer: Duration::from_secs(arguments.timer),
    }
}

/// Each node's reply, and then what the ALI makes of them.
pub(in crate::cli) fn show(nodes: &[String], heard: &[Heard], with_verdict: bool, indent: &str) -> Result<()> {
    let words = |reply: &Reply| match reply {
        Reply::Position(fix) => {
            let centre = fix.circle.centre;
            format!(
                "within {} m of {:.5}, {:.5} (90%), measured {:.0}",
                whole_metres(fix.circle.radius_m),
                centre.latitude,
                centre.longitude,
                fix.measured
            )
        }
        Reply::Error { resid, text } => format!("result {resid}, {}", printable(text, 200)),
        Reply::Silence(why) => format!("no answer: {why}"),
    };
    for each in heard {
        say!(
            "{indent}{}, after {}: {}",
            nodes[each.node],
            latency(each.after.as_secs_f64() * 1000.0),
            words(&each.reply)
        )?;
    }
    for (_, node) in nodes.iter().enumerate().filter(|(place, _)| heard.iter().all(|each| each.node != *place)) {
        say!("{indent}{node}: not waited for")?;
    }
    match acted_on(heard).filter(|_| with_verdict).map(|chosen| &chosen.reply) {
        Some(Reply::Silence(_)) => say!("{indent}The call centre sees: a timeout"),
        Some(reply) => say!("{indent}The call centre sees: {}", words(reply)),
        None => Ok(()),
    }
}
