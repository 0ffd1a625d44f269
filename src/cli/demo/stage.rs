//! The demo's nodes and simulators.

use std::net::{Ipv4Addr, TcpListener};
use std::path::PathBuf;
use std::sync::Arc;

use anyhow::{Context, Result, bail};
use axum::http::Method;
use bytes::Bytes;
use tokio::runtime::Runtime;

use super::town;
use crate::cells::read_sectors;
use crate::cli::admin::{Admin, Edit};
use crate::clients::passwords;
use crate::host::clock;
use crate::host::http::{HttpClient, JSON, Version};
use crate::host::setting::Url;
use crate::host::tls::ClientSettings;
use crate::model::{Class, Client};
use crate::node::{Config, Node};
use crate::psaps::file::read_psap_file;
use crate::sim::{Ali, Amf, LocationServer, Mme};
use crate::store::Listed;

pub(super) const PASSWORD: &str = "demo-password";
pub(super) const NAMES: [&str; 2] = ["a", "b"];

pub(super) struct Stage {
    pub(super) ali: Ali,
    pub(super) mme: Mme,
    server: LocationServer,
    amf: Amf,
    network: HttpClient,
    /// The ALI, network and ops port of each node.
    ports: [[u16; 3]; 2],
    nodes: [Option<Running>; 2],
    folder: tempfile::TempDir,
}

/// A node has a runtime of its own, so that it can be stopped as abruptly as a crash would.
struct Running {
    node: Node,
    runtime: Option<Runtime>,
}

impl Drop for Running {
    fn drop(&mut self) {
        self.runtime.take().into_iter().for_each(Runtime::shutdown_background);
    }
}

impl Stage {
    pub(super) async fn set() -> Result<Self> {
        // The usual ports, unless something has them.
        let claim = |port| {
            TcpListener::bind((Ipv4Addr::LOCALHOST, port)).or_else(|_| TcpListener::bind((Ipv4Addr::LOCALHOST, 0)))
        };
        let held = [9210, 9212, 9213, 9220, 9222, 9223].map(claim).into_iter().collect::<Result<Vec<_>, _>>()?;
        let port = |place: usize| held[place].local_addr().map_or(0, |address| address.port());
        let unknown = Arc::new(|_: &_| crate::sim::Plan {
            delay: std::time::Duration::ZERO,
            result: Err(crate::model::Failure::UnknownSubscriber),
        });
        // One LTE caller and one 5G caller, whom the MLP server does not know.
        let only = |keep: fn(u64) -> bool| -> crate::sim::Script {
            let unknown = Arc::clone(&unknown);
            Arc::new(move |identity| {
                if keep(identity.best().map_or(0, |digits| digits.last(2).value())) {
                    town::plan(identity)
                } else {
                    unknown(identity)
                }
            })
        };
        let mut stage = Self {
            ali: Ali::new("ali", PASSWORD, &ClientSettings::default())?,
            mme: Mme::start("mme.example", only(|caller| caller == 5))?,
            amf: Amf::start(only(|caller| caller == 7))?,
            server: LocationServer::start(0, only(|caller| caller != 5 && caller != 7))?,
            network: HttpClient::simple(Version::Http2, &ClientSettings::default())?,
            ports: [[0, 1, 2].map(port), [3, 4, 5].map(port)],
            nodes: [None, None],
            folder: tempfile::Builder::new().prefix("gmlc-demo-").tempdir()?,
        };
        drop(held);
        std::fs::write(stage.config_file(), stage.config_text(0))?;
        stage.provision().await?;
        stage.start(0).await?;
        stage.start(1).await?;
        Ok(stage)
    }

    fn config_text(&self, node: usize) -> String {
        let (name, mate, [ali, network, ops]) = (NAMES[node], NAMES[1 - node], self.ports[node]);
        let path = |file: &str| toml::Value::from(self.folder.path().join(file).display().to_string());
        let database = toml::Value::from(format!("sqlite://{}/gmlc.db", self.folder.path().display()));
        format!(
            r#"node = {{ name = "{name}", state_dir = {state_dir} }}
database.url = {database}
listen = {{ ali = "127.0.0.1:{ali}", network = "127.0.0.1:{network}", ops = "127.0.0.1:{ops}" }}
sip = {{ listen = "127.0.0.1:0", peers = ["127.0.0.1"], default_uri = "sip:default@esrp.example" }}
pair = {{ mate_name = "{mate}", mate_url = "http://127.0.0.1:{mate_port}" }}
backend = [
  {{ name = "smlc", kind = "mlp", url = "{server}", id = "gmlc", password = "{PASSWORD}" }},
  {{ name = "lte", kind = "slg", origin_host = "gmlc-{name}.example", origin_realm = "example", peers = ["{mme}"] }},
  {{ name = "nr", kind = "namf", url = "{amf}" }},
]
"#,
            state_dir = path(name),
            mate_port = self.ports[1 - node][1],
            server = self.server.url(),
            mme = self.mme.address,
            amf = self.amf.url(),
        )
    }

