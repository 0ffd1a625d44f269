//! The mate, the backends, the report receivers and the ALIs that the node dials.

use std::time::Duration;

use futures_util::future::{BoxFuture, join_all};
use tokio::time::timeout;

use super::RELEASE;
use crate::gateway::mate::{Envelope, Question, Response, Transport, differences};
use crate::host::socket::dial;
use crate::host::tls::Certificates;
use crate::host::{Metrics, Offset, Witness, clock};
use crate::network::mate::{self, MateLink};
use crate::network::mlp::MlpBackend;
use crate::network::namf::NamfBackend;
use crate::network::reports::Receiver;
use crate::network::slg::SlgBackend;
use crate::network::{BackendSettings, slg};
use crate::node::Config;
use crate::serve::ops::checks::{Checks, Level, level};

const LIMIT: Duration = Duration::from_secs(8);
const BACKEND_ACTION: &str =
    "Its callers get another source's fix, or only their sector. Check the server, the way to it and the login.";

/// Says too whether the mate answers. What a `running` node is connected to is left to that node to report.
pub(super) async fn examine(config: &Config, certificates: &Certificates, running: bool) -> (Checks, bool) {
    let mut trials: Vec<BoxFuture<'_, Checks>> = Vec::new();
    trials
        .extend(config.backend.iter().map(|settings| Box::pin(backend(config, settings, certificates, running)) as _));
    for (place, settings) in config.report_to.iter().enumerate() {
        trials.push(Box::pin(async move {
            let metrics = Metrics::default();
            let receiver = Receiver::new(
                place,
                settings.clone(),
                certificates,
                metrics.counters("unused", "-", &["receiver", "result"]),
                metrics.troubles(),
            );
            let (name, mut checks) = (format!("{place}:{}", settings.url.endpoint()), Checks::default());
            let fault = fault_of(async { receiver.map_err(explain)?.examine().await }).await;
            checks.health(
                "Report receiver",
                &name,
                (fault, Level::Problem),
                "It takes connections",
                "It would not be told of calls. Tell its owner.",
            );
            checks
        }));
    }
    // An ALI takes one connection from each address.
    for (ali, address) in config.e2.ali.iter().filter(|_| !running).filter_map(|ali| Some((ali, ali.address.as_ref()?)))
    {
        trials.push(Box::pin(async move {
            let (source, mut checks) = (ali.source_address.or(config.e2.source_address), Checks::default());
            let fault =
                fault_of(async { dial(address, source).await.map(drop).map_err(|error| error.to_string()) }).await;
            let action = "Check the circuit, and that the ALI expects this source address.";
            checks.health("E2 link", &ali.label(), (fault, Level::Problem), "It takes connections", action);
            checks
        }));
    }
    let mut checks = Checks::default();
    let mate = async {
        match &config.pair {
            Some(pair) => mate(&mut checks, config, pair, certificates).await,
            None => false,
        }
    };
    let (others, mate_answers) = tokio::join!(join_all(trials), mate);
    checks.0.extend(others.into_iter().flat_map(|each| each.0));
    (checks, mate_answers)
}

async fn backend(config: &Config, settings: &BackendSettings, certificates: &Certificates, running: bool) -> Checks {
    let (mut checks, name, assumptions) = (Checks::default(), settings.name(), settings.assumptions());
    match settings.clone() {
        BackendSettings::Mlp(mlp) => {
            let backend = MlpBackend::new(mlp, assumptions, config.numbering.clone(), certificates);
            let fault = fault_of(async { backend.map_err(explain)?.examine().await }).await;
            checks.health("Backend", name, (fault, Level::Harm), "It answers a heartbeat", BACKEND_ACTION);
        }
        BackendSettings::Namf(namf) => match NamfBackend::new(namf, assumptions, certificates) {
            Ok(backend) => {
                if let Some(tokens) = &backend.tokens {
                    let (fault, level) =
                        (tokens.renew().await.err(), if running { Level::Problem } else { Level::Harm });
                    let action = "Check the server, and that it knows this node's nf_instance_id.";
                    checks.health("Token server", &tokens.url.endpoint(), (fault, level), "It gives a token", action);
                    // A running node may hold a token that this command cannot get, and speaks for itself.
                    if running && !tokens.health.is_up() {
                        return checks;
                    }
                }
                let faults = join_all(backend.roots().into_iter().map(async |root| {
                    Some(format!("{}: {}", root.endpoint(), fault_of(backend.examine(root)).await?))
                }));
                let faults: Vec<String> = faults.await.into_iter().flatten().collect();
                let fault = (!faults.is_empty()).then(|| faults.join("; "));
                checks.health("Backend", name, (fault, Level::Harm), "Each AMF answers", BACKEND_ACTION);
            }
            Err(error) => checks.add("Backend", name, Level::Harm, explain(error), BACKEND_ACTION),
        },
        BackendSettings::Slg(slg) if !running => {
            diameter(&mut checks, &slg, &SlgBackend::new(slg.clone(), assumptions)).await
        }
        BackendSettings::Slg(_) => {}
    }
    checks
}

