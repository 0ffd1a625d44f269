//! MLP over HTTP, on any path.

use std::sync::Arc;

use axum::Router;
use axum::extract::{Request as HttpRequest, State};
use axum::http::header::{ALLOW, CONNECTION, CONTENT_TYPE};
use axum::http::{HeaderValue, Method, StatusCode};
use axum::response::{IntoResponse, Response};
use futures_util::future::join_all;

use super::{Services, Visit};
use crate::clients::Authenticated;
use crate::gateway::{Answer, Arrival, CallDetails};
use crate::geo::Confidence;
use crate::host::Trouble;
use crate::host::http::XML;
use crate::host::inbound::Connection;
use crate::model::{Class, Client, Outcome, Profile, Protocol, Query, Refusal, Target};
use crate::wire::mlp::{self, Fault, Item, Order, Request, Resid, Service, Style, Subject, Version};

/// One listener's MLP service.
pub struct Mlp {
    pub services: Services,
    /// Which clients this listener is for.
    pub classes: &'static [Class],
    pub commercial_rate: u32,
}

impl Mlp {
    pub fn router(self) -> Router {
        Router::new().fallback(handle).with_state(Arc::new(self))
    }
}

async fn handle(State(server): State<Arc<Mlp>>, request: HttpRequest) -> Response {
    let (mut head, body) = request.into_parts();
    let Some(connection) = head.extensions.remove::<Arc<Connection>>() else {
        return StatusCode::INTERNAL_SERVER_ERROR.into_response();
    };
    if head.method != Method::POST {
        let cause = format!("refused a request from {} that is not a POST", connection.address);
        server.services.gateway.recorder.troubles.note(Trouble::StrangerRefused, cause);
        return (
            StatusCode::METHOD_NOT_ALLOWED,
            [(ALLOW, "POST")],
            "This is an MLP service: POST an svc_init document.\n",
        )
            .into_response();
    }
    let asks_to_stay = head
        .headers
        .get_all(CONNECTION)
        .iter()
        .filter_map(|value| value.to_str().ok())
        .any(|value| value.split(',').any(|option| option.trim().eq_ignore_ascii_case("keep-alive")));
    drop(head);
    let mut visit = Visit::new(&server.services, Protocol::Mlp, Arrival::now(), &connection);
    let (mut status, request) = match connection.read_body(body).await {
        Ok(bytes) => (StatusCode::OK, mlp::read_request(&bytes, &server.services.gateway.numbering)),
        Err(error) => (error.status(), Request::unreadable(error.to_string())),
    };
    let (service, version) = (request.service, request.version);
    let text = match server.admit(&mut visit, request).await {
        Ok((login, order)) => server.serve(&visit, &login, &order, service, version, &connection).await,
        Err(fault) if fault.resid == Resid::SERVICE_NOT_SUPPORTED => {
            status = StatusCode::NOT_FOUND;
            mlp::write_general_error(version, &fault)
        }
        Err(fault) => mlp::write_refusal(service, version, &fault),
    };
    let mut response = Response::new(text.into());
    *response.status_mut() = status;
    response.headers_mut().insert(CONTENT_TYPE, HeaderValue::from_static(XML));
    // A Canadian ALI's connection is for one query, and it may read the answer to the end of the stream.
    let is_etsi = visit.client.as_ref().is_some_and(|login| login.client().profile == Profile::Etsi);
    if service == Service::Emergency && !is_etsi && !asks_to_stay {
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    response
}

impl Mlp {
    async fn admit(&self, visit: &mut Visit<'_>, request: Request) -> Result<(Authenticated, Order), Fault> {
        let target = request.order.as_ref().map_or(Target::default(), |order| order.subjects[0].target);
        let emergency = request.service == Service::Emergency
            && !matches!(&request.order, Err(fault) if fault.resid == Resid::SERVICE_NOT_SUPPORTED);
        // The class belongs to the client, so nothing in a request can raise its priority.
        let classes = match (emergency, self.classes.contains(&Class::Emergency)) {
            (true, true) => &[Class::Emergency],
            (true, false) => &[][..],
            (false, _) => self.classes,
        };
        let mut login = None;
        if let Some(stated) = request.login {
            visit.asker.service_id = stated.service_id;
            login = Some(visit.log_in(&stated.id, &stated.password, classes).await.map_err(|refusal| {
                visit.refuse(refusal, target, None);
                Fault::new(Resid::UNAUTHORIZED, "")
            })?);
        }
        let fault = match (login, request.order) {
            (Some(login), Ok(order))
                if emergency && order.subjects.len() > 1 && login.client().profile == Profile::Canada =>
            {
                Fault::new(Resid::TOO_MANY_ITEMS, "an eme_lir names one handset")
            }
            (Some(login), Ok(order)) => return Ok((login, order)),
            (_, order) => order.err().unwrap_or(Fault::new(Resid::UNAUTHORIZED, "")),
        };
        let malformed = [Resid::SYNTAX_ERROR, Resid::FORMAT_ERROR, Resid::INVALID_VALUE].contains(&fault.resid);
        visit.refuse(if malformed { Refusal::Malformed } else { Refusal::Unsupported }, target, Some(&fault.add_info));
        Err(fault)
    }

    async fn serve(
        &self,
        visit: &Visit<'_>,
        login: &Authenticated,
        order: &Order,
        service: Service,
        version: Version,
        connection: &Connection,
    ) -> String {
        let client = login.client();
        let write = |items: &[Item<'_>], address| {
            mlp::write_answer(service, version, style(client), items, address, visit.arrival.time)
        };
        let [subject] = &order.subjects[..] else {
            let answers = Box::pin(join_all(
                order.subjects.iter().map(|subject| self.ask(visit, login, order, subject, service)),
            ))
            .await;
            let items = order
                .subjects
                .iter()
                .zip(&answers)
                .map(|(subject, answer)| Item { subject, result: result(answer, version) });
            return write(&items.collect::<Vec<_>>(), None);
        };
        if service == Service::Emergency && subject.is_heartbeat() {
            self.services.gateway.recorder.heartbeat(&client.id);
            return write(&[Item { subject, result: Err(Resid::UNKNOWN_SUBSCRIBER) }], None);
        }
        let mut answer = self.ask(visit, login, order, subject, service).await;
        let completed = answer.call.filter(|_| subject.target.esrk.is_some()).map(|call| completed(subject, &call));
        let address = answer.address().filter(|_| client.caller_location && client.profile == Profile::Etsi);
        let text = write(
            &[Item { subject: completed.as_ref().unwrap_or(subject), result: result(&answer, version) }],
            address.as_ref(),
        );
        if let Some(receipt) = answer.receipt.take() {
            connection.after_flush(|| receipt.confirm());
        }
        text
    }

    async fn ask(
        &self,
        visit: &Visit<'_>,
        login: &Authenticated,
        order: &Order,
        subject: &Subject,
        service: Service,
    ) -> Answer {
        let mut query = Query {
            quality: order.quality,
            ..Query::emergency(Protocol::Mlp, visit.asker.clone(), subject.target, order.loc_type, order.timer)
        };
        if service == Service::Emergency {
            query.sent_to_both = login.client().profile == Profile::Canada;
            return self.services.gateway.answer(&query, visit.arrival).await;
        }
        (query.class, query.target) =
            (Class::Commercial, Target { identity: subject.target.identity, ..Target::default() });
        let refusal = match query.target.identity.number {
            _ if !login.within_rate(self.commercial_rate) => Refusal::RateLimited,
            Some(number) if self.services.clients.opt_outs.contains(number) => Refusal::OptedOut,
            Some(number) if login.client().has_subscriber(number) => {
                query.privacy = login.client().privacy;
                return self.services.gateway.answer(&query, visit.arrival).await;
            }
            _ => Refusal::NotSubscribed,
        };
        visit.refuse(refusal, query.target, None);
        Answer::of(Outcome::Refused(refusal))
    }
}

fn style(client: &Client) -> Style {
    match client.profile {
        Profile::Canada => Style::Canada,
        Profile::Etsi => {
            Style::Etsi { confidence: client.confidence.unwrap_or(Confidence::NINETY), circle: client.circle }
        }
    }
}

fn result(answer: &Answer, version: Version) -> Result<&crate::model::Fix, Resid> {
    match &answer.outcome {
        Outcome::Located(fix) => Ok(fix),
        Outcome::Failed(failure) => Err(Resid::of(*failure, version)),
        Outcome::LeftToMate => Err(Resid::UNKNOWN_SUBSCRIBER),
        Outcome::Refused(Refusal::RateLimited) => Err(Resid::CONGESTION),
        Outcome::Refused(_) => Err(Resid::NOT_ALLOWED),
    }
}

/// An ALI that asks by key alone learns the callback number and the sector from the answer.
fn completed(subject: &Subject, call: &CallDetails) -> Subject {
    let mut subject = subject.clone();
    if subject.target.identity.is_empty() {
        subject.msid = mlp::Msid::of(&call.identity).unwrap_or(subject.msid);
        subject.esrd = subject.esrd.or(call.esrd.map(|esrd| esrd.to_string().into()));
    }
    subject
}
