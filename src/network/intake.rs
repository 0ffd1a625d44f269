//! The network listener's routes: call events, handset reports, the AMF's notifications and the mate's questions.

use std::sync::Arc;

use axum::extract::{Request, State};
use axum::http::header::{CONTENT_TYPE, LOCATION, WWW_AUTHENTICATE};
use axum::http::{HeaderValue, StatusCode};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodFilter, on};
use axum::{Extension, Json, Router};
use bytes::Bytes;
use prometheus::IntCounterVec;
use serde::{Deserialize, Serialize};
use serde_json::json;

use super::fields::Fields;
use super::senders::{Denial, Kind, Senders};
use crate::calls::Filed;
use crate::gateway::routing::Terms;
use crate::gateway::{Gateway, Message};
use crate::geo::Confidence;
use crate::host::inbound::{Connection, authorization};
use crate::host::setting::{Secret, Url};
use crate::host::{Metrics, Trouble, clock, start_at_zero};
use crate::model::{Assumptions, Digits, Identity, Movement, Reporter, Sighting, Step, Target};
use crate::wire::mlp::{NoFix, Trigger, read_report};
use crate::wire::{aml, held, namf};

/// The `[aml]` settings.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct AmlSettings {
    /// If set, a form without a matching `hmac` is discarded.
    pub hmac_key: Option<Secret>,
    /// For a report that states none.
    pub assume_confidence: Option<Confidence>,
}

pub struct Intake {
    pub gateway: Arc<Gateway>,
    pub senders: Arc<Senders>,
    pub aml: AmlSettings,
    /// For positions that come with an AMF's notification, and with an upstream server's report.
    pub from_amf: Assumptions,
    pub from_upstream: Assumptions,
    /// Whether the MLP backend has `national_numbers`.
    pub upstream_is_national: bool,
    /// What location URIs begin with.
    pub held_url: Option<Url>,
}

struct Service {
    intake: Intake,
    messages: IntCounterVec,
    reports: IntCounterVec,
}

#[derive(Clone, Copy)]
enum Route {
    BeginCall,
    ReleaseCall,
    UpstreamReport,
    AmlForm,
    AmlSms,
    Notification,
    Mate,
}

/// `docs/openapi.json` describes these, and a test holds it to them.
const ROUTES: &[(MethodFilter, &str, Option<Kind>, Route)] = &[
    (MethodFilter::POST, "/v1/calls", Some(Kind::Calls), Route::BeginCall),
    (MethodFilter::DELETE, "/v1/calls/{id}", Some(Kind::Calls), Route::ReleaseCall),
    (MethodFilter::POST, "/v1/emerep", Some(Kind::Calls), Route::UpstreamReport),
    (MethodFilter::POST, "/", Some(Kind::Calls), Route::UpstreamReport),
    (MethodFilter::POST, "/v1/aml", Some(Kind::Aml), Route::AmlForm),
    (MethodFilter::POST, "/v1/aml/sms", Some(Kind::Aml), Route::AmlSms),
    (MethodFilter::POST, "/v1/namf/notify", Some(Kind::Namf), Route::Notification),
    (MethodFilter::POST, super::mate::PATH, None, Route::Mate),
];

impl Intake {
    pub fn router(self, metrics: &Metrics) -> Router {
        let service = Arc::new(Service {
            intake: self,
            messages: metrics.counters(
                "gmlc_network_messages_total",
                "Requests to the network listener, the mate's apart.",
                &["sender", "kind", "status"],
            ),
            reports: metrics.counters(
                "gmlc_handset_reports_total",
                "Handset reports, by what became of them.",
                &["result"],
            ),
        });
        let results = ["matched", "kept", "ambiguous", "no_location", "no_identity", "unreadable", "bad_signature"];
        start_at_zero(&service.reports, &[&results]);
        start_at_zero(
            &service.messages,
            &[&service.intake.senders.names(), Kind::WORDS, &["200", "201", "204", "400"]],
        );
        start_at_zero(&service.messages, &[&["unknown"], &[Kind::WORDS, &["mate"]].concat(), &["401", "403"]]);
        let add = |router: Router<_>, &(method, path, kind, route)| {
            router.route(
                path,
                on(method, move |State(service): State<Arc<Service>>, request| async move {
                    service.handle(kind, route, request).await
                }),
            )
        };
        ROUTES
            .iter()
            .fold(Router::new(), add)
            .fallback(async |State(service): State<Arc<Service>>, Extension(connection): Extension<Arc<Connection>>| {
                let refused = (StatusCode::NOT_FOUND, "there is no such route".to_owned());
                service.refuse("a request", None, &connection, refused)
            })
            .with_state(service)
    }
}

