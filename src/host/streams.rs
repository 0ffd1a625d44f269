//! HTTP/2 connections to a backend. Another is opened when the peer's streams are all taken, as a request that
//! waited for a stream would wait behind positionings that take half a minute.

use std::collections::HashMap;
use std::future::poll_fn;
use std::pin::Pin;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use futures_util::FutureExt;
use futures_util::future::{BoxFuture, Shared};
use http_body_util::Full;
use hyper::Uri;
use hyper::client::conn::http2::{Builder, Connection, SendRequest};
use hyper_rustls::{HttpsConnector, MaybeHttpsStream};
use hyper_util::client::legacy::connect::HttpConnector;
use hyper_util::rt::{TokioExecutor, TokioIo};
use parking_lot::Mutex;
use tokio::net::TcpStream;
use tokio::time::{Instant, sleep, timeout};

use super::describe;

/// To one peer, for emergencies. Past this, requests wait for a stream. Other requests have one connection, as a peer
/// may allow only a few.
const MAX_LINES: usize = 256;
/// A firewall may have forgotten a connection that has been idle for longer.
const IDLE_LIMIT: Duration = Duration::from_secs(5);
const GREETING_LIMIT: Duration = Duration::from_millis(2500);

type Driver = Connection<MaybeHttpsStream<TokioIo<TcpStream>>, Full<Bytes>, TokioExecutor>;
type Opening = Shared<BoxFuture<'static, Result<Arc<Line>, String>>>;

pub(super) struct Streams {
    connector: HttpsConnector<HttpConnector>,
    builder: Builder<TokioExecutor>,
    /// By the peer's scheme and authority, and by whether they are for emergencies.
    bundles: Mutex<HashMap<(String, bool), Bundle>>,
}

#[derive(Default)]
struct Bundle {
    lines: Vec<Arc<Line>>,
    opening: Option<Opening>,
}

/// One connection.
struct Line {
    sender: SendRequest<Full<Bytes>>,
    /// Its task polls it. It is kept here as only it knows the peer's limit. `None` once it has closed.
    driver: Mutex<Option<Pin<Box<Driver>>>>,
    /// The streams in use, and when the last one ended.
    usage: Mutex<(usize, Instant)>,
}

/// The right to one stream, until it is dropped.
pub(super) struct Stream(Arc<Line>);

impl Streams {
    pub(super) fn new(connector: HttpsConnector<HttpConnector>, mut builder: Builder<TokioExecutor>) -> Self {
        // So that a limit above zero shows that the peer's settings have come.
        builder.initial_max_send_streams(0);
        Self { connector, builder, bundles: Mutex::default() }
    }

    /// The error is why there is no connection.
    pub(super) async fn take(&self, uri: &Uri, is_emergency: bool) -> Result<Stream, String> {
        let authority = uri.authority().map_or("", |authority| authority.as_str());
        let key = (format!("{}://{authority}", uri.scheme_str().unwrap_or_default()), is_emergency);
        loop {
            let opening = {
                let mut bundles = self.bundles.lock();
                let bundle = bundles.entry(key.clone()).or_default();
                if let Some(stream) = bundle.free_stream(if is_emergency { MAX_LINES } else { 1 }) {
                    return Ok(stream);
                }
                let open = || open(self.connector.clone(), self.builder.clone(), uri.clone()).boxed().shared();
                bundle.opening.get_or_insert_with(open).clone()
            };
            let opened = opening.clone().await;
            let mut bundles = self.bundles.lock();
            let bundle = bundles.entry(key.clone()).or_default();
            if bundle.opening.take_if(|current| current.ptr_eq(&opening)).is_some() {
                bundle.lines.extend(opened.clone());
            }
            match opened {
                // Its limit may have fallen to nothing, or it may have closed. Trying again would never end.
                Ok(line) if line.limit() == 0 => return Ok(Stream::of(&line)),
                Ok(_) => {}
                // The peer may allow no more connections, so one of the other class's is shared.
                Err(cause) => {
                    let own = bundle.least_busy();
                    let shared = || bundles.get_mut(&(key.0.clone(), !is_emergency))?.free_stream(1);
                    return own.or_else(shared).ok_or(cause);
                }
            }
        }
    }
}

