use serde_json::{Value, json};

use super::file::{read_psap_file, updated};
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
        (json!([named("A", json!([ring(179.0, 51.0, -179.0, 52.0)]))]), "180th meridian"),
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
    let joined = updated(&drawn, &listed, false, now());
    assert_eq!((joined.uri_at(now()), joined.areas.len()), (Some("sip:town@example"), 1));
    assert_eq!(updated(&listed, &drawn, true, now()), joined);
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
        table.strays(&[Arc::new(Sector { psap: Some("EAST".into()), ..Sector::bare(facing(azimuth)) })], 120.0, now())
    };
    assert_eq!([90.0, 270.0].map(|azimuth| stray(azimuth).is_some()), [false, true]);
    assert!(table.overlaps().is_empty());
}
