//! `gmlc query e2://…`: playing a United States ALI host.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use serde_json::{Value, json};
use tokio::time::timeout;

use super::Arguments;
use crate::cli::output::{self, note, say};
use crate::host::socket;
use crate::model::{Digits, LocType};
use crate::sim::E2Host;
use crate::wire::esp::{Key, Report, Request, RequestType, Response};

/// A gateway redials every 30 s by default.
const DIAL_WAIT: Duration = Duration::from_secs(65);

pub(super) async fn run(arguments: &Arguments) -> Result<()> {
    let [url] = &arguments.urls[..] else { bail!("an E2 host asks over one link: give one e2:// URL") };
    let place = url.trim_start_matches("e2://").trim_end_matches('/');
    let digits = |flag: &str, text: &Option<String>| {
        text.as_deref()
            .map(|text| {
                Digits::parse(text.trim_start_matches('+')).with_context(|| format!("--{flag}: expected digits"))
            })
            .transpose()
    };
    let international = arguments.number.as_ref().is_some_and(|number| number.starts_with('+'));
    let key = Key {
        esrk: digits("esrk", &arguments.esrk)?,
        callback: digits("number", &arguments.number)?,
        international,
        esrd: digits("esrd", &arguments.esrd)?,
    };
    let request_type = match arguments.loc_type {
        _ if arguments.heartbeat || arguments.test => RequestType::Test,
        LocType::Initial => RequestType::Initial,
        LocType::Current => RequestType::Updated,
        LocType::Last | LocType::CurrentOrLast => RequestType::UpdatedOrLastKnown,
    };
    let stream = if arguments.dial {
        socket::dial(&place.to_owned().try_into().map_err(|why: String| anyhow!(why))?, None)
            .await
            .with_context(|| format!("cannot connect to {place}"))?
    } else {
        let listener =
            socket::bind(place.parse().context("expected an address to listen on, such as e2://0.0.0.0:9400")?)
                .with_context(|| format!("cannot listen on {place}"))?;
        note!("Waiting on {place} for the gateway to dial, which can take 30 s.");
        timeout(DIAL_WAIT, socket::accept(&listener))
            .await
            .map_err(|_| anyhow!("no gateway dialled: check its [[e2.ali]] address, or use --dial"))?
            .0
    };
    let request = Request { esme_id: arguments.id.as_deref().unwrap_or("10").into(), request_type, key };
    let asked = timeout(Duration::from_secs(arguments.timer), E2Host::new(stream).ask(&request)).await;
    let (response, octets) = asked.map_err(|_| anyhow!("no response within {} s", arguments.timer))??;

    let fields = fields(&response);
    if arguments.raw {
        say!("{}", hex::encode(octets))?;
    } else if arguments.json {
        output::json(&fields.into_iter().collect::<Value>())?;
    } else {
        output::table(
            &fields
                .into_iter()
                .map(|(name, value)| {
                    vec![name.to_owned(), value.as_str().map_or_else(|| value.to_string(), str::to_owned)]
                })
                .collect::<Vec<_>>(),
        )?;
    }
    match &response {
        Response::Result(report) if arguments.heartbeat || report.position.is_some() => Ok(()),
        _ => bail!("there is no position: `gmlc audit --last 1` on the gateway says why"),
    }
}

fn fields(response: &Response) -> Vec<(&'static str, Value)> {
    let mut fields = vec![("response", json!(response.to_string()))];
    if let Response::Result(report) = response {
        let Report { position, callback, international, esrd, min, imsi, company_id, description, .. } = &**report;
        fields.extend(position.iter().flat_map(|position| {
            let degrees = |degrees: f64| json!((degrees * 1e5).round() / 1e5);
            [
                ("latitude", degrees(position.centre.latitude)),
                ("longitude", degrees(position.centre.longitude)),
                ("radius_m", json!(position.radius_m.ceil() as u32)),
                ("altitude_m", json!(position.height.map(|height| height.metres))),
                ("time", json!(position.time)),
                ("source", json!(position.source)),
                ("phase", json!(if matches!(position.source, 6 | 7) { 1 } else { 2 })),
            ]
        }));
        fields.extend([
            ("callback", json!(callback)),
            ("callback_is_international", json!(international.then_some(true))),
            ("esrd", json!(esrd)),
            ("min", json!(min)),
            ("imsi", json!(imsi)),
        ]);
        fields.extend([("company_id", json!(company_id)), ("description", json!(description))]);
    }
    fields.retain(|(_, value)| !value.is_null());
    fields
}
