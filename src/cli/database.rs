//! `gmlc database`: filling a database from a node's snapshots or from another database, and going back on purpose.

use std::collections::BTreeMap;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use serde::de::IgnoredAny;

use super::admin::{Admin, Edit};
use super::edit::Proposal;
use super::output::{counted, note, say};
use super::progress::Progress;
use crate::cells::Entry;
use crate::host::clock;
use crate::model::{Client, KeyPool, OptOut, Password, Psap, Sector};
use crate::node::Config;
use crate::store::{Db, Listed, Listing, Note, NoteKind, Purpose, Snapshot, Store, Table};

const AUDIT_PAGE: usize = 4096;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Write this node's own clients, sectors, pools, PSAPs and opt-outs to a database that lacks them
    ///
    /// Run it on a node's host. A row that the database has in a later version stays as it is.
    Refill {
        /// Even if the database seems to be another installation's. It then becomes this one's.
        #[arg(long)]
        force: bool,
    },
    /// Add another database's clients, sectors, pools, PSAPs, opt-outs and audit trail to the configured one
    ///
    /// It moves an installation from SQLite to PostgreSQL, or brings back a restored backup. Of two versions of a
    /// row the later is kept, so it can be run again, and while the nodes run.
    Copy {
        /// The other database: its URL, or an SQLite file
        from: String,
    },
    /// Make the clients, sectors, pools, PSAPs and opt-outs exactly those of an older database, on purpose
    ///
    /// The nodes follow within seconds. Passwords go back too, so an ALI that has changed its own is refused.
    GoBack {
        /// The older database, such as a restored backup: its URL, or an SQLite file
        to: String,
        /// Say what would change, and change nothing
        #[arg(long)]
        dry_run: bool,
    },
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    let mut admin = Admin::connect(config).await?;
    match command {
        Command::Refill { force } => refill(&mut admin, force).await,
        Command::Copy { from } => copy(&mut admin, open(&from).await?).await,
        Command::GoBack { to, dry_run } => {
            let (mut older, label) = open(&to).await?;
            ensure!(!older.is_blank().await?, "{label} has no clients, sectors or pools, so nothing was changed");
            for id in go_back(&mut admin, (&mut older, &label), dry_run, client_as_it_was).await? {
                note!("warning: client {id} is not in {label}, so going back removes it");
            }
            go_back::<Sector>(&mut admin, (&mut older, &label), dry_run, |older, _| older.clone()).await?;
            go_back::<KeyPool>(&mut admin, (&mut older, &label), dry_run, |older, _| older.clone()).await?;
            go_back::<Psap>(&mut admin, (&mut older, &label), dry_run, |older, _| older.clone()).await?;
            go_back::<OptOut>(&mut admin, (&mut older, &label), dry_run, |older, _| older.clone()).await?;
            if dry_run { say!("This was a dry run, so nothing was written.") } else { Ok(()) }
        }
    }
}

/// With its name for messages.
async fn open(place: &str) -> Result<(Db, String)> {
    let store = if place.contains(":/") || place.starts_with("sqlite:") {
        Store::at(place)
    } else {
        Store::embedded(place.as_ref())
    }?;
    let label = store.label().to_owned();
    // A list of keywords, as libpq takes, can hold a password.
    ensure!(!store.is_new() || !place.contains('='), "expected a postgres:// URL, or an SQLite file that exists");
    ensure!(!store.is_new(), "there is no file {label}");
    let mut db =
        store.connect_for(Purpose::Source).await.with_context(|| format!("cannot read the database {label}"))?;
    ensure!(db.has_schema().await?, "{label} is not a gmlc database");
    Ok((db, label))
}

async fn refill(admin: &mut Admin<'_>, force: bool) -> Result<()> {
    fn read<T: Listed>(config: &Config) -> Snapshot<T> {
        let snapshot = Snapshot::read(&config.node.state_dir);
        if let Some(damage) = &snapshot.damage {
            note!(
                "warning: {}: {damage}. The mate writes the others back; with no mate, add them again",
                Snapshot::<T>::path(&config.node.state_dir).display()
            );
        }
        snapshot
    }
    let (clients, sectors) = (read::<Client>(admin.config), read::<Sector>(admin.config));
    let (pools, psaps) = (read::<KeyPool>(admin.config), read::<Psap>(admin.config));
    ensure!(
        !(clients.table.is_empty() && sectors.table.is_empty() && pools.table.is_empty() && psaps.table.is_empty()),
        "there are no snapshots in {}: run this on a node's host, with its --config",
        admin.config.node.state_dir.display()
    );
    if let Some(own) = clients.installation.or(sectors.installation).or(pools.installation)
        && admin.db.installation().await? != Some(own)
    {
        ensure!(
            force || admin.db.is_blank().await?,
            "{} seems to be another installation's, so nothing was written. With --force, this node's data are merged with \
             what it holds, and any other installation's nodes stop using it",
            admin.place
        );
        admin.db.take_over(own).await?;
    }
    let from = format!("the snapshots of node {}", admin.config.node.name);
    add(admin, &clients.table, &from).await?;
    add(admin, &sectors.table, &from).await?;
    add(admin, &pools.table, &from).await?;
    add(admin, &psaps.table, &from).await?;
    add(admin, &read::<OptOut>(admin.config).table, &from).await
}