/// RFC 9457.
fn problem(status: StatusCode, detail: impl Into<String>) -> Response {
    let body = json!({"status": status.as_u16(), "title": status.canonical_reason(), "detail": detail.into()});
    let mut response = (status, [(CONTENT_TYPE, "application/problem+json")], body.to_string()).into_response();
    if status == StatusCode::UNAUTHORIZED {
        response.headers_mut().insert(WWW_AUTHENTICATE, HeaderValue::from_static("Bearer"));
    }
    response
}

/// The error is what was wrong with the request.
type Handled = Result<Response, String>;
type Refused = (StatusCode, String);

impl Service {
    async fn handle(&self, kind: Option<Kind>, route: Route, request: Request) -> Response {
        let (head, body) = request.into_parts();
        let Some(connection) = head.extensions.get::<Arc<Connection>>() else {
            return StatusCode::INTERNAL_SERVER_ERROR.into_response();
        };
        let sender = self.intake.senders.authorize(authorization(&head.headers, "Bearer"), connection.address, kind);
        let handled = match &sender {
            Err(Denial::Unknown) => Err((
                StatusCode::UNAUTHORIZED,
                "the bearer token is wrong or missing, or is not for this address".to_owned(),
            )),
            Err(Denial::WrongKind) => {
                Err((StatusCode::FORBIDDEN, "this sender may not post this kind of message".to_owned()))
            }
            Ok(_) => match connection.read_body(body).await {
                Ok(body) => self.route(route, head.uri.path(), body).await,
                Err(error) => Err((error.status(), error.to_string())),
            },
        };
        let (sender, kind_word) = (sender.ok(), kind.map_or("mate", Kind::word));
        let response = handled.unwrap_or_else(|refused| {
            self.refuse(&format!("a network message of the kind {kind_word}"), sender, connection, refused)
        });
        if kind.is_some() || !response.status().is_success() {
            self.messages
                .with_label_values(&[sender.unwrap_or("unknown"), kind_word, response.status().as_str()])
                .inc();
        }
        response
    }

    fn refuse(&self, what: &str, sender: Option<&str>, connection: &Connection, (status, why): Refused) -> Response {
        let address = connection.address;
        let is_ours = sender.is_some() || status == StatusCode::FORBIDDEN || self.intake.senders.is_known(address);
        let from = sender.map_or(address.to_string(), |sender| format!("{sender} at {address}"));
        let cause = format!("refused {what} from {from} with HTTP {}: {}", status.as_u16(), without_numbers(&why));
        self.note(if is_ours { Trouble::MessageRefused } else { Trouble::StrangerRefused }, cause);
        problem(status, why)
    }

    fn note(&self, trouble: Trouble, cause: String) {
        self.intake.gateway.recorder.troubles.note(trouble, cause);
    }

    async fn route(&self, route: Route, path: &str, body: Bytes) -> Result<Response, Refused> {
        // An id that was never given is a call that is not there, which is what a release asks for.
        let Route::ReleaseCall = route else {
            return self.take(route, body).await.map_err(|why| (StatusCode::BAD_REQUEST, why));
        };
        let id = path.rsplit('/').next().and_then(|id| id.parse().ok());
        let id = id.ok_or((StatusCode::NOT_FOUND, "a call's id is 32 hexadecimal digits".to_owned()))?;
        self.intake.gateway.events.release_call(id).await;
        Ok(StatusCode::NO_CONTENT.into_response())
    }

