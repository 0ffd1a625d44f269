//! What a handler knows of the connection that a request came on.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::atomic::{AtomicBool, AtomicU32, Ordering};
use std::time::Duration;

use axum::body::Body;
use axum::http::header::AUTHORIZATION;
use axum::http::{HeaderMap, StatusCode};
use base64::Engine;
use bytes::Bytes;
use http_body_util::BodyExt;
use parking_lot::{Mutex, RwLock};
use tokio::time::{Instant, timeout_at};

pub const MAX_BODY_BYTES: usize = 64 << 10;
/// For a whole request to arrive.
pub const DELIVERY_LIMIT: Duration = Duration::from_secs(10);
/// An ALI may spend 15 s on its connection to the other node before it sends to either.
pub const ALI_DELIVERY_LIMIT: Duration = Duration::from_secs(20);

/// Each request carries this as an extension, in an `Arc`.
pub struct Connection {
    pub address: IpAddr,
    /// The SHA-256 fingerprint of a client certificate that was verified.
    pub certificate: Option<String>,
    accepted: Instant,
    delivery_limit: Duration,
    requests: AtomicU32,
    awaits_flush: AtomicBool,
    after_flush: Mutex<Option<Box<dyn FnOnce() + Send>>>,
}

#[derive(Debug, Clone, Copy, PartialEq, thiserror::Error)]
pub enum BodyError {
    #[error("the request is larger than 64 KiB")]
    TooLarge,
    #[error("the request did not arrive in time")]
    TooSlow,
    #[error("the request was cut short")]
    Broken,
}

impl BodyError {
    pub fn status(self) -> StatusCode {
        match self {
            Self::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            Self::TooSlow => StatusCode::REQUEST_TIMEOUT,
            Self::Broken => StatusCode::BAD_REQUEST,
        }
    }
}

impl Connection {
    pub fn new(address: IpAddr, certificate: Option<String>, accepted: Instant, delivery_limit: Duration) -> Self {
        Self {
            address,
            certificate,
            accepted,
            delivery_limit,
            requests: 0.into(),
            awaits_flush: false.into(),
            after_flush: Mutex::new(None),
        }
    }

    pub fn count_request(&self) {
        self.requests.fetch_add(1, Ordering::Relaxed);
    }

    pub fn is_unused(&self) -> bool {
        self.requests.load(Ordering::Relaxed) == 0
    }

    /// Runs `then` once the HTTP/1 response that is about to be returned has been written. If it never is, `then` is dropped.
    pub fn after_flush(&self, then: impl FnOnce() + Send + 'static) {
        *self.after_flush.lock() = Some(Box::new(then));
        self.awaits_flush.store(true, Ordering::Release);
    }

    pub fn flushed(&self) {
        if self.awaits_flush.swap(false, Ordering::Acquire)
            && let Some(then) = self.after_flush.lock().take()
        {
            then();
        }
    }

    pub async fn read_body(&self, mut body: Body) -> Result<Bytes, BodyError> {
        /// Closing with much unread resets the connection, and the client may never see why.
        const DRAINED: usize = 4 << 20;
        let began = if self.requests.load(Ordering::Relaxed) <= 1 { self.accepted } else { Instant::now() };
        if hyper::body::Body::size_hint(&body).lower() > DRAINED as u64 {
            return Err(BodyError::TooLarge);
        }
        let (mut first, mut joined, mut size) = (Bytes::new(), Vec::new(), 0);
        while size <= DRAINED {
            let data = match timeout_at(began + self.delivery_limit, body.frame()).await {
                Ok(None) => break,
                Ok(Some(Ok(frame))) => frame.into_data().unwrap_or_default(),
                _ if size > MAX_BODY_BYTES => break,
                Ok(Some(Err(_))) => return Err(BodyError::Broken),
                Err(_) => return Err(BodyError::TooSlow),
            };
            size += data.len();
            // Nearly every body is one frame, which needs no copy.
            if size == data.len() {
                first = data;
            } else if size <= MAX_BODY_BYTES {
                joined.extend_from_slice(&std::mem::take(&mut first));
                joined.extend_from_slice(&data);
            }
        }
        if size > MAX_BODY_BYTES {
            Err(BodyError::TooLarge)
        } else {
            Ok(if joined.is_empty() { first } else { joined.into() })
        }
    }
}

/// What follows `scheme` in the Authorization header.
pub fn authorization<'a>(headers: &'a HeaderMap, scheme: &str) -> Option<&'a str> {
    let (stated, value) = headers.get(AUTHORIZATION)?.to_str().ok()?.split_once(' ')?;
    stated.eq_ignore_ascii_case(scheme).then(|| value.trim())
}

/// The id and password of HTTP Basic.
pub fn basic_login(headers: &HeaderMap) -> Option<(String, String)> {
    let text =
        String::from_utf8(base64::engine::general_purpose::STANDARD.decode(authorization(headers, "Basic")?).ok()?)
            .ok()?;
    text.split_once(':').map(|(id, password)| (id.to_owned(), password.to_owned()))
}

/// What counts as one source: an IPv4 address, or the /64 that one IPv6 host can pick from at will.
pub fn source_of(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(_) => address,
        IpAddr::V6(v6) => IpAddr::V6((v6.to_bits() >> 64 << 64).into()),
    }
}

/// The last few hundred addresses that have proved who they are.
#[derive(Default)]
pub struct KnownAddresses(RwLock<VecDeque<IpAddr>>);

impl KnownAddresses {
    pub fn contains(&self, address: IpAddr) -> bool {
        self.0.read().contains(&address)
    }

    pub fn add(&self, address: IpAddr) {
        if !self.contains(address) {
            let mut known = self.0.write();
            known.truncate(255);
            known.push_front(address);
        }
    }
}