async fn copy(admin: &mut Admin<'_>, (mut source, label): (Db, String)) -> Result<()> {
    let (theirs, ours) = (source.installation().await?, admin.db.installation().await?);
    if let Some(id) = theirs.filter(|_| theirs != ours) {
        let is_free = ours.is_none() || admin.db.is_blank().await?;
        ensure!(is_free, "{label} and {} belong to two installations, so nothing was copied", admin.place);
        admin.db.take_over(id).await?;
    }
    let (clients, sectors, pools, psaps, opt_outs) = (
        source.read_since::<Client>(None).await?,
        source.read_since::<Sector>(None).await?,
        source.read_since::<KeyPool>(None).await?,
        source.read_since::<Psap>(None).await?,
        source.read_since::<OptOut>(None).await?,
    );
    ensure!(
        clients.1 + sectors.1 + pools.1 + psaps.1 + opt_outs.1 == 0,
        "{label} has rows that this release cannot read, so nothing was copied"
    );
    add(admin, &clients.0, &label).await?;
    add(admin, &sectors.0, &label).await?;
    add(admin, &pools.0, &label).await?;
    add(admin, &psaps.0, &label).await?;
    add(admin, &opt_outs.0, &label).await?;
    copy_waiting_rows(admin, &mut source, &label).await?;
    admin.db.copy_histories(&mut source).await?;
    let (progress, mut after, mut count) = (Progress::new("Copied", None), None, 0);
    loop {
        let rows = source
            .audit_rows(after, AUDIT_PAGE)
            .await
            .with_context(|| format!("cannot read the audit trail of {label}"))?;
        let Some(last) = rows.last() else { break };
        admin.db.add_audit(&rows).await.context("the audit trail is partly copied: run the command again")?;
        (after, count) = (Some(last.key()), count + rows.len());
        progress.advance(rows.len());
    }
    drop(progress);
    say!("All {} of {label} are now in {}.", counted(count, "audit record"), admin.place)
}

/// They have no revisions of their own to be merged by, so those that are already here stand.
async fn copy_waiting_rows(admin: &mut Admin<'_>, source: &mut Db, from: &str) -> Result<()> {
    let based_on = admin.db.revision::<Sector>().await?;
    let ((theirs, revision), (ours, _)) =
        (source.note::<Entry>(NoteKind::Waiting).await?, admin.db.note::<Entry>(NoteKind::Waiting).await?);
    if theirs.is_empty() || !ours.is_empty() || admin.db.note::<IgnoredAny>(NoteKind::Undo).await?.1 > revision {
        return Ok(());
    }
    let what = format!("copied {} from {from}", counted(theirs.len(), "waiting row"));
    let proposal = Proposal::<Sector>::new(Listing { revision: based_on, items: Vec::new() }, Vec::new(), what);
    Proposal { notes: vec![Note::new(NoteKind::Waiting, &theirs)?], ..proposal }.write(admin).await.map(drop)
}

async fn add<T: Listed>(admin: &mut Admin<'_>, table: &Table<T>, from: &str) -> Result<()> {
    let (config, what) = (admin.config, |rows| format!("wrote {rows} rows of the table {} from {from}", T::TABLE));
    let written = admin.db.write_back(table, |rows| super::admin::record(config, what(rows), None)).await?;
    say!("{}, of which {written} rows had to be written.", counted(table.items().len(), T::NOUN))
}

/// A node takes an earlier password for the database's mistake, so one that goes back is dated anew.
fn client_as_it_was(older: &Client, current: Option<&Client>) -> Client {
    let Some(current) = current else { return older.clone() };
    let mut password = Password { created: current.password.created, ..older.password.clone() };
    if (&password, &older.old_password) != (&current.password, &current.old_password) {
        note!("warning: the passwords of client {} go back too", older.id);
        password.created = clock::now().max(password.created.shifted(1));
    }
    Client { password, ..older.clone() }
}

/// It is an edit like any other, so no node takes it for a database that has lost something. Gives the rows removed.
async fn go_back<T: Listed>(
    admin: &mut Admin<'_>,
    (older, label): (&mut Db, &str),
    dry_run: bool,
    as_new: impl Fn(&T, Option<&T>) -> T,
) -> Result<Vec<String>> {
    let (wanted, stored) = (older.list::<T>().await?.items, admin.db.list::<T>().await?);
    let mut current: BTreeMap<String, &Arc<T>> = stored.items.iter().map(|item| (item.name(), item)).collect();
    let differing = |older: &Arc<T>| {
        let current = current.remove(&older.name()).map(Arc::as_ref);
        Some(as_new(older, current)).filter(|wanted| Some(wanted) != current)
    };
    let put: Vec<T> = wanted.iter().filter_map(differing).collect();
    let remove = Vec::from_iter(current.into_keys());
    let summary = format!("{} put back and {} removed", counted(put.len(), T::NOUN), remove.len());
    if !dry_run && put.len() + remove.len() > 0 {
        let what = format!("went back to {label}: {summary}");
        admin.apply(Edit { based_on: stored.revision, put: &put, remove: &remove, what, client: None }).await?;
    }
    say!("{summary}.")?;
    Ok(remove)
}
