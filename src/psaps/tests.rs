use serde_json::{Value, json};

use super::file::read_psap_file;
use super::review::{Routing, Tables};
use super::schedule::updated;
use super::*;
use crate::model::Sector;
use crate::wire::sheet::Format;

fn now() -> Time {
    "2026-06-01T00:00:00Z".parse().unwrap()
}

fn ring(west: f64, south: f64, east: f64, north: f64) -> Value {
    json!([[west, south], [east, south], [east, north], [west, north], [west, south]])
}

fn feature(properties: Value, rings: Value) -> Value {
    json!({"type": "Feature", "properties": properties, "geometry": {"type": "Polygon", "coordinates": rings}})
}

fn named(name: &str, rings: Value) -> Value {
    feature(json!({"psap": name, "uri": format!("sip:{}@esrp.example", name.to_lowercase())}), rings)
}

fn read(features: Value) -> Result<Vec<Arc<Psap>>, String> {
    let text = json!({"type": "FeatureCollection", "features": features}).to_string();
    let file = read_psap_file(text.as_bytes(), &Format::default(), now()).map_err(|error| error.0)?;
    file.findings
        .bad_rows
        .first()
        .map_or(Ok(file.psaps.into_iter().map(Arc::new).collect()), |bad| Err(bad.cause.clone()))
}

fn which(table: &Psaps, longitude: f64, preferred: Option<&str>, at: Time) -> String {
    table
        .holding(Point { latitude: 45.5, longitude }, preferred, at)
        .map(|psap| psap.name.to_string())
        .unwrap_or_default()
}

#[test]
fn a_place_finds_its_psap_through_holes_parts_and_overlaps() {
    let psaps = read(json!([
        named("County", json!([ring(-76.0, 45.0, -75.0, 46.0), ring(-75.9, 45.4, -75.8, 45.6)])),
        named("COUNTY", json!([ring(-74.0, 45.0, -73.0, 46.0)])),
        named("Campus", json!([ring(-75.5, 45.4, -75.4, 45.6)])),
    ]));
    let table = Psaps::of(&psaps.unwrap());
    let found = [-75.95, -75.85, -75.45, -75.0, -74.5, -73.5].map(|east| which(&table, east, None, now()));
    assert_eq!(found, ["County", "", "Campus", "County", "", "County"]);
    assert_eq!(which(&table, -75.45, Some("county"), now()), "County");
    assert!(matches!(&table.overlaps()[..], [one] if one.contains("overlap by 173.")), "{:?}", table.overlaps());
}

#[test]
fn only_the_psap_layers_rows_route_and_only_while_they_are_in_effect() {
    let row = |name: &str, urn: &str, uri: &str, from: Value, until: Value| {
        let properties =
            json!({"DsplayName": name, "ServiceURN": urn, "ServiceURI": uri, "Effective": from, "Expire": until});
        feature(properties, json!([ring(-76.0, 45.0, -75.0, 46.0)]))
    };
    let (sos, none) = ("urn:service:sos", || Value::Null);
    let psaps = read(json!([
        row("Fire", "urn:emergency:service:responder.fire", "tel:911", none(), none()),
        row("Nowhere", sos, "urn:emergency:servicenotimplemented", none(), none()),
        row("Gone", sos, "sip:gone@example", none(), json!("2026/01/01 00:00:00+00")),
        row("Town", sos, "sip:old@example", json!(1_700_000_000_000_i64), json!("2026-07-01")),
        row("Town", sos, "sip:new@example", json!("2026-06-30T20:00:00-04:00"), json!("9999-12-31T00:00:00Z")),
    ]))
    .unwrap();
    let (table, later) = (Psaps::of(&psaps), "2026-07-01T00:00:00Z".parse().unwrap());
    assert_eq!([now(), later].map(|at| psaps[0].uri_at(at)), [Some("sip:old@example"), Some("sip:new@example")]);
    assert_eq!([Time::default(), now(), later].map(|at| which(&table, -75.5, None, at)), ["", "Town", "Town"]);
    assert_eq!(read(export(psaps.iter().map(Arc::as_ref))["features"].clone()), Ok(psaps));
}

