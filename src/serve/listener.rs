//! The accept loop. `axum::serve` sets no timer and drops the answer to a client that half-closes, so it is not used.

use std::io;
use std::net::IpAddr;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::Duration;

use arc_swap::ArcSwap;
use axum::Router;
use hyper::body::Incoming;
use hyper::service::service_fn;
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use hyper_util::server::conn::auto::Builder;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio::net::TcpListener;
use tokio::time::{Instant, timeout, timeout_at};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;
use tower::ServiceExt;

use super::gate::Gate;
use crate::host::inbound::{ALI_DELIVERY_LIMIT, Connection, DELIVERY_LIMIT};
use crate::host::{Accepted, TaskGroup, Trouble, tls};

const MAX_HEAD_BYTES: usize = 32 << 10;
/// The mate has one stream open for each query in hand.
const MAX_STREAMS: u32 = 20_000;

pub struct Listener {
    pub gate: Arc<Gate>,
    pub router: Router,
    pub tls: Option<Arc<ArcSwap<rustls::ServerConfig>>>,
    /// Also take HTTP/2, by prior knowledge or ALPN.
    pub http2: bool,
}

struct Server {
    listener: Arc<Listener>,
    http: Builder<TokioExecutor>,
    delivery_limit: Duration,
    over: CancellationToken,
}

impl Listener {
    pub fn spawn(self, socket: TcpListener, group: &TaskGroup) {
        let (listener, tasks) = (Arc::new(self), group.tasks.clone());
        let [for_others, for_alis] =
            [DELIVERY_LIMIT, ALI_DELIVERY_LIMIT].map(|limit| Server::new(&listener, limit, group));
        group.keep_running("an HTTP listener", async move {
            loop {
                let (stream, address) = Accepted::next(&socket).await;
                let Some(pass) = listener.gate.admit(address) else { continue };
                let server = Arc::clone(if listener.gate.is_for_an_ali(&pass) { &for_alis } else { &for_others });
                // Two kinds of task, so that a plain connection does not carry the memory of a TLS one.
                if listener.tls.is_some() {
                    tasks.spawn(async move { (server.serve_tls(stream, address).await, pass) });
                } else {
                    tasks.spawn(async move { (server.serve(stream, address, None, Instant::now()).await, pass) });
                }
            }
        });
    }
}

impl Server {
    fn new(listener: &Arc<Listener>, delivery_limit: Duration, group: &TaskGroup) -> Arc<Self> {
        let mut http = Builder::new(TokioExecutor::new());
        http.http1()
            .timer(TokioTimer::new())
            .header_read_timeout(delivery_limit)
            .half_close(true)
            .max_buf_size(MAX_HEAD_BYTES)
            .title_case_headers(true);
        http.http2()
            .timer(TokioTimer::new())
            .keep_alive_interval(Duration::from_secs(10))
            .max_concurrent_streams(MAX_STREAMS);
        let http = if listener.http2 { http } else { http.http1_only() };
        Arc::new(Self { listener: Arc::clone(listener), http, delivery_limit, over: group.over.clone() })
    }

    async fn serve_tls(&self, stream: Accepted, address: IpAddr) {
        let (accepted, Some(config)) = (Instant::now(), &self.listener.tls) else { return };
        let Ok(stream) = stream.into_registered() else { return };
        let handshake = async {
            // A check that the port is open says nothing, and is no refusal.
            let spoke = timeout(self.delivery_limit, stream.peek(&mut [0]))
                .await
                .is_ok_and(|read| read.is_ok_and(|bytes| bytes > 0));
            let accept =
                timeout_at(accepted + self.delivery_limit, TlsAcceptor::from(config.load_full()).accept(stream));
            if spoke { Some(accept.await.unwrap_or_else(|elapsed| Err(elapsed.into()))) } else { None }
        };
        let stream = match handshake.await {
            Some(Ok(stream)) => stream,
            Some(Err(error)) => {
                return self.listener.gate.tell_of(Trouble::TlsRefused, address, &tls::explain_refusal(&error));
            }
            None => return,
        };
        let certificate = stream.get_ref().1.peer_certificates().and_then(<[_]>::first).map(tls::fingerprint);
        self.serve(stream, address, certificate, accepted).await;
    }

    async fn serve(
        &self,
        stream: impl AsyncRead + AsyncWrite + Unpin + Send + 'static,
        address: IpAddr,
        certificate: Option<String>,
        accepted: Instant,
    ) {
        let connection = Arc::new(Connection::new(address, certificate, accepted, self.delivery_limit));
        let service = service_fn(|mut request: hyper::Request<Incoming>| {
            connection.count_request();
            request.extensions_mut().insert(Arc::clone(&connection));
            self.listener.router.clone().oneshot(request)
        });
        let mut serving = pin!(
            self.http.serve_connection(TokioIo::new(Watched { stream, connection: Arc::clone(&connection) }), service)
        );
        // Hyper's own timer does not cover the wait for the first bytes, which say which HTTP this is.
        let silent = async {
            if self.listener.http2 {
                tokio::time::sleep_until(accepted + self.delivery_limit).await;
            }
            if !self.listener.http2 || !connection.is_unused() {
                std::future::pending::<()>().await;
            }
        };
        tokio::select! {
            biased;
            served = &mut serving => {
                let unreadable = served.as_ref().err().and_then(|error| error.downcast_ref::<hyper::Error>()).filter(|error| error.is_parse());
                if let Some(error) = unreadable {
                    self.listener.gate.tell_of_garbage(connection.address, &format!("{error} (is it speaking TLS, or not HTTP?)"));
                }
                return;
            }
            () = silent => return,
            () = self.over.cancelled() => {}
        }
        // A query may be on its way over a connection that was only just made.
        if connection.is_unused() && timeout_at(accepted + Duration::from_millis(500), &mut serving).await.is_ok() {
            return;
        }
        if !connection.is_unused() {
            serving.as_mut().graceful_shutdown();
            let _ = serving.await;
        }
    }
}

/// A stream that tells its connection when a response has gone.
struct Watched<S> {
    stream: S,
    connection: Arc<Connection>,
}

impl<S: AsyncRead + Unpin> AsyncRead for Watched<S> {
    fn poll_read(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_read(context, buffer)
    }
}

/// Vectored writes are not offered, so hyper sends the head and the body in one write.
impl<S: AsyncWrite + Unpin> AsyncWrite for Watched<S> {
    fn poll_write(mut self: Pin<&mut Self>, context: &mut Context<'_>, bytes: &[u8]) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.stream).poll_write(context, bytes)
    }

    fn poll_flush(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_flush(context).map_ok(|()| self.connection.flushed())
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.stream).poll_shutdown(context)
    }
}
