//! Real gmlc processes on loopback, for the tests and the benchmarks.

#![allow(dead_code, reason = "the tests and the benchmarks each use a part")]

mod cable;
mod node;
mod postgres;

use std::io::{Read, Write};
use std::net::{Ipv4Addr, SocketAddr, TcpListener, TcpStream};
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::sync::{Arc, LazyLock};
use std::time::{Duration, Instant};

#[allow(unused_imports, reason = "the benchmarks cut no cables")]
pub use cable::cable;
use gmlc::harness::{Ali, Circle, ClientSettings, Failure, Identity, LocationServer, Plan, Point, Reply, Script};
pub use node::Node;
pub use postgres::Postgres;
use rustix::process::{Pid, Signal, kill_process};

pub const TOKEN: &str = "network-token-for-tests-0123456789";
pub const PASSWORD: &str = "test-password";
pub const NUMBER: &str = "6135550123";
pub const EAST: &str = "6135110001";
/// The radius of that sector's circle.
pub const SECTOR_M: u32 = 1290;
pub const CALLER: Point = Point { latitude: 45.4215, longitude: -75.685 };

pub static RUNTIME: LazyLock<tokio::runtime::Runtime> = LazyLock::new(|| tokio::runtime::Runtime::new().unwrap());

pub fn wait<T>(work: impl Future<Output = T>) -> T {
    RUNTIME.block_on(async { tokio::time::timeout(Duration::from_secs(300), work).await.expect("it never finished") })
}

/// Polls for another process to catch up. The limit is generous, as no test is about speed.
#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let limit = Instant::now() + Duration::from_secs(60);
    while !holds() {
        assert!(Instant::now() < limit, "never: {what}");
        std::thread::sleep(Duration::from_millis(30));
    }
}

/// Below the kernel's own range, where another socket could take a port before the node binds it.
pub fn free_port() -> u16 {
    static NEXT: LazyLock<AtomicU32> = LazyLock::new(|| AtomicU32::new(std::process::id() % 24 * 500));
    let port = || 20_000 + (NEXT.fetch_add(1, Ordering::Relaxed) % 12_000) as u16;
    std::iter::repeat_with(port).find(|&port| TcpListener::bind((Ipv4Addr::LOCALHOST, port)).is_ok()).unwrap()
}

/// One of 70,000 numbers, all 555-01xx.
pub fn number(n: usize) -> String {
    format!("{}55501{:02}", 200 + n / 100 % 700, n % 100)
}

pub fn caller() -> Identity {
    Identity {
        number: format!("1{NUMBER}").parse().ok(),
        imsi: "001010000000001".parse().ok(),
        imei: "49015420323751".parse().ok(),
    }
}

pub fn script(delay_ms: u64, radius_m: Result<f64, Failure>) -> Script {
    Arc::new(move |_| Plan {
        delay: Duration::from_millis(delay_ms),
        result: radius_m.map(|radius_m| Circle { centre: CALLER, radius_m }),
    })
}

pub fn upstream(port: u16, script: Script) -> LocationServer {
    wait(async { LocationServer::start(port, script).unwrap() })
}

pub fn backend(url: impl std::fmt::Display) -> String {
    format!("[[backend]]\nname = 'smlc'\nkind = 'mlp'\nurl = '{url}'\nid = 'gmlc'\npassword = 'upstream-password'\n")
}

pub fn ali(id: &str, password: &str) -> Ali {
    Ali::new(id, password, &ClientSettings::default()).unwrap()
}

/// The radius, or the result code, or 0 for no answer.
pub fn gist(reply: &Reply) -> Result<u32, u16> {
    match reply {
        Reply::Position(fix) => Ok(fix.circle.radius_m as u32),
        Reply::Error { resid, .. } => Err(*resid),
        Reply::Silence(_) => Err(0),
    }
}

