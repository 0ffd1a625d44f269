//! What every administrative command does: reach the database, and record who changed what.

use anyhow::{Context, Result};

use crate::audit::random_id;
use crate::host::clock;
use crate::model::{Entry, Name, Record, printable};
use crate::node::Config;
use crate::store::{Change, Db, Listed};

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

    pub(super) async fn apply<T: Listed>(
        &mut self,
        edit: Edit<'_, T>,
        progress: impl Fn(usize),
    ) -> crate::store::Result<()> {
        let user = ["SUDO_USER", "USER", "LOGNAME"].iter().find_map(|name| std::env::var(name).ok());
        let by = printable(&user.unwrap_or_else(|| format!("uid {}", rustix::process::getuid().as_raw())), 64);
        let record = Record {
            at: clock::now(),
            id: random_id(),
            node: self.config.node.name.clone(),
            entry: Entry::Change { by, what: edit.what, client: edit.client },
        };
        self.db
            .change(Change { based_on: edit.based_on, put: edit.put, remove: edit.remove, record: &record }, progress)
            .await
    }
}
