//! The configured backends and report receivers.

use std::sync::Arc;

use anyhow::Result;

use super::Config;
use crate::calls::News;
use crate::gateway::{Backend, Gateway, Watched};
use crate::host::tls::Certificates;
use crate::host::{Metrics, TaskGroup};
use crate::network::BackendSettings;
use crate::network::mlp::MlpBackend;
use crate::network::namf::NamfBackend;
use crate::network::namf::token::Tokens;
use crate::network::reports::Receiver;
use crate::network::slg::{Remote, SlgBackend};
use crate::serve::ops::{Dependency, Kind};

type Subscription = tokio::sync::broadcast::Receiver<News>;

pub(super) struct Backends {
    pub(super) watched: Vec<Arc<Watched>>,
    diameter: Vec<Arc<SlgBackend>>,
    tokens: Vec<Arc<Tokens>>,
    receivers: Vec<Arc<Receiver>>,
}

impl Backends {
    pub(super) fn build(config: &Config, certificates: &Certificates, metrics: &Metrics) -> Result<Self> {
        let (mut all, mut diameter, mut tokens) = (Vec::new(), Vec::new(), Vec::new());
        for settings in &config.backend {
            let assumptions = settings.assumptions();
            let backend: Arc<dyn Backend> = match settings.clone() {
                BackendSettings::Mlp(mlp) => {
                    Arc::new(MlpBackend::new(mlp, assumptions, config.numbering.clone(), certificates)?)
                }
                BackendSettings::Namf(namf) => {
                    let backend = NamfBackend::new(namf, assumptions, certificates)?;
                    tokens.extend(backend.tokens.clone());
                    Arc::new(backend)
                }
                BackendSettings::Slg(slg) => {
                    let backend = Arc::new(SlgBackend::new(slg, assumptions));
                    diameter.push(Arc::clone(&backend));
                    backend
                }
            };
            all.push((settings.name().clone(), backend));
        }
        let results = metrics.counters(
            "gmlc_reports_total",
            "Origination and release reports, by what became of them.",
            &["receiver", "result"],
        );
        let receiver = |(place, settings): (usize, &_)| {
            Receiver::new(place, Clone::clone(settings), certificates, results.clone(), metrics.troubles())
                .map(Arc::new)
        };
        Ok(Self {
            watched: Watched::all(all, metrics),
            diameter,
            tokens,
            receivers: config.report_to.iter().enumerate().map(receiver).collect::<Result<_>>()?,
        })
    }

    /// One for each receiver. They are taken before the calls are loaded, as one may have ended while the node was away.
    pub(super) fn subscribe(&self, gateway: &Gateway) -> Vec<Subscription> {
        self.receivers.iter().map(|_| gateway.calls.subscribe()).collect()
    }

    pub(super) fn start(
        self,
        gateway: &Arc<Gateway>,
        news: Vec<Subscription>,
        group: &TaskGroup,
    ) -> Result<Vec<Dependency>> {
        let mut dependencies = Vec::new();
        for backend in self.watched {
            group.keep_running("the watch on a backend", backend.keep_watch());
        }
        for (receiver, news) in self.receivers.into_iter().zip(news) {
            dependencies.push(Dependency {
                kind: Kind::ReportReceiver,
                name: receiver.name.clone(),
                health: Arc::clone(&receiver.health),
            });
            group.keep_running("the pushing of reports", receiver.run(Arc::clone(gateway), news, group.clone()));
        }
        for backend in self.diameter {
            backend.start(gateway, group)?;
            let peer = |(endpoint, health): &(Remote, _)| Dependency {
                kind: Kind::DiameterPeer,
                name: endpoint.as_str().to_owned(),
                health: Arc::clone(health),
            };
            dependencies.extend(backend.dialled.iter().map(peer));
            let listener = backend.sctp_listener.clone();
            dependencies.extend(listener.map(|(name, health)| Dependency { kind: Kind::DiameterPeer, name, health }));
        }
        for tokens in self.tokens {
            let (name, health) = (tokens.url.endpoint().to_string(), Arc::clone(&tokens.health));
            dependencies.push(Dependency { kind: Kind::TokenServer, name, health });
            group.keep_running("the renewal of tokens", tokens.keep_fresh());
        }
        Ok(dependencies)
    }
}
