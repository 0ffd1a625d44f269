//! Asking the UDM for a subscriber's AMF and IMSI.

use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use hyper::Method;
use tokio::time::timeout;

use super::client::{Call, Client, Target, json_of};
use super::token::{self, Tokens};
use crate::host::setting::Url;
use crate::model::{Digits, Failure, Identity, Name, Reply};
use crate::network::http_fault;
use crate::wire::sbi;

/// Subscribers may be divided among several, so all are asked at once.
const MAX_UDMS: usize = 8;
/// Without the IMSI the AMF is still worth asking, so this is well within a look-up's time.
const TRANSLATION_LIMIT: Duration = Duration::from_millis(800);

pub(super) struct Udms<'a> {
    pub(super) client: &'a Client,
    pub(super) tokens: Option<&'a Tokens>,
    pub(super) roots: Vec<Url>,
    pub(super) is_emergency: bool,
}

/// The AMF's id or why there is none, and the IMSI.
type Found = (Result<Name, Box<Reply>>, Option<Digits>);

impl Udms<'_> {
    pub(super) async fn look_up(&self, subscriber: &Identity) -> Found {
        let mut answers =
            FuturesUnordered::from_iter(self.roots.iter().take(MAX_UDMS).map(|it| self.ask(it, subscriber)));
        let mut best: Found = (Err(Reply::fault(Failure::SystemFailure, "no UDM is known").into()), None);
        // One UDM that is away is no fault of the others.
        let says = |(amf, imsi): &Found| (imsi.is_some(), amf.as_ref().is_err_and(|miss| miss.cause.is_none()));
        while let Some(found) = answers.next().await {
            if found.0.is_ok() {
                return found;
            } else if says(&found) >= says(&best) {
                best = found;
            }
        }
        best
    }

    async fn ask(&self, root: &Url, subscriber: &Identity) -> Found {
        let id = sbi::subscriber_id(subscriber).unwrap_or_default();
        let (amf, imsi) = match self.get(root, format!("/nudm-uecm/v1/{id}/registrations/amf-3gpp-access")).await {
            Ok((Some(amf), imsi)) => (Ok(amf), imsi),
            Ok((None, imsi)) => (Err(Reply::fault(Failure::SystemFailure, "its answer names no AMF").into()), imsi),
            Err(miss) => (Err(miss), None),
        };
        if imsi.or(subscriber.imsi).is_some() {
            return (amf, imsi);
        }
        let translation =
            timeout(TRANSLATION_LIMIT, self.get(root, format!("/nudm-sdm/v2/{id}/id-translation-result")));
        match (amf, translation.await.ok().and_then(Result::ok).and_then(|(_, imsi)| imsi)) {
            // Some UDMs keep registrations only by the SUPI.
            (Err(_), Some(imsi)) => {
                (Box::pin(self.ask(root, &Identity { imsi: Some(imsi), ..*subscriber })).await.0, Some(imsi))
            }
            found => found,
        }
    }

    async fn get(&self, root: &Url, path: String) -> Result<(Option<Name>, Option<Digits>), Box<Reply>> {
        let call = Call { is_emergency: self.is_emergency, ..Call::new(Method::GET, path) };
        let reply = token::send(self.client, self.tokens, &Target::Root(root.clone()), &call, &self.roots).await;
        let reply = reply.map_err(|error| http_fault(&error))?;
        let body = json_of(&reply);
        Err(Box::new(match (reply.status.as_u16(), body["cause"].as_str()) {
            (200, _) => return Ok(sbi::read_registration(&body)),
            (404, Some("CONTEXT_NOT_FOUND" | "DATA_NOT_FOUND")) => Err(Failure::AbsentSubscriber).into(),
            (404, Some("USER_NOT_FOUND") | None) => Err(Failure::UnknownSubscriber).into(),
            (status, _) => Reply::fault(Failure::SystemFailure, sbi::explain_refusal(status, &body)),
        }))
    }
}
