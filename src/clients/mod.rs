//! Who may ask: the clients in memory, and the check of their passwords.

mod checker;
mod credential;
pub mod opt_outs;
pub mod passwords;

use std::collections::HashMap;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use arc_swap::ArcSwap;
use ipnet::IpNet;
use parking_lot::Mutex;

use self::checker::{Checker, Lane};
use self::credential::Credential;
use crate::host::inbound::KnownAddresses;
use crate::host::{Throttle, clock};
use crate::model::{Asker, Class, Client, MAX_CREDENTIAL_CHARS, Name, PasswordUse, Refusal, Time};

/// Every refusal takes at least this long. That hides its cause, and slows guessing at no cost in work.
const REFUSAL_DELAY: Duration = Duration::from_millis(100);

pub struct Clients {
    pub opt_outs: opt_outs::OptOuts,
    table: ArcSwap<Table>,
    checker: Arc<Checker>,
    /// Keys the fingerprints of verified passwords, which mean nothing outside this process.
    key: [u8; 32],
    /// Where emergency clients with no `--allow` have logged in from.
    learned: KnownAddresses,
    /// Where an emergency client's right password has come from, whether or not it may.
    proven: KnownAddresses,
}

#[derive(Default)]
struct Table {
    accounts: HashMap<Name, Arc<Account>>,
    emergency_networks: Vec<IpNet>,
}

/// A client, with what this node has seen of it.
pub struct Account {
    pub client: Arc<Client>,
    current: Arc<Credential>,
    old: Option<Arc<Credential>>,
    activity: Arc<Activity>,
}

struct Activity {
    known_since: Time,
    last_contact: Mutex<Option<Time>>,
    rate: Throttle,
}

/// Proof that a request comes from a client. Only [`Clients`] makes one.
#[derive(Clone)]
pub struct Authenticated(Arc<Account>);

impl Authenticated {
    pub fn client(&self) -> &Client {
        &self.0.client
    }

    /// Counts one commercial target against the client's rate, with a burst of two seconds or one full request.
    pub fn within_rate(&self, default_per_second: u32) -> bool {
        let rate = f64::from(self.client().rate.unwrap_or(default_per_second));
        self.0.activity.rate.take(rate, (2.0 * rate).max(100.0)).is_some()
    }
}

impl Account {
    pub fn last_contact(&self) -> Option<Time> {
        *self.activity.last_contact.lock()
    }

    /// How long the client has been silent, or how long this node has waited for it.
    pub fn silence(&self, now: Time) -> Duration {
        now.since(self.last_contact().unwrap_or(self.activity.known_since))
    }

    pub fn uses_old_password(&self, now: Time) -> bool {
        self.old.as_ref().and_then(|old| old.last_used()).is_some_and(|used| now.since(used) < passwords::RECENT_USE)
    }

    fn credentials(&self) -> impl Iterator<Item = &Arc<Credential>> {
        std::iter::once(&self.current).chain(&self.old)
    }
}

impl Default for Clients {
    fn default() -> Self {
        Self {
            table: ArcSwap::default(),
            checker: Arc::default(),
            key: rand::random(),
            opt_outs: Default::default(),
            learned: KnownAddresses::default(),
            proven: KnownAddresses::default(),
        }
    }
}

impl Clients {
    /// Replaces the table, keeping what is known of each client and password that stays.
    pub fn install(&self, clients: &[Arc<Client>]) {
        let before = self.table.load();
        let mut table = Table::default();
        for client in clients {
            let known = before.accounts.get(&client.id);
            let credential = |password: &crate::model::Password| {
                let kept = known.and_then(|known| known.credentials().find(|each| each.hash == password.hash));
                kept.cloned().unwrap_or_else(|| Arc::new(Credential::new(password)))
            };
            let activity = || {
                Arc::new(Activity {
                    known_since: clock::now(),
                    last_contact: Mutex::new(None),
                    rate: Throttle::default(),
                })
            };
            let account = Account {
                client: Arc::clone(client),
                current: credential(&client.password),
                old: client.old_password.as_ref().map(credential),
                activity: known.map_or_else(activity, |known| Arc::clone(&known.activity)),
            };
            table.accounts.insert(client.id.clone(), Arc::new(account));
            if client.class == Class::Emergency {
                table.emergency_networks.extend(&client.allow);
            }
        }
        self.table.store(Arc::new(table));
    }

    /// In order of id.
    pub fn accounts(&self) -> Vec<Arc<Account>> {
        let mut accounts: Vec<_> = self.table.load().accounts.values().cloned().collect();
        accounts.sort_by(|a, b| a.client.id.cmp(&b.client.id));
        accounts
    }

