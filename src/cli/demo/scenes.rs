//! What the demo shows. Every answer printed is one that a node gave.

use std::time::Duration;

use anyhow::{Context, Result};
use futures_util::future::try_join_all;
use serde_json::json;
use tokio::time::{sleep, timeout};

use super::stage::{NAMES, Stage};
use super::town::{self, EAST, EAST_ECGI, TURNED};
use crate::cli::output::say;
use crate::cli::query::mlp::show;
use crate::geo::{Circle, Point};
use crate::host::clock;
use crate::host::http::JSON;
use crate::model::{CoreEvent, Digits, Identity};
use crate::sim::{Amf, Bid, Cscf, Dial, Heard};

const LINGER: Duration = Duration::from_millis(500);

pub(super) async fn play(stage: &mut Stage) -> Result<()> {
    history(stage).await?;

    say!("\n1. The ALI sends a heartbeat. Each node answers 4, as it should.")?;
    tell(&stage.ali.ask(&stage.ali_urls(), &Bid::heartbeat(), LINGER).await, false)?;

    say!("\n2. 613-555-0101 dials 9-1-1. The ALI asks both nodes. One locates the caller; the other then says 4.")?;
    begin(stage, 0, 1, EAST).await?;
    tell(&ask(stage, 1, EAST).await, true)?;

    say!("\n3. 613-555-0102's handset sends its own fix. It agrees with the network's 202 m, and is better.")?;
    begin(stage, 1, 2, EAST).await?;
    handset(stage, 1, 2, (town::place(2), 12), "").await?;
    tell(&ask(stage, 2, EAST).await, true)?;

    say!("\n4. 613-555-0103's handset trusts a Wi-Fi access point that has moved. The network's fix wins.")?;
    begin(stage, 0, 3, EAST).await?;
    handset(stage, 0, 3, (town::place(3).travel(20.0, 900.0), 25), "").await?;
    tell(&ask(stage, 3, EAST).await, true)?;

    say!("\n5. The network cannot position 613-555-0104, so the answer is the serving sector.")?;
    begin(stage, 1, 4, EAST).await?;
    tell(&ask(stage, 4, EAST).await, true)?;

    say!("\n6. An LTE core reports 613-555-0105's call over Diameter, and positions it. A 5G core does so for -0107.")?;
    let lte_caller = identity(5);
    let reported = stage.mme.report("gmlc-b.example", CoreEvent::Origination, &lte_caller, Some(EAST_ECGI), None);
    timeout(Duration::from_secs(10), reported).await.context("the simulated MME was not dialled")?;
    tell(&ask(stage, 5, EAST).await, true)?;
    stage.tell(0, "/v1/namf/notify", JSON, Amf::notification("ORIGINATION", &identity(7)).to_string()).await?;
    tell(&ask(stage, 7, EAST).await, true)?;

    say!(
        "\n7. An IMS core asks by SIP where to send 613-555-0108's call. The tower is Ottawa's, and the caller is not."
    )?;
    let fix = Some(Circle { centre: town::ACROSS, radius_m: 30.0 });
    let dial = Dial { call_id: "demo".to_owned(), identity: identity(8), cell: Some(257), fix };
    let (redirect, _) =
        Cscf::new().await?.route(stage.sip_address(0).context("node a has no SIP listener")?, &dial).await?;
    say!("   node a: 300, send it to {}", redirect.uri)?;
    tell(&ask(stage, 8, EAST).await, true)?;

    say!(
        "\n8. 613-555-0109 calls from the seventh floor, gets a key from Ottawa's pool, and is cut off before any bid."
    )?;
    let call = begin(stage, 0, 9, EAST).await?;
    handset(stage, 0, 9, (town::place(9), 9), "&location_altitude=92&location_vertical_accuracy=2&location_floor=7")
        .await?;
    let id = call["id"].as_str().context("the call has no id")?;
    stage.release(0, id).await?;
    say!(
        "   Its key was {}. The desk reads its position and floor on the console, at /calls/{id}",
        call["esrk"].as_str().unwrap_or("none")
    )?;

    say!("\n9. Node b is killed while it locates 613-555-0106. Node a notices, and takes over.")?;
    begin(stage, 1, 6, EAST).await?;
    let (ali, urls, bid) = (stage.ali.clone(), stage.ali_urls(), Bid::initial(&number(6), EAST));
    let kill = async {
        sleep(Duration::from_millis(500)).await;
        stage.kill(1);
    };
    tell(&tokio::join!(ali.ask(&urls, &bid, LINGER), kill).0, true)?;
    stage.start(1).await?;
    say!("   Node b is running again.")
}

/// Earlier calls, for the console to show. Ten are in a sector whose antenna is not as the table has it.
async fn history(stage: &Stage) -> Result<()> {
    let call = async |caller: u64| {
        let (esrd, node) = (if caller >= 90 { TURNED } else { EAST }, caller as usize % 2);
        begin(stage, node, caller, esrd).await?;
        if caller >= 90 || caller % 3 == 1 {
            handset(stage, node, caller, (town::place(caller), 5 + caller % 40), "").await?;
        }
        anyhow::Ok(ask(stage, caller, esrd).await)
    };
    try_join_all((50..100).map(call)).await.map(drop)
}

fn number(caller: u64) -> String {
    format!("61355501{caller:02}")
}

fn identity(caller: u64) -> Identity {
    Identity {
        number: format!("1{}", number(caller)).parse().ok(),
        imsi: Digits::new(1_010_000_000_000 + caller, 15),
        imei: None,
    }
}

async fn begin(stage: &Stage, node: usize, caller: u64, esrd: &str) -> Result<serde_json::Value> {
    let call = json!({"callback": number(caller), "esrd": esrd}).to_string();
    Ok(serde_json::from_slice(&stage.tell(node, "/v1/calls", JSON, call).await?)?)
}

async fn handset(stage: &Stage, node: usize, caller: u64, (at, radius_m): (Point, u64), more: &str) -> Result<()> {
    let form = format!(
        "v=1&device_number={}&location_latitude={}&location_longitude={}&location_accuracy={radius_m}&location_confidence=0.9&location_source=wifi&location_time={}{more}",
        number(caller),
        at.latitude,
        at.longitude,
        clock::now().millis()
    );
    stage.tell(node, "/v1/aml", "application/x-www-form-urlencoded", form).await.map(drop)
}

async fn ask(stage: &Stage, caller: u64, esrd: &str) -> Vec<Heard> {
    stage.ali.ask(&stage.ali_urls(), &Bid::initial(&number(caller), esrd), LINGER).await
}

fn tell(heard: &[Heard], with_verdict: bool) -> Result<()> {
    show(&NAMES.map(|name| format!("node {name}")), heard, with_verdict, "   ")
}
