mod columns;
mod joins;

use super::import::{Options, Plan, plan};
use super::key_file::read_key_file;
use super::*;
use crate::model::AddressPart;
use crate::wire::sheet::Problem;

const HEADER: &str = "esrd,latitude,longitude,azimuth,beamwidth,range_m,psap\n";
const ROW: &str = "6135110001,45.4215,-75.6972,90,120,2500,Québec\n";

#[derive(Debug)]
struct CellFile {
    sectors: Vec<Sector>,
    bad_rows: Vec<Problem>,
    warnings: Vec<Problem>,
    doubts: Vec<String>,
}

fn format(columns: &[(&str, &str)]) -> Format {
    Format {
        columns: columns.iter().map(|&(field, title)| (field.to_owned(), title.to_owned())).collect(),
        ..Format::default()
    }
}

fn read_with(bytes: &[u8], columns: &[(&str, &str)], range_m: Option<f64>) -> Result<CellFile, FileError> {
    let file = read_cell_file(bytes, &format(columns), &Network { plmn: None, gnb_id_bits: None }, || ())?;
    let Plan { put, findings, .. } =
        plan(&[], &[], file, Options { defaults: Defaults { range_m, beamwidth: None }, ..Options::default() })?;
    let Findings { bad_rows, warnings, doubts, .. } = findings;
    Ok(CellFile { sectors: put.into_iter().map(|(sector, _)| sector).collect(), bad_rows, warnings, doubts })
}

fn read(text: &str) -> CellFile {
    read_with(text.as_bytes(), &[], None).unwrap()
}

fn lines(problems: &[Problem]) -> Vec<String> {
    problems.iter().map(|problem| format!("{}: {}", problem.line, problem.cause)).collect()
}

#[test]
fn every_way_of_saving_a_sector_reads_the_same() {
    let plain = format!("{HEADER}{ROW}");
    let mut workbook = rust_xlsxwriter::Workbook::new();
    workbook.add_worksheet().write(0, 0, "Cover page").unwrap();
    let sheet = workbook.add_worksheet();
    sheet.write_row(2, 1, ["ESRD", "Lat", "Lon", "Azimuth", "HBW", "Range (km)", "PSAP"]).unwrap();
    sheet
        .write_row(3, 1, [6_135_110_001.0, 45.4215, -75.6972, 90.0, 120.0, 2.5])
        .unwrap()
        .write(3, 7, "Québec")
        .unwrap()
        .write(1_000_000, 16_000, "A stray note")
        .unwrap();
    for bytes in [
        format!("\u{feff}{}", plain.replace('\n', "\r\n")).into_bytes(),
        plain.replace('\n', "\r").into_bytes(),
        plain.replace(',', "\t").encode_utf16().flat_map(u16::to_le_bytes).collect(),
        encoding_rs::WINDOWS_1252.encode(&plain).0.into_owned(),
        format!("{plain}\n{plain},,,\nExported on Monday\n").into_bytes(),
        "sep=;\nSites, east region\n\npANI;Lat;Long;Az;Beam Width (°);Radius (km);PSAP Name\n613-511-0001;45,4215;-75,6972;90;120;2,5;Québec\n".into(),
        "ESRD;Latitude;Longitude;Azimut;Ouverture;Portée (m);PSAP\n6135110001,0;45,4215;75,6972 O;E;120°;2.500;Québec".into(),
        "esrd|lat|Longitude (W)|az|beamwidth|range|psap\n=\"6135110001\"|45°25'17.4\"N|75 41.832|90.0|120|2,500| Québec ".into(),
        "esrd,lat,lon,Azimuth (True),HBWD,Radius in feet,psap\n6.135110001E+09,45N2517.4,W75.41.49.92,East,120,2.5 km,Québec".into(),
        workbook.save_to_buffer().unwrap(),
    ] {
        let file = read_with(&bytes, &[], None).unwrap();
        assert_eq!((lines(&file.bad_rows), file.sectors), (vec![], read(&plain).sectors), "{}", String::from_utf8_lossy(&bytes));
    }
    let area = read(&plain).sectors[0].area;
    assert_eq!((area.origin.longitude, area.azimuth, area.opening, area.outer_m), (-75.6972, 90.0, 120.0, 2500.0));
}

