//! The configured backends and report receivers.

use std::sync::Arc;

use anyhow::Result;

use super::Config;
use crate::calls::News;
use crate::gateway::{Backend, Gateway, Watched};
use crate::host::tls::Certificates;
use crate::host::{Dependency, DependencyKind, Metrics, TaskGroup};
use crate::network::reports::Receiver;
use crate::network::{Configured, Surroundings};

type Subscription = tokio::sync::broadcast::Receiver<News>;

pub(super) struct Backends {
    pub(super) watched: Vec<Arc<Watched>>,
    configured: Vec<Arc<dyn Configured>>,
    receivers: Vec<Arc<Receiver>>,
}

impl Backends {
    pub(super) fn build(config: &Config, certificates: &Certificates, metrics: &Metrics) -> Result<Self> {
        let surroundings = surroundings(config, certificates);
        let configured = config.backend.iter().map(|each| each.build(&surroundings)).collect::<Result<Vec<_>>>()?;
        let names = config.backend.iter().map(|each| each.name().clone());
        let all = names.zip(configured.iter().map(|each| Arc::clone(each) as Arc<dyn Backend>)).collect();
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
            configured,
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
                kind: DependencyKind::ReportReceiver,
                name: receiver.name.clone(),
                health: Arc::clone(&receiver.health),
            });
            group.keep_running("the pushing of reports", receiver.run(Arc::clone(gateway), news, group.clone()));
        }
        for backend in self.configured {
            dependencies.extend(backend.start(gateway, group)?);
        }
        Ok(dependencies)
    }
}

pub(super) fn surroundings<'a>(config: &'a Config, certificates: &'a Certificates) -> Surroundings<'a> {
    let listener = config.listen.network.0.first().map(|&address| (address, config.tls.network.is_some()));
    Surroundings { numbering: &config.numbering, certificates, listener }
}