async fn diameter(checks: &mut Checks, settings: &slg::Settings, backend: &SlgBackend) {
    let examine =
        |peer| fault_of(async move { backend.examine(peer).await.map(drop).map_err(|error| error.to_string()) });
    let faults = join_all(settings.peers.iter().map(examine)).await;
    let is_cut_off = !settings.listens() && faults.iter().all(Option::is_some);
    for (peer, fault) in settings.peers.iter().zip(faults) {
        let (level, action) = (
            if is_cut_off { Level::Harm } else { Level::Problem },
            "Check the peer, and that it admits this node's origin_host.",
        );
        checks.health("Diameter peer", peer.as_str(), (fault, level), "It accepts this node's capabilities", action);
    }
}

async fn mate(checks: &mut Checks, config: &Config, pair: &mate::Settings, certificates: &Certificates) -> bool {
    let (name, asked) = (&pair.mate_name, clock::now());
    let describe = async {
        let link = MateLink::new(pair, config.network.token.as_ref(), certificates).map_err(explain)?;
        let envelope = |question| Envelope { from: config.node.name.clone(), to: name.clone(), run: None, question };
        match link.ask(&envelope(Question::Describe)).await {
            // The first release knows no such question. A later one would take this ping for one from the first release.
            Err(cause) if cause.contains("HTTP 400") => link.ask(&envelope(Question::Ping)).await,
            response => response,
        }
    };
    let (terms, wall, release) =
        match timeout(LIMIT, describe).await.unwrap_or_else(|_| Err("it does not answer".to_owned())) {
            Ok(Response::Description { terms, wall, release }) => (terms, Some(wall), release),
            Ok(Response::Pong(terms)) => (terms, None, "0.1.0".to_owned()),
            other => {
                let cause = match other {
                    Ok(Response::Stranger(cause)) | Err(cause) => cause,
                    Ok(_) => "its answer makes no sense".to_owned(),
                };
                let action =
                    "One more fault is an outage. Check the mate's service, and the way to its network listener.";
                checks.add("Mate", name, Level::Problem, format!("Down: {cause}"), action);
                return false;
            }
        };
    let action = format!("This program is {RELEASE}. Finish the upgrade, as a pair should not stay mixed.");
    checks.add("Mate", name, level(release != RELEASE, Level::Notice), format!("Answering, release {release}"), action);
    let differences = differences(&config.terms(), &terms);
    let state = if differences.is_empty() {
        "The shared settings agree".to_owned()
    } else {
        format!("Settings differ: {}", differences.join("; "))
    };
    checks.add(
        "Mate",
        name,
        level(!differences.is_empty(), Level::Problem),
        state,
        "Make them the same, and restart one node at a time.",
    );
    wall.into_iter()
        .for_each(|wall| checks.clock(Witness::Mate, -Offset::default().corrected(asked, wall, clock::now()).0));
    true
}

async fn fault_of(trial: impl Future<Output = Result<(), String>>) -> Option<String> {
    timeout(LIMIT, trial)
        .await
        .unwrap_or_else(|_| Err(format!("it does not answer within {} s", LIMIT.as_secs())))
        .err()
}

fn explain(error: anyhow::Error) -> String {
    format!("{error:#}")
}
