//! What a released gmlc stored must open in every later one. The files in `tests/stored` never change.

use gmlc::harness::{Bid, LocType};
use sqlx::{Connection, Executor};

use crate::rig::*;

pub fn sql(site: &Site, statements: String) {
    sqlx::any::install_default_drivers();
    let url = if site.postgres.is_some() { site.database.clone() } else { format!("{}?mode=rwc", site.database) };
    wait(async {
        sqlx::AnyConnection::connect(&url)
            .await
            .unwrap()
            .execute(sqlx::raw_sql(sqlx::AssertSqlSafe(statements)))
            .await
            .unwrap()
    });
}

/// The files' calls are long over, so they are given a long life.
const KEEP: &str = "[calls]\nexpiry = '90y'\n[audit]\nretention = '90y'\n";

fn assert_serves_everything(node: &Node) {
    assert_eq!(node.ask_as("ali", PASSWORD, &Bid { loc_type: LocType::Last, ..Bid::initial(NUMBER, EAST) }), Ok(12));
    assert_eq!(
        ["gmlc_sectors", "gmlc_esrk_keys", "gmlc_esrk_keys_free"].map(|gauge| node.metric(gauge, &[])),
        [5.0, 4.0, 3.0]
    );
}

fn assert_explains_everything(node: &Node) {
    eventually("the records are in", || {
        node.cli("audit").contains("with the handset's fix, 12 m around 45.42150, -75.68500, floor 3")
    });
    assert!(
        node.cli("audit").contains("began in sector 6135110001, with ESRK 6135118000")
            && !node.cli("audit").contains('{')
    );
    assert!(node.cli("report accuracy --csv --since 2026-12-01 --until 2026-12-21").contains("\nOTTAWA,"));
}

#[test]
fn the_first_formats_of_the_state_folder_open() {
    let site = Site::new();
    let node = site.node("a", KEEP);
    run(std::process::Command::new("cp").arg("-r").arg(project_file("tests/stored/1/state")).arg(&node.state_dir));
    let node = node.started();
    if site.postgres.is_some() {
        node.cli("database refill");
    }
    assert_explains_everything(&node);
    assert_serves_everything(&node);
}

#[test]
fn the_first_format_of_the_database_opens() {
    let site = Site::on(None);
    sql(&site, std::fs::read_to_string(project_file("tests/stored/1/database.sql")).unwrap());
    let node = site.node("a", KEEP).started();
    assert_explains_everything(&node);
    assert_serves_everything(&node);
}

#[test]
fn the_second_format_of_the_journal_and_of_the_rows_of_calls_opens() {
    for from_journal in [true, false] {
        let site = Site::on(None);
        let read = |path| std::fs::read_to_string(project_file(path)).unwrap();
        sql(&site, read("tests/stored/1/database.sql") + "DELETE FROM live_call;");
        let node = site.node("a", KEEP);
        if from_journal {
            std::fs::create_dir(&node.state_dir).unwrap();
            std::fs::write(node.state_dir.join("calls.2.jsonl"), read("tests/stored/2/calls.2.jsonl")).unwrap();
        } else {
            sql(&site, read("tests/stored/2/live_call.sql"));
        }
        assert_serves_everything(&node.started());
    }
}

#[test]
fn the_second_format_of_the_snapshots_opens() {
    let site = Site::new();
    let node = site.node("a", KEEP);
    run(std::process::Command::new("cp").arg("-r").arg(project_file("tests/stored/2/state")).arg(&node.state_dir));
    std::fs::copy(project_file("tests/stored/2/calls.2.jsonl"), node.state_dir.join("calls.2.jsonl")).unwrap();
    let node = node.started();
    assert_serves_everything(&node);
    node.cli("database refill");
    eventually("the spool is shipped", || node.audit("--client nobody").len() == 1);
    assert!(!node.log().contains("damaged"));
}

#[test]
fn a_later_releases_schema_and_settings_are_left_whole() {
    let site = Site::new();
    let node = site.node("a", "").provisioned();
    let checksum = if site.postgres.is_some() { "'\\x00'" } else { "x'00'" };
    sql(
        &site,
        format!(
            "INSERT INTO _sqlx_migrations (version, description, success, checksum, execution_time) VALUES (9999, 'later', TRUE, {checksum}, 0);
             ALTER TABLE audit ADD COLUMN later TEXT;
             UPDATE client SET body = replace(body, '\"rate\":null', '\"rate\":null,\"colour\":\"red\"')"
        ),
    );
    node.cli("client update ali --rate 5");
    let node = node.started();
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    eventually("the setting is kept", || {
        std::fs::read_to_string(node.state_dir.join("client.2.jsonl"))
            .is_ok_and(|text| text.matches("\"colour\":\"red\"").count() == 3)
    });
}
