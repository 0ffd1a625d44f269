//! The node's side of `gmlc locate`.

use std::sync::Arc;
use std::time::Duration;

use axum::Extension;
use axum::body::Body;
use axum::extract::State;
use axum::http::header::{CACHE_CONTROL, CONTENT_TYPE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};

use super::Diagnostics;
use crate::desk::locate::{Denial, Request, admit, last_position};
use crate::desk::{Position, Search, Trail};
use crate::gateway::Arrival;
use crate::host::clock;
use crate::host::http::JSON;
use crate::host::inbound::Connection;
use crate::model::{Asker, Class, Client, Digits, Failure, Identity, Outcome, Protocol};
use crate::serve::{Visit, unauthorized};
use crate::store::Mark;

/// After this, the calls in memory must do.
const TRAIL_WAIT: Duration = Duration::from_secs(5);

pub(super) async fn answer(
    State(diagnostics): State<Arc<Diagnostics>>,
    Extension(connection): Extension<Arc<Connection>>,
    headers: HeaderMap,
    body: Body,
) -> Response {
    let gateway = Arc::clone(&diagnostics.services.gateway);
    let body = match connection.read_body(body).await {
        Ok(body) => body,
        Err(error) => return (error.status(), error.to_string()).into_response(),
    };
    let mut visit = Visit::new(&diagnostics.services, Protocol::Mlp, Arrival::now(), &connection);
    let (login, asker) = match (visit.log_in_by_http(&headers, &connection, Class::Operator).await, visit.asker) {
        (Ok(login), asker) => (login, asker),
        (Err(refusal), asker) => {
            gateway.recorder.refused_login(asker, refusal);
            return unauthorized(Class::Operator);
        }
    };
    // Another site's form cannot send JSON, and so cannot spend the login that a browser holds for the console.
    let is_json = headers.get(CONTENT_TYPE).is_some_and(|kind| kind.as_bytes().starts_with(JSON.as_bytes()));
    let Some(request) = serde_json::from_slice::<Request>(&body).ok().filter(|_| is_json) else {
        return (StatusCode::BAD_REQUEST, "expected JSON with number, reason and perhaps now").into_response();
    };
    let number = match request.number(&gateway.numbering) {
        Ok(number) => number,
        Err(denial) => return refuse(&denial),
    };
    // A task of its own, so that the look is recorded even if the asker leaves.
    let look = tokio::spawn(async move {
        let result = locate(&diagnostics, (login.client(), &asker), number, request.now).await;
        gateway.recorder.audit(request.entry(asker, number, &result));
        result
    });
    match look.await {
        Ok(Ok(position)) => {
            ([(CONTENT_TYPE, JSON), (CACHE_CONTROL, "no-store")], serde_json::json!(position).to_string())
                .into_response()
        }
        Ok(Err(denial)) => refuse(&denial),
        Err(_) => StatusCode::SERVICE_UNAVAILABLE.into_response(),
    }
}

async fn locate(
    diagnostics: &Diagnostics,
    (client, asker): (&Client, &Asker),
    number: Digits,
    now: bool,
) -> Result<Position, Denial> {
    let (gateway, search) = (&diagnostics.services.gateway, Search::by(Mark::Number(number)));
    let read =
        async { Trail::new(&mut diagnostics.connect().await?, &gateway.numbering, None).records_around(&search).await };
    let (mut records, fault) = match tokio::time::timeout(TRAIL_WAIT, read).await {
        Ok(Ok(records)) => (records, None),
        Ok(Err(error)) => (Vec::new(), Some(error.to_string())),
        Err(_) => (Vec::new(), Some("the database does not answer".to_owned())),
    };
    records.extend(gateway.held_calls(None, &Identity::of_number(number)));
    let calls = search.among(records, &gateway.numbering);
    let result = match admit(client, (number, &gateway.numbering), &calls, clock::now()) {
        Ok(()) if now => {
            // A number may have passed to another subscription since its call, but a substitute names no handset.
            let of_call = calls.last().map(|call| call.identity).filter(|_| gateway.numbering.is_substitute(number));
            match gateway.locate_for_desk(asker.clone(), of_call.unwrap_or(Identity::of_number(number))).await {
                Outcome::Located(fix) => Ok(Position::of(&fix, None)),
                Outcome::Failed(Failure::Ambiguous) => Err(Denial::Shared),
                Outcome::Failed(failure) => Err(Denial::NoPosition(failure.explain())),
                Outcome::LeftToMate | Outcome::Refused(_) => Err(Denial::NoPosition("the network was not asked")),
            }
        }
        admitted => admitted.and_then(|()| last_position(&calls)),
    };
    match (result, fault) {
        (Err(Denial::NoCall | Denial::NoCaller), Some(fault)) => Err(Denial::NoTrail(fault)),
        (result, _) => result,
    }
}

fn refuse(denial: &Denial) -> Response {
    let status = match denial {
        Denial::Number | Denial::Reason => StatusCode::BAD_REQUEST,
        Denial::NotAllowed | Denial::NoCaller => StatusCode::FORBIDDEN,
        Denial::Shared => StatusCode::CONFLICT,
        Denial::NoCall | Denial::NoPosition(_) => StatusCode::NOT_FOUND,
        Denial::NoTrail(_) => StatusCode::SERVICE_UNAVAILABLE,
    };
    (status, denial.to_string()).into_response()
}
