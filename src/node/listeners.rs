//! The HTTP listeners: which routes each has, and whom it keeps room for.

use std::net::SocketAddr;
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use rustix::process::{Resource, getrlimit};
use tokio::net::TcpListener;

use super::Config;
use crate::host::tls::Certificates;
use crate::host::{TaskGroup, socket};
use crate::model::Class;
use crate::network::intake::Intake;
use crate::network::senders::Senders;
use crate::network::{BackendSettings, assumptions_of};
use crate::serve::gate::{ALI_LISTENER, Gates};
use crate::serve::held;
use crate::serve::listener::Listener;
use crate::serve::mlp::Mlp;
use crate::serve::ops::{self, Diagnostics};

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Ali,
    Commercial,
    Network,
    Ops,
}

pub(super) struct Planned {
    setting: &'static str,
    role: Role,
    address: SocketAddr,
    tls: Option<Arc<ArcSwap<rustls::ServerConfig>>>,
}

pub(super) fn plan(config: &Config, certificates: &Certificates) -> Result<Vec<Planned>> {
    let (listen, tls) = (&config.listen, &config.tls);
    let mut planned = Vec::new();
    for (setting, role, addresses, tls) in [
        ("ali", Role::Ali, &listen.ali, &None),
        ("ali_tls", Role::Ali, &listen.ali_tls, &tls.ali),
        ("commercial", Role::Commercial, &listen.commercial, &tls.commercial),
        ("network", Role::Network, &listen.network, &tls.network),
        ("ops", Role::Ops, &listen.ops, &tls.ops),
    ] {
        let protocols =
            if role == Role::Network { &["h2", "http/1.1", "http/1.0"][..] } else { &["http/1.1", "http/1.0"] };
        let tls =
            tls.as_ref().map(|tls| certificates.server(&format!("listen.{setting}"), tls, protocols)).transpose()?;
        planned.extend(addresses.0.iter().map(|&address| Planned { setting, role, address, tls: tls.clone() }));
    }
    Ok(planned)
}

pub(super) struct Sockets(Vec<(Planned, TcpListener)>);

impl Sockets {
    pub(super) fn bind(config: &Config, certificates: &Certificates) -> Result<Self> {
        let bind = |planned: Planned| {
            let socket = socket::bind(planned.address)
                .with_context(|| format!("cannot listen on {} (listen.{})", planned.address, planned.setting))?;
            Ok((planned, socket))
        };
        plan(config, certificates)?.into_iter().map(bind).collect::<Result<_>>().map(Self)
    }

    pub(super) fn serve(
        self,
        config: &Config,
        diagnostics: &Arc<Diagnostics>,
        front: &TaskGroup,
        back: &TaskGroup,
    ) -> Vec<(&'static str, SocketAddr)> {
        let services = &diagnostics.services;
        let gates =
            Gates::new(&config.limits, getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX), &diagnostics.metrics);
        let mlp = |classes| {
            Mlp { services: services.clone(), classes, commercial_rate: config.limits.commercial_rate }.router()
        };
        // Once commercial clients have a listener of their own, the ALI's is for emergencies alone.
        let ali_classes = if config.listen.commercial.0.is_empty() {
            &[Class::Emergency, Class::Commercial][..]
        } else {
            &[Class::Emergency]
        };
        let held =
            held::router(services.clone(), held::Settings { public_url: config.held_url(), ..config.held.clone() });
        let (clients, senders) = (Arc::clone(&services.clients), Arc::new(Senders::new(config.network.clone())));
        let first = |is_kind: fn(&&BackendSettings) -> bool, otherwise| {
            config.backend.iter().find(is_kind).map_or(assumptions_of(otherwise), BackendSettings::assumptions)
        };
        let intake = Intake {
            gateway: Arc::clone(&services.gateway),
            senders: Arc::clone(&senders),
            aml: config.aml.clone(),
            from_amf: first(|backend| matches!(backend, BackendSettings::Namf(_)), "amf"),
            from_upstream: first(|backend| matches!(backend, BackendSettings::Mlp(_)), "upstream"),
            upstream_is_national: config
                .backend
                .iter()
                .any(|each| matches!(each, BackendSettings::Mlp(mlp) if mlp.national_numbers)),
            held_url: config.held_url(),
        };
        // By role.
        let routers = [
            (
                gates.gate(ALI_LISTENER, move |address| clients.is_emergency_address(address)),
                held.merge(mlp(ali_classes)),
                front,
            ),
            (gates.gate("commercial", |_| false), mlp(&[Class::Commercial]), front),
            (
                gates.gate("network", move |address| senders.is_known(address)),
                intake.router(&diagnostics.metrics),
                back,
            ),
            (gates.gate("ops", |_| false), ops::router(Arc::clone(diagnostics)), back),
        ];
        let serve = |(planned, socket): (Planned, TcpListener)| {
            let ((gate, router, group), address) =
                (&routers[planned.role as usize], socket.local_addr().unwrap_or(planned.address));
            Listener {
                gate: Arc::clone(gate),
                router: router.clone(),
                tls: planned.tls,
                http2: planned.role == Role::Network,
            }
            .spawn(socket, group);
            (planned.setting, address)
        };
        self.0.into_iter().map(serve).collect()
    }
}
