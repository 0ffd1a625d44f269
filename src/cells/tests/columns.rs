//! The layouts that real tools write, and the columns that are not what they are called.

use super::*;

/// Each sector as `cell azimuth/beamwidth`, and what the import doubted.
fn understood(text: &str, columns: &[(&str, &str)]) -> (Vec<String>, String) {
    let file = read_with(text.as_bytes(), columns, Some(2000.0)).unwrap();
    assert_eq!(lines(&file.bad_rows), [""; 0], "{text}");
    let brief = |sector: &Sector| format!("{} {}/{}", sector.key(), sector.area.azimuth, sector.area.opening);
    (file.sectors.iter().map(brief).collect(), file.doubts.join("\n"))
}

#[test]
fn each_tools_layout_is_read_with_no_flag() {
    for (text, expected) in [
        (
            "2 TEMS_-_Cell_names\nCELL\tLAT\tLON\tMCC\tMNC\tLAC\tCI\tANT_DIRECTION\tANT_BEAM_WIDTH\nMILL1A\tN45.4\tW75.6\t001\t01\t501\t1001\t90\t65",
            &["/001-01-501-1001 90/65"][..],
        ),
        (
            "CELLNAME\tLAT\tLONG\tLAC\tNODE\tCELLID\tTECH\nA\t45.4\t-75.6\t501\t36730\t51\t4G\nB\t45.4\t-75.6\t501\t12\t77\t3G",
            &["/9402931 0/360", "/77 0/360"],
        ),
        ("CellName,Longitude,Latitude,PCI,EARFCN,ECellID\nA,-75.6,45.4,2,1300,9402931", &["/9402931 0/360"]),
        (
            "MCC,MNC,RNCID,CellID,LAC,NodeBLAT,NodeBLON,CellLAT,CellLON,Azimuth,HBWD,VBWD\n1,1,7,4001,501,9,9,45.4,-75.6,90,65,7",
            &["/001-01-501-4001 90/65"],
        ),
        (
            "Transmitter\tMain Calculation Radius (m)\tLatitude\tLongitude\nSite0_1\t10 000\t45,4\t-75,6",
            &["/SITE0_1 0/360"],
        ),
        ("eNBI;CLID;ECID;LATIuke;LONGuke\n36730;51;9402931;45N2400;75W3600", &["/9402931 0/360"]),
        ("Cell ID,ECI,lat,lon\n1,9402931,45.4,-75.6", &["/9402931 0/360"]),
        ("ECGI,lat,lon\n302-720-36730-51,45.4,-75.6", &["/302-720-9402931 0/360"]),
        ("ECI,lat,lon\n36730-51,45.4,-75.6", &["/9402931 0/360"]),
        ("plmn,gNB ID,gNB ID length,Cell ID,lat,lon\n00101,5,24,300,45.4,-75.6", &["/001-01-20780 0/360"]),
        ("mcc,mnc,ECI,lat,lon\n1,1,1234-1,45.4,-75.6", &["/001-01-315905 0/360"]),
        ("ECI,Lat Deg,Lat Min,Lat Sec,Long Deg,Long Min,Long Sec\n257,45,24,0,-75,35,60", &["/257 0/360"]),
        ("ECI,Lat,N/S,Long,E/W,Datum,Radius,Units,Coverage (%)\n257,45.4,N,75.6,West,NAD83,2,km,100", &["/257 0/360"]),
        ("ECI (hex),lat,lon\n0012301,45.4,-75.6", &["/74497 0/360"]),
    ] {
        assert_eq!(
            understood(text, &[]),
            (Vec::from_iter(expected.iter().map(ToString::to_string)), String::new()),
            "{text}"
        );
        let area = read_with(text.as_bytes(), &[], Some(2000.0)).unwrap().sectors[0].area;
        assert_eq!((area.origin.latitude, area.origin.longitude, area.outer_m), (45.4, -75.6, 2000.0), "{text}");
    }
}

#[test]
fn a_doubtful_column_is_warned_of_and_the_flag_in_the_warning_cures_it() {
    for (text, as_read, cure, cured) in [
        ("ECI,lat,lon,Azimuth,EARFCN,BW\n257,45,-75,90,1300,20", "/257 90/360", ("beamwidth", "BW"), "/257 90/20"),
        ("ECI,lat,lon,Azimuth,Beamwidth\n257,45,-75,90,7", "/257 90/7", ("beamwidth", ""), "/257 90/360"),
        ("ECI,lat,lon,Street,Direction,HBW\n257,45,-75,Main,E,", "/257 0/360", ("azimuth", "Direction"), "/257 90/360"),
        ("ECI,lat,lon,Direction,HBW\n257,45,-75,E,omni", "/257 0/360", ("azimuth", ""), "/257 0/360"),
        (
            "ECI,lat,lon,Antenna heading,HBW\n257,45,-75,90,0",
            "/257 0/360",
            ("azimuth", "Antenna heading"),
            "/257 90/360",
        ),
        ("ECI,lat,lon,Number\n257,45,-75,6135110001", "/257 0/360", ("esrd", "Number"), "6135110001/257 0/360"),
        ("ECI,lat,lon\n0012301,45,-75", "/12301 0/360", ("cell_id_hex", "ECI"), "/74497 0/360"),
        ("ECI,lat,lon\n0012301,45,-75\n001230A,45,-75", "/74497 0/360", ("cell_id_label", "ECI"), "/12301 0/360"),
        (
            "ECGI,lat,lon\n1-1-12301,45,-75\n1-1-1230a,45,-75",
            "/001-01-74497 0/360",
            ("cell_id_label", "ECGI"),
            "/001-01-12301 0/360",
        ),
        ("cell_id,lat,lon\n12301,45,-75\n1230A,45,-75", "/12301 0/360", ("cell_id_hex", "cell_id"), "/74497 0/360"),
        ("Cell Name,SITE,cellId,lat,lon\nA1,7,1,45,-75\nB1,8,1,46,-75", "/A1 0/360", ("enb_id", "SITE"), "/1793 0/360"),
        ("SITE,cellId,lat,lon\n7,1,45,-75", "/1 0/360", ("enb_id", "SITE"), "/1793 0/360"),
        (
            "mcc,mnc,LAC,CI,lat,lon\n1,1,5,9402931,45,-75",
            "/001-01-5-9402931 0/360",
            ("lac", ""),
            "/001-01-9402931 0/360",
        ),
    ] {
        let flag =
            format!("--column {}={}", cure.0, if cure.1.is_empty() { String::new() } else { format!("{:?}", cure.1) });
        let ((before, doubts), (after, left)) = (understood(text, &[]), understood(text, &[cure]));
        assert!(doubts.contains(&flag) && !left.contains(&flag), "{text}: {doubts}");
        assert_eq!((before[0].as_str(), after[0].as_str()), (as_read, cured), "{text}");
    }
}