    /// Whether an emergency client may be behind this address, so that no limit by source applies to it.
    pub fn is_emergency_address(&self, address: IpAddr) -> bool {
        self.table.load().emergency_networks.iter().any(|net| net.contains(&address)) || self.learned.contains(address)
    }

    /// Whether no stranger can be behind this address. A wide `--allow` is no proof of that.
    pub fn is_surely_an_ali(&self, address: IpAddr) -> bool {
        let is_narrow = |net: &&IpNet| net.prefix_len() >= if address.is_ipv4() { 16 } else { 48 };
        self.proven.contains(address)
            || self.table.load().emergency_networks.iter().filter(is_narrow).any(|net| net.contains(&address))
    }

    pub fn class_of(&self, id: &str) -> Option<Class> {
        self.table.load().accounts.get(id).map(|account| account.client.class)
    }

    /// Checks a login. `classes` are those that may use the service asked for.
    pub async fn authenticate(
        &self,
        asker: &Asker,
        password: &str,
        classes: &[Class],
    ) -> Result<Authenticated, Refusal> {
        let refuse_at = tokio::time::Instant::now() + REFUSAL_DELAY;
        let checked = self.check(asker, password).await.and_then(|account| self.admit(account, asker, classes));
        if checked.is_err() {
            tokio::time::sleep_until(refuse_at).await;
        }
        checked
    }

    /// The client that a TLS certificate, already verified, belongs to.
    pub fn by_certificate(
        &self,
        fingerprint: &str,
        address: IpAddr,
        classes: &[Class],
    ) -> Result<Authenticated, Refusal> {
        let table = self.table.load();
        let owner =
            table.accounts.values().find(|account| account.client.certificates.iter().any(|each| each == fingerprint));
        let account = owner.ok_or(Refusal::UnknownClient)?;
        if !account.client.may_ask_from(address) {
            return Err(Refusal::SourceNotAllowed);
        }
        self.admit(Arc::clone(account), &Asker { address: Some(address), ..Asker::default() }, classes)
    }

    /// Uses of passwords not yet reported; with `all`, every use that is remembered.
    pub fn take_uses(&self, node: &Name, all: bool) -> Vec<PasswordUse> {
        let table = self.table.load();
        table
            .accounts
            .values()
            .flat_map(|account| account.credentials())
            .flat_map(|each| each.take_uses(node, all))
            .collect()
    }

    async fn check(&self, asker: &Asker, password: &str) -> Result<Arc<Account>, Refusal> {
        let account = self.table.load().accounts.get(&asker.client).cloned().ok_or(Refusal::UnknownClient)?;
        let fingerprint = blake3::keyed_hash(&self.key, password.as_bytes());
        let Some(address) = asker.address.filter(|&address| account.client.may_ask_from(address)) else {
            // An ALI that has moved. Its password is not worth a hash here, but may be known already.
            if account.client.class == Class::Emergency
                && account.credentials().any(|each| each.knows(&fingerprint) == Some(true))
            {
                asker.address.into_iter().for_each(|address| self.proven.add(address));
            }
            return Err(Refusal::SourceNotAllowed);
        };
        if password.is_empty() || password.chars().count() > MAX_CREDENTIAL_CHARS {
            return Err(Refusal::WrongPassword);
        }
        let now = clock::now();
        let old = account.old.as_ref().filter(|_| account.client.live_old_password(now).is_some());
        let live = [Some(&account.current), old];
        let mut matched = live.into_iter().flatten().find(|each| each.knows(&fingerprint) == Some(true));
        for credential in live.into_iter().flatten() {
            if matched.is_none()
                && self.checker.verify(credential, password, fingerprint, self.lane(&account, address), address).await?
            {
                matched = Some(credential);
            }
        }
        matched.ok_or(Refusal::WrongPassword)?.note_use(asker, now);
        Ok(account)
    }

    fn lane(&self, account: &Account, address: IpAddr) -> Lane {
        match account.client.class {
            Class::Emergency if self.is_emergency_address(address) => Lane::KnownAli,
            Class::Emergency => Lane::Emergency,
            Class::Commercial | Class::Operator => Lane::Other,
        }
    }

    fn admit(&self, account: Arc<Account>, asker: &Asker, classes: &[Class]) -> Result<Authenticated, Refusal> {
        let client = &account.client;
        if !classes.contains(&client.class) {
            return Err(Refusal::WrongClass);
        }
        *account.activity.last_contact.lock() = Some(clock::now());
        if let Some(address) = asker.address.filter(|_| client.class == Class::Emergency) {
            self.proven.add(address);
            if client.allow.is_empty() {
                self.learned.add(address);
            }
        }
        Ok(Authenticated(account))
    }
}

#[cfg(test)]
mod tests;
