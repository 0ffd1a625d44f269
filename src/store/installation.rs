//! Whose database it is. Each installation has a random number, which its database and its nodes' snapshots hold.

use std::sync::Arc;

use parking_lot::Mutex;

use super::{Db, QUICK, Result, StoreError};
use crate::model::{Client, Name};

/// What one node knows of its own installation.
#[derive(Default)]
pub struct Installation(Mutex<Own>);

#[derive(Clone, Default)]
struct Own {
    id: Option<i64>,
    /// The ids of its clients' passwords, by which a backup from before the numbers is recognised.
    passwords: Vec<Name>,
}

fn password_ids(clients: &[Arc<Client>]) -> impl Iterator<Item = &Name> {
    clients.iter().flat_map(|client| std::iter::once(&client.password).chain(&client.old_password)).map(|each| &each.id)
}

impl Installation {
    pub fn id(&self) -> Option<i64> {
        self.0.lock().id
    }

    /// The first number that it is given stands.
    pub fn recall(&self, id: Option<i64>) {
        let own = &mut self.0.lock().id;
        *own = own.or(id);
    }

    pub fn note_clients(&self, clients: &[Arc<Client>]) {
        self.0.lock().passwords = password_ids(clients).cloned().collect();
    }

    /// Whether a dump may yet be loaded into the database. An SQLite file is restored by being replaced.
    pub async fn awaits_dump(&self, db: &mut Db) -> Result<bool> {
        let has_clients = !self.0.lock().passwords.is_empty();
        Ok(has_clients && !db.is_sqlite() && db.is_blank().await?)
    }

    /// Fails if the database is another installation's. One that is nobody's becomes this one's.
    pub async fn admit(&self, db: &mut Db) -> Result<()> {
        // In this order, as another of the node's jobs may be giving both their number.
        let Own { id, passwords } = self.0.lock().clone();
        let mut theirs = db.installation().await?;
        if theirs.is_none() {
            let blank = db.is_blank().await?;
            // A node with nothing of its own must not take an emptied database from a mate that has.
            if blank && id.is_none() && passwords.is_empty() {
                return Ok(());
            }
            if blank
                || id.is_none()
                || password_ids(&db.list::<Client>().await?.items).any(|each| passwords.contains(each))
            {
                theirs = db.claim(id).await?;
            }
        }
        self.recall(theirs);
        if self.id() == theirs { Ok(()) } else { Err(StoreError::Foreign) }
    }
}

impl Db {
    pub async fn installation(&mut self) -> Result<Option<i64>> {
        self.number(QUICK, sqlx::query("SELECT value FROM revision WHERE topic = 'installation'")).await
    }

    /// Gives a database that has no number this one, or a new one. Gives the number that it then has.
    pub async fn claim(&mut self, id: Option<i64>) -> Result<Option<i64>> {
        self.put_installation(id.unwrap_or_else(|| rand::random_range(1..i64::MAX)), "NOTHING").await?;
        self.installation().await
    }

    /// Makes the database this installation's, whoever's it was.
    pub async fn take_over(&mut self, id: i64) -> Result<()> {
        self.put_installation(id, "UPDATE SET value = excluded.value").await
    }

    async fn put_installation(&mut self, id: i64, otherwise: &str) -> Result<()> {
        let insert = format!(
            "INSERT INTO revision (topic, value) VALUES ('installation', {id}) ON CONFLICT (topic) DO {otherwise}"
        );
        self.run(QUICK, insert).await
    }
}
