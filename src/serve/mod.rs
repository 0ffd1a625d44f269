//! The protocols in which the gateway is asked, and the listeners that carry them.

pub mod e2;
pub mod gate;
pub mod held;
pub mod listener;
pub mod mlp;
pub mod ops;

use std::sync::Arc;

use axum::http::header::{CONTENT_TYPE, WWW_AUTHENTICATE};
use axum::http::{HeaderMap, StatusCode};
use axum::response::{IntoResponse, Response};

use crate::clients::{Authenticated, Clients};
use crate::gateway::{Arrival, Gateway};
use crate::host::Trouble;
use crate::host::inbound::{Connection, basic_login};
use crate::model::{Asker, Class, MAX_CREDENTIAL_CHARS, Outcome, Protocol, QueryRecord, Refusal, Target, printable};

/// What every protocol's handler works with.
#[derive(Clone)]
pub struct Services {
    pub gateway: Arc<Gateway>,
    pub clients: Arc<Clients>,
}

/// A request on its way to being a query, or to being refused.
struct Visit<'a> {
    services: &'a Services,
    protocol: Protocol,
    arrival: Arrival,
    asker: Asker,
    /// Known once the client has logged in.
    class: Option<Class>,
    client: Option<Authenticated>,
}

impl<'a> Visit<'a> {
    fn new(services: &'a Services, protocol: Protocol, arrival: Arrival, connection: &Connection) -> Self {
        Self {
            services,
            protocol,
            arrival,
            asker: Asker { address: Some(connection.address), ..Asker::default() },
            class: None,
            client: None,
        }
    }

    async fn log_in(&mut self, id: &str, password: &str, classes: &[Class]) -> Result<Authenticated, Refusal> {
        // One character more than any id has, so that a longer one cannot pass for its beginning.
        self.asker.client = printable(id, MAX_CREDENTIAL_CHARS + 1);
        let login = self.services.clients.authenticate(&self.asker, password, classes).await?;
        (self.class, self.client) = (Some(login.client().class), Some(login.clone()));
        Ok(login)
    }

    /// By HTTP Basic or, with none offered, by client certificate.
    async fn log_in_by_http(
        &mut self,
        headers: &HeaderMap,
        connection: &Connection,
        class: Class,
    ) -> Result<Authenticated, Refusal> {
        if let Some((id, password)) = basic_login(headers) {
            return self.log_in(&id, &password, &[class]).await;
        }
        let login = self.services.clients.by_certificate(
            connection.certificate.as_deref().ok_or(Refusal::UnknownClient)?,
            connection.address,
            &[class],
        )?;
        (self.asker.client, self.class, self.client) = (login.client().id.clone(), Some(class), Some(login.clone()));
        Ok(login)
    }

    fn refuse(&self, refusal: Refusal, target: Target, detail: Option<&str>) {
        self.tell_of(refusal, detail);
        let record = QueryRecord::new(self.protocol, self.class, self.asker.clone(), Outcome::Refused(refusal));
        self.services
            .gateway
            .recorder
            .record(self.arrival, QueryRecord { target, detail: detail.map(str::to_owned), ..record });
    }

    /// Tells the operator, with no more alarm than what is known of the asker justifies.
    fn tell_of(&self, refusal: Refusal, detail: Option<&str>) {
        let (clients, Asker { client, address, .. }) = (&self.services.clients, &self.asker);
        let (class, from_ali) =
            (clients.class_of(client), address.is_some_and(|address| clients.is_surely_an_ali(address)));
        let trouble = match (class, self.class) {
            (Some(Class::Emergency), logged_in) if logged_in.is_some() || from_ali => Trouble::AliRefused,
            (Some(Class::Commercial), Some(_)) => Trouble::CommercialRefused,
            (Some(Class::Emergency), _) => Trouble::LoginRefused,
            (None, _) if from_ali && matches!(refusal, Refusal::Malformed | Refusal::Unsupported) => {
                Trouble::MessageRefused
            }
            (None, _) if from_ali => Trouble::LoginRefused,
            _ => Trouble::StrangerRefused,
        };
        // An id that is not a client's could be anything, even a password in the wrong field.
        let who = class.map_or(String::new(), |_| format!(" of client {client}"));
        let (from, protocol) = (
            address.map(|address| format!(" from {address}")).unwrap_or_default(),
            self.protocol.word().to_uppercase(),
        );
        // The detail can quote the request, so it is for the audit trail alone.
        let more = if detail.is_some_and(|detail| !detail.is_empty()) { "; `gmlc audit` has the detail" } else { "" };
        let cause = format!("refused a request{who}{from} by {protocol}: {}{more}", refusal.explain());
        self.services.gateway.recorder.troubles.note(trouble, cause);
    }
}

/// The same for every cause, so that a stranger learns nothing.
fn unauthorized(class: Class) -> Response {
    let headers =
        [(WWW_AUTHENTICATE, r#"Basic realm="gmlc", charset="UTF-8""#), (CONTENT_TYPE, "text/plain; charset=utf-8")];
    (StatusCode::UNAUTHORIZED, headers, format!("Log in with the id and password of a client of the class {class}.\n"))
        .into_response()
}