    async fn provision(&self) -> Result<()> {
        let config = Config::parse(&self.config_text(0), [])?;
        let mut admin = Admin::connect(&config).await?;
        let client = |id: &str, class| Ok(Client::new(id.into(), class, passwords::hash(PASSWORD, clock::now())?));
        let clients = [client("ali", Class::Emergency), client("operator", Class::Operator)]
            .into_iter()
            .collect::<Result<Vec<_>>>()?;
        add(&mut admin, &clients).await?;
        let [first, last] = ["6135119900", "6135119999"].map(str::parse);
        let (first, last) = (first.map_err(anyhow::Error::msg)?, last.map_err(anyhow::Error::msg)?);
        add(&mut admin, &[crate::model::KeyPool { psap: "OTTAWA".into(), first, last, default_key: None }]).await?;
        add(&mut admin, &read_sectors(town::CELLS.as_bytes())?.0).await?;
        add(&mut admin, &read_psap_file(town::PSAPS.as_bytes(), &Default::default(), clock::now())?.psaps).await
    }

    pub(super) async fn start(&mut self, node: usize) -> Result<()> {
        let config = Config::parse(&self.config_text(node), [])?;
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(2).enable_all().build()?;
        match runtime.spawn(async move { Node::start(&config).await }).await? {
            Ok(started) => self.nodes[node] = Some(Running { node: started, runtime: Some(runtime) }),
            Err(error) => {
                runtime.shutdown_background();
                return Err(error).context("the demo's node cannot start");
            }
        }
        Ok(())
    }

    pub(super) fn kill(&mut self, node: usize) {
        self.nodes[node] = None;
    }

    /// Stops the nodes, and gives their last writes a moment to end before their folder goes.
    pub(super) async fn strike(mut self) {
        self.nodes = [None, None];
        tokio::time::sleep(std::time::Duration::from_millis(100)).await;
    }

    fn url(&self, node: usize, listener: usize) -> Url {
        format!("http://127.0.0.1:{}/", self.ports[node][listener]).parse().expect("a loopback URL")
    }

    pub(super) fn ali_urls(&self) -> [Url; 2] {
        [self.url(0, 0), self.url(1, 0)]
    }

    pub(super) fn sip_address(&self, node: usize) -> Option<std::net::SocketAddr> {
        let mut addresses = self.nodes[node].as_ref()?.node.addresses.iter();
        addresses.find_map(|&(setting, address)| (setting == "sip").then_some(address))
    }

    pub(super) fn console_url(&self) -> Url {
        self.url(0, 2)
    }

    pub(super) fn config_file(&self) -> PathBuf {
        self.folder.path().join("a.toml")
    }

    /// Posts to a node's network listener.
    pub(super) async fn tell(
        &self,
        node: usize,
        path: &str,
        content_type: &'static str,
        body: String,
    ) -> Result<Bytes> {
        let reply = self.network.post(&self.url(node, 1).join(path), content_type, body).await?;
        if reply.status.is_success() { Ok(reply.body) } else { bail!("{path} was answered with HTTP {}", reply.status) }
    }

    pub(super) async fn release(&self, node: usize, call: &str) -> Result<()> {
        let url = self.url(node, 1).join(&format!("/v1/calls/{call}"));
        let reply = self.network.send(Method::DELETE, &url, JSON, Bytes::new()).await?;
        if reply.status.is_success() { Ok(()) } else { bail!("a release was answered with HTTP {}", reply.status) }
    }
}

async fn add<T: Listed>(admin: &mut Admin<'_>, put: &[T]) -> Result<()> {
    let what = format!("added the demo's {}s", T::NOUN);
    Ok(admin.apply(Edit { based_on: 0, put, remove: &[], what, client: None }).await?)
}
