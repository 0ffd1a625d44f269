//! Simulated ALIs and a simulated network, for the demo, `gmlc query`, the tests and the benchmarks.
//! No configuration can put any of it into a node.

mod ali;
mod amf;
mod cscf;
mod e2_host;
mod location_server;
mod mme;
mod nrf;
pub mod trial;

use std::sync::Arc;
use std::time::Duration;

pub use ali::{Ali, Bid, Heard, Reply, acted_on};
pub use amf::Amf;
pub use cscf::{Cscf, Dial, Redirect};
pub use e2_host::E2Host;
pub use location_server::LocationServer;
pub use mme::Mme;
pub use nrf::Nrf;

use crate::geo::Circle;
use crate::host::setting::Url;
use crate::host::{TaskGroup, socket};
use crate::model::{Failure, Identity};
use crate::serve::gate::Gate;
use crate::serve::listener::Listener;

/// How a simulated server answers about one handset.
#[derive(Debug, Clone, Copy)]
pub struct Plan {
    pub delay: Duration,
    /// At 90%.
    pub result: Result<Circle, Failure>,
}

pub type Script = Arc<dyn Fn(&Identity) -> Plan + Send + Sync>;

/// An HTTP server on loopback that stops listening when it is dropped.
struct Server {
    url: Url,
    _stop: tokio_util::sync::DropGuard,
}

impl Server {
    /// Port 0 is any that is free.
    fn start(port: u16, router: axum::Router) -> std::io::Result<Self> {
        let (socket, group) = (socket::bind(([127, 0, 0, 1], port).into())?, TaskGroup::default());
        let url = format!("http://{}/", socket.local_addr()?).parse().map_err(std::io::Error::other)?;
        Listener { gate: Gate::open_to_all(), router, tls: None, http2: true }.spawn(socket, &group);
        Ok(Self { url, _stop: group.over.drop_guard() })
    }
}