#[test]
fn each_bad_row_is_named_by_its_line_and_cause() {
    let file = read(&format!(
        "Title\r\n\r\n{HEADER}{ROW}\n\n6.13511E+09,45,-75,0,360,900,A\n6135110003,-122.1,47.6,0,360,900,A\n6135110004,45,-75,,65,900,A\n\
         6135110005,45.1,-75,0,360,0,A\n6135110001,46,-75,0,360,900,A\n6135110006,45,4,-75,6,0,360,900,A\n,45,-75,0,360,900,A\n\
         6135110007,45,-75,0,360,\"2,000\",A\n6135110008,0,0,0,360,900,A\n6135110009,45,-75,0,360,inf,A\n"
    ));
    assert_eq!(file.sectors.len(), 1);
    let expected = [
        "7: esrd \"6.13511E+09\" was rounded",
        "8: latitude \"-122.1\" is not a latitude: is it swapped",
        "9: azimuth is missing",
        "10: gives no range",
        "11: ESRD 6135110001 is also on line 4, with latitude 45.4215 against 46 here",
        "12: has more values than the header",
        "13: has neither an ESRD nor",
        "14: range_m \"2,000\" could have a decimal mark",
        "15: the position is 0, 0",
        "16: range_m \"inf\" is not a number",
    ];
    assert_eq!(file.bad_rows.len(), expected.len());
    for (line, start) in lines(&file.bad_rows).iter().zip(expected) {
        assert!(line.starts_with(start), "{line}");
    }
}

#[test]
fn a_file_that_could_be_misread_is_refused_with_the_remedy() {
    for (text, remedy) in [
        ("esrd,lat,lon,radius\n6135110001,45.4,-75.6,2.5\n", "range_mi=\"radius\", --column range_ft=\"radius\""),
        ("esrd,lat,lon\n6135110001,45,-75", "--default-range"),
        ("esrd,lat,lon,Reach radius (km)\n6135110001,45,-75,2", "--column range_m=\"Reach radius (km)\""),
        ("esrd,psap,X,Y\n6135110001,A,-75.697,45.421", "--column latitude=\"Y\""),
        ("esrd,lat,lon,Radius (m),Radius (km)\n", "--column range_m=\"Radius (km)\""),
        ("6135110001,45.4,-75.6,2500\n", "number them, as in --column esrd=1"),
        (&format!("{HEADER}6135110002,45,-75,0,360,900,\"A\n{ROW}"), "line 2: a quotation mark is never closed"),
    ] {
        let error = read_with(text.as_bytes(), &[], None).unwrap_err().0;
        assert!(error.contains(remedy), "{error}");
    }
    let file = read_with(b"esrd,lat,lon,radius\n6135110001,45.4,-75.6,2.5\n", &[("range_km", "radius")], None).unwrap();
    assert_eq!(file.sectors[0].area.outer_m, 2500.0);
}

#[test]
fn unsigned_and_swapped_coordinates_draw_a_warning() {
    let file = read(&format!("{HEADER}{ROW}6135110002,45.4,75.7,0,360,900,A\n6135110003,-75.7,45.4,0,360,900,A\n"));
    assert_eq!(
        lines(&file.warnings),
        [
            "3: 45.4, 75.7 is outside North America: does the longitude have the wrong sign?",
            "4: -75.7, 45.4 is outside North America: are latitude and longitude swapped?"
        ]
    );
}

