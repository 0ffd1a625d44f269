use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use axum::Router;
use bytes::Bytes;

use super::{Script, Server};
use crate::geo::{Confidence, Shape};
use crate::host::clock;
use crate::host::setting::Url;
use crate::model::{Fix, Numbering, Source};
use crate::wire::mlp::{Item, Resid, Style, read_request, write_answer, write_refusal};

/// An upstream MLP server.
pub struct LocationServer {
    server: Server,
    positionings: Arc<AtomicU64>,
}

impl LocationServer {
    pub fn start(port: u16, script: Script) -> std::io::Result<Self> {
        let positionings = Arc::new(AtomicU64::new(0));
        let counter = Arc::clone(&positionings);
        let router = Router::new().fallback(async move |body: Bytes| answer(&body, &script, &counter).await);
        Ok(Self { server: Server::start(port, router)?, positionings })
    }

    pub fn url(&self) -> &Url {
        &self.server.url
    }

    pub fn positionings(&self) -> u64 {
        self.positionings.load(Ordering::Relaxed)
    }
}

async fn answer(body: &[u8], script: &Script, positionings: &AtomicU64) -> String {
    let request = read_request(body, &Numbering::default());
    let subject = match &request.order {
        Ok(order) => &order.subjects[0],
        Err(fault) => return write_refusal(request.service, request.version, fault),
    };
    let mut result = Err(Resid::UNKNOWN_SUBSCRIBER);
    if !subject.is_heartbeat() {
        positionings.fetch_add(1, Ordering::Relaxed);
        let plan = script(&subject.target.identity);
        if !plan.delay.is_zero() {
            tokio::time::sleep(plan.delay).await;
        }
        let now = clock::now();
        result = match plan.result {
            Ok(circle) => Fix::new(Source::Sector, Shape::Circle(circle), Confidence::NINETY, now, now)
                .map_err(|_| Resid::SYSTEM_FAILURE),
            Err(failure) => Err(Resid::of(failure, request.version)),
        };
    }
    let item = Item { subject, result: result.as_ref().map_err(|&resid| resid) };
    write_answer(request.service, request.version, Style::Canada, &[item], None, clock::now())
}
