//! A database that comes back older, empty or as someone else's, or that stands in the way.

use std::process::Stdio;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use gmlc::harness::Bid;

use crate::rig::*;
use crate::stored::sql;

fn works(node: &Node, password: &str) -> bool {
    node.ask_as("ali", password, &Bid::heartbeat()) == Err(4)
}

/// A copy of an SQLite database.
fn backup(site: &Site, name: &str) -> String {
    sql(site, format!("VACUUM INTO '{}'", site.path(name)));
    site.path(name)
}

/// No node may be running.
fn replace_database(site: &Site, with: Option<&str>) {
    ["gmlc.db", "gmlc.db-wal", "gmlc.db-shm"].iter().for_each(|name| drop(std::fs::remove_file(site.path(name))));
    with.into_iter().for_each(|file| assert!(std::fs::copy(file, site.path("gmlc.db")).is_ok()));
}

/// Cuts the first password off, removes `fleet` and a sector, and asks once. Gives the new password.
fn move_on(node: &Node) -> String {
    let new = node.cli("client rotate ali --overlap 0s").trim().to_owned();
    node.cli("client remove fleet");
    node.cli("cells remove 6135110002");
    let saved =
        |name: &str| std::fs::read_to_string(node.state_dir.join(name)).is_ok_and(|text| text.contains("removed"));
    eventually("the node has it all", || works(node, &new) && saved("client.2.jsonl") && saved("sector.2.jsonl"));
    assert_eq!(node.ask_as("ali", &new, &Bid::initial(NUMBER, EAST)), Ok(SECTOR_M));
    new
}

#[test]
fn an_older_database_is_brought_up_to_date_and_only_go_back_takes_a_node_back() {
    let site = Site::on(None);
    let mut node = site.serving("");
    let (older, new) = (backup(&site, "older.db"), move_on(&node));
    node.stop();
    replace_database(&site, Some(&older));
    // Edits of stale rows, before any node can mend them. A host with no snapshots cannot know that they are stale.
    assert!(node.refusal("client update fleet --rate 5").contains("there is no client fleet"));
    site.node("desk", "").cli("client update ali --allow 127.0.0.1");
    node.start();
    assert!(works(&node, &new) && !works(&node, PASSWORD));
    eventually("everything is written back", || {
        let (clients, records) = (node.cli("client list"), node.audit(&format!("--number {NUMBER}")));
        !clients.contains("fleet")
            && clients.contains("from 127.0.0.1")
            && node.cli("cells list").lines().count() == 5
            && records.len() == 1
    });
    let other = site.node("b", "").started();
    assert!(works(&other, &new) && node.cli("audit").contains("Node a wrote back"));

    node.cli("client add later --class emergency");
    let dry = node.attempt(&format!("database go-back {older} --dry-run"));
    assert!(dry.err.contains("client later is not in"), "{dry:?}");
    assert!(
        dry.out.contains("2 clients put back") && dry.err.contains("passwords of client ali") && works(&node, &new),
        "{dry:?}"
    );
    node.cli(&format!("database go-back {older}"));
    for node in [&node, &other] {
        eventually("it goes back", || {
            works(node, PASSWORD) && !works(node, &new) && node.metric("gmlc_sectors", &[]) == 5.0
        });
    }
    let again = node.attempt(&format!("database go-back {older}"));
    assert!(again.out.contains("0 clients put back") && !again.err.contains("passwords"), "{again:?}");
}