#[test]
fn cell_identities_are_built_from_their_parts() {
    for (text, expected) in [
        ("radio,mcc,net,area,cell,lon,lat,range\nGSM,262,2,801,1795,13.2,52.5,0", "262-02-801-1795"),
        ("radio,mcc,net,area,cell,lon,lat,range\nLTE,262,2,801,1795,13.2,52.5,", "262-02-1795"),
        ("plmn,tac,eci,enb_id,lat,lon,dist_km\n302720,1,9402931,36730,45.3,-75.7,5", "302-720-9402931"),
        ("mcc,mnc,eNB,Cell ID,lat,lon\n302,720,36730,51,45.3,-75.7", "302-720-9402931"),
        ("cell_id,lat,lon\nott-17a,45.3,-75.7", "OTT-17A"),
    ] {
        let sector = read_with(text.as_bytes(), &[], Some(1500.0)).unwrap().sectors.remove(0);
        assert_eq!((sector.label().as_str(), sector.area.outer_m), (expected, 1500.0));
    }
}

#[test]
fn an_export_imports_back_unchanged_and_holds_no_formula() {
    let sectors = read("esrd,cell_id,lat,lon,range_m,psap,indoor,site,street\n6135110001,302-720-1,45.0,-75,1.125,=1+1,y,\"A, \"\"B\"\"\",@home").sectors;
    assert_eq!(sectors[0].address.get(AddressPart::Site), Some("A, \"B\""));
    let mut out = Vec::new();
    export(&sectors, &mut out).unwrap();
    let text = String::from_utf8(out).unwrap();
    assert!(text.contains(",'=1+1,") && text.contains(",'@home,"), "{text}");
    assert_eq!(read(&text).sectors, sectors);
}

#[test]
fn an_esrd_finds_its_widest_band() {
    let stored = read("esrd,cell_id,lat,lon,range_m\n6135110001,1,45,-75,900\n6135110001,2,45,-75,3000").sectors;
    let cells = Cells::default();
    cells.install(&Vec::from_iter(stored.into_iter().map(Arc::new)));
    assert_eq!(cells.by_label("613-511-0001").unwrap().sector.area.outer_m, 3000.0);
    assert_eq!(cells.by_cell(&"302-720-1".parse().unwrap()).unwrap().sector.area.outer_m, 900.0);
}

#[test]
fn a_pools_last_key_is_never_overlooked() {
    let sizes = |text: &str, columns| {
        read_key_file(text.as_bytes(), &format(columns))
            .map(|file| Vec::from_iter(file.pools.iter().map(|pool| pool.keys().count())))
    };
    for text in ["ESRK,Bis,PSAP\n6135118000,6135118009,A", "ESRK,Ending digits,PSAP\n6135118000,8009,A"] {
        let title = text.split(',').nth(1).unwrap();
        assert!(sizes(text, &[]).unwrap_err().0.contains(&format!("--column esrk_last={title:?}")), "{text}");
        assert_eq!(sizes(text, &[("esrk_last", "")]), Ok(vec![1]));
    }
    assert_eq!(sizes("ESRK,Thru,PSAP\n613-511-8000,8019,A", &[]), Ok(vec![20]));
    assert!(sizes("ESRK,Keys in pool,PSAP\n6135118000,20,A", &[]).unwrap_err().0.contains("--column esrk_count="));
    assert_eq!(sizes("ESRK,Bis,PSAP\n6135118000,6135118009,A", &[("esrk_last", "Bis")]), Ok(vec![10]));
    assert_eq!(sizes("ESRK,Qty,PSAP,End\n6.135118000E+09,10,A,2027-01-01", &[]), Ok(vec![10]));
    assert_eq!(
        sizes("A;6135118000;6135118004", &[("psap", "1"), ("esrk_first", "2"), ("esrk_last", "3")]),
        Ok(vec![5])
    );
}

#[test]
fn key_pools_may_not_overlap() {
    let text = "PSAP;First ESRK;Last ESRK;Default\nA;613-511-8000;613-511-8009;6135118099\nB;6135118009;6135118020;\nC;6135118090;6135118099;\nD;6135118031;6135118030;";
    let key_file::KeyFile { pools, findings: file, .. } = read_key_file(text.as_bytes(), &Format::default()).unwrap();
    assert_eq!(pools.iter().map(|pool| pool.keys().count()).collect::<Vec<_>>(), [10]);
    assert_eq!(
        lines(&file.bad_rows),
        [
            "3: shares a key with line 2",
            "4: shares a key with line 2",
            "5: Last ESRK \"6135118030\" is before the first key"
        ]
    );
}