#[test]
fn a_file_that_would_misroute_is_refused_with_the_cure() {
    let town = || json!([ring(-76.0, 45.0, -75.0, 46.0)]);
    for (features, cure) in [
        (json!([named("A", json!([ring(445_000.0, 5_030_000.0, 455_000.0, 5_040_000.0)]))]), "-t_srs EPSG:4326"),
        (json!([named("A", json!([ring(45.0, -76.0, 46.0, -75.0)]))]), "longitude first"),
        (json!([named("A", json!([ring(39.0, -105.0, 40.0, -104.0)]))]), "longitude first"),
        (json!([named("A", json!([[[1, 2], [3, 4]]]))]), "three corners"),
        (json!([named("A", town()), feature(json!({"psap": "a", "uri": "sip:b@example"}), town())]), "an earlier row"),
        (json!([feature(json!({"psap": "A", "uri": "sip:a@example>\r\nX: y"}), town())]), "uri"),
        (json!([feature(json!({"Agency Name": "A"}), town())]), "--column psap=\"Agency Name\""),
        (json!([named("A", town()), feature(json!({}), town())]), "psap is missing"),
    ] {
        let error = read(features).unwrap_err();
        assert!(error.contains(cure), "{error}");
    }
    let tower = Wedge {
        origin: Point { latitude: 52.5, longitude: 13.4 },
        inner_m: 0.0,
        outer_m: 900.0,
        azimuth: 0.0,
        opening: 360.0,
    };
    for (rings, is_sound) in [(ring(13.0, 52.0, 14.0, 53.0), true), (ring(52.0, 13.0, 53.0, 14.0), false)] {
        let table = Psaps::of(&read(json!([named("Berlin", json!([rings]))])).unwrap());
        assert_eq!(table.check_against_towers(&[Arc::new(Sector::bare(tower))], now()).is_ok(), is_sound);
    }
}

#[test]
fn a_table_and_a_boundary_file_each_keep_what_the_other_gave() {
    let drawn =
        read(json!([feature(json!({"name": "Town"}), json!([ring(-76.0, 45.0, -75.0, 46.0)]))])).unwrap().remove(0);
    let listed = read_psap_file(b"PSAP;URI\nTown;sip:town@example", &Format::default(), now()).unwrap().psaps.remove(0);
    let joined = updated(&drawn, &listed, now());
    assert_eq!((joined.uri_at(now()), joined.areas.len()), (Some("sip:town@example"), 1));
    assert_eq!(updated(&listed, &drawn, now()), joined);
}

#[test]
fn a_sector_is_known_to_cross_a_boundary_or_to_lie_outside_its_own() {
    let table = Psaps::of(
        &read(json!([
            named("West", json!([ring(-76.0, 45.0, -75.5, 46.0)])),
            named("East", json!([ring(-75.5, 45.0, -75.0, 46.0)]))
        ]))
        .unwrap(),
    );
    let facing = |azimuth| Wedge {
        origin: Point { latitude: 45.5, longitude: -75.51 },
        inner_m: 0.0,
        outer_m: 2000.0,
        azimuth,
        opening: 120.0,
    };
    assert_eq!(
        [90.0, 270.0].map(|azimuth| table.has_other_within(Some(facing(azimuth)), Some("west"), now())),
        [true, false]
    );
    let stray = |azimuth| {
        let sector = Sector { psap: Some("EAST".into()), ..Sector::bare(facing(azimuth)) };
        let routing = Routing { by_uri: true, needs_keys: false, least_beamwidth: 120.0 };
        Tables::new(&table, &[sector.into()], &[]).findings(routing, now()).into_iter().find(|finding| finding.harms)
    };
    assert_eq!([90.0, 270.0].map(|azimuth| stray(azimuth).is_some()), [false, true]);
    assert!(table.overlaps().is_empty());
}

#[test]
fn rings_are_nested_by_where_they_lie_and_brought_onto_the_map() {
    let (land, lake, island) =
        (ring(-76.0, 45.0, -75.0, 46.0), ring(-75.8, 45.2, -75.2, 45.8), ring(-75.6, 45.4, -75.4, 45.6));
    let table = Psaps::of(
        &read(json!([
            named("A", json!([lake, ring(-74.0, 45.0, -73.0, 46.0), island, land])),
            named("West", json!([ring(-187.0, 45.0, -186.0, 46.0)])),
            named("Across", json!([ring(179.0, 45.0, -179.0, 46.0)])),
        ]))
        .unwrap(),
    );
    let found = [-75.9, -75.7, -75.5, -73.5, 173.5, 179.5, -179.5, 0.0].map(|east| which(&table, east, None, now()));
    assert_eq!(found, ["A", "", "A", "A", "West", "Across", "Across", ""]);
}

