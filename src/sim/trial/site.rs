//! One node of the pair, with its disk, its wall clock and its ways to the mate and the database.

use std::collections::{BTreeMap, HashMap};
use std::io::{self, BufRead};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use tokio::time::sleep;
use tokio_util::sync::CancellationToken;

use super::backends::Server;
use super::fault::Condition;
use super::ims_link;
use super::stage::Stage;
use super::world::{Millis, World};
use crate::audit::Audit;
use crate::calls::{self, Calls, Half, Journal, RowSharing};
use crate::cells::Cells;
use crate::gateway::mate::{Envelope, Mate, Response, Transport, half};
use crate::gateway::{Gateway, Parts, Recorder, Watched};
use crate::host::files::{Content, Disk};
use crate::host::{Clock, Health, Machine, Metrics};
use crate::model::{Numbering, Time};
use crate::network::sip;
use crate::store::{CallRow, CallRows, Result as StoreResult, StoreError};

/// Short enough for calls with no release to expire within a trial.
const EXPIRY: Duration = Duration::from_secs(300);
const NAMES: [&str; 2] = ["a", "b"];

pub(super) type Sites = [Arc<Site>; 2];

#[derive(Default)]
struct Database {
    /// The rows of each node, by sequence and by name.
    rows: [(BTreeMap<i64, CallRow>, HashMap<String, i64>); 2],
    /// Each write, with its time and its node.
    log: Vec<(Millis, usize, CallRow)>,
    /// Rises when it goes back in time, which no connection survives.
    era: u32,
}

impl Database {
    fn write(&mut self, at: Millis, place: usize, row: CallRow) {
        let (rows, names) = &mut self.rows[place];
        names.insert(row.name.clone(), row.sequence).and_then(|before| rows.remove(&before));
        rows.insert(row.sequence, row.clone());
        self.log.push((at, place, row));
    }
}

pub(super) struct Site {
    pub(super) place: usize,
    pub(super) state: Mutex<Conditions>,
    pub(super) files: Mutex<BTreeMap<String, Vec<u8>>>,
    pub(super) backend: Arc<Mutex<Condition>>,
    stage: Arc<Stage>,
    mate: OnceLock<Weak<Site>>,
    database: Arc<Mutex<Database>>,
    running: Mutex<Option<(Arc<Gateway>, CancellationToken)>>,
    sip: Mutex<Option<Arc<sip::Server>>>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct Conditions {
    /// Of what this site sends to the other.
    pub(super) link: Condition,
    pub(super) database: Condition,
    /// The one in which this site last connected.
    database_era: u32,
    pub(super) disk: Condition,
    /// How far the wall clock is out, and from when it has gained a hundredth of a second each second.
    pub(super) clock_ms: i64,
    pub(super) drifting_since: Option<Millis>,
}

impl Site {
    pub(super) fn pair(stage: &Arc<Stage>) -> Sites {
        let database = Arc::default();
        let sites = [0, 1].map(|place| {
            Arc::new(Self {
                place,
                state: Mutex::default(),
                files: Mutex::default(),
                backend: Arc::default(),
                stage: Arc::clone(stage),
                mate: OnceLock::new(),
                database: Arc::clone(&database),
                running: Mutex::default(),
                sip: Mutex::default(),
            })
        });
        for site in &sites {
            let _ = site.mate.set(Arc::downgrade(&sites[1 - site.place]));
        }
        sites
    }

    pub(super) fn name(&self) -> &'static str {
        NAMES[self.place]
    }

    pub(super) fn wall(&self) -> Time {
        let Conditions { clock_ms, drifting_since, .. } = *self.state.lock();
        self.stage.time().shifted(clock_ms + drifting_since.map_or(0, |since| (self.stage.now() - since) as i64 / 100))
    }

    pub(super) fn is_running(&self) -> bool {
        self.running.lock().is_some()
    }

    /// Has the node do something. `None` if it is down, or crashes meanwhile.
    pub(super) async fn visit<F: Future>(&self, work: impl FnOnce(Arc<Gateway>) -> F) -> Option<F::Output> {
        let (gateway, crash) = self.running.lock().clone()?;
        tokio::select! {
            biased;
            () = crash.cancelled() => None,
            done = work(gateway) => Some(done),
        }
    }

