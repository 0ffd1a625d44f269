use std::process::Command;

use gmlc::harness::{Point, Psaps, Time, read_psap_file};
use rand::rngs::StdRng;
use rand::{RngExt, SeedableRng};
use serde_json::{Value, json};

use crate::rig::*;

fn feature(properties: Value, polygons: Value) -> Value {
    json!({"type": "Feature", "properties": properties, "geometry": {"type": "MultiPolygon", "coordinates": polygons}})
}

fn collection(features: &[Value]) -> String {
    json!({"type": "FeatureCollection", "features": features}).to_string()
}

#[test]
fn psaps_are_imported_exported_and_removed_and_a_wrong_file_changes_nothing() {
    let site = Site::new();
    let node = site.node("a", "").provisioned().routing();
    assert_eq!(
        ["45.4215 -75.685", "45.4215, -75.675"].map(|at| node.cli(&format!("psap which {at}"))),
        ["OTTAWA\n", "GATINEAU\n"]
    );
    assert!(node.refusal("psap which 40 -75").contains("no boundary holds"));
    let exported = node.cli("psap export");
    assert!(node.cli(&format!("psap import {}", site.write("same.geojson", &exported))).contains("2 unchanged"));

    for (corners, cure) in [
        (json!([[[[45.3, -75.9], [45.3, -75.6], [45.5, -75.6]]]]), "longitude first"),
        (json!([[[[440_000, 5_020_000], [450_000, 5_020_000], [450_000, 5_030_000]]]]), "is projected"),
    ] {
        let file = site.write("wrong.geojson", collection(&[feature(json!({"psap": "OTTAWA"}), corners)]));
        assert!(node.refusal(&format!("psap import {file} --skip-bad-rows")).contains(cure));
    }
    assert_eq!(node.cli("psap export"), exported);

    let square = json!([[[[-75.7, 45.4], [-75.6, 45.4], [-75.6, 45.44], [-75.7, 45.44]]]]);
    let file = site.write("hull.geojson", collection(&[feature(json!({"DsplayName": "Hull"}), square)]));
    let warnings = node.attempt(&format!("psap import {file}")).err;
    assert!(warnings.contains("overlap") && warnings.contains("pool"), "{warnings}");
    assert!(node.attempt("doctor").out.contains("overlap"));
    assert!(node.refusal("psap remove hull nowhere").contains("no PSAP \"nowhere\""));
    node.cli("psap remove hull");
    let listed: Value = serde_json::from_str(&node.cli("psap list --json")).unwrap();
    assert_eq!((listed.as_array().unwrap().len(), &listed[0]["keys"]), (2, &json!(10)));
}

#[test]
fn a_future_boundary_leaves_todays_and_an_expired_one_takes_it_away() {
    let site = Site::new();
    let node = site.node("a", "").provisioned().routing();
    let sample = std::fs::read_to_string(project_file("config/psaps.geojson")).unwrap();
    let import = |date: &str| {
        let dated = sample.replace(r#""psap": "GATINEAU","#, &format!(r#""psap": "GATINEAU", {date},"#));
        node.cli(&format!("psap import {}", site.write("dated.geojson", dated)))
    };
    assert!(import(r#""Effective": "2999-01-01""#).contains("1 changed"));
    assert!(import(r#""Effective": "2999-01-01""#).contains("2 unchanged"));
    assert_eq!(node.cli("psap which 45.4215 -75.675"), "GATINEAU\n");
    import(r#""Expire": "2020-01-01""#);
    node.refusal("psap which 45.4215 -75.675");
    assert!(node.cli("psap show gatineau").contains("sip:gatineau@esrp.example"));
}

#[test]
#[ignore = "needs Shapely"]
fn shapely_agrees_on_whose_boundary_holds_each_of_many_points() {
    let (site, mut random) = (Site::new(), StdRng::seed_from_u64(1));
    let mut star = |x: f64, y: f64, least: f64, most: f64| {
        let corner = |step: u32| {
            let (angle, reach) = (f64::from(step * 3).to_radians(), random.random_range(least..most));
            [x + reach * angle.cos(), y + reach * angle.sin()]
        };
        let mut ring = Vec::from_iter((0..120).map(corner));
        ring.push(ring[0]);
        ring
    };
    // Each has two ragged parts, and a hole in the first.
    let features = Vec::from_iter((0..20).map(|n| {
        let (x, y) = (-80.0 + f64::from(n % 5), 40.0 + f64::from(n / 5) * 2.0);
        let parts = json!([[star(x, y, 0.25, 0.5), star(x, y, 0.05, 0.2)], [star(x, y + 1.0, 0.1, 0.5)]]);
        feature(json!({"psap": format!("P{n}")}), parts)
    }));
    let points =
        Vec::from_iter((0..20_000).map(|_| [random.random_range(-80.5..-75.5), random.random_range(39.5..47.5)]));
    let script = "import json, sys\nfrom shapely.geometry import Point, shape\nfrom shapely.prepared import prep\n\
        areas = [(f['properties']['psap'], prep(shape(f['geometry']))) for f in json.load(open(sys.argv[1]))['features']]\n\
        for p in map(Point, json.load(open(sys.argv[2]))): print(next((n for n, a in areas if a.covers(p)), ''))";
    let files = [site.write("psaps.json", collection(&features)), site.write("points.json", json!(points).to_string())];
    let theirs = run(Command::new("/usr/bin/python3").args(["-c", script]).args(files));

    let read = read_psap_file(collection(&features).as_bytes(), &Default::default(), Time::default()).unwrap();
    let psaps = Psaps::of(&Vec::from_iter(read.psaps.into_iter().map(std::sync::Arc::new)));
    for (&[longitude, latitude], expected) in points.iter().zip(theirs.lines()) {
        let holder = psaps.holding(Point { latitude, longitude }, None, Time::default());
        assert_eq!(holder.as_ref().map_or("", |psap| &psap.name), expected, "{latitude} {longitude}");
    }
    assert!((5_000..10_000).contains(&theirs.matches('P').count()) && theirs.lines().count() == points.len());
}
