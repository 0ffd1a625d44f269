//! The database, and the clients and sectors that the node would serve from.

use std::sync::Arc;
use std::time::Duration;

use crate::host::{Offset, Witness, clock};
use crate::model::{Class, Client, KeyPool, OptOut, Psap, Sector};
use crate::node::Config;
use crate::psaps::Psaps;
use crate::psaps::review::Tables;
use crate::serve::ops::checks::{Checks, Level, level};
use crate::store::{CallRows, Db, Listed, Purpose, Result, Snapshot, StoreError};

/// A running node writes its row twice a second.
const REPORTS_WITHIN: Duration = Duration::from_secs(10);

pub(super) async fn examine(config: &Config) -> Checks {
    let mut checks = Checks::default();
    let connected = connect(&mut checks, config).await;
    let action =
        "A node that has its snapshots still locates callers. Check the server, the way to it, and database.url.";
    let is_down = connected.is_err();
    let mut db = connected
        .map_err(|error| checks.add("Database", "", Level::Problem, format!("Down: {error}"), action))
        .ok()
        .flatten();
    let clients = table::<Client>(&mut checks, config, db.as_mut()).await;
    let sectors = table::<Sector>(&mut checks, config, db.as_mut()).await;
    let pools = table::<KeyPool>(&mut checks, config, db.as_mut()).await;
    let psaps = table::<Psap>(&mut checks, config, db.as_mut()).await;
    table::<OptOut>(&mut checks, config, db.as_mut()).await;

    // What the snapshots lack may well be in a database that cannot be read.
    let remedy = |when_empty| if is_down { "This node has no copy, so bring back the database." } else { when_empty };
    if psaps.is_empty() && config.sip.is_on() {
        let state = "None is listed, so every SIP call goes to sip.default_uri";
        checks.add("PSAPs", "", Level::Problem, state, remedy("Run `gmlc psap import`."));
    } else {
        routing(&mut checks, config, &psaps, &sectors, &pools);
    }
    let sectors = sectors.len();
    let alis = clients.iter().filter(|client| client.class == Class::Emergency).count() + config.e2.ali.len();
    let action = format!("Nobody can ask where a caller is. {}", remedy("Run `gmlc client add ID --class emergency`."));
    checks.add("ALI", "", level(alis == 0, Level::Harm), format!("Emergency clients and E2 links: {alis}"), action);
    let action = format!("A caller with no fix gets no position at all. {}", remedy("Run `gmlc cells import`."));
    checks.add("Cell table", "", level(sectors == 0, Level::Harm), format!("{sectors} sectors"), action);
    checks
}

fn routing(checks: &mut Checks, config: &Config, psaps: &[Arc<Psap>], sectors: &[Arc<Sector>], pools: &[Arc<KeyPool>]) {
    let table = Psaps::of(psaps);
    checks.tables(&Tables::new(&table, sectors, pools), config.routing(), clock::now());
    for name in config.sip.psap.keys().filter(|name| table.named(name).is_none()) {
        checks.add(
            "PSAPs",
            name,
            Level::Notice,
            "It has headers in [sip.psap], and is not listed",
            "Check its spelling.",
        );
    }
}

/// `None` for a database that has no tables yet.
async fn connect(checks: &mut Checks, config: &Config) -> Result<Option<Db>> {
    let (store, unused) = (config.store()?, "It has no tables yet");
    let first_use = "The first command or node to use it makes them. If it should have some, check database.url.";
    if store.is_new() {
        checks.add("Database", "", Level::Notice, format!("{}: {unused}", store.label()), first_use);
        return Ok(None);
    }
    let mut db = store.connect_for(Purpose::Examination).await?;
    let asked = clock::now();
    if let Some(theirs) = db.clock().await? {
        checks.clock(Witness::Database, -Offset::default().corrected(asked, theirs, clock::now()).0);
    }
    let replication = db.replication().await?;
    if replication.is_some_and(|(writable, _)| !writable) {
        return Err(StoreError::Unfit(format!("{} is a standby, or is read-only", store.label())));
    }
    if !db.has_schema().await? {
        checks.add("Database", "", Level::Notice, format!("{}: {unused}", store.label()), first_use);
        return Ok(None);
    }
    if let Some((own, theirs)) =
        Snapshot::<Client>::read(&config.node.state_dir).installation.zip(db.installation().await?)
        && own != theirs
    {
        return Err(StoreError::Foreign);
    }
    let standbys = replication.map(|(_, count)| format!(", with {count} standbys")).unwrap_or_default();
    checks.add("Database", "", Level::Well, format!("Connected to {}{standbys}", store.label()), "");
    if let Some(pair) = &config.pair {
        let now = db.clock().await?.unwrap_or_else(clock::now);
        let seen = db.nodes().await?.into_iter().find(|row| row.name == pair.mate_name).filter(|row| !row.stopped);
        if seen.is_none_or(|row| now.since(row.seen) > REPORTS_WITHIN) {
            let action = "If it is running, check its database.url and its clock.";
            checks.add("Mate", &pair.mate_name, Level::Notice, "It has not lately written to this database", action);
        }
    }
    Ok(Some(db))
}

/// What a node would hold of one table: its snapshot, merged with the database's rows.
async fn table<T: Listed>(checks: &mut Checks, config: &Config, mut db: Option<&mut Db>) -> Vec<Arc<T>> {
    let Snapshot { table, damage, .. } = Snapshot::<T>::read(&config.node.state_dir);
    if let Some(damage) = damage {
        let has_no_other_copy = match &mut db {
            Some(db) => db.is_blank().await.unwrap_or(true),
            None => true,
        };
        checks.add(
            "Snapshot",
            T::TABLE,
            if has_no_other_copy { Level::Harm } else { Level::Problem },
            damage,
            "A node that starts from it lacks the other rows until it has read them from the database.",
        );
    }
    let Some(db) = db else { return table.items() };
    match db.read_since::<T>(None).await {
        Ok((theirs, _)) => {
            let (merged, lacking) = table.merged(theirs);
            if !lacking.is_empty() {
                let state =
                    format!("It lacks {} of this node's {}s, or has older ones", lacking.items().len(), T::NOUN);
                checks.add(
                    "Database",
                    T::TABLE,
                    Level::Problem,
                    state,
                    "Restore a backup, or run `gmlc database refill`.",
                );
            }
            merged.items()
        }
        Err(error) => {
            checks.add(
                "Database",
                T::TABLE,
                Level::Problem,
                format!("It cannot be read: {error}"),
                "Check the server.",
            );
            table.items()
        }
    }
}
