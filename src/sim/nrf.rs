use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use axum::http::StatusCode;
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::json;

use super::Server;
use crate::host::setting::Url;

/// An NRF's token service. Its tokens are `token-1`, `token-2` and so on.
pub struct Nrf {
    server: Server,
    /// Those of the requests that it has granted.
    pub forms: Arc<Mutex<Vec<String>>>,
    pub is_down: Arc<AtomicBool>,
}

impl Nrf {
    pub fn start(token_seconds: u64) -> std::io::Result<Self> {
        let (forms, is_down) = (Arc::<Mutex<Vec<String>>>::default(), Arc::<AtomicBool>::default());
        let (seen, refuses) = (Arc::clone(&forms), Arc::clone(&is_down));
        let grant = async move |form: String| {
            if refuses.load(Ordering::Relaxed) {
                return Err(StatusCode::SERVICE_UNAVAILABLE);
            }
            let mut seen = seen.lock();
            seen.push(form);
            let token = format!("token-{}", seen.len());
            Ok(Json(json!({"access_token": token, "token_type": "Bearer", "expires_in": token_seconds})))
        };
        Ok(Self { server: Server::start(0, Router::new().route("/oauth2/token", post(grant)))?, forms, is_down })
    }

    pub fn url(&self) -> Url {
        self.server.url.join("/oauth2/token")
    }
}
