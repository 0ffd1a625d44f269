//! HELD over HTTP: third-party requests at `/held`, and location URIs beneath it.

use std::sync::Arc;
use std::time::Duration;

use axum::body::Body;
use axum::extract::{Path, State};
use axum::http::header::{ACCEPT, CACHE_CONTROL, CONTENT_TYPE};
use axum::http::{HeaderMap, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{get, post};
use axum::{Extension, Router};
use serde::{Deserialize, Serialize};

use super::{Services, Visit, unauthorized};
use crate::gateway::{Answer, Arrival};
use crate::host::inbound::Connection;
use crate::host::setting::{Url, period};
use crate::model::{Class, Failure, LocType, Outcome, Protocol, Query, Refusal, Target, Token, Urgency};
use crate::wire::held::{self, Device, Error, LocationType, Presence, Provider, Request, ResponseTime};

const HELD_XML: &str = "application/held+xml;charset=utf-8";
const PIDF_XML: &str = "application/pidf+xml;charset=utf-8";

/// The `[held]` settings.
#[derive(Debug, Clone, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Settings {
    /// How call centres reach the ALI listener, which location URIs begin with.
    #[serde(skip_serializing)]
    pub public_url: Option<Url>,
    /// The time allowed for `emergencyDispatch`, and for a request that states none.
    #[serde(deserialize_with = "period")]
    pub dispatch_time: Duration,
    /// From the start of its call.
    #[serde(deserialize_with = "period")]
    pub uri_lifetime: Duration,
    /// Whether a URI gives the last fix for the rest of its lifetime, or ends when its call stops lingering.
    pub uri_outlives_call: bool,
    pub provider: Option<Provider>,
    /// Whether holding a location URI is not enough, and an emergency client's login is needed too.
    pub authenticate_uris: bool,
    /// Whether everyone gets a Circle, as the holder of a location URI has no settings of its own.
    pub flat_shapes: bool,
}

impl Default for Settings {
    fn default() -> Self {
        Self {
            public_url: None,
            dispatch_time: Duration::from_secs(15),
            uri_lifetime: Duration::from_secs(4 * 3600),
            uri_outlives_call: false,
            provider: None,
            authenticate_uris: false,
            flat_shapes: false,
        }
    }
}

struct Held {
    services: Services,
    settings: Settings,
}

pub fn router(services: Services, settings: Settings) -> Router {
    let routes = Router::new()
        .route("/held", post(locate))
        .route("/held/", post(locate))
        .route("/held/{token}", get(dereference).post(dereference));
    routes.with_state(Arc::new(Held { services, settings }))
}

async fn locate(
    State(held): State<Arc<Held>>,
    Extension(connection): Extension<Arc<Connection>>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let mut visit = Visit::new(&held.services, Protocol::Held, Arrival::now(), &connection);
    let body = connection.read_body(body).await;
    if let Err(refusal) = visit.log_in_by_http(&headers, &connection, Class::Emergency).await {
        visit.refuse(refusal, Target::default(), None);
        return unauthorized(Class::Emergency);
    }
    let request =
        match held.read(&visit, body, |request| request.device.is_some().then_some(()).ok_or(Error::BAD_IDENTIFIER)) {
            Ok(request) => request,
            Err(refusal) => return *refusal,
        };
    let target = request.device.as_ref().map(|device| device.target).unwrap_or_default();
    let answer = held.ask(&visit, &request, target).await;
    let uri = answer
        .call
        .zip(held.settings.public_url.as_ref())
        .map(|(call, base)| (held::location_uri(base, call.uri_token), call.began + held.settings.uri_lifetime));
    let uri = uri.filter(|(_, expires)| *expires > visit.arrival.time);
    respond(
        &request,
        &answer,
        uri.as_ref().map(|(uri, expires)| (uri.as_str(), *expires)),
        Form {
            device: request.device.as_ref(),
            bare: false,
            flat: held.is_flat(&visit, &request),
            provider: held.settings.provider.as_ref(),
        },
    )
}

async fn dereference(
    State(held): State<Arc<Held>>,
    Extension(connection): Extension<Arc<Connection>>,
    Path(token): Path<String>,
    method: Method,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let mut visit = Visit::new(&held.services, Protocol::Held, Arrival::now(), &connection);
    let body = connection.read_body(body).await;
    if !held.settings.authenticate_uris {
        visit.asker.client = "(location URI)".into();
    } else if let Err(refusal) = visit.log_in_by_http(&headers, &connection, Class::Emergency).await {
        visit.refuse(refusal, Target::default(), None);
        return unauthorized(Class::Emergency);
    }
    let Some(token) = held.live_token(&token, &visit).await else {
        visit.refuse(Refusal::UnknownUri, Target::default(), None);
        return (StatusCode::NOT_FOUND, "This location URI is unknown, or has expired.\n").into_response();
    };
    visit.class = Some(Class::Emergency);
    let request = if method == Method::POST { held.read(&visit, body, |_| Ok(())) } else { Ok(Request::dereference()) };
    match request {
        Ok(request) => {
            let answer = held.ask(&visit, &request, Target { token: Some(token), ..Target::default() }).await;
            let bare = method != Method::POST && prefers_pidf(&headers);
            respond(
                &request,
                &answer,
                None,
                Form {
                    device: None,
                    bare,
                    flat: held.is_flat(&visit, &request),
                    provider: held.settings.provider.as_ref(),
                },
            )
        }
        Err(refusal) => *refusal,
    }
}

