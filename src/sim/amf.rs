use std::sync::Arc;

use axum::extract::Path;
use axum::http::header::LOCATION;
use axum::http::{HeaderMap, StatusCode, Version};
use axum::response::{IntoResponse, Response};
use axum::routing::post;
use axum::{Json, Router};
use parking_lot::Mutex;
use serde_json::{Value, json};

use super::{Script, Server};
use crate::host::setting::Url;
use crate::model::{Failure, Identity};

/// An AMF's location service. Beneath `/moved` it redirects to itself.
pub struct Amf {
    server: Server,
    pub requests: Arc<Mutex<Vec<AmfRequest>>>,
    /// The bearer token that it demands, if any.
    pub token: Arc<Mutex<Option<String>>>,
}

#[derive(Clone)]
pub struct AmfRequest {
    pub context: String,
    pub body: Value,
    headers: HeaderMap,
}

impl AmfRequest {
    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name)?.to_str().ok()
    }
}

impl Amf {
    pub fn start(script: Script) -> std::io::Result<Self> {
        let (requests, token) = (Arc::<Mutex<Vec<AmfRequest>>>::default(), Arc::<Mutex<Option<String>>>::default());
        let (seen, demanded) = (Arc::clone(&requests), Arc::clone(&token));
        let provide = async move |version: Version, Path(context), headers: HeaderMap, Json(body): Json<Value>| {
            let request = AmfRequest { context, body, headers };
            let sent = request.header("authorization").and_then(|value| value.strip_prefix("Bearer "));
            if version != Version::HTTP_2 {
                return StatusCode::HTTP_VERSION_NOT_SUPPORTED.into_response();
            } else if demanded.lock().as_deref().is_some_and(|token| sent != Some(token)) {
                return StatusCode::UNAUTHORIZED.into_response();
            }
            seen.lock().push(request.clone());
            answer(&request.context, &script).await
        };
        let redirect =
            async |Path(rest): Path<String>| (StatusCode::TEMPORARY_REDIRECT, [(LOCATION, format!("/{rest}"))]);
        let router = Router::new()
            .route("/namf-loc/v1/{context}/provide-pos-info", post(provide))
            .route("/moved/{*rest}", post(redirect));
        Ok(Self { server: Server::start(0, router)?, requests, token })
    }

    pub fn url(&self) -> &Url {
        &self.server.url
    }

    /// The body of an EventNotify. `event` is `ORIGINATION`, `HANDOVER` or `RELEASE`.
    pub fn notification(event: &str, identity: &Identity) -> Value {
        let names = [
            ("supi", "imsi-", identity.imsi, ""),
            ("pei", "imei-", identity.imei, "0"),
            ("gpsi", "msisdn-", identity.number, ""),
        ];
        let names = names
            .into_iter()
            .filter_map(|(field, prefix, digits, end)| Some((field, format!("{prefix}{}{end}", digits?))));
        names.chain([("locationEvent", format!("EMERGENCY_CALL_{event}"))]).collect()
    }
}

async fn answer(context: &str, script: &Script) -> Response {
    let digits = |prefix| context.strip_prefix(prefix);
    let identity = Identity {
        number: digits("msisdn-").and_then(|text| text.parse().ok()),
        imsi: digits("imsi-").and_then(Identity::parse_imsi),
        imei: digits("imei-").or(digits("imeisv-")).and_then(Identity::parse_imei),
    };
    let plan = script(&identity);
    tokio::time::sleep(plan.delay).await;
    let (status, cause) = match plan.result {
        Ok(circle) => {
            let ellipse = json!({"semiMajor": circle.radius_m, "semiMinor": circle.radius_m, "orientationMajor": 0});
            let point = json!({"lat": circle.centre.latitude, "lon": circle.centre.longitude});
            let estimate = json!({"shape": "POINT_UNCERTAINTY_ELLIPSE", "point": point, "uncertaintyEllipse": ellipse, "confidence": 90});
            return Json(json!({"locationEstimate": estimate, "ageOfLocationEstimate": 0})).into_response();
        }
        Err(Failure::PositioningFailed) => return StatusCode::NO_CONTENT.into_response(),
        Err(Failure::UnknownSubscriber) => (StatusCode::FORBIDDEN, "USER_UNKNOWN"),
        Err(Failure::AbsentSubscriber) => (StatusCode::GATEWAY_TIMEOUT, "UNREACHABLE_USER"),
        Err(_) => (StatusCode::INTERNAL_SERVER_ERROR, "SYSTEM_FAILURE"),
    };
    (status, Json(json!({"status": status.as_u16(), "cause": cause}))).into_response()
}
