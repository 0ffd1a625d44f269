use std::io::Write;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::Duration;

use gmlc::harness::{Bid, Point, Url};
use rustix::process::{Pid, Resource, Rlimit, Signal, prlimit};
use serde_json::{Value, json};

use super::{
    EAST, PASSWORD, Process, Response, Site, TOKEN, ali, eventually, free_port, gist, http, project_file, wait,
};

pub struct Node {
    pub name: String,
    pub ali: u16,
    pub network: u16,
    pub ops: u16,
    pub state_dir: PathBuf,
    pub process: Option<Process>,
    /// Overrides of keys, such as `GMLC_LISTEN__ALI`.
    pub variables: Vec<(&'static str, String)>,
    config: PathBuf,
    log: PathBuf,
    database: String,
}

#[derive(Debug)]
pub struct Done {
    pub ok: bool,
    pub out: String,
    pub err: String,
}

impl Node {
    pub fn new(site: &Site, name: &str) -> Self {
        let path = |suffix: &str| site.folder.path().join(format!("{name}{suffix}"));
        let (ali, network, ops) = (free_port(), free_port(), free_port());
        let database = site.database.clone();
        Self {
            name: name.to_owned(),
            ali,
            network,
            ops,
            state_dir: path(""),
            process: None,
            variables: Vec::new(),
            config: path(".toml"),
            log: path(".log"),
            database,
        }
    }

    pub fn configured(self, extra: &str) -> Self {
        let Self { name, ali, network, ops, database, .. } = &self;
        let text = format!(
            "[node]\nname = '{name}'\nstate_dir = '{}'\n[database]\nurl = '{database}'\n[listen]\nali = '127.0.0.1:{ali}'\n\
             network = '127.0.0.1:{network}'\nops = '127.0.0.1:{ops}'\n[network]\ntoken = '{TOKEN}'\n{extra}",
            self.state_dir.display()
        );
        std::fs::write(&self.config, text).unwrap();
        self
    }

    pub fn with(mut self, variable: &'static str, value: impl ToString) -> Self {
        self.variables.push((variable, value.to_string()));
        self
    }

    pub fn provisioned(self) -> Self {
        self.add_client("ali --class emergency");
        self.add_client("fleet --class commercial --subscribers 1613555");
        self.add_client("operator --class operator");
        self.cli(&format!("cells import {}", project_file("config/cells.csv").display()));
        self
    }

    /// Imports the sample boundaries, and ten keys for each PSAP.
    pub fn routing(self) -> Self {
        self.cli(&format!("esrk import {}", project_file("config/pools.csv").display()));
        self.cli(&format!("psap import {}", project_file("config/psaps.geojson").display()));
        self
    }

    pub fn add_client(&self, arguments: &str) {
        self.cli(&format!("client add {arguments} --password-stdin"));
    }

    pub fn started(mut self) -> Self {
        self.start();
        self
    }

    pub fn start(&mut self) {
        self.launch();
        self.await_ready();
    }

    pub fn launch(&mut self) {
        self.process = None;
        self.process = Some(Process::spawn(self.command().arg("serve"), &self.log));
    }

    pub fn await_ready(&mut self) {
        eventually("the node is ready", || {
            assert!(
                self.process.as_mut().unwrap().0.try_wait().unwrap().is_none(),
                "the node stopped:\n{}",
                self.log()
            );
            self.is_serving()
        });
    }

    /// The ops listener may be on TLS, so any answer at all will do. One comes only once the node is ready.
    fn is_serving(&self) -> bool {
        super::connect(1, self.ops).is_ok_and(|mut stream| {
            stream.write_all(b"GET /readyz HTTP/1.0\r\n\r\n").is_ok() && stream.peek(&mut [0]).is_ok()
        })
    }

    pub fn kill(&mut self) {
        self.process = None;
    }

    pub fn stop(&mut self) {
        assert!(self.process.take().unwrap().terminate(), "{}", self.log());
    }

    pub fn signal(&self, signal: Signal) {
        self.process.as_ref().unwrap().signal(signal);
    }

    /// Makes every write to a file fail, as on a full disk, or lets them work again.
    pub fn fill_disk(&self, full: bool) {
        let (pid, limit) =
            (Pid::from_child(&self.process.as_ref().unwrap().0), Rlimit { current: full.then_some(0), maximum: None });
        prlimit(Some(pid), Resource::Fsize, limit).unwrap();
    }