#[test]
fn an_empty_database_costs_nothing_and_the_first_edit_or_a_refill_fills_it() {
    for line in ["client add noc --class operator", "database refill"] {
        let site = Site::on(None);
        let mut node = site.serving("");
        node.stop();
        replace_database(&site, None);
        node.start();
        assert!(node.ask(NUMBER) == Ok(SECTOR_M) && node.status().contains("it is empty"));
        assert!(node.cli("doctor").contains("It lacks 3 of this node's clients"));
        assert!(node.attempt("client list").err.contains("database refill"));
        assert!(node.refusal("client add ali --class emergency").contains("there is already a client ali"));
        node.cli(line);
        node.await_metric("gmlc_database_up", &[], 1.0);
        eventually("the query is audited", || node.audit(&format!("--number {NUMBER}")).len() == 1);
        assert!(
            node.cli("client list").contains("fleet")
                && node.cli("cells list").contains(EAST)
                && works(&node, PASSWORD)
        );
    }
}

#[test]
fn another_installations_database_is_neither_read_nor_written() {
    let (ours, theirs) = (Site::new(), Site::new());
    let (mut node, desk) = (ours.serving(""), theirs.node("desk", ""));
    desk.add_client("other --class emergency");
    node.stop();
    let node = node.with("GMLC_DATABASE__URL", &theirs.database).started();
    assert_eq!([node.ask(NUMBER), node.ask_as("other", PASSWORD, &Bid::heartbeat())], [Ok(SECTOR_M), Err(3)]);
    assert!(node.status().contains("another installation") && node.refusal("database refill").contains("--force"));
    assert!(desk.refusal(&format!("database copy {}", ours.database)).contains("two installations"));
    assert_eq!((desk.audit("").len(), desk.cli("client list").contains("ali")), (1, false));
    node.cli("database refill --force");
    eventually("it is ours now", || {
        desk.audit(&format!("--number {NUMBER}")).len() == 1 && desk.cli("cells list").contains(EAST)
    });
}

#[test]
fn an_installation_moves_with_its_audit_trail() {
    let (from, to) = (Site::on(None), Site::new());
    let node = from.serving("");
    let (new, copy) = (move_on(&node), format!("database copy {}", from.path("gmlc.db")));
    eventually("it is audited", || node.audit(&format!("--number {NUMBER}")).len() == 1);
    let before = node.audit("--client ali");
    let mut node = node.with("GMLC_DATABASE__URL", &to.database);
    node.cli(&copy);
    node.stop();
    node.start();
    assert!(node.cli(&copy).contains("2 clients, of which 0 rows"));
    // A refused login is shipped after the emergencies, so an older record may have come since.
    let mut after = node.audit("--client ali");
    after.retain(|record| before.contains(record));
    assert_eq!(after, before);
    assert!(works(&to.node("b", "").started(), &new) && node.metric("gmlc_database_up", &[]) == 1.0);
    assert!(node.refusal("database copy missing.db").contains("there is no file"));
    assert!(!node.refusal("database copy password=secret").contains("secret"));
}

