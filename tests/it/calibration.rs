//! `gmlc cells calibrate`, with a node running.

use gmlc::harness::Point;
use serde_json::Value;

use crate::rig::*;

const TOWER: Point = Point { latitude: 45.4215, longitude: -75.6972 };

/// Spread evenly over the first 600 m in front of the tower.
fn place(n: usize) -> Point {
    TOWER.travel(30.0 + (n * 47 % 120) as f64, 600.0 * ((n * 31 % 100 + 1) as f64 / 100.0).sqrt())
}

fn samples(count: usize) -> String {
    let row = |n| {
        format!("{EAST};{};{};2026-03-{:02} 12:{:02}:00\n", place(n).latitude, place(n).longitude, 1 + n % 9, n / 9)
    };
    "ESRD;Lat;Long;Timestamp\n".to_owned() + &(0..count).map(row).collect::<String>()
}

/// The sample cells, with three more sites 800 m from the tower, so that the first 600 m are all the ground that it serves.
fn town(site: &Site) -> String {
    let neighbour = |n: u16| {
        let Point { latitude, longitude } = TOWER.travel(120.0 * f64::from(n), 800.0);
        format!("613511001{n},001-01-90{n},{latitude},{longitude},,,2000,OTTAWA,Neighbour {n},Ottawa,ON\n")
    };
    let sample = std::fs::read_to_string(project_file("config/cells.csv")).unwrap();
    site.write("town.csv", sample + &(0..3).map(neighbour).collect::<String>())
}

#[test]
fn a_sector_is_shrunk_to_its_samples_only_if_other_sites_serve_the_ground_beyond_them() {
    let site = Site::new();
    let node = site.serving("");
    let many = site.write("many.csv", samples(300));
    let radius_m = || {
        let report: Value = serde_json::from_str(&node.cli(&format!("cells calibrate {many} --json"))).unwrap();
        report["calibrated"]["median_radius_m"].as_u64().unwrap()
    };
    assert!(radius_m() > 1000);
    node.cli(&format!("cells import {}", town(&site)));
    assert!(radius_m() < 650);
}

#[test]
fn only_apply_changes_an_answer_and_clearing_or_turning_the_sector_undoes_it() {
    let site = Site::new();
    let node = site.serving("");
    let import_town = format!("cells import {}", town(&site));
    node.cli(&import_town);
    let (few, many) = (site.write("few.csv", samples(12)), site.write("many.csv", samples(300)));
    assert!(node.refusal(&format!("cells calibrate {few} --apply")).contains("too few samples"));
    let report: Value = serde_json::from_str(&node.cli(&format!("cells calibrate {many} --json"))).unwrap();
    assert!(report["judged_on"] == "later days" && report["calibrated"]["inside"].as_f64() > Some(0.87), "{report}");
    assert!(!node.cli("cells list --json").contains("\"calibrated\": true"));

    let is_calibrated = || node.ask(NUMBER).is_ok_and(|radius_m| (350..650).contains(&radius_m));
    let turned = site.write("turned.csv", node.cli("cells export").replace(",90,120,", ",100,120,"));
    for undo in ["cells calibrate --clear".to_owned(), format!("cells import {turned}")] {
        node.cli(&format!("cells calibrate {many} --apply"));
        eventually("the circle shrinks", is_calibrated);
        node.cli(&import_town);
        // The check still goes by the range.
        node.handset("6135550124", TOWER.travel(90.0, 4300.0), 20, "");
        assert!(node.ask("6135550124") == Ok(20) && is_calibrated());
        node.cli(&undo);
        eventually(&undo, || node.ask(NUMBER) == Ok(SECTOR_M));
    }
}

#[test]
fn the_audit_trails_good_early_fixes_are_samples_and_a_rebid_is_none() {
    let site = Site::new();
    let node = site.serving("");
    node.cli(&format!("cells import {}", town(&site)));
    for n in 0..120 {
        node.handset(&number(n), place(n), if n < 110 { 15 } else { 150 }, "");
        assert!(node.ask(&number(n)).and(node.ask(&number(n))).is_ok());
    }
    eventually("the queries are audited", || node.audit("--client ali").len() == 241);
    let report: Value = serde_json::from_str(&node.cli("cells calibrate --since 1h --json")).unwrap();
    assert!(report["samples"] == 110 && report["calibrated"]["median_radius_m"].as_u64() < Some(700), "{report}");
}
