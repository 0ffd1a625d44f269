//! Each parser, and what must hold of whatever it accepts. `cargo test` replays `seeds/`, findings included.

use gmlc::harness::*;

type Target = (&'static str, fn(&[u8]));

pub const ALL: [Target; 18] = [
    ("mlp_request", mlp_request),
    ("mlp_answer", mlp_answer),
    ("held", held_request),
    ("e2", e2),
    ("diameter", diameter_message),
    ("gad", gad_shape),
    ("aml", aml_report),
    ("namf", namf_body),
    ("coordinates", coordinates),
    ("cell_file", cell_file),
    ("workbook", workbook),
    ("sip", sip_message),
    ("psap_file", psap_file),
    ("shapefile", shapefile),
    ("facts", facts),
    ("sample_file", sample_file),
    ("database_url", database_url),
    ("snapshot", snapshot),
];

const NOW: Time = Time::from_millis(1_800_000_000_000);

fn assumptions() -> Assumptions {
    Assumptions {
        source: Source::Network("fuzz".into()),
        confidence: Confidence::NETWORK_DEFAULT,
        point_radius_m: Some(500.0),
    }
}

fn assert_one_line_of_xml(text: &str) {
    assert!(xml::Document::parse(text).is_ok() && !text.contains(char::is_control), "{text}");
}

/// Any fix must survive being stored, and every encoding must be one that its reader takes.
fn deliver(fix: &Fix) {
    let Circle { centre, radius_m } = fix.circle;
    assert!(Point::new(centre.latitude, centre.longitude).is_ok() && radius_m > 0.0 && radius_m < 1e6, "{fix:?}");
    assert_eq!(&serde_json::from_str::<Fix>(&serde_json::to_string(fix).unwrap()).unwrap(), fix);
    let subject = Bid::initial("6135550123", "6135110001").subject;
    for style in [mlp::Style::Canada, mlp::Style::Etsi { confidence: Confidence::NINETY, circle: false }] {
        let text = mlp::write_answer(
            mlp::Service::Emergency,
            mlp::Version::V320,
            style,
            &[mlp::Item { subject: &subject, result: Ok(fix) }],
            None,
            NOW,
        );
        assert!(!text.contains("NaN") && !text.contains("inf"), "{text}");
        assert_one_line_of_xml(&text);
    }
    assert_one_line_of_xml(&held::write_presence(&held::Presence {
        pseudonym: 0,
        fix: Some(fix),
        geodetic: true,
        address: None,
        civic_first: false,
        with_floor: true,
        flat: false,
        provider: None,
    }));
    let position =
        esp::Position { time: fix.measured, centre, radius_m, height: fix.height, source: 1, from_handset: false };
    let report = esp::Report { position: Some(position), ..esp::Report::of(esp::PositionResult::Initial) };
    let written =
        esp::Response::Result(Box::new(report)).write(&esp::Correlation { transaction: vec![0; 4], invoke: Some(1) });
    assert!(esp::Response::read(&written).is_some());
}

fn mlp_request(input: &[u8]) {
    let request = mlp::read_request(input, &Numbering::default());
    assert_one_line_of_xml(&match &request.order {
        Ok(order) => {
            assert!((1..=100).contains(&order.subjects.len()) && order.timer <= Query::MAX_TIMER);
            let items: Vec<_> =
                order.subjects.iter().map(|subject| mlp::Item { subject, result: Err(mlp::Resid(4)) }).collect();
            mlp::write_answer(request.service, request.version, mlp::Style::Canada, &items, None, NOW)
        }
        Err(fault) => mlp::write_refusal(request.service, request.version, fault),
    });
}

fn mlp_answer(input: &[u8]) {
    let positions = match mlp::read_answer(input, &Numbering::default(), &assumptions(), NOW) {
        Ok(mlp::Answer::Positions(positions)) => positions,
        _ => mlp::read_report(input, &Numbering::default(), &assumptions(), NOW)
            .map(|report| report.positions)
            .unwrap_or_default(),
    };
    positions.iter().filter_map(|position| position.result.as_ref().ok()).for_each(deliver);
}

fn held_request(input: &[u8]) {
    let request = held::Request::read(input, &Numbering::default());
    assert_one_line_of_xml(
        &request.map_or_else(held::Error::write, |request| held::write_response(None, None, request.device.as_ref())),
    );
}

fn e2(mut input: &[u8]) {
    loop {
        let length = match esp::next_message(input) {
            esp::Framed::Incomplete => return assert!(input.len() <= 4096 + 8, "{} bytes are held", input.len()),
            esp::Framed::Garbage(length) => length,
            esp::Framed::Message(length) => {
                esp::Response::read(&input[..length]);
                if let esp::Incoming::Faulty(to, response) = esp::read_request(&input[..length]) {
                    // An id that could not be read is answered as 0.
                    let answered = esp::Correlation { invoke: to.invoke.or(Some(0)), ..to.clone() };
                    assert_eq!(esp::Response::read(&response.write(&to)), Some((answered, response)));
                }
                length
            }
        };
        assert!(length > 0, "the link would spin");
        input = &input[length..];
    }
}

fn diameter_message(input: &[u8]) {
    let Some((header, body)) = input.split_first_chunk() else { return };
    let (_, message) = (diameter::message_length(header), diameter::Message::read(header, body.to_vec()));
    message.offers(slg::APPLICATION);
    let _ = (slh::read_answer(&message), message.explain_refusal());
    let answer = message.answer(&diameter::Peer { host: "gmlc".into(), realm: "test".into() }, Some(2001), |avps| avps);
    assert!(answer.avps.read().is_well_formed());
    slg::read_answer(&message, &assumptions(), NOW).result.iter().for_each(deliver);
    slg::read_report(&message, &assumptions(), NOW).iter().flat_map(|(_, sighting)| &sighting.fix).for_each(deliver);
}

fn gad_shape(input: &[u8]) {
    gad::read_speed(input);
    gad::read(input).and_then(|estimate| estimate.into_fix(&assumptions(), NOW, NOW).ok()).iter().for_each(deliver);
}

fn aml_report(input: &[u8]) {
    let context =
        aml::Context { numbering: &Numbering::default(), confidence: Confidence::HANDSET_DEFAULT, arrived: NOW };
    assert!(!aml::is_signed(input, b"a key that the fuzzer does not hold"));
    let reports =
        [Some(aml::read_form(input, &context)), aml::read_sms("+16135550123", &aml::unpack_sms(input), &context)];
    reports.iter().flatten().flat_map(|report| &report.fix).for_each(deliver);
}

fn namf_body(input: &[u8]) {
    namf::read_answer(200, input, &assumptions(), NOW).result.iter().for_each(deliver);
    let _ = sbi::read_token(200, input);
    let json = serde_json::from_slice(input).unwrap_or_default();
    let _ = (sbi::read_instances(&json, "namf-loc"), sbi::read_registration(&json), sbi::read_heartbeat_timer(&json));
    namf::read_notification(input, &assumptions(), NOW)
        .iter()
        .flat_map(|(_, sighting)| &sighting.fix)
        .for_each(deliver);
}

fn coordinates(input: &[u8]) {
    let text = String::from_utf8_lossy(input);
    for (axis, limit) in [(degrees::Axis::Latitude, 90.0), (degrees::Axis::Longitude, 180.0)] {
        if let Some(value) = degrees::parse(&text, axis) {
            let again = degrees::parse(&degrees::Sexagesimal(value, axis).to_string(), axis).unwrap();
            assert!(value.abs() <= limit && (again - value).abs() < 1e-6, "{value} became {again}");
        }
    }
    if let Ok(cell) = text.parse::<CellId>() {
        assert_eq!(cell.to_string().parse(), Ok(cell));
    }
    Numbering::default().number(&text);
}

fn cell_file(input: &[u8]) {
    let _ = read_key_file(input, &Default::default());
    let Ok((sectors, _)) = read_sectors(input) else { return };
    let mut exported = Vec::new();
    export(&sectors, &mut exported).unwrap();
    let (again, findings) = read_sectors(&exported).unwrap();
    assert_eq!((again, findings.bad_rows), (sectors, Vec::new()), "{}", String::from_utf8_lossy(&exported));
}

/// The parts of an xlsx file, with a zero byte between each and the next. A change to a packed one would only break its checksum.
fn workbook(input: &[u8]) {
    const PARTS: [&str; 6] = [
        "xl/worksheets/sheet1.xml",
        "xl/sharedStrings.xml",
        "xl/styles.xml",
        "xl/workbook.xml",
        "xl/_rels/workbook.xml.rels",
        "_rels/.rels",
    ];
    cell_file(&zipped(PARTS.into_iter().zip(input.split(|&byte| byte == 0))));
}

/// The same for a Shapefile, whose parts hold zeros, and so have the byte 0xfe between them.
fn shapefile(input: &[u8]) {
    const PARTS: [&str; 5] = ["a.shp", "a.dbf", "a.shx", "a.prj", "a.cpg"];
    psap_file(&zipped(PARTS.into_iter().zip(input.split(|&byte| byte == 0xfe))));
}

fn zipped<'a>(parts: impl Iterator<Item = (&'a str, &'a [u8])>) -> Vec<u8> {
    let mut archive = zip::ZipWriter::new(std::io::Cursor::new(Vec::new()));
    for (name, content) in parts {
        let unpacked = zip::write::SimpleFileOptions::default().compression_method(zip::CompressionMethod::Stored);
        archive.start_file(name, unpacked).unwrap();
        std::io::Write::write_all(&mut archive, content).unwrap();
    }
    archive.finish().unwrap().into_inner()
}

