//! The carrier's location servers, as one node reaches them. They answer about whoever goes by the name that is asked.

use std::sync::Arc;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;

use super::fault::Condition;
use super::stage::Stage;
use super::world::{CallId, Millis, mme};
use crate::gateway::{Backend, BackendNode, Outage, Request};
use crate::host::Machine;
use crate::model::{Failure, Identity, Name, Numbering, Reply, ServingNode, Source};

/// The longest that a slow backend takes.
pub(super) const SLOWEST: Millis = 12_000;

pub(super) struct Server {
    stage: Arc<Stage>,
    condition: Arc<Mutex<Condition>>,
    machine: Arc<Machine>,
    /// The MMEs, or else an upstream MLP server.
    is_core: bool,
}

impl Server {
    pub(super) fn all(
        stage: &Arc<Stage>,
        condition: &Arc<Mutex<Condition>>,
        machine: &Arc<Machine>,
    ) -> Vec<(Name, Arc<dyn Backend>)> {
        let server = |is_core| -> (Name, Arc<dyn Backend>) {
            let (stage, condition, machine) = (Arc::clone(stage), Arc::clone(condition), Arc::clone(machine));
            (name(is_core), Arc::new(Self { stage, condition, machine, is_core }))
        };
        let carrier = &stage.world.carrier;
        [carrier.core.then(|| server(true)), carrier.upstream_backend.then(|| server(false))]
            .into_iter()
            .flatten()
            .collect()
    }

    /// Diameter's watchdog, or TCP's, gives up on a silent way to the core. An MLP server may just say nothing.
    async fn hang(&self) -> Reply {
        if !self.is_core {
            std::future::pending::<()>().await;
        }
        self.stage.pause(3000..4000).await;
        Err(Failure::SystemFailure).into()
    }

    /// The handset that the server takes the request to mean.
    fn subject(&self, request: &Request) -> Option<usize> {
        let (world, now, asked) = (&self.stage.world, self.stage.now(), request.identity);
        let holder =
            |is: &dyn Fn(&Identity) -> bool| world.handsets.iter().position(|handset| handset.sims.iter().any(is));
        let by_handset =
            || holder(&|sim| if asked.imsi.is_some() { sim.imsi == asked.imsi } else { sim.imei == asked.imei });
        if self.is_core {
            let is_served = |&handset: &usize| {
                request.serving == Some(mme(world.call(world.latest_call(handset, now)).sector_at(now)))
            };
            return by_handset().filter(is_served);
        }
        let Some(number) = asked.number.filter(|_| !request.number_is_shared) else { return by_handset() };
        // It can tell those who share a number apart only by their calls.
        let in_call = |is: &dyn Fn(CallId) -> bool| {
            let up = |id: &CallId| (world.call(*id).began..world.call(*id).ended + 5000).contains(&now);
            let mut calls: Vec<CallId> = world.calls().filter(up).filter(|&id| is(id)).collect();
            calls.sort_by_key(|&id| world.sectors[world.call(id).sector].esrd != request.esrd);
            calls.first().map(|id| id.0)
        };
        match request.spelling {
            Some(ten) => in_call(&|id| world.call(id).sim.number.is_some_and(|own| own == ten || own == number)),
            None if Numbering::default().is_substitute(number) => {
                in_call(&|id| world.call(id).sim.number == Some(number))
            }
            None => holder(&|sim| sim.number == Some(number)),
        }
    }
}

pub(super) fn name(is_core: bool) -> Name {
    if is_core { "core" } else { "upstream" }.into()
}

impl Backend for Server {
    fn serves(&self, request: &Request) -> bool {
        !self.is_core || request.serving.is_some()
    }

    fn asks_serving_node(&self) -> bool {
        self.is_core
    }

    fn reported(&self, serving: &ServingNode) -> Option<BackendNode> {
        let ServingNode::Mme { host, realm } = serving else { return None };
        self.is_core.then(|| BackendNode { name: host.clone(), at: realm.clone() })
    }

    fn nodes(&self) -> Vec<BackendNode> {
        Vec::from_iter((!self.is_core).then(|| BackendNode { name: name(false), at: Name::default() }))
    }

    fn ask<'a>(&'a self, _: &'a BackendNode, request: &'a Request) -> BoxFuture<'a, Reply> {
        Box::pin(async move {
            let (stage, condition) = (&self.stage, *self.condition.lock());
            match condition {
                Condition::Down => return Err(Failure::Unreachable).into(),
                Condition::Hung => return self.hang().await,
                Condition::Well | Condition::Slow => stage.pause(20..60).await,
            }
            if self.is_core && request.serving == stage.world.carrier.hung_mme.map(mme) {
                std::future::pending::<()>().await;
            }
            let Some(handset) = self.subject(request) else { return Err(Failure::UnknownSubscriber).into() };
            stage.pause(if condition == Condition::Slow { 8000..SLOWEST } else { 300..3000 }).await;
            // What was in flight when the way there failed is never answered.
            if matches!(*self.condition.lock(), Condition::Hung | Condition::Down) {
                return self.hang().await;
            }
            let (source, commercial) = (Source::Network(name(self.is_core)), !request.requester.is_emergency());
            let measured = stage.measure(handset, source, stage.pick(30.0..300.0), commercial);
            measured.arriving(self.machine.clock.wall()).ok_or(Failure::Unusable).into()
        })
    }

    fn probe<'a>(&'a self, _: &'a BackendNode, outage: Outage) -> BoxFuture<'a, bool> {
        let condition = *self.condition.lock();
        Box::pin(async move {
            condition != Condition::Down && (condition != Condition::Hung || outage == Outage::Unreachable)
        })
    }
}