    pub(super) fn sip(&self) -> Option<Arc<sip::Server>> {
        self.sip.lock().clone()
    }

    pub(super) fn take_database_back_to(&self, moment: Millis) {
        let database = &mut *self.database.lock();
        let before = std::mem::replace(database, Database { era: database.era + 1, ..Database::default() });
        before
            .log
            .into_iter()
            .filter(|&(at, ..)| at < moment)
            .for_each(|(at, place, row)| database.write(at, place, row));
    }

    pub(super) fn crash(&self) {
        self.sip.lock().take();
        self.running.lock().take().into_iter().for_each(|(_, crash)| crash.cancel());
    }

    /// Starts the node as `node::Node` does: from its journal, then the database, and only then its listeners.
    pub(super) async fn start(self: &Arc<Self>) {
        let (stage, crash, metrics) = (&self.stage, CancellationToken::new(), Metrics::default());
        let (site, names) = (Arc::clone(self), [self.name(), NAMES[1 - self.place]]);
        let machine =
            Arc::new(Machine::simulated(Clock::new(move || site.wall()), stage.pick(0..u64::MAX), crash.clone()));
        let share = if stage.halves_overlap { Half::Lower } else { half(names[0], names[1]) };
        let settings = calls::Settings { expiry: EXPIRY, ..calls::Settings::default() };
        let calls = Arc::new(Calls::new(names[0].into(), share, settings, Numbering::default(), Arc::clone(&machine)));
        let cells = Arc::new(Cells::default());
        cells.install(&stage.world.sectors);
        calls.install_pools(&[Arc::new(stage.world.pool())], &[]);
        let link = Box::new(Arc::clone(self));
        let mate =
            Mate::new(names.map(Into::into), Vec::new(), link, Arc::clone(&calls), Arc::clone(&machine), &metrics);
        let parts = Parts {
            routing: ims_link::settings().routing(),
            settings: Default::default(),
            rules: Default::default(),
            queue: Default::default(),
            numbering: Numbering::default(),
            recorder: Recorder::new(Arc::new(Audit::new(names[0].into(), &metrics)), &metrics),
            backends: Watched::all(Server::all(stage, &self.backend, &machine), &metrics),
            mate: Some((mate, stage.world.carrier.standby)),
            machine: Arc::clone(&machine),
            calls: Arc::clone(&calls),
            cells,
        };
        let gateway = Gateway::new(parts, &metrics);

        let journal = Journal::open(Arc::clone(self) as _, Arc::clone(&calls));
        machine.spawn(journal.run(Arc::new(Health::new("the journal", "")), std::future::pending()));
        let (mut sharing, mut site) = (RowSharing::new(Arc::clone(&calls)), Arc::clone(self));
        let mut failed = sharing.exchange(&mut site, true).await.is_err();
        machine.spawn(async move {
            loop {
                sleep(if failed { Duration::from_millis(500) } else { RowSharing::EVERY }).await;
                failed = sharing.exchange(&mut site, failed).await.is_err();
            }
        });
        machine.spawn(async move {
            loop {
                sleep(Duration::from_secs(1)).await;
                calls.sweep();
            }
        });
        gateway.backends.iter().for_each(|backend| machine.spawn(Arc::clone(backend).keep_watch()));
        let paired = Arc::clone(&gateway);
        machine.spawn(async move {
            futures_util::future::OptionFuture::from(paired.pair.as_ref().map(|pair| pair.run())).await.unwrap_or(())
        });
        if stage.world.carrier.sip {
            gateway.psaps.install(&[Arc::new(World::psap())]);
            let server = sip::Server::new(ims_link::settings(), &gateway, "http://lis.example".parse().ok(), &metrics);
            machine.spawn(Arc::clone(&server).take_up_calls(vec![ims_link::link(&stage.ims, self.place)]));
            *self.sip.lock() = Some(server);
        }
        *self.running.lock() = Some((gateway, crash));
    }

    /// Carries a message from this site to the other.
    async fn cross(&self) -> Result<(), String> {
        let link = self.state.lock().link;
        self.stage.pause(if link == Condition::Slow { 200..1500 } else { 1..8 }).await;
        match link {
            Condition::Hung => std::future::pending().await,
            Condition::Down => Err("no route".to_owned()),
            Condition::Well | Condition::Slow => Ok(()),
        }
    }

