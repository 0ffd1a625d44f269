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
use crate::network::reports::Receiver;
use crate::network::{BackendSettings, Trial};
use crate::node::Config;
use crate::node::backends::surroundings;
use crate::serve::ops::checks::{Checks, Level, level};

const LIMIT: Duration = Duration::from_secs(8);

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
            let fault = Trial::fault_of(async { receiver.map_err(explain)?.examine().await }).await;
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
                Trial::fault_of(async { dial(address, source).await.map(drop).map_err(|error| error.to_string()) })
                    .await;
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
    let (mut checks, name) = (Checks::default(), settings.name());
    let trials = match settings.build(&surroundings(config, certificates)) {
        Ok(backend) => {
            let trials = backend.examine(running).await;
            checks.gap(name, backend.gap());
            trials
        }
        Err(error) => vec![Trial::of_backend(name, "", Some(explain(error)))],
    };
    for Trial { topic, name, fault, harms, passed, action } in trials {
        checks.health(topic, &name, (fault, if harms { Level::Harm } else { Level::Problem }), passed, action);
    }
    checks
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

fn explain(error: anyhow::Error) -> String {
    format!("{error:#}")
}