    async fn take(&self, route: Route, body: Bytes) -> Handled {
        let gateway = &self.intake.gateway;
        match route {
            Route::BeginCall => return self.begin_call(&body).await,
            Route::Mate => {
                let envelope =
                    serde_json::from_slice(&body).map_err(|_| "this is not a question that this release knows")?;
                return Ok(Json(gateway.answer_mate(envelope).await).into_response());
            }
            Route::ReleaseCall => {}
            Route::UpstreamReport => {
                self.upstream_report(&body).await?;
                return Ok(StatusCode::OK.into_response());
            }
            Route::AmlForm
                if self
                    .intake
                    .aml
                    .hmac_key
                    .as_ref()
                    .is_some_and(|key| !aml::is_signed(&body, key.expose().as_bytes())) =>
            {
                self.count_report("bad_signature");
                self.note(
                    Trouble::BadSignature,
                    "discarded a handset's report whose HMAC signature does not match aml.hmac_key".to_owned(),
                );
            }
            Route::AmlForm => self.file_report(Some(aml::read_form(&body, &self.aml_context()))),
            Route::AmlSms => self.sms(&body)?,
            Route::Notification => {
                let (event, sighting) = namf::read_notification(&body, &self.intake.from_amf, clock::now())?;
                gateway.events.hear_from_core(event, sighting, None);
            }
        }
        Ok(StatusCode::NO_CONTENT.into_response())
    }

    /// A field that cannot be read is named in the answer, but loses no call that has an identity.
    async fn begin_call(&self, body: &[u8]) -> Handled {
        let Intake { gateway, held_url, .. } = &self.intake;
        let mut fields = Fields::read(body)?;
        let identity = Identity {
            number: fields.take("callback", "3 to 15 digits", |text| gateway.numbering.number(text)),
            imsi: fields.take("imsi", "6 to 15 digits", Identity::parse_imsi),
            imei: fields.take("imei", "14 to 16 digits", Identity::parse_imei),
        };
        let esrd = fields.take("esrd", "digits", Digits::parse_routing).and_then(Digits::unless_zeros);
        let min = fields.take("min", "10 digits", |text| Digits::parse(text).filter(|min| min.count() == 10));
        let cell_id = fields.take("cell_id", "MCC-MNC-CELL, or a label", |text| text.parse().ok());
        let reference = fields.take("call_id", "at most 256 characters", |text| {
            (text.chars().count() <= 256).then(|| text.trim().to_owned())
        });
        let ignored = fields.ignored();
        if identity.is_empty() {
            return Err(std::iter::once("a call needs a callback, an imsi or an imei".to_owned())
                .chain(ignored)
                .collect::<Vec<_>>()
                .join("; "));
        }
        if !ignored.is_empty() {
            self.note(
                Trouble::FieldIgnored,
                format!("took a call from the feed, but ignored {}", without_numbers(&ignored.join("; "))),
            );
        }
        let sighting =
            Sighting { identity, movement: Movement { address: None, cell_id, serving: None }, ..Sighting::default() };
        let message = Message { reporter: Reporter::Feed, reference, sighting, esrd, min, ..Message::default() };
        let begun = gateway.events.begin_call(message, &Terms::default()).await;
        let mut answer = json!({"id": begun.id});
        let uri = held_url.as_ref().map(|base| json!(held::location_uri(base, begun.uri_token)));
        for (name, value) in [
            ("esrk", begun.esrk.map(|key| json!(key))),
            ("location_uri", uri),
            ("esrd", begun.call.as_ref().and_then(|call| call.caller.origin.sector()).map(|esrd| json!(esrd))),
            ("psap", begun.route.psap.as_ref().map(|psap| json!(psap))),
            ("route", begun.route.uri.as_ref().map(|uri| json!(uri))),
            (
                "routed_by",
                (begun.route.psap.is_some() || begun.route.uri.is_some()).then(|| json!(begun.route.routed_by)),
            ),
            ("ignored", (!ignored.is_empty()).then(|| json!(ignored))),
        ] {
            if let Some(value) = value {
                answer[name] = value;
            }
        }
        Ok((StatusCode::CREATED, [(LOCATION, format!("/v1/calls/{}", begun.id))], Json(answer)).into_response())
    }