#[test]
fn a_damaged_audit_row_stops_a_copy_and_is_named() {
    let (from, to) = (Site::on(None), Site::new());
    from.node("a", "").provisioned();
    let (desk, copy) = (to.node("desk", ""), format!("database copy {}", from.path("gmlc.db")));
    let last = i64::MAX.to_string();
    for (at, client, body) in [
        ("7", "NULL", r#"'{"at":'"#),
        ("7", "NULL", "CAST(x'22ff22' AS TEXT)"),
        ("7", "'a' || char(0)", "'{}'"),
        ("-7", "NULL", "'{}'"),
        ("'abc'", "NULL", "'{}'"),
        (&last, "NULL", "'{}'"),
    ] {
        sql(&from, format!("INSERT INTO audit (at, id, kind, client, body) VALUES ({at}, 9, 'x', {client}, {body})"));
        let refusal = desk.refusal(&copy);
        let found = refusal.split('`').nth(1).unwrap().replace('*', "rowid");
        sql(&from, format!("DELETE FROM audit WHERE rowid = ({found})"));
    }
    assert!(desk.cli(&copy).contains("All 4 audit records"));
}

#[test]
fn a_row_that_the_database_refuses_holds_up_no_other_and_goes_at_the_next_start() {
    let site = Site::new();
    let mut node = site.serving("");
    let (refuse, allow) = match site.postgres {
        Some(_) => (
            format!("ALTER TABLE audit ADD CONSTRAINT picky CHECK (number <> {})", number(1)),
            "ALTER TABLE audit DROP CONSTRAINT picky",
        ),
        None => (
            format!(
                "CREATE TRIGGER picky BEFORE INSERT ON audit WHEN NEW.number = {} BEGIN SELECT RAISE(ABORT, 'picky'); END",
                number(1)
            ),
            "DROP TRIGGER picky",
        ),
    };
    sql(&site, refuse);
    (0..4).for_each(|n| assert!(node.ask(&number(n)).is_ok()));
    eventually("the others are in", || node.audit("--client ali").len() == 4 && node.status().contains("picky"));
    assert_eq!(node.metric("gmlc_database_up", &[]), 1.0);
    sql(&site, allow.to_owned());
    node.stop();
    node.start();
    eventually("it is in too", || node.audit("--client ali").len() == 5);
}

#[test]
fn a_broken_spool_is_not_blamed_on_the_database_and_a_damaged_snapshot_is_told_of() {
    let site = Site::new();
    let mut node = site.node("a", "").provisioned();
    std::fs::create_dir_all(&node.state_dir).unwrap();
    site.write("a/audit", "in the way");
    node.start();
    assert!(node.ask(NUMBER).is_ok());
    node.await_metric("gmlc_local_file_ok", &["audit spool"], 0.0);
    assert!(node.metric("gmlc_database_up", &[]) == 1.0 && node.ask(NUMBER).is_ok());
    node.stop();
    assert_eq!(node.audit(&format!("--number {NUMBER}")).len(), 2);

    let whole = std::fs::read_to_string(site.path("a/sector.2.jsonl")).unwrap();
    site.write("a/sector.2.jsonl", whole.split_inclusive('\n').take(3).collect::<String>());
    node.start();
    eventually("it is told of, and mended", || {
        node.log().contains("it is damaged, and 2 rows") && node.metric("gmlc_local_file_ok", &["cell snapshot"]) == 1.0
    });
    assert_eq!(node.metric("gmlc_sectors", &[]), 5.0);
}

#[test]
fn an_altered_sector_is_not_served_and_with_no_other_copy_doctor_fails() {
    let site = Site::on(None);
    let mut node = site.serving("");
    node.stop();
    let whole = std::fs::read_to_string(site.path("a/sector.2.jsonl")).unwrap();
    site.write("a/sector.2.jsonl", whole.replacen("45.4215", "46.4215", 1));
    replace_database(&site, None);
    node.start();
    assert_eq!(node.metric("gmlc_sectors", &[]), 4.0);
    assert!(node.refusal("doctor").contains("callers would suffer"));
    assert!(node.attempt("database refill").err.contains("it is damaged, and 4 rows"));
    assert!(!node.cli("cells list").contains("46.4215"));
}

#[test]
fn retiring_does_not_trust_a_stopped_node_to_have_stayed_stopped() {
    let site = Site::new();
    let (mut node, desk) = (site.serving(""), site.node("desk", ""));
    desk.cli("client rotate ali");
    node.stop();
    assert!(desk.refusal("client retire ali").contains("node a is not reporting"));
    node.cli("client retire ali");
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_dump_that_is_loaded_beside_a_running_node_is_seen() {
    let site = Site::on(Some(Postgres::new()));
    let (database, mut node) = (site.postgres.as_ref().unwrap(), site.serving(""));
    assert!(node.ask(NUMBER).is_ok());
    node.stop();
    node.add_client("second --class emergency");
    let dump = site.write("dump.sql", run(database.client("pg_dump").arg("postgres")));
    database.empty_it();
    node.start();
    database.client("psql").arg("postgres").stdin(std::fs::File::open(dump).unwrap()).output().unwrap();
    eventually("the dump's client works", || node.ask_as("second", PASSWORD, &Bid::heartbeat()) == Err(4));
    node.await_metric("gmlc_database_up", &[], 1.0);
    assert!(node.cli("audit").contains("added client second"), "the dump's audit trail was refused");
    node.cli("client remove second");
    eventually("edits are seen", || node.ask_as("second", PASSWORD, &Bid::heartbeat()) == Err(3));
    database.stop();
    eventually("a crash is logged", || node.log().matches("/postgres is down").count() == 2);
}

#[test]
#[ignore = "needs PostgreSQL and PgBouncer"]
fn a_transaction_pooler_and_a_narrow_encoding_are_refused_by_name_and_a_session_pooler_works() {
    let site = Site::on(Some(Postgres::new()));
    let (database, at) =
        (site.postgres.as_ref().unwrap(), |url: &str| site.node("a", "").with("GMLC_DATABASE__URL", url));
    for round_robin in [false, true] {
        let (_pooler, url) = database.pooler("transaction", round_robin);
        (0..5).for_each(|_| assert!(at(&url).refusal("client list").contains("pooler")));
    }
    database.sql("postgres", "CREATE DATABASE narrow ENCODING 'LATIN1' LOCALE 'C' TEMPLATE template0");
    let narrow = format!("postgres://postgres@127.0.0.1:{}/narrow", database.port);
    assert!(at(&narrow).refusal("client list").contains("its encoding is LATIN1"));
    let (_pooler, url) = database.pooler("session", false);
    let node = at(&url).provisioned().started();
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    eventually("it is audited", || node.audit(&format!("--number {NUMBER}")).len() == 1);
}

#[test]
#[ignore = "needs PostgreSQL"]
fn a_lock_leaves_no_sessions_behind_and_an_import_that_vanishes_lets_go_of_its_own() {
    let site = Site::on(Some(Postgres::new()));
    let (database, node, cut) = (site.postgres.as_ref().unwrap(), site.serving(""), Arc::new(AtomicBool::new(false)));
    let count = |condition: &str| -> usize {
        database
            .sql(
                "template1",
                &format!("SELECT count(*) FROM pg_stat_activity WHERE datname = 'postgres' AND {condition}"),
            )
            .parse()
            .unwrap()
    };
    let lock = |table: &str| {
        let mut psql =
            database.client("psql").arg("postgres").stdin(Stdio::piped()).stdout(Stdio::null()).spawn().unwrap();
        std::io::Write::write_all(psql.stdin.as_mut().unwrap(), format!("BEGIN; LOCK TABLE {table};\n").as_bytes())
            .unwrap();
        eventually("it is locked", || count("state = 'idle in transaction' AND query LIKE '%LOCK%'") == 1);
        Process(psql)
    };
    let (log, locked) = (|| std::fs::read_to_string(database.log()).unwrap(), lock("revision"));
    eventually("each job has given up three times", || log().matches("statement timeout").count() >= 27);
    assert!(count("true") <= 11 && node.status().contains("look for a lock"));
    drop(locked);
    node.await_metric("gmlc_database_up", &[], 1.0);

    // The lock holds the first import inside its transaction until its cable has been cut.
    let file = site.write("one.csv", "esrd,latitude,longitude,range_m\n6135110009,45,-75,900");
    let far = site.node("far", "").with(
        "GMLC_DATABASE__URL",
        format!("postgres://postgres@127.0.0.1:{}/postgres", cable(database.port, Arc::clone(&cut))),
    );
    let locked = lock("sector IN SHARE MODE");
    let _vanished = Process::spawn(far.command().args(["cells", "import", &file]), site.path("far.log"));
    eventually("it waits", || count("wait_event_type = 'Lock' AND query LIKE 'INSERT INTO sector%'") == 1);
    cut.store(true, SeqCst);
    drop(locked);
    assert!(node.cli(&format!("cells import {file}")).contains("1 added"));
}