pub fn project_file(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// A folder and a database for one or two nodes. `GMLC_TEST_DATABASE=postgres` makes it PostgreSQL.
pub struct Site {
    pub database: String,
    pub postgres: Option<Postgres>,
    pub folder: tempfile::TempDir,
}

impl Site {
    pub fn new() -> Self {
        Self::on(std::env::var("GMLC_TEST_DATABASE").is_ok_and(|kind| kind == "postgres").then(Postgres::new))
    }

    pub fn on(postgres: Option<Postgres>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let database = postgres.as_ref().map_or(format!("sqlite://{}/gmlc.db", folder.path().display()), Postgres::url);
        Self { database, postgres, folder }
    }

    /// Gives the database a standby, which falls behind while `lagging`, and lists both in the URL.
    pub fn add_standby(&mut self, lagging: &Arc<std::sync::atomic::AtomicBool>) -> Postgres {
        let primary = self.postgres.as_ref().unwrap().port;
        let standby = Postgres::standby_of(cable(primary, Arc::clone(lagging)));
        let hosts = format!("127.0.0.1:{},127.0.0.1:{primary}", standby.port);
        self.database = format!("postgres://postgres@{hosts}/postgres?target_session_attrs=read-write");
        standby
    }

    pub fn write(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.folder.path().join(name), content).unwrap();
        self.path(name)
    }

    pub fn path(&self, name: &str) -> String {
        self.folder.path().join(name).display().to_string()
    }

    pub fn node(&self, name: &str, extra: &str) -> Node {
        Node::new(self, name).configured(extra)
    }

    /// A running node with the clients `ali`, `fleet` and `operator`, and the sample cells.
    pub fn serving(&self, extra: &str) -> Node {
        self.node("a", extra).provisioned().started()
    }

    pub fn pair(&self, extra: [&str; 2]) -> [Node; 2] {
        let (a, b) = (Node::new(self, "a"), Node::new(self, "b"));
        let (for_a, for_b) = (mate("b", b.network) + extra[0], mate("a", a.network) + extra[1]);
        [a.configured(&for_a).provisioned().started(), b.configured(&for_b).started()]
    }
}

pub fn sip(port: u16) -> String {
    format!("[sip]\nlisten = '127.0.0.1:{port}'\npeers = ['127.0.0.1']\ndefault_uri = 'sip:default@esrp.example'\n")
}

pub fn mate(name: &str, port: u16) -> String {
    format!("[pair]\nmate_name = '{name}'\nmate_url = 'http://127.0.0.1:{port}'\n")
}

/// A child that is killed when it is dropped.
pub struct Process(pub Child);

impl Process {
    pub fn spawn(command: &mut Command, log: impl AsRef<Path>) -> Self {
        let log = std::fs::OpenOptions::new().append(true).create(true).open(log).unwrap();
        let spawned = command.stdin(Stdio::null()).stdout(log.try_clone().unwrap()).stderr(log).spawn();
        Self(spawned.unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program())))
    }

    pub fn signal(&self, signal: Signal) {
        kill_process(Pid::from_child(&self.0), signal).unwrap();
    }

    /// For a program whose own children would outlive a kill.
    pub fn terminate(mut self) -> bool {
        self.signal(Signal::TERM);
        self.0.wait().unwrap().success()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        let _ = self.0.kill();
        let _ = self.0.wait();
    }
}

/// Runs a program that must succeed, and gives its output.
#[track_caller]
pub fn run(command: &mut Command) -> String {
    let output = command.output().unwrap_or_else(|error| panic!("cannot run {:?}: {error}", command.get_program()));
    let [stdout, stderr] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} failed:\n{stdout}\n{stderr}");
    stdout
}

#[derive(Debug, Default)]
pub struct Response {
    /// 0 if there was none.
    pub status: u16,
    pub head: String,
    pub body: String,
}

impl Response {
    pub fn json(&self) -> serde_json::Value {
        serde_json::from_str(&self.body).unwrap_or_else(|_| panic!("{self:?}"))
    }

    pub fn read(mut stream: impl Read) -> Self {
        let mut bytes = Vec::new();
        let _ = stream.read_to_end(&mut bytes);
        let text = String::from_utf8_lossy(&bytes);
        let (head, body) = text.split_once("\r\n\r\n").unwrap_or_default();
        Self {
            status: head.get(9..12).and_then(|code| code.parse().ok()).unwrap_or(0),
            head: head.to_lowercase(),
            body: body.to_owned(),
        }
    }
}

/// `line` is a method and a path. HTTP/1.0, so that the answer is never chunked.
pub fn request(line: &str, headers: &[&str], body: &str) -> String {
    format!(
        "{line} HTTP/1.0\r\nHost: localhost\r\n{}Content-Length: {}\r\n\r\n{body}",
        headers.iter().map(|header| format!("{header}\r\n")).collect::<String>(),
        body.len()
    )
}

pub fn http(port: u16, line: &str, headers: &[&str], body: &str) -> Response {
    let Ok(mut stream) = connect(1, port) else { return Response::default() };
    let _ = stream.write_all(request(line, headers, body).as_bytes());
    Response::read(stream)
}

/// From 127.0.0.`host`.
pub fn connect(host: u8, port: u16) -> std::io::Result<TcpStream> {
    let socket = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, None)?;
    socket.bind(&SocketAddr::from(([127, 0, 0, host], 0)).into())?;
    socket.connect(&SocketAddr::from((Ipv4Addr::LOCALHOST, port)).into())?;
    socket.set_read_timeout(Some(Duration::from_secs(60)))?;
    Ok(socket.into())
}

pub fn basic(id: &str) -> String {
    use base64::Engine;
    format!("Authorization: Basic {}", base64::engine::general_purpose::STANDARD.encode(format!("{id}:{PASSWORD}")))
}
