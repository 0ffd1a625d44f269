//! Changes to the tables: checked, recorded and taken back. And boundaries in the formats that GDAL writes.

use std::process::Command;

use serde_json::{Value, json};

use crate::rig::*;

fn json_of(node: &Node, line: &str) -> Value {
    serde_json::from_str(&node.cli(line)).unwrap()
}

fn tables(node: &Node) -> [String; 4] {
    ["cells export", "esrk export", "psap export", "opt-out list"].map(|line| node.cli(line))
}

#[test]
fn every_kind_of_edit_is_recorded_with_its_old_values_and_can_be_taken_back() {
    let site = Site::new();
    let node = site.node("a", "").provisioned().routing();
    node.cli("opt-out add 6135550101");
    let before = tables(&node);
    let (cells, uris) = (
        site.write("c.csv", format!("esrd,psap\n{EAST},GATINEAU\n")),
        site.write("p.csv", "psap,uri\nOTTAWA,sip:typo@example\n"),
    );
    for (edit, old_value) in [
        (format!("cells import {cells}"), "OTTAWA"),
        (format!("cells remove {EAST}"), "Centretown east"),
        (format!("psap import {uris}"), "sip:ottawa@"),
        ("psap remove gatineau".to_owned(), "km²"),
        ("psap divert ottawa --to gatineau --for 1h".to_owned(), "diverted none to"),
        ("esrk remove ottawa".to_owned(), "esrk_first"),
        ("opt-out remove 6135550101".to_owned(), "since"),
    ] {
        assert!(json_of(&node, &format!("{edit} --json --dry-run"))["id"].is_null() && tables(&node) == before);
        let id = json_of(&node, &format!("{edit} --json"))["id"].take();
        assert_eq!(json_of(&node, "changes list --json").as_array().unwrap().last().unwrap()["id"], id);
        assert!(
            node.cli(&format!("changes show {id}")).contains(old_value)
                && node.cli("audit --last 1").contains(old_value),
            "{edit}"
        );
        node.cli(&format!("changes undo {id}"));
        assert_eq!(tables(&node), before, "{edit}");
    }

    let first = json_of(&node, &format!("cells import {cells} --json"))["id"].take();
    let second = json_of(&node, &format!("cells remove {EAST} --json"))["id"].take();
    assert!(node.refusal(&format!("changes undo {first}")).contains(&format!("change {second} has touched {EAST}")));
    [second, first].iter().for_each(|id| drop(node.cli(&format!("changes undo {id}"))));
    let short = site.write("short.csv", before[0].lines().take(2).collect::<Vec<_>>().join("\n"));
    assert!(
        node.refusal(&format!("cells import {short} --replace --max-removed 3")).contains("would remove 4 of the 5")
    );
    assert_eq!(tables(&node), before);
}

#[test]
fn an_edit_that_sends_calls_astray_says_so_and_fails_the_checks_and_a_diversion_outlasts_an_import() {
    let site = Site::new();
    let node = site.node("a", &sip(free_port())).provisioned().routing().started();
    node.cli("cells verify");
    let findings = json_of(&node, "psap remove ottawa --json")["findings"].take();
    assert_eq!((&findings[0]["harms"], &findings[0]["names"]), (&json!(true), &json!(["OTTAWA"])));
    assert!(node.refusal("cells verify").contains(EAST) && !node.attempt("doctor").ok);

    let import = format!("psap import {}", project_file("config/psaps.geojson").display());
    node.cli(&import);
    node.cli("psap divert ottawa --to gatineau");
    assert!(node.refusal("psap divert gatineau --to ottawa").contains("come back"));
    node.cli(&format!("{import} --replace"));
    let mut callers = (0..).map(number);
    let mut goes_to = |psap: &str| {
        eventually(psap, || {
            node.begin_call(&callers.next().unwrap())["route"].as_str().is_some_and(|uri| uri.contains(psap))
        });
    };
    goes_to("gatineau");
    assert!(node.status().contains("Its calls go to"));
    let id = json_of(
        &node,
        &format!("psap import {} --replace --json", site.write("p.csv", "psap,uri\nGATINEAU,sip:typo@example")),
    )["id"]
        .take();
    node.cli("psap divert ottawa --end");
    node.cli(&format!("changes undo {id}"));
    goes_to("ottawa");
}

#[test]
#[ignore = "needs GDAL's ogr2ogr"]
fn each_format_is_read_or_refused_with_a_command_that_cures_it() {
    let site = Site::new();
    let node = site.node("a", "").provisioned();
    let shell = |line: &str| run(Command::new("sh").args(["-c", line]).current_dir(site.path("")));
    std::fs::copy(project_file("config/psaps.geojson"), site.path("in.geojson")).unwrap();
    let several = "ogr2ogr -f GPKG -nln Roads X in.geojson -where 1=0 && ogr2ogr -update -nln PsapPolygon X in.geojson";
    for (name, make, is_read) in [
        ("a.shp.zip", "ogr2ogr -f 'ESRI Shapefile' X in.geojson", true),
        ("b.gpkg", several, true),
        ("c.gpkg", "ogr2ogr -f GPKG -t_srs EPSG:4269 -dim 3 -nlt PROMOTE_TO_MULTI X in.geojson", true),
        ("it's.gpkg", "ogr2ogr -f GPKG -t_srs EPSG:32618 -nln 'Psap Polygon' X in.geojson", false),
        ("d.zip", "ogr2ogr -f 'ESRI Shapefile' -t_srs EPSG:32618 d.shp.zip in.geojson && mv d.shp.zip X", false),
        ("e.shp", "ogr2ogr -f 'ESRI Shapefile' X in.geojson", false),
        ("f.geojson", "ogr2ogr -f GeoJSON -t_srs EPSG:3857 X in.geojson", false),
        ("g.geojson", "ogr2ogr -f GeoJSON -ct '+proj=axisswap +order=2,1' -t_srs EPSG:4326 X in.geojson", false),
        ("h.gdb", "ogr2ogr -f OpenFileGDB X in.geojson", false),
        ("h.zip", "python3 -m zipfile -c X h.gdb", false),
        ("i.kml", "ogr2ogr -f LIBKML X in.geojson", false),
        ("j.kmz", "ogr2ogr -f LIBKML X in.geojson", false),
        ("k.gml", "ogr2ogr -f GML X in.geojson", false),
        ("l.fgb", "ogr2ogr -f FlatGeobuf X in.geojson", false),
    ] {
        shell(&format!("rm -f new.*; {}", make.replace(" X", &format!(" \"{name}\""))));
        let done = node.attempt(&format!("psap import {} --replace", site.path(name)));
        assert_eq!(done.ok, is_read, "{name}: {done:?}");
        if !is_read {
            let cure =
                done.err.split('`').find(|part| part.starts_with("ogr2ogr")).unwrap_or_else(|| panic!("{done:?}"));
            shell(cure);
            let new = cure.split(' ').find(|word| word.starts_with("new.")).unwrap();
            node.cli(&format!("psap import {} --replace", site.path(new)));
        }
        assert_eq!(node.cli("psap which 45.4215 -75.675").trim().to_uppercase(), "GATINEAU", "{name}");
        node.cli("psap remove ottawa gatineau");
    }
}
