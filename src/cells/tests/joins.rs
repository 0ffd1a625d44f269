//! What an import does to a table that already has sectors.

use super::*;

const RADIO: &str =
    "ECI,lat,lon,azimuth,range_m\n257,45.0,-75.0,90,900\n258,45.0,-75.0,90,3000\n259,45.0,-75.0,210,900";
const DESK: &str =
    "ECGI,ESRD,PSAP,Street\n1-1-257,6135110001,OTTAWA,Main\n1-1-258,6135110001,OTTAWA,Main\n1-1-259,6135110002,HULL,";

#[derive(Default, Clone)]
struct Table {
    sectors: Vec<Arc<Sector>>,
    waiting: Vec<Entry>,
}

impl Table {
    fn of(files: &[&str]) -> Self {
        let mut table = Self::default();
        files.iter().for_each(|text| assert_eq!(table.import(text, false).findings.bad_rows, []));
        table
    }

    fn import(&mut self, text: &str, replace: bool) -> Plan {
        let file = read_cell_file(text.as_bytes(), &Format::default(), &Network::default(), || ()).unwrap();
        let defaults = Defaults { range_m: Some(5.5), beamwidth: Some(120.0) };
        let plan =
            plan(&self.sectors, &self.waiting, file, Options { defaults, replace, ..Options::default() }).unwrap();
        self.sectors
            .retain(|old| !plan.removed.contains(old) && plan.put.iter().all(|(_, gone)| gone.as_ref() != Some(old)));
        self.sectors.extend(plan.put.iter().map(|(new, _)| Arc::new(new.clone())));
        self.sectors.sort_by_key(|sector| sector.key());
        self.waiting.clone_from(&plan.waiting);
        plan
    }

    fn rows(&self) -> Vec<String> {
        self.sectors.iter().map(|sector| Entry::of(sector).describe()).collect()
    }
}

#[test]
fn the_two_sheets_make_one_table_in_either_order_and_however_often() {
    let joined = Table::of(&[RADIO, DESK]);
    assert_eq!(
        joined.rows()[1],
        "esrd 6135110001, cell_id 001-01-258, latitude 45, longitude -75, azimuth 90, beamwidth 120, range_m 3000, \
         psap \"OTTAWA\", street \"Main\""
    );
    assert_eq!((Table::of(&[DESK]).sectors.len(), Table::of(&[DESK, DESK]).waiting.len()), (0, 3));
    for files in [&[DESK, RADIO][..], &[DESK, DESK, RADIO, DESK], &[RADIO, DESK, RADIO]] {
        let table = Table::of(files);
        assert_eq!((table.rows(), table.waiting), (joined.rows(), vec![]));
    }
}

#[test]
fn only_a_column_that_is_there_changes_its_field() {
    for (text, expected) in [
        ("ECI,azimuth\n259,200", &["azimuth 210 200"][..]),
        ("ECI,beamwidth\n259,65", &["beamwidth 120 65"]),
        ("ECI,azimuth,beamwidth\n259,,", &["azimuth 210 none", "beamwidth 120 360"]),
        ("ECI,lat,lon,range_m,psap\n259,,,,", &["psap \"HULL\" none"]),
        ("ESRD,Cell Name,PSAP\n6135110002,A3,AYLMER", &["psap \"HULL\" \"AYLMER\""]),
        ("ESRD,PSAP\n6135110001,KANATA", &["psap \"OTTAWA\" \"KANATA\""; 2]),
    ] {
        let plan = Table::of(&[RADIO, DESK]).import(text, false);
        let changes =
            plan.put.iter().flat_map(|(new, old)| Entry::of(old.as_ref().unwrap()).differences(&Entry::of(new)));
        assert_eq!(
            Vec::from_iter(changes.map(|(field, [old, new])| format!("{field} {old} {new}"))),
            expected,
            "{text}"
        );
        assert!(plan.losing_esrds.is_empty() && plan.removed.is_empty());
    }
}

#[test]
fn each_way_of_losing_an_esrd_is_caught() {
    for (text, replace, lost) in [
        ("ECI,ESRD\n259,", false, 1),
        ("ECI,ESRD\n259,6135110009", false, 1),
        ("ECI,ESRD,lat,lon\n999,6135110002,46,-75", false, 1),
        ("ECI,lat,lon\n257,45,-75", true, 1),
        ("ECI,ESRD\n257,6135110001", true, 0),
        ("ECI,ESRD\n257,6135110002\n258,6135110002\n259,6135110001", false, 0),
        ("ECI,ESRD,lat,lon,azimuth\n999,6135110002,45,-75,210", false, 0),
    ] {
        let plan = Table::of(&[RADIO, DESK]).import(text, replace);
        assert_eq!((plan.losing_esrds.len(), plan.findings.bad_rows), (lost, vec![]), "{text}");
    }
}

#[test]
fn a_sector_known_by_its_esrd_and_one_known_by_its_cell_become_one() {
    let table = Table::of(&["esrd,lat,lon,psap\n6135110002,45,-75,HULL", RADIO, "ECI,ESRD\n259,6135110002"]);
    assert!(
        table.sectors.len() == 3 && table.rows()[2].ends_with("azimuth 210, beamwidth 120, range_m 900, psap \"HULL\"")
    );
}

#[test]
fn an_esrd_given_to_cells_that_face_apart_is_a_bad_row_in_either_order() {
    let services = "ECI,ESRD\n257,6135110001\n259,6135110001";
    for [first, second] in [[RADIO, services], [services, RADIO]] {
        let bad = lines(&Table::of(&[first]).import(second, false).findings.bad_rows);
        assert!(bad.len() == 1 && bad[0].contains("on line 2, facing 120° away"), "{bad:?}");
    }
}

#[test]
fn the_default_beamwidth_reaches_a_sector_that_was_imported_without_it() {
    let mut table = Table { sectors: read(RADIO).sectors.into_iter().map(Arc::new).collect(), waiting: vec![] };
    assert_eq!(table.import(RADIO, false).put.len(), 3);
    let lone = table.import("ECI,lat,lon,azimuth,range_m\n300,45.1,-75,0,900", false);
    assert!(lone.put[0].0.area.opening == 120.0 && lone.findings.warnings[0].cause.contains("write omni"));
}

#[test]
fn an_azimuth_is_kept_for_a_later_file_that_gives_the_width() {
    let sectors = read("ECI,lat,lon,azimuth,range_m\n257,45,-75,0,900\n258,45,-75,90,900\n259,45,-75,,900").sectors;
    let mut table = Table { sectors: sectors.into_iter().map(Arc::new).collect(), waiting: vec![] };
    let bad = table.import("ECI,beamwidth\n257,65\n258,65\n259,65", false).findings.bad_rows;
    let beams = Vec::from_iter(table.sectors.iter().map(|sector| (sector.area.azimuth, sector.area.opening)));
    assert_eq!((beams, bad.len()), (vec![(0.0, 65.0), (90.0, 65.0), (0.0, 360.0)], 1));
}

#[test]
fn a_lost_psap_and_a_long_move_draw_a_warning() {
    let warnings = Table::of(&[RADIO, DESK])
        .import("ECI,lat,lon,psap\n259,45,-75,#N/A\n257,46,-75,OTTAWA", false)
        .findings
        .warnings;
    assert!(
        warnings[0].cause.contains("loses its PSAP") && warnings[1].cause.contains("moves by 111 km"),
        "{warnings:?}"
    );
}