#[test]
fn one_stray_byte_does_not_garble_every_name() {
    let text = "esrd,lat,lon,range,psap\n6135110001,45,-75,2000,Québec\n6135110002,45,-75,2000,Laval";
    let error = read_with(&[text.as_bytes(), b"\xA0"].concat(), &[], None).err().unwrap();
    assert!(error.0.contains("line 3 has a byte that is not UTF-8"), "{error}");
}

#[test]
fn a_lost_azimuth_and_a_tiny_range_are_pointed_out() {
    let text = "esrd,lat,lon,range_m,azimuth\n6135110001,45,-75,2.5,90";
    let findings = read(text);
    assert!(findings.doubts[0].ends_with("add --default-beamwidth 120"));
    assert!(lines(&findings.warnings)[0].starts_with("2: a range of 2.5 m is very small"));
}

#[test]
fn an_esrd_of_zeros_is_none_in_a_file_and_in_a_stored_table() {
    let text = "esrd,cell_id,lat,lon,range\n0000000000,001-01-257,45,-75,2000\n0000000000,001-01-258,46,-75,2000\n0000000000,,47,-75,2000";
    let file = read(text);
    assert!(file.sectors[..2].iter().all(|sector| sector.esrd.is_none()) && file.bad_rows.is_empty());
    assert!(matches!(&lines(&file.warnings)[..], [only] if only.starts_with("4: an ESRD of zeros names nothing")));

    let (cells, stored) =
        (Cells::default(), [Arc::new(Sector { esrd: file.sectors[2].esrd, ..file.sectors[0].clone() })]);
    cells.install(&stored);
    assert_eq!(cells.by_label("001-01-257").unwrap().sector.esrd, None);
    assert!(cells.by_label("0000000000").is_none());
    let update = read_cell_file(b"cell_id,esrd\n001-01-257,6135110001", &Format::default(), &Network::default(), || ());
    let planned = plan(&stored, &[], update.unwrap(), Options::default()).unwrap();
    assert_eq!((planned.put.len(), planned.losing_esrds.len()), (1, 0));
}

#[test]
fn lines_are_counted_in_a_file_of_carriage_returns_that_has_a_line_feed() {
    let text = format!("{HEADER}{ROW}6135110002,45,-75,90,120,2500,\"a|b\"\n6135110003,95,-75,90,120,2500,c\n");
    let file = read(&text.replace('\n', "\r").replace('|', "\n"));
    assert_eq!(Vec::from_iter(file.bad_rows.iter().map(|problem| problem.line)), [5]);
}

#[test]
fn an_azimuth_may_be_a_point_of_the_compass() {
    for (text, degrees) in [("S.", 180.0), ("wsw", 247.5), ("North-East", 45.0), ("N.W.", 315.0), ("45 deg", 45.0)] {
        let file = read(&format!("{HEADER}{}", ROW.replace(",90,", &format!(",{text},"))));
        assert_eq!(file.sectors[0].area.azimuth, degrees, "{text}");
    }
}

#[test]
fn a_bare_number_finds_its_cell_unless_two_networks_have_it() {
    let file =
        "cell_id,latitude,longitude,range_m\n302-720-77,45,-75,900\n302-720-78,45,-75,900\n302-610-78,45,-75,900\n";
    let cells = Cells::default();
    cells.install(&Vec::from_iter(read_sectors(file.as_bytes()).unwrap().0.into_iter().map(Arc::new)));
    assert_eq!(
        ["77", "78", "302-610-78", "302-610-77"].map(|label| cells.by_label(label).is_some()),
        [true, false, true, false]
    );
}
