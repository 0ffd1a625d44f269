//! The read-only console. It runs no script, and loads nothing but its own style sheet.

mod call;
mod changes;
mod drawing;
mod layout;
mod overview;
mod pools;
mod reports;
mod search;
mod sector;

use std::collections::HashMap;
use std::sync::Arc;

use axum::extract::{Query, Request, State};
use axum::http::header::{
    CACHE_CONTROL, CONTENT_SECURITY_POLICY, CONTENT_TYPE, REFERRER_POLICY, X_CONTENT_TYPE_OPTIONS,
};
use axum::http::{HeaderValue, StatusCode};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::get;
use axum::{Extension, Router};
use maud::{Markup, html};
use tokio::sync::Semaphore;

use self::layout::{Page, Tab};
use super::Diagnostics;
use crate::desk::Trail;
use crate::gateway::Arrival;
use crate::host::inbound::Connection;
use crate::model::{Asker, Class, Digits, Entry, Medium, Protocol, Time};
use crate::serve::{Visit, unauthorized};
use crate::store::{self, StoreError};

struct Console {
    diagnostics: Arc<Diagnostics>,
    /// Operators must not take the database's attention from the audit trail.
    readers: Arc<Semaphore>,
}

type Parameters = Query<HashMap<String, String>>;

pub(super) fn router(diagnostics: Arc<Diagnostics>) -> Router {
    let console = Arc::new(Console { diagnostics, readers: Semaphore::new(2).into() });
    Router::new()
        .route("/", get(overview::page))
        .route("/calls", get(search::page))
        .route("/calls/{record}", get(call::page))
        .route("/calls/{record}/geojson", get(call::geojson))
        .route("/pools", get(pools::page))
        .route("/changes", get(changes::page))
        .route("/sectors", get(sector::page))
        .route("/reports", get(reports::page))
        .route("/reports/{file}", get(reports::csv))
        .route_layer(middleware::from_fn_with_state(Arc::clone(&console), admit))
        .route("/console.css", get(([(CONTENT_TYPE, "text/css")], include_str!("console.css"))))
        .fallback(no_such_page)
        .with_state(console)
}

/// It needs no login, so it says nothing of the node.
async fn no_such_page() -> (StatusCode, Page) {
    let content =
        html! { h1 { "There is no such page" } p { a href="/" { "Status" } " leads to all that there are." } };
    (StatusCode::NOT_FOUND, layout::page("", "Not found", Tab::None, &content))
}

async fn admit(
    State(console): State<Arc<Console>>,
    Extension(connection): Extension<Arc<Connection>>,
    mut request: Request,
    next: Next,
) -> Response {
    let mut visit = Visit::new(&console.diagnostics.services, Protocol::Mlp, Arrival::now(), &connection);
    if let Err(refusal) = visit.log_in_by_http(request.headers(), &connection, Class::Operator).await {
        // A browser always asks once without a login.
        if !visit.asker.client.is_empty() {
            console.diagnostics.services.gateway.recorder.refused_login(visit.asker, refusal);
        }
        return unauthorized(Class::Operator);
    }
    request.extensions_mut().insert(visit.asker);
    let mut response = next.run(request).await;
    for (name, value) in [
        (
            CONTENT_SECURITY_POLICY,
            "default-src 'none'; style-src 'self'; img-src data:; form-action 'self'; frame-ancestors 'none'",
        ),
        (CACHE_CONTROL, "no-store"),
        (REFERRER_POLICY, "no-referrer"),
        (X_CONTENT_TYPE_OPTIONS, "nosniff"),
    ] {
        response.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    response
}

impl Console {
    /// Reads the audit trail. A year of it is many seconds of work, which must not hold up a thread that answers callers.
    async fn read<R: Send + 'static>(
        &self,
        work: impl AsyncFnOnce(&mut Trail<'_>) -> store::Result<R> + Send + 'static,
    ) -> Result<R, Trouble> {
        let turn = Arc::clone(&self.readers).acquire_owned().await;
        let (mut db, runtime) = (self.diagnostics.connect().await?, tokio::runtime::Handle::current());
        let gateway = Arc::clone(&self.diagnostics.services.gateway);
        let work = tokio::task::spawn_blocking(move || {
            let (_turn, mut trail) = (turn, Trail::new(&mut db, &gateway.numbering, Some(Arc::clone(&gateway.cells))));
            let result = runtime.block_on(work(&mut trail));
            if let count @ 1.. = trail.unknown {
                let cause = format!("{count} audit records cannot be read by this release, and are left out of a page");
                gateway.recorder.troubles.note(crate::host::Trouble::RowUnreadable, cause);
            }
            result
        });
        Ok(work.await.map_err(|error| StoreError::File(error.into()))??)
    }

    fn audit_view(&self, asker: Asker, what: String, number: Option<Digits>) {
        self.diagnostics.services.gateway.recorder.audit(Entry::View { asker, what, number, medium: Medium::Console });
    }
}

/// A page that cannot be shown.
struct Trouble(StatusCode, String);

impl Trouble {
    fn empty_period() -> Self {
        Self(StatusCode::BAD_REQUEST, "The period is empty: its start must be before its end.".to_owned())
    }
}

impl From<StoreError> for Trouble {
    fn from(error: StoreError) -> Self {
        Self(StatusCode::SERVICE_UNAVAILABLE, format!("The audit trail cannot be read just now: {error}."))
    }
}

impl IntoResponse for Trouble {
    fn into_response(self) -> Response {
        let title = self.0.canonical_reason().unwrap_or_default();
        let content = html! { h1 { (title) } p { (self.1) } (layout::call_search(&HashMap::new())) };
        (self.0, layout::page("", title, Tab::None, &content)).into_response()
    }
}

impl Console {
    /// A page that keeps its form, as it was filled in, even if what was asked for cannot be shown.
    fn form_page(
        &self,
        (title, tab): (&str, Tab),
        form: &Markup,
        result: Result<Markup, Trouble>,
    ) -> (StatusCode, Page) {
        let (status, content) = match result {
            Ok(content) => (StatusCode::OK, content),
            Err(Trouble(status, why)) => (status, html! { p.verdict.problem role="alert" { (why) } }),
        };
        (status, layout::page(&self.diagnostics.name, title, tab, &html! { h1 { (title) } (form) (content) }))
    }
}

fn period(form: &HashMap<String, String>) -> Result<(Option<Time>, Option<Time>), Trouble> {
    let [since, until] = ["since", "until"].map(|name| field(form, name, crate::host::clock::parse_moment));
    match (since?, until?) {
        (Some(since), Some(until)) if since >= until => Err(Trouble::empty_period()),
        period => Ok(period),
    }
}

/// The value of a form field, if it was filled in.
fn field<T>(
    parameters: &HashMap<String, String>,
    name: &str,
    parse: impl FnOnce(&str) -> Result<T, String>,
) -> Result<Option<T>, Trouble> {
    let text = parameters.get(name).map(|text| text.trim()).filter(|text| !text.is_empty());
    text.map(parse)
        .transpose()
        .map_err(|why| Trouble(StatusCode::BAD_REQUEST, format!("The field “{name}” cannot be read: {why}.")))
}