#[test]
fn a_routing_sheets_direction_belongs_to_its_street() {
    let file = read(
        "ESRD,Lat,Long,House Number,Direction,Street,Suffix,Azimuth (True),Beamwidth,Radius (Miles)\n\
         6135110001,45.4,-75.6,12,N,Main,St,240,120,1.5",
    );
    let Sector { area, address, .. } = &file.sectors[0];
    assert_eq!((area.azimuth, area.outer_m, address.get(AddressPart::Street)), (240.0, 2414.016, Some("N Main St")));
}

#[test]
fn what_cannot_be_read_rightly_is_refused_with_its_cause() {
    let slips: String = (0..20).map(|n| format!("{},45,-75\n", 70_000 + n)).collect();
    for (text, cause) in [
        ("Site,cellId,lat,lon\nA,1,45,-75\nB,1,46,-75", "would collide"),
        (&format!("ECI,lat,lon\n{slips}7002A,45,-75"), "--column cell_id_dec=\"ECI\""),
        ("ECI,lat,lon,Datum\n257,45,-75,NAD27", "is not WGS 84"),
        ("ECI,PSAP,Lat (NAD27),Long (NAD27)\n257,A,45.1,-75.1", "is not in WGS 84"),
        ("ECI,lat,lon,psap\n257,45,-75,#REF!", "is a spreadsheet's error"),
        ("gNodeB,Cell ID,lat,lon\n5,1,45,-75", "--gnb-id-bits"),
        ("eNB,Cell ID,lat,lon\n,1,45,-75", "no eNodeB or gNodeB id"),
        ("eNB,Cell ID,lat,lon\n36730,3673051,45,-75", "not a cell of node 36730"),
        ("ECGI,lat,lon\n3027209402931,45,-75", "write it as MCC-MNC-CELL"),
        ("ECI,lat,lon\n9.40293E+06,45,-75", "rounded by a spreadsheet"),
        ("mcc,mnc,LAC,CI,lat,lon\n1,1,none yet,1001,45,-75", "LAC \"none yet\" is not a decimal number"),
    ] {
        let said = read_with(text.as_bytes(), &[], Some(900.0))
            .map_or_else(|error| error.0, |file| lines(&file.bad_rows).concat());
        assert!(said.contains(cause), "{text}: {said}");
    }
}

#[test]
fn columns_can_be_given_by_number_with_or_without_a_header() {
    let columns = [("esrd", "1"), ("latitude", "3"), ("longitude", "2"), ("range_km", "4")];
    for above in ["", "Exported on Monday\n", "Numer;Dlugosc;Szerokosc;Zasieg\n"] {
        let file = read_with(format!("{above}6135110001;-75,6;45,4;2,5\n").as_bytes(), &columns, None).unwrap();
        let [Sector { area, .. }] = &file.sectors[..] else { panic!("{file:?}") };
        assert_eq!((area.origin.latitude, area.outer_m, file.bad_rows.len()), (45.4, 2500.0, 0));
    }
}

#[test]
fn a_row_whose_number_cannot_be_a_whole_identity_draws_a_warning() {
    let text = "mcc,mnc,LAC,CI,Tech,lat,lon,range\n1,1,5,3001,GSM,45,-75,900\n1,1,5,1,LTE,45,-75,900\n\
                1,1,5,301,NR,45,-75,900\n1,1,,1001,GSM,45,-75,900\n1,1,5,9402931,LTE,45,-75,900";
    assert_eq!(Vec::from_iter(read(text).warnings.iter().map(|warning| warning.line)), [3, 4, 5]);
}

#[test]
fn a_value_that_is_merged_over_rows_belongs_to_each() {
    let mut workbook = rust_xlsxwriter::Workbook::new();
    let sheet = workbook.add_worksheet();
    sheet.write_row(0, 0, ["ECI", "Lat", "Lon", "Range", "PSAP"]).unwrap();
    sheet.merge_range(1, 4, 2, 4, "HULL", &Default::default()).unwrap();
    for row in 1..4 {
        sheet.write_row(row, 0, [f64::from(256 + row), 45.4, -75.6, 900.0]).unwrap();
    }
    let sectors = read_with(&workbook.save_to_buffer().unwrap(), &[], None).unwrap().sectors;
    assert_eq!(Vec::from_iter(sectors.iter().map(|sector| sector.psap.as_deref())), [Some("HULL"), Some("HULL"), None]);
}
