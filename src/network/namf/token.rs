//! An OAuth2 access token for the AMFs or the UDMs, got by client credentials and kept fresh (TS 29.510 5.4, RFC 6749 4.4).

use std::sync::Arc;
use std::time::Duration;

use base64::Engine;
use hyper::header::{AUTHORIZATION, HeaderValue};
use hyper::{Method, StatusCode};
use serde::Deserialize;
use tokio::sync::Notify;
use tokio::time::{sleep, timeout};

use super::client::{Call, Client, Service, Target};
use crate::host::http::{FORM, HttpError, Reply};
use crate::host::setting::{Secret, Url};
use crate::host::tls::{Certificates, ClientSettings};
use crate::host::{Health, Signal};
use crate::wire::sbi::{read_token, token_request};

const FETCH_LIMIT: Duration = Duration::from_secs(5);
const RETRY_AFTER: Duration = Duration::from_secs(5);
/// However often an AMF refuses a token, the server is asked no more often than this.
const LEAST_PAUSE: Duration = Duration::from_millis(250);
/// How long a request waits for a token that is being fetched.
const PATIENCE: Duration = Duration::from_secs(2);

#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Settings {
    /// The token endpoint, which on an NRF is `/oauth2/token`.
    pub url: Url,
    pub nf_instance_id: String,
    /// For a server that wants HTTP Basic. An NRF usually knows its client by TLS.
    pub id: Option<String>,
    pub password: Option<Secret>,
    #[serde(default)]
    pub tls: ClientSettings,
}

pub struct Tokens {
    pub url: Url,
    pub health: Arc<Health>,
    client: Client,
    /// Where it may be redirected to.
    nrfs: Vec<Url>,
    form: String,
    held: Signal<Held>,
    refused: Notify,
}

#[derive(Clone, Default)]
struct Held {
    /// The latest Authorization header. It is used past its time too, as the AMF is the judge of that.
    bearer: Option<HeaderValue>,
    /// How many times the server has been tried.
    tries: u64,
}

/// Sends a call with a token, if there are `tokens`. One whose token is refused goes once more, with a new one.
pub(super) async fn send(
    client: &Client,
    tokens: Option<&Tokens>,
    target: &Target,
    call: &Call,
    known: &[Url],
) -> Result<Reply, HttpError> {
    let attempt = async |bearer: Option<HeaderValue>| {
        let mut call = call.clone();
        call.headers.extend(bearer.map(|bearer| (AUTHORIZATION, bearer)));
        client.send(target, &call, known).await
    };
    let Some(tokens) = tokens else { return attempt(None).await };
    let bearer = tokens.current().await;
    let reply = attempt(bearer.clone()).await?;
    if reply.status != StatusCode::UNAUTHORIZED {
        return Ok(reply);
    }
    match tokens.other_than(bearer.as_ref()).await {
        Some(other) => attempt(Some(other)).await,
        None => Ok(reply),
    }
}

impl Tokens {
    pub(super) fn new(
        backend: &str,
        service: Service,
        settings: &Settings,
        nrfs: &[Url],
        certificates: &Certificates,
    ) -> anyhow::Result<Self> {
        let name = format!("the token server of backend {backend}, for the {}", service.kind);
        let mut client = Client::new(&name, None, &settings.tls, certificates)?;
        if let Some((id, password)) = settings.id.as_ref().zip(settings.password.as_ref()) {
            let [id, password] =
                [id, password.expose()].map(|text| String::from_iter(form_urlencoded::byte_serialize(text.as_bytes())));
            let login = base64::engine::general_purpose::STANDARD.encode(format!("{id}:{password}"));
            client.http = client.http.with_authorization(&format!("Basic {login}"))?;
        }
        Ok(Self {
            url: settings.url.clone(),
            health: Health::new(name, "the last token is sent, and will be refused once it expires").into(),
            client,
            nrfs: nrfs.to_vec(),
            form: token_request(&settings.nf_instance_id, (service.kind, service.scope)),
            held: Signal::default(),
            refused: Notify::new(),
        })
    }

    /// Renews the token halfway through its life, so that the server can be away for the other half.
    pub async fn keep_fresh(self: Arc<Self>) {
        loop {
            let pause = self.renew().await.map_or(RETRY_AFTER, |life| life / 2);
            sleep(LEAST_PAUSE).await;
            let _ = timeout(pause.saturating_sub(LEAST_PAUSE), self.refused.notified()).await;
        }
    }

    /// Gives the new token's life.
    pub async fn renew(&self) -> Result<Duration, String> {
        let fetch = async {
            let call = Call { content_type: FORM, ..Call::new(Method::POST, "").with_body(self.form.clone()) };
            let reply = self.client.send(&Target::Root(self.url.clone()), &call, &self.nrfs).await;
            let reply = reply.map_err(|error| error.to_string())?;
            let (token, life) = read_token(reply.status.as_u16(), &reply.body)?;
            let mut bearer = HeaderValue::try_from(format!("Bearer {token}")).map_err(|error| error.to_string())?;
            bearer.set_sensitive(true);
            Ok((bearer, life))
        };
        let fetched = timeout(FETCH_LIMIT, fetch).await.unwrap_or_else(|_| Err("it does not answer".to_owned()));
        fetched.as_ref().map_or_else(|cause| self.health.down(cause), |_| self.health.up());
        self.held.update(|held| {
            held.tries += 1;
            held.bearer = fetched.as_ref().ok().map(|(bearer, _)| bearer.clone()).or(held.bearer.take());
        });
        fetched.map(|(_, life)| life)
    }

    /// Has the server asked again now, if it gave no token.
    pub(super) fn retry(&self) {
        if !self.health.is_up() {
            self.refused.notify_one();
        }
    }

    /// It waits only in a node's first moments.
    async fn current(&self) -> Option<HeaderValue> {
        timeout(PATIENCE, self.held.until(|held| held.tries > 0)).await.ok()?.bearer
    }

    /// Another token than the one that an AMF has refused, if one can be had at once.
    async fn other_than(&self, refused: Option<&HeaderValue>) -> Option<HeaderValue> {
        let before = self.held.get();
        if before.bearer.as_ref() == refused {
            self.refused.notify_one();
        }
        let is_news = |held: &Held| held.tries > before.tries || held.bearer.as_ref() != refused;
        timeout(PATIENCE, self.held.until(is_news)).await.ok()?.bearer.filter(|bearer| Some(bearer) != refused)
    }
}
