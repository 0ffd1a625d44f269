//! What every administrative command does: reach the database, and record who changed what.

use anyhow::{Context, Result};

use super::output::note;
use crate::audit::{change_record, command_record};
use crate::model::{Asker, Client, Digits, Entry, Medium, Name, Record, printable};
use crate::node::Config;
use crate::store::{AuditRow, Change, Db, Listed, Listing, Snapshot};

pub(super) struct Admin<'a> {
    pub(super) config: &'a Config,
    pub(super) db: Db,
    /// Named in messages, as the usual reason for an empty list is the wrong configuration.
    pub(super) place: String,
}

/// One change to a table, made against its revision `based_on`.
pub(super) struct Edit<'a, T> {
    pub(super) based_on: i64,
    pub(super) put: &'a [T],
    pub(super) remove: &'a [String],
    /// For the audit trail, such as `added client ali`.
    pub(super) what: String,
    pub(super) client: Option<Name>,
}

impl<'a> Admin<'a> {
    pub(super) async fn connect(config: &'a Config) -> Result<Self> {
        let store = config.store()?;
        let db = store.connect().await.with_context(|| {
            format!("cannot use the database {} (is it running, and is --config right?)", store.label())
        })?;
        Ok(Self { config, db, place: store.label().to_owned() })
    }

    /// Makes a change that keeps no history, such as one to a client.
    pub(super) async fn apply<T: Listed>(&mut self, edit: Edit<'_, T>) -> crate::store::Result<()> {
        self.join_installation().await?;
        let (record, put) = (record(self.config, edit.what, edit.client), Vec::from_iter(edit.put));
        self.db
            .change(
                Change { based_on: edit.based_on, put: &put, remove: edit.remove, notes: &[], record: &record },
                |_| (),
            )
            .await
    }

    /// Records that whoever runs this command looks at callers' data.
    pub(super) async fn record_look(&mut self, what: String, number: Option<Digits>, medium: Medium) -> Result<()> {
        self.record(Entry::View { asker: Asker { client: user(), ..Asker::default() }, what, number, medium }).await
    }

    pub(super) async fn record(&mut self, entry: Entry) -> Result<()> {
        let row = AuditRow::of(&command_record(&self.config.node.name, entry))?;
        self.db.add_audit(&[row]).await.context("cannot record this look in the audit trail")
    }

    /// A node builds the trail's indexes when it starts, but none of this release may have run yet.
    pub(super) async fn index_trail(&mut self) {
        let said = std::sync::Once::new();
        let say = || said.call_once(|| note!("Indexing the audit trail. This is done once, and can take minutes."));
        if let Err(error) = self.db.index_audit(say).await {
            note!("warning: the search may be slow, as the audit trail cannot be indexed: {error}");
        }
    }

    /// A table as the node on this host knows them, so that no edit builds on what a database has gone back to.
    pub(super) async fn latest<T: Listed>(&mut self) -> crate::store::Result<Listing<T>> {
        // In this order, as a snapshot is never ahead of a sound database.
        let own = Snapshot::<T>::read(&self.config.node.state_dir);
        let (stored, _) = self.db.read_since::<T>(None).await?;
        let (revision, theirs) = (stored.revision, self.db.installation().await?);
        if own.installation.is_none() || (own.installation != theirs && !self.db.is_blank().await?) {
            return Ok(Listing { revision, items: stored.items() });
        }
        let (merged, lacking) = own.table.merged(stored);
        if !lacking.is_empty() {
            let (place, node) = (&self.place, &self.config.node.name);
            note!(
                "warning: {place} lacks changes to the {}s that node {node} has. `gmlc database refill` writes them",
                T::NOUN
            );
        }
        Ok(Listing { revision, items: merged.items() })
    }

    /// An empty database becomes that of the node on this host, which then adds what it holds.
    pub(super) async fn join_installation(&mut self) -> crate::store::Result<()> {
        let own = Snapshot::<Client>::read(&self.config.node.state_dir).installation;
        let theirs = match self.db.installation().await? {
            None if self.db.is_blank().await? => self.db.claim(own).await?,
            theirs => theirs,
        };
        if own.zip(theirs).is_some_and(|(own, theirs)| own != theirs) {
            note!(
                "warning: {} belongs to another installation than node {}, which will not see this change",
                self.place,
                self.config.node.name
            );
        }
        Ok(())
    }
}

/// The record of a change by whoever runs this command.
pub(super) fn record(config: &Config, what: String, client: Option<Name>) -> Record {
    change_record(&config.node.name, user(), what, client)
}

fn user() -> Name {
    let user = ["SUDO_USER", "USER", "LOGNAME"].iter().find_map(|name| std::env::var(name).ok());
    printable(&user.unwrap_or_else(|| format!("uid {}", rustix::process::getuid().as_raw())), 64)
}
