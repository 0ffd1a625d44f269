//! The way to the mate: JSON over one HTTP/2 connection to its network listener.

use futures_util::future::BoxFuture;
use hyper::StatusCode;
use serde::{Deserialize, Serialize};

use crate::gateway::mate::{Envelope, Response, Standby, Transport};
use crate::host::http::{HttpClient, JSON, Version};
use crate::host::setting::{Secret, Url};
use crate::host::tls::{Certificates, ClientSettings};
use crate::model::Name;

pub const PATH: &str = "/v1/mate";

/// The `[pair]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    #[serde(skip_serializing)]
    pub mate_name: Name,
    #[serde(skip_serializing)]
    pub mate_url: Url,
    #[serde(default)]
    pub standby: Standby,
    #[serde(default, skip_serializing)]
    pub tls: ClientSettings,
}

pub struct MateLink {
    url: Url,
    client: HttpClient,
}

impl MateLink {
    pub fn new(settings: &Settings, token: Option<&Secret>, certificates: &Certificates) -> anyhow::Result<Self> {
        let client =
            HttpClient::new("the mate link", Version::Http2, &settings.tls, certificates)?.with_bearer(token)?;
        Ok(Self { url: settings.mate_url.join(PATH), client })
    }
}

impl Transport for MateLink {
    fn ask<'a>(&'a self, envelope: &'a Envelope) -> BoxFuture<'a, Result<Response, String>> {
        Box::pin(async move {
            let body = serde_json::to_vec(envelope).map_err(|error| error.to_string())?;
            let reply = self.client.post(&self.url, JSON, body).await.map_err(|error| error.to_string())?;
            match reply.status {
                StatusCode::OK => serde_json::from_slice(&reply.body)
                    .map_err(|_| "its answer cannot be read: is it more than one release apart?".to_owned()),
                StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                    Err("it refuses this node's token: network.token must be the same on both".to_owned())
                }
                status => {
                    Err(format!("it answers HTTP {}: pair.mate_url must be its network listener", status.as_u16()))
                }
            }
        })
    }
}