    /// Takes the time of one statement. One that hangs may or may not have been carried out.
    async fn statement<T>(&self, carry_out: impl FnOnce() -> T) -> StoreResult<T> {
        let (condition, limit) = (self.state.lock().database, Duration::from_secs(3));
        self.stage.pause(if condition == Condition::Slow { 200..2500 } else { 1..4 }).await;
        let era = self.database.lock().era;
        if std::mem::replace(&mut self.state.lock().database_era, era) != era {
            return Err(io::Error::from(io::ErrorKind::ConnectionReset).into());
        }
        let done =
            (condition != Condition::Down && (condition != Condition::Hung || self.stage.chance(0.3))).then(carry_out);
        if condition == Condition::Hung {
            sleep(limit).await;
        }
        done.filter(|_| condition != Condition::Hung).ok_or(StoreError::Timeout(limit))
    }

    async fn write_file(&self, name: &str, content: Content, replace: bool) -> io::Result<()> {
        let (condition, mut bytes) = (self.state.lock().disk, Vec::new());
        content(&mut bytes)?;
        if condition == Condition::Down {
            return Err(io::ErrorKind::StorageFull.into());
        }
        // A crash in the middle of an append leaves half of it.
        let early = if replace { 0 } else { bytes.len() / 2 };
        if !replace {
            self.files.lock().get_mut(name).ok_or(io::ErrorKind::NotFound)?.extend(&bytes[..early]);
        }
        self.stage.pause(if condition == Condition::Well { 1..6 } else { 300..3000 }).await;
        let mut files = self.files.lock();
        let file = files.entry(name.to_owned()).or_default();
        if replace {
            *file = bytes
        } else {
            file.extend(&bytes[early..])
        }
        Ok(())
    }
}

impl Transport for Arc<Site> {
    fn ask<'a>(&'a self, envelope: &'a Envelope) -> BoxFuture<'a, Result<Response, String>> {
        fn by_wire<T: serde::Serialize + serde::de::DeserializeOwned>(message: &T) -> Result<T, String> {
            serde_json::to_vec(message)
                .and_then(|json| serde_json::from_slice(&json))
                .map_err(|error| error.to_string())
        }
        Box::pin(async move {
            let (mate, envelope) = (self.mate.get().and_then(Weak::upgrade).ok_or("gone")?, by_wire(envelope)?);
            self.cross().await?;
            let response = mate.visit(|gateway| async move { gateway.answer_mate(envelope).await }).await;
            mate.cross().await?;
            by_wire(&response.ok_or("connection refused")?)
        })
    }
}

impl CallRows for Arc<Site> {
    async fn clock(&mut self) -> StoreResult<Option<Time>> {
        self.statement(|| Some(self.stage.time())).await
    }

    async fn read_calls(&mut self, _: &str, others: bool, sequence: i64) -> StoreResult<Vec<CallRow>> {
        self.statement(|| {
            let (rows, _) = &self.database.lock().rows[self.place ^ usize::from(others)];
            rows.range(sequence + 1..)
                .map(|(_, row)| row)
                .filter(|row| row.expires >= self.stage.time())
                .cloned()
                .collect()
        })
        .await
    }

    async fn write_calls(&mut self, _: &str, written: &[CallRow]) -> StoreResult<()> {
        self.statement(|| {
            written.iter().for_each(|row| self.database.lock().write(self.stage.now(), self.place, row.clone()))
        })
        .await
    }
}

impl Disk for Site {
    fn open(&self, name: &str) -> io::Result<Box<dyn BufRead>> {
        Ok(Box::new(io::Cursor::new(self.files.lock().get(name).ok_or(io::ErrorKind::NotFound)?.clone())))
    }

    fn append(&self, name: &str, content: Content) -> BoxFuture<'_, io::Result<()>> {
        let name = name.to_owned();
        Box::pin(async move { self.write_file(&name, content, false).await })
    }

    fn replace(&self, name: &str, content: Content) -> BoxFuture<'_, io::Result<()>> {
        let name = name.to_owned();
        Box::pin(async move { self.write_file(&name, content, true).await })
    }

    fn remove(&self, name: &str) -> BoxFuture<'_, io::Result<()>> {
        self.files.lock().remove(name);
        Box::pin(async { Ok(()) })
    }
}
