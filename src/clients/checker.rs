//! Argon2 checks, one at a time: each takes about 20 ms and 19 MiB, which a stranger must not be able to multiply.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;

use parking_lot::Mutex;
use tokio::sync::watch;

use super::credential::Credential;
use super::passwords;
use crate::host::inbound::source_of;
use crate::host::setting::Secret;
use crate::model::Refusal;

const MAX_WAITING_PER_SOURCE: usize = 16;
const MAX_SOURCES_PER_LANE: usize = 128;

/// An earlier lane is always served first.
#[derive(Clone, Copy)]
pub(super) enum Lane {
    /// An emergency client, from an address that is known to be an ALI's.
    KnownAli,
    Emergency,
    Other,
}

#[derive(Default)]
pub(super) struct Checker(Mutex<Queue>);

#[derive(Default)]
struct Queue {
    /// In each lane the sources take turns. A job stays at the front of its source until it is done.
    lanes: [VecDeque<(IpAddr, VecDeque<Arc<Job>>)>; 3],
    working: bool,
}

struct Job {
    credential: Arc<Credential>,
    password: Secret,
    fingerprint: blake3::Hash,
    done: watch::Sender<bool>,
}

impl Checker {
    pub(super) async fn verify(
        self: &Arc<Self>,
        credential: &Arc<Credential>,
        password: &str,
        fingerprint: blake3::Hash,
        lane: Lane,
        address: IpAddr,
    ) -> Result<bool, Refusal> {
        if credential.knows(&fingerprint).is_none() {
            let job = Job {
                credential: Arc::clone(credential),
                password: password.into(),
                fingerprint,
                done: watch::Sender::new(false),
            };
            let mut done = self.enqueue(job, lane, source_of(address))?;
            let _ = done.wait_for(|&done| done).await;
        }
        Ok(credential.knows(&fingerprint) == Some(true))
    }

    fn enqueue(self: &Arc<Self>, job: Job, lane: Lane, source: IpAddr) -> Result<watch::Receiver<bool>, Refusal> {
        let mut queue = self.0.lock();
        let sources = &mut queue.lanes[lane as usize];
        let place = match sources.iter().position(|each| each.0 == source) {
            Some(place) => place,
            None if sources.len() == MAX_SOURCES_PER_LANE => return Err(Refusal::TooManyLogins),
            None => {
                sources.push_back((source, VecDeque::new()));
                sources.len() - 1
            }
        };
        let jobs = &mut sources[place].1;
        // A burst of first queries from one ALI shares one check.
        if let Some(same) = jobs
            .iter()
            .find(|each| each.fingerprint == job.fingerprint && Arc::ptr_eq(&each.credential, &job.credential))
        {
            return Ok(same.done.subscribe());
        }
        if jobs.len() == MAX_WAITING_PER_SOURCE {
            return Err(Refusal::TooManyLogins);
        }
        let done = job.done.subscribe();
        jobs.push_back(Arc::new(job));
        if !std::mem::replace(&mut queue.working, true) {
            let checker = Arc::clone(self);
            tokio::task::spawn_blocking(move || checker.work());
        }
        Ok(done)
    }

    fn work(&self) {
        loop {
            let (lane, job) = {
                let mut queue = self.0.lock();
                let next = queue
                    .lanes
                    .iter()
                    .enumerate()
                    .find_map(|(lane, sources)| Some((lane, Arc::clone(sources.front()?.1.front()?))));
                queue.working = next.is_some();
                let Some(next) = next else { return };
                next
            };
            if job.credential.verified.get().is_none()
                && passwords::matches(job.password.expose(), &job.credential.hash)
            {
                let _ = job.credential.verified.set(job.fingerprint);
            }
            let sources = &mut self.0.lock().lanes[lane];
            if let Some((source, mut jobs)) = sources.pop_front() {
                jobs.pop_front();
                if !jobs.is_empty() {
                    sources.push_back((source, jobs));
                }
            }
            job.done.send_replace(true);
        }
    }
}