    /// The console's first page.
    pub fn status(&self) -> String {
        http(self.ops, "GET /", &[&super::basic("operator")], "").body
    }

    pub fn pid(&self) -> u32 {
        self.process.as_ref().unwrap().0.id()
    }

    pub fn log(&self) -> String {
        std::fs::read_to_string(&self.log).unwrap_or_default()
    }

    pub fn command(&self) -> Command {
        let mut command = Command::new(env!("CARGO_BIN_EXE_gmlc"));
        command.env("GMLC_CONFIG", &self.config).envs(self.variables.iter().cloned());
        command
    }

    /// Runs a command, with the usual password on its standard input.
    pub fn attempt(&self, line: &str) -> Done {
        let mut child = self
            .command()
            .args(line.split(' '))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .stderr(Stdio::piped())
            .spawn()
            .unwrap();
        let _ = writeln!(child.stdin.take().unwrap(), "{PASSWORD}");
        let output = child.wait_with_output().unwrap();
        Done {
            ok: output.status.success(),
            out: String::from_utf8(output.stdout).unwrap(),
            err: String::from_utf8(output.stderr).unwrap(),
        }
    }

    #[track_caller]
    pub fn cli(&self, line: &str) -> String {
        let done = self.attempt(line);
        assert!(done.ok, "gmlc {line}: {done:?}");
        done.out
    }

    /// The message of a command that must fail.
    #[track_caller]
    pub fn refusal(&self, line: &str) -> String {
        let done = self.attempt(line);
        assert!(!done.ok, "gmlc {line}: {done:?}");
        done.err
    }

    pub fn audit(&self, filter: &str) -> Vec<Value> {
        self.cli(format!("audit --json {filter}").trim())
            .lines()
            .map(|line| serde_json::from_str(line).unwrap())
            .collect()
    }

    pub fn url(&self) -> Url {
        format!("http://127.0.0.1:{}/", self.ali).parse().unwrap()
    }

    pub fn ask_as(&self, id: &str, password: &str, bid: &Bid) -> Result<u32, u16> {
        gist(&wait(ali(id, password).ask(&[self.url()], bid, Duration::ZERO))[0].reply)
    }

    pub fn ask(&self, number: &str) -> Result<u32, u16> {
        self.ask_as("ali", PASSWORD, &Bid::initial(number, EAST))
    }

    /// Speaks to the network listener.
    pub fn tell(&self, line: &str, body: impl ToString) -> Response {
        http(self.network, line, &[&format!("Authorization: Bearer {TOKEN}")], &body.to_string())
    }

    pub fn begin_call(&self, number: &str) -> Value {
        self.tell("POST /v1/calls", json!({"callback": number, "esrd": EAST})).json()
    }

    pub fn release(&self, call: &Value) {
        assert_eq!(self.tell(&format!("DELETE /v1/calls/{}", call["id"].as_str().unwrap()), "").status, 204);
    }

    /// `more` is further fields of the form.
    pub fn handset(&self, number: &str, at: Point, radius_m: u32, more: &str) {
        let Point { latitude, longitude } = at;
        let form = format!(
            "device_number={number}&location_latitude={latitude}&location_longitude={longitude}&location_accuracy={radius_m}&location_confidence=0.9{more}"
        );
        assert_eq!(self.tell("POST /v1/aml", form).status, 204);
    }

    pub fn metrics(&self) -> String {
        http(self.ops, "GET /metrics", &[], "").body
    }

    /// The sum of the series whose lines begin so, and hold each of `labels`.
    pub fn metric(&self, name: &str, labels: &[&str]) -> f64 {
        let matches = |line: &&str| {
            line.strip_prefix(name).is_some_and(|rest| rest.starts_with([' ', '{']))
                && labels.iter().all(|label| line.contains(label))
        };
        self.metrics()
            .lines()
            .filter(matches)
            .map(|line| line.rsplit(' ').next().unwrap().parse::<f64>().unwrap())
            .sum()
    }

    #[track_caller]
    pub fn await_metric(&self, name: &str, labels: &[&str], value: f64) {
        eventually(&format!("{name} {labels:?} is {value} at {}", self.name), || self.metric(name, labels) == value);
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("--- the log of node {}\n{}", self.name, self.log());
        }
    }
}