impl Bundle {
    fn free_stream(&mut self, most: usize) -> Option<Stream> {
        self.lines.retain(|line| !line.sender.is_closed() && line.idle_for() < IDLE_LIMIT);
        match self.lines.iter().find(|line| line.busy() < line.limit()) {
            Some(line) => Some(Stream::of(line)),
            None if self.lines.len() >= most => self.least_busy(),
            None => None,
        }
    }

    fn least_busy(&self) -> Option<Stream> {
        self.lines.iter().min_by_key(|line| line.busy()).map(Stream::of)
    }
}

impl Line {
    fn busy(&self) -> usize {
        self.usage.lock().0
    }

    fn limit(&self) -> usize {
        self.driver.lock().as_ref().map_or(0, |driver| driver.current_max_send_streams())
    }

    fn idle_for(&self) -> Duration {
        match *self.usage.lock() {
            (0, since) => since.elapsed(),
            _ => Duration::ZERO,
        }
    }

    /// Runs the connection until the peer closes it, or it has been idle for too long to be picked.
    async fn drive(self: Arc<Self>) {
        let closed = poll_fn(|context| match self.driver.lock().as_mut() {
            Some(driver) => driver.as_mut().poll(context).map(drop),
            None => std::task::Poll::Ready(()),
        });
        let idle = async {
            while self.idle_for() < 2 * IDLE_LIMIT {
                sleep(IDLE_LIMIT).await;
            }
        };
        tokio::select! {
            () = closed => {}
            () = idle => {}
        }
        *self.driver.lock() = None;
    }
}

async fn open(
    connector: HttpsConnector<HttpConnector>,
    builder: Builder<TokioExecutor>,
    uri: Uri,
) -> Result<Arc<Line>, String> {
    let greet = async {
        let socket = tower::ServiceExt::oneshot(connector, uri).await.map_err(|error| describe(&*error))?;
        let (sender, driver) = builder.handshake(socket).await.map_err(|error| describe(&error))?;
        let line = Arc::new(Line {
            sender,
            driver: Mutex::new(Some(Box::pin(driver))),
            usage: Mutex::new((0, Instant::now())),
        });
        tokio::spawn(Arc::clone(&line).drive());
        // The library gives no notice of the peer's settings.
        while line.limit() == 0 {
            if line.sender.is_closed() {
                return Err("the peer closed the connection: it may want TLS, a certificate or HTTP/1".to_owned());
            }
            sleep(Duration::from_millis(1)).await;
        }
        Ok(line)
    };
    timeout(GREETING_LIMIT, greet).await.unwrap_or_else(|_| Err("the peer does not answer in HTTP/2".to_owned()))
}

impl Stream {
    fn of(line: &Arc<Line>) -> Self {
        line.usage.lock().0 += 1;
        Self(Arc::clone(line))
    }

    pub(super) fn sender(&self) -> SendRequest<Full<Bytes>> {
        self.0.sender.clone()
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        let usage = &mut *self.0.usage.lock();
        *usage = (usage.0 - 1, Instant::now());
    }
}

#[cfg(test)]
mod tests {
    use hyper::service::service_fn;
    use hyper::{Request, Response};
    use tokio::sync::Barrier;

    use super::*;
    use crate::host::http::{HttpClient, JSON, Version};

    #[tokio::test]
    async fn requests_beyond_a_peers_streams_are_all_in_flight_at_once_and_emergencies_go_apart() {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap()).parse().unwrap();
        let (all_in, connections) = (Arc::new(Barrier::new(8)), Arc::new(Mutex::new(0)));
        let count = Arc::clone(&connections);
        tokio::spawn(async move {
            while let Ok((socket, _)) = listener.accept().await {
                *count.lock() += 1;
                let all_in = Arc::clone(&all_in);
                let answer = service_fn(move |_: Request<_>| {
                    let all_in = Arc::clone(&all_in);
                    async move { Ok::<_, String>(Response::new(format!("{}", all_in.wait().await.is_leader()))) }
                });
                let mut server = hyper::server::conn::http2::Builder::new(TokioExecutor::new());
                tokio::spawn(server.max_concurrent_streams(2).serve_connection(TokioIo::new(socket), answer));
            }
        });
        let client = HttpClient::simple(Version::Sbi, &Default::default()).unwrap();
        let post = async |n| client.clone().for_emergency(n > 0).post(&url, JSON, "").await.unwrap();
        timeout(Duration::from_secs(60), futures_util::future::join_all((0..8).map(post))).await.unwrap();
        assert_eq!(*connections.lock(), 5);
    }
}
