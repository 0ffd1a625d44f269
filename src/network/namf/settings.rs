//! A `[[backend]]` of `kind = "namf"`.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

use super::{nrf, token};
use crate::geo::Confidence;
use crate::host::setting::{Secret, Url};
use crate::host::tls::ClientSettings;
use crate::model::Name;

#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    pub name: Name,
    /// The API root of the default AMF.
    #[serde(skip_serializing)]
    pub url: Option<Url>,
    /// API roots by NF instance id, which is all that a notification says of its AMF.
    #[serde(default, skip_serializing)]
    pub amfs: BTreeMap<String, Url>,
    /// The proxy that carries every request but those for tokens.
    #[serde(skip_serializing)]
    pub scp: Option<Url>,
    #[serde(skip_serializing)]
    pub udm: Option<Url>,
    #[serde(skip_serializing)]
    pub nrf: Option<nrf::Settings>,
    /// A fixed bearer token.
    #[serde(skip_serializing)]
    pub token: Option<Secret>,
    #[serde(skip_serializing)]
    pub oauth: Option<token::Settings>,
    pub assume_confidence: Option<Confidence>,
    pub point_radius_m: Option<f64>,
    #[serde(default, skip_serializing)]
    pub tls: ClientSettings,
}

impl Settings {
    /// Each with whether it applies.
    pub fn faults(&self) -> Vec<(bool, &'static str)> {
        let is_uuid = |id: &str| id.split('-').map(|it| hex::decode(it).map_or(0, |it| it.len())).eq([4, 2, 2, 2, 6]);
        let is_host = |host: &Name| host.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-.:".contains(&byte));
        let (oauth, nrf) = (self.oauth.as_ref(), self.nrf.as_ref());
        vec![
            (
                self.url.is_none() && self.amfs.is_empty() && nrf.is_none() && self.scp.is_none(),
                "needs a way to the AMFs: `url`, `amfs`, `nrf` or `scp`",
            ),
            (self.amfs.len() > 256, "has more than 256 `amfs`"),
            (self.token.is_some() && oauth.is_some(), "has both token and oauth: keep one"),
            (oauth.is_some_and(|it| !is_uuid(&it.nf_instance_id)), "has an oauth.nf_instance_id that must be a UUID"),
            (
                oauth.is_some_and(|it| it.id.is_some() != it.password.is_some()),
                "needs both an id and a password in its oauth, or neither",
            ),
            (
                nrf.is_some_and(|it| it.nf_instance_id.as_deref().map_or(it.register, |id| !is_uuid(id))),
                "has an nrf.nf_instance_id that must be a UUID",
            ),
            (
                nrf.and_then(|it| it.host.as_ref()).is_some_and(|host| host.is_empty() || !is_host(host)),
                "has an nrf.host that must be a host name or an address, with no port",
            ),
        ]
    }
}