impl Held {
    /// Calls are routed on the flat, and a router that cannot read a solid falls back to a bare point.
    fn is_flat(&self, visit: &Visit<'_>, request: &Request) -> bool {
        self.settings.flat_shapes
            || request.response_time == ResponseTime::Routing
            || visit.client.as_ref().is_some_and(|login| login.client().flat_shapes)
    }

    async fn live_token(&self, text: &str, visit: &Visit<'_>) -> Option<Token> {
        let token = text.parse().ok()?;
        let began = self.services.gateway.events.call_by_uri(token).await?;
        (visit.arrival.time < began + self.settings.uri_lifetime).then_some(token)
    }

    fn read(
        &self,
        visit: &Visit<'_>,
        body: Result<bytes::Bytes, crate::host::inbound::BodyError>,
        check: impl FnOnce(&Request) -> Result<(), Error>,
    ) -> Result<Request, Box<Response>> {
        let refuse = |status: StatusCode, error: Error| {
            visit.refuse(Refusal::Malformed, Target::default(), Some(error.message));
            Box::new((status, xml(HELD_XML, error.write())).into_response())
        };
        let bytes = body.map_err(|error| {
            refuse(
                error.status(),
                Error {
                    code: "requestError",
                    message: "the request must arrive whole and in time, and be at most 64 KiB",
                },
            )
        })?;
        Request::read(&bytes, &self.services.gateway.numbering)
            .and_then(|request| check(&request).map(|()| request))
            .map_err(|error| refuse(StatusCode::OK, error))
    }

    async fn ask(&self, visit: &Visit<'_>, request: &Request, target: Target) -> Answer {
        let only_uri = request.exact && request.types.iter().all(|&wanted| wanted == LocationType::Uri);
        let mut query = Query::emergency(
            Protocol::Held,
            visit.asker.clone(),
            target,
            LocType::CurrentOrLast,
            self.settings.dispatch_time,
        );
        match request.response_time {
            ResponseTime::Dispatch if !only_uri => {}
            ResponseTime::Within(time) if !only_uri && time >= Duration::from_millis(100) => query.timer = time,
            _ => (query.loc_type, query.quality.urgency) = (LocType::Last, Urgency::NoDelay),
        }
        self.services.gateway.answer(&query, visit.arrival).await
    }
}

/// How an answer is to be written.
struct Form<'a> {
    /// To be sent back.
    device: Option<&'a Device>,
    /// The PIDF-LO with no HELD around it.
    bare: bool,
    flat: bool,
    provider: Option<&'a Provider>,
}

fn respond(
    request: &Request,
    answer: &Answer,
    uri: Option<(&str, crate::model::Time)>,
    Form { device, bare, flat, provider }: Form<'_>,
) -> Response {
    let wants = |wanted| request.types.is_empty() || request.types.contains(&wanted);
    // Short of `exact`, an address is better than nothing to one who asked for a shape.
    let stands_in = !request.exact && wants(LocationType::Geodetic) && answer.outcome.fix().is_none();
    let (uri, address) = (
        uri.filter(|_| wants(LocationType::Uri)),
        answer.address().filter(|_| wants(LocationType::Civic) || stands_in),
    );
    // Short of `exact`, a shape stands in for whatever cannot be given.
    let geodetic = wants(LocationType::Geodetic)
        || (!request.exact && (address.is_none() && (uri.is_none() || wants(LocationType::Civic))));
    let (fix, address) = (answer.outcome.fix(), address.as_ref());
    let presence = ((geodetic && fix.is_some()) || address.is_some()).then(|| {
        let civic_first =
            request.types.iter().find(|&&wanted| wanted != LocationType::Uri) == Some(&LocationType::Civic);
        Presence {
            pseudonym: rand::random(),
            fix,
            geodetic,
            address,
            civic_first,
            with_floor: !request.exact,
            flat,
            provider,
        }
    });
    let has = |wanted: &LocationType| match wanted {
        LocationType::Geodetic => fix.is_some(),
        LocationType::Civic => address.is_some(),
        LocationType::Uri => uri.is_some(),
    };
    let incomplete = request.exact && !request.types.iter().all(has);
    match (&answer.outcome, &presence) {
        // A URI alone is an answer only to those who asked for one.
        (Outcome::Failed(failure), None) if incomplete || uri.is_none() || request.types.is_empty() => {
            let code = if *failure == Failure::TimedOut { "timeout" } else { "locationUnknown" };
            xml(HELD_XML, Error { code, message: failure.explain() }.write())
        }
        _ if incomplete => xml(HELD_XML, Error::CANNOT_PROVIDE.write()),
        (_, Some(presence)) if bare => xml(PIDF_XML, held::write_presence(presence)),
        _ => xml(HELD_XML, held::write_response(uri, presence.as_ref(), device)),
    }
}

fn xml(content_type: &'static str, text: String) -> Response {
    ([(CONTENT_TYPE, content_type), (CACHE_CONTROL, "no-store")], text).into_response()
}

fn prefers_pidf(headers: &HeaderMap) -> bool {
    let quality = |wanted: &str| {
        let ranges =
            headers.get_all(ACCEPT).iter().filter_map(|value| value.to_str().ok()).flat_map(|value| value.split(','));
        let mut range = ranges
            .map(|range| range.split(';').map(str::trim))
            .find_map(|mut range| range.next()?.eq_ignore_ascii_case(wanted).then_some(range))?;
        Some(range.find_map(|parameter| crate::model::finite(parameter.strip_prefix("q=")?)).unwrap_or(1.0))
    };
    quality("application/pidf+xml")
        .is_some_and(|pidf| pidf > 0.0 && pidf >= quality("application/held+xml").unwrap_or(0.0))
}