/// Whatever a message holds, what is written back has only the lines that we meant.
fn sip_message(input: &[u8]) {
    let _ = sip::frame(input);
    let Some(message) = sip::Message::parse(input) else { return };
    let _ = (sip::read_dialog_info(&message.body), message.transaction(), message.via_port());
    let invite = sip::read_invite(&message, &Numbering::default(), true, NOW);
    invite.fix.iter().for_each(deliver);
    let headers = Vec::from_iter(sip::charging_vector(&message, None));
    let dialog = message.from().tag.clone().map(|tag| (message.call_id().to_owned(), tag));
    let subscribe = sip::Subscribe { resource: invite.resource.unwrap_or_default(), dialog, ..Default::default() };
    let response = sip::respond(&message, ([127, 0, 0, 1], 1).into(), 300, &headers);
    for (written, most_lines) in [(response, 8 + message.values("Via").count()), (subscribe.write("a", true, 1), 13)] {
        let text = String::from_utf8(written).unwrap();
        assert!(!text.replace("\r\n", "").contains(char::is_control) && text.lines().count() <= most_lines, "{text:?}");
    }
}

fn psap_file(input: &[u8]) {
    let Ok(file) = read_psap_file(input, &Default::default(), NOW) else { return };
    let table = Psaps::of(&Vec::from_iter(file.psaps.iter().cloned().map(Into::into)));
    let _ = (table.overlaps(), table.holding(Point { latitude: 45.4, longitude: -75.7 }, None, NOW));
    if !file.psaps.is_empty() {
        let again = read_psap_file(export_psaps(&file.psaps).to_string().as_bytes(), &Default::default(), NOW).unwrap();
        assert_eq!((again.psaps.len(), again.findings.bad_rows), (file.psaps.len(), Vec::new()));
    }
}