    async fn upstream_report(&self, body: &[u8]) -> Result<(), String> {
        let gateway = &self.intake.gateway;
        let mut report = read_report(body, &gateway.numbering, &self.intake.from_upstream, clock::now())?;
        let step = if report.trigger == Trigger::Origination { Step::Origination } else { Step::Release };
        let stated = report.positions.len();
        report.positions.retain(|position| {
            let target = &position.subject.target;
            !target.identity.is_empty() || target.esrk.is_some()
        });
        if report.positions.is_empty() {
            return Err("the report has no eme_pos with a readable msid or esrk".to_owned());
        }
        if report.positions.len() < stated {
            self.note(
                Trouble::FieldIgnored,
                "ignored an eme_pos of an emerep, as it has no readable msid or esrk".to_owned(),
            );
        }
        for position in report.positions {
            let Target { identity, maybe_cut, esrd, esrk, .. } = position.subject.target;
            if let Err(why @ NoFix::Unusable(_)) = &position.result {
                self.note(Trouble::FieldIgnored, format!("took an emerep, but {why}"));
            }
            let sighting = Sighting { identity, fix: position.result.ok(), ..Sighting::default() };
            // A server that is asked in national numbers reports in them too.
            let bare = maybe_cut && !self.intake.upstream_is_national;
            let message = Message { reporter: Reporter::Upstream, sighting, bare, esrd, esrk, ..Message::default() };
            gateway.events.hear_from_upstream(step, message).await;
        }
        Ok(())
    }

    fn sms(&self, body: &[u8]) -> Result<(), String> {
        let mut fields = Fields::read(body)?;
        let mut text = |name| fields.take(name, "text", |text| Some(text.to_owned()));
        let from = text("from").unwrap_or_default();
        let message = match (text("text"), text("hex")) {
            (Some(text), _) => Some(text),
            (None, Some(hex)) => hex::decode(hex.replace(' ', "")).ok().map(|bytes| aml::unpack_sms(&bytes)),
            (None, None) => return Err("an SMS needs `text` or `hex`".to_owned()),
        };
        self.file_report(message.and_then(|message| aml::read_sms(&from, &message, &self.aml_context())));
        Ok(())
    }

    fn aml_context(&self) -> aml::Context<'_> {
        let confidence = self.intake.aml.assume_confidence.unwrap_or(Confidence::HANDSET_DEFAULT);
        aml::Context { numbering: &self.intake.gateway.numbering, confidence, arrived: clock::now() }
    }

    fn file_report(&self, report: Option<aml::Report>) {
        let (result, unusable) = match report {
            None => ("unreadable", Some("it cannot be read")),
            // The handset has said that it has no fix, which is no fault.
            Some(aml::Report { fix: None, .. }) => ("no_location", None),
            Some(aml::Report { identity, .. }) if identity.is_empty() => {
                ("no_identity", Some("it names no number, IMSI or IMEI"))
            }
            Some(aml::Report { identity, bare, fix: Some(fix) }) => {
                match self.intake.gateway.events.report_handset(identity, bare, fix) {
                    Filed::WithCall => ("matched", None),
                    Filed::Kept => ("kept", None),
                    Filed::Ambiguous => ("ambiguous", Some("it fits two callers, or gives only a substitute number")),
                }
            }
        };
        self.count_report(result);
        if let Some(why) = unusable {
            self.note(Trouble::HandsetReportUnusable, format!("a handset's report cannot be used: {why}"));
        }
    }

    fn count_report(&self, result: &str) {
        self.reports.with_label_values(&[result]).inc();
    }
}

/// An error can quote its message, and the log must hold no caller's number or position.
fn without_numbers(text: &str) -> String {
    let is_long = |word: &&str| word.bytes().filter(u8::is_ascii_digit).count() > 4;
    text.split(' ').map(|word| Some(word).filter(|word| !is_long(word)).unwrap_or("…")).collect::<Vec<_>>().join(" ")
}

#[cfg(test)]
mod tests {
    use serde_json::Value;

    use super::*;

    #[test]
    fn the_openapi_file_describes_exactly_the_routes() {
        let file: Value = serde_json::from_str(include_str!("../../docs/openapi.json")).unwrap();
        let operations = |(path, item): (&String, &Value)| {
            item.as_object().unwrap().keys().map(|method| format!("{method} {path}")).collect::<Vec<_>>()
        };
        let mut described: Vec<String> = file["paths"].as_object().unwrap().iter().flat_map(operations).collect();
        let name = |method| {
            [(MethodFilter::POST, "post"), (MethodFilter::DELETE, "delete")]
                .iter()
                .find(|each| each.0 == method)
                .unwrap()
                .1
        };
        let mut served: Vec<String> =
            ROUTES.iter().map(|&(method, path, ..)| format!("{} {path}", name(method))).collect();
        described.sort();
        served.sort();
        assert_eq!(described, served);
    }
}