#[test]
fn ground_that_could_be_lost_is_warned_of_and_a_zero_date_is_no_date() {
    let town = || json!([ring(-76.0, 45.0, -75.0, 46.0)]);
    for (second, warning) in [
        (named("A", json!([])), "no geometry"),
        (named("A", json!([ring(-96.0, 45.0, -95.0, 46.0)])), "km away"),
        (named("B", json!([[[-74, 45], [-73, 46], [-73, 45], [-74, 46]]])), "crosses itself at latitude 45.5"),
    ] {
        let text = json!({"type": "FeatureCollection", "features": [named("A", town()), second]}).to_string();
        let warnings = read_psap_file(text.as_bytes(), &Format::default(), now()).unwrap().findings.warnings;
        assert!(matches!(&warnings[..], [one] if one.cause.contains(warning)), "{warnings:?}");
    }
    for zero in [json!(-2_209_161_600_000_i64), json!("1899-12-30T00:00:00Z"), json!("1899/12/30"), json!(0)] {
        assert_eq!(
            read(json!([feature(json!({"psap": "A", "Expire": zero}), town())])).unwrap()[0].areas[0].expires,
            None
        );
    }
    assert_eq!(Psap::key("Le\u{301}vis"), Psap::key("L\u{c9}VIS"));
}

#[test]
fn a_dated_row_applies_for_its_time_and_takes_nothing_away_outside_it() {
    let stored = read(json!([named("Town", json!([ring(-76.0, 45.0, -75.0, 46.0)]))])).unwrap().remove(0);
    let (july, elsewhere) = (
        json!({"psap": "Town", "effective": "2026-07-01", "expire": "2026-08-01"}),
        json!([ring(-75.0, 45.0, -74.0, 46.0)]),
    );
    let table = b"psap,uri,effective,expire\nTown,sip:other@example,2026-07-01,2026-08-01";
    let by_table = read_psap_file(table, &Format::default(), now()).unwrap().psaps.remove(0);
    let by_layer = Arc::unwrap_or_clone(read(json!([feature(july, elsewhere)])).unwrap().remove(0));
    let home = ("sip:town@esrp.example", true);
    for (file, in_july) in [(by_table, ("sip:other@example", true)), (by_layer, ("sip:town@esrp.example", false))] {
        let psap = Arc::new(updated(&stored, &file, now()));
        let on = |month| {
            let day = format!("2026-0{month}-15T00:00:00Z").parse().unwrap();
            (psap.uri_at(day).unwrap(), which(&Psaps::of(&[Arc::clone(&psap)]), -75.5, None, day) == "Town")
        };
        assert_eq!([6, 7, 8].map(on), [home, in_july, home]);
        assert_eq!(updated(&psap, &file, now()), *psap);
        assert_eq!(updated(&psap, &read(export([&*psap])["features"].clone()).unwrap()[0], now()), *psap);
    }
}

#[test]
fn a_layer_past_a_limit_is_refused_before_it_takes_the_memory() {
    let many = Value::from_iter((0..1025).map(|n| (n.to_string(), 0)));
    assert!(read(json!([feature(many, json!([]))])).unwrap_err().contains("1024 names"));
    let text = format!(
        r#"{{"type": "Feature", "geometry": {{"type": "Polygon", "coordinates": [[{}[]]]}}}}"#,
        "[],".repeat(5_000_000)
    );
    assert!(read_psap_file(text.as_bytes(), &Format::default(), now()).err().unwrap().0.contains("5000000 points"));
}

#[test]
fn a_geopackage_with_text_in_a_code_page_is_refused_by_name() {
    let with = |old: &[u8], new: &[u8]| {
        let mut file = include_bytes!("../../tests/fuzz/seeds/psap_file/geopackage").to_vec();
        let start = file.windows(old.len()).position(|part| part == old).unwrap();
        file[start..start + new.len()].copy_from_slice(new);
        read_psap_file(&file, &Format::default(), now()).map(|file| file.psaps.len()).map_err(|error| error.0)
    };
    assert_eq!(with(b"GATINEAU", "GATINÉU".as_bytes()), Ok(2));
    for (old, new, cause) in [
        (&b"psap,uri"[..], &b"psap,ur\xe9"[..], "the name of a table or column is not UTF-8"),
        (b"psap,uri", b"psap,u \xe9", "the name of a table or column is not UTF-8"),
        (b"srs_id,definition", b"srs_id \xe9,definitn", "the name of a table or column is not UTF-8"),
        (b"GATINEAU", b"GATIN\xc9AU", "\"psap\" is not UTF-8"),
        (b"OTTAWAsip:a", b"OTTAWAsip:\xe9", "\"uri\" is not UTF-8"),
    ] {
        let error = with(old, new).unwrap_err();
        assert!(error.contains(cause), "{error}");
    }
}