/// Facts, and the first release's records, as they come from a journal, the database or the mate: a line each.
fn facts(bytes: &[u8]) {
    let calls = Calls::new("a".into(), Half::Lower, Default::default(), Numbering::default(), Machine::real().into());
    let mut targets = Vec::new();
    for line in bytes.split(|&byte| byte == b'\n') {
        let value: serde_json::Value = serde_json::from_slice(line).unwrap_or_default();
        calls
            .version_1()
            .receive_version_1(serde_json::from_value::<Version1Event>(value.clone()).into_iter().collect());
        let Ok(fact) = serde_json::from_value::<Fact>(value["fact"].clone()) else { continue };
        let (esrd, esrk) = fact.account().map(|account| (account.place.esrd, account.esrk)).unwrap_or_default();
        targets.push(gmlc::harness::Target {
            identity: fact.identity().copied().unwrap_or_default(),
            esrd,
            esrk,
            ..Default::default()
        });
        calls.exchange().receive(Parcel { facts: vec![fact], ..Parcel::default() });
    }
    for target in targets {
        calls.lookup().find(&target, &|_, _| None);
        calls.version_1().version_1_knowledge(&target);
    }
    calls.sweep();
}

fn sample_file(bytes: &[u8]) {
    static TABLE: std::sync::LazyLock<Vec<std::sync::Arc<Sector>>> = std::sync::LazyLock::new(|| {
        let (sectors, _) = read_sectors(include_bytes!("../../config/cells.csv")).unwrap();
        sectors.into_iter().map(Into::into).collect()
    });
    let cells = Cells::default();
    cells.install(&TABLE);
    if let Ok((mut samples, _)) = read_sample_file(bytes, &Default::default(), &Default::default(), &cells, || ())
        && let Ok(calibration) = calibrate(&TABLE, &cells, &mut samples)
    {
        assert!(calibration.circles.values().all(|circle| circle.radius_m >= 100.0 && circle.radius_m.is_finite()));
    }
}

/// The input is the password, and then the rest of the URL. Neither a label nor an error may repeat the password.
fn database_url(bytes: &[u8]) {
    let text = String::from_utf8_lossy(bytes);
    let _ = Store::at(&format!("postgres:{text}"));
    let password = text.lines().next().unwrap_or_default().replace(['@', '='], "");
    let said = match Store::at(&format!("postgres://gmlc:{password}secret@db.test/gmlc")) {
        Ok(store) => format!("{} {:?}", store.label(), store.ignored_parameters()),
        Err(error) => error.to_string(),
    };
    assert!(!said.contains("secret"), "{said}");
}

fn snapshot(bytes: &[u8]) {
    let folder = std::env::temp_dir().join(format!("gmlc-fuzz-{}", std::process::id()));
    std::fs::create_dir_all(&folder).unwrap();
    std::fs::write(Snapshot::<Client>::path(&folder), bytes).unwrap();
    let table = Snapshot::<Client>::read(&folder).table;
    std::fs::remove_dir_all(&folder).unwrap();
    table.merged(table.clone()).0.digest();
}
