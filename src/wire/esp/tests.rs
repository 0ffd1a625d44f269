use proptest::prelude::*;

use super::*;
use crate::geo::Point;
use crate::model::{Address, AddressPart, Height, Time};
use crate::wire::gad::Scale;

const QUERY: &str = "E2 25 C7 04 00 00 00 01 E8 1D E9 1B CF 01 01 D1 02 01 01 F2 12 C0 02 31 30 C1 01 01 C2 09 04 00 21 0A 16 53 11 10 00";

fn bytes(text: &str) -> Vec<u8> {
    hex::decode(text.replace(' ', "")).unwrap()
}

fn expected() -> Request {
    Request {
        esme_id: "10".into(),
        request_type: RequestType::Initial,
        key: Key { esrk: "6135110100".parse().ok(), ..Key::default() },
    }
}

fn correlation() -> Correlation {
    Correlation { transaction: vec![0, 0, 0, 1], invoke: Some(1) }
}

/// A query with these components.
fn package(components: &str) -> Vec<u8> {
    ber::write(0xE2, &[bytes("C7 04 00 00 00 01"), ber::write(0xE8, &bytes(components))].concat())
}

fn with_parameters(parameters: &str) -> Vec<u8> {
    package(&hex::encode(ber::write(
        0xE9,
        &[bytes("CF 01 01 D1 02 01 01"), ber::write(0xF2, &bytes(parameters))].concat(),
    )))
}

/// What a stream yields when it arrives `step` bytes at a time.
fn deliver(stream: &[u8], step: usize) -> Vec<Incoming> {
    let (mut buffer, mut seen) = (Vec::new(), Vec::new());
    for part in stream.chunks(step) {
        buffer.extend(part);
        loop {
            match next_message(&buffer) {
                Framed::Message(length) => seen.push(read_request(buffer.drain(..length).as_slice())),
                Framed::Garbage(length) => drop(buffer.drain(..length)),
                Framed::Incomplete => break,
            }
        }
    }
    seen
}

#[test]
fn a_known_query_is_read_in_any_ber_form_and_written_exactly() {
    assert_eq!(expected().write(1, 1), bytes(QUERY));
    let indefinite = "E2 80 C7 04 00000001 E8 80 E9 81 20 CF 01 01 D1 02 0101 F2 17 DF 81 01 01 09 C2 09 0400210A1653111000 C1 01 7F C0 02 3130 0000 0000";
    for text in [QUERY, indefinite] {
        for step in [1, 7, 1000] {
            let request = || Incoming::Request(correlation(), expected());
            assert_eq!(deliver(&bytes(&text.repeat(2)), step), [request(), request()], "{text} by {step}");
        }
    }
}

#[test]
fn a_heartbeat_has_no_digits_in_either_spelling() {
    for key in ["C2 00", "C2 04 04 00 21 00"] {
        let Incoming::Request(_, request) = read_request(&with_parameters(&format!("C1 01 04 {key}"))) else {
            panic!("{key}")
        };
        assert!(request.is_heartbeat());
    }
}

#[test]
fn each_fault_has_its_reject_or_error() {
    use Problem::*;
    let changed = |from: &str, to: &str| bytes(&QUERY.replacen(from, to, 1));
    for (message, response) in [
        (changed("E9", "EA"), Response::Reject(UnrecognizedComponent)),
        (package(""), Response::Reject(IncorrectComponents)),
        (package("E9 03 CF 01 01"), Response::Reject(IncorrectComponents)),
        (changed("F2 12", "F2 14"), Response::Reject(BadlyStructuredComponents)),
        (package("E9 08 CF 02 01 01 D1 02 01 01"), Response::Reject(IncorrectComponentCoding)),
        (package("E9 03 CF 01 01 E9 03 CF 01 01"), Response::Reject(DuplicateInvoke)),
        (changed("D1 02 01 01", "D1 02 01 09"), Response::Reject(UnrecognizedOperation)),
        (with_parameters("C1 01 01"), Response::Reject(IncorrectParameter)),
        (changed("E2", "E5"), Response::Reject(UnrecognizedPackage)),
        (bytes("E2 06 C7 04 00 00 00 01"), Response::Reject(IncorrectTransaction)),
        (changed("E8 1D", "E8 1F"), Response::Reject(BadlyStructuredTransaction)),
        (changed("E2", "E4"), Response::Reject(UnassignedTransaction)),
        (changed("E2", "E3"), Response::Reject(PermissionToRelease)),
        (changed("16 53", "1A 53"), Response::Error(ErrorCode::UnexpectedData)),
        (with_parameters("C1 01 01 C2 00"), Response::Error(ErrorCode::UnexpectedData)),
    ] {
        let Incoming::Faulty(to, actual) = read_request(&message) else { panic!("{response:?}") };
        assert_eq!((&to.transaction, &actual), (&correlation().transaction, &response));
        let with_an_id = Correlation { invoke: to.invoke.or(Some(0)), ..to.clone() };
        assert_eq!(Response::read(&actual.write(&to)), Some((with_an_id, response)));
    }
    assert_eq!(read_request(&Response::Reject(DuplicateInvoke).write(&correlation())), Incoming::Unanswerable);
}

#[test]
fn a_bad_message_costs_only_itself() {
    let too_long = [bytes("E2 82 20 00 C7 04 00 00 00 09"), vec![0x41; 0x2000 - 6]].concat();
    for bad in [
        b"GET / HTTP/1.1\r\n\r\n".to_vec(),
        bytes(QUERY)[..20].to_vec(),
        bytes(&QUERY.replacen("25", "7F", 1)),
        bytes("E2 FF"),
        too_long,
    ] {
        for step in [1, 5, 10_000] {
            let seen = deliver(&[bad.clone(), bytes(QUERY), bytes(QUERY)].concat(), step);
            assert_eq!(
                seen.iter().filter(|each| **each == Incoming::Request(correlation(), expected())).count(),
                2,
                "{bad:02x?} by {step}"
            );
        }
    }
}

#[test]
fn a_result_is_written_octet_for_octet() {
    let time = "2026-03-01T00:01:40.250Z".parse().unwrap();
    let position = Position {
        time,
        centre: Point::new(40.0, -105.0).unwrap(),
        radius_m: 52.0,
        height: None,
        source: 6,
        from_handset: false,
    };
    let report = Report {
        position: Some(position),
        callback: "447700900123".parse().ok(),
        international: true,
        imsi: "001010000000001".parse().ok(),
        ..Report::of(PositionResult::Initial)
    };
    assert_eq!(
        Response::Result(Box::new(report)).write(&correlation()),
        bytes(
            "E4 45 C7 04 00000001 E8 3D EA 3B CF 01 01 F2 36 C0 01 01 E1 17 C0 06 1A 03 01 0003EA C1 0A 03 81 38E38E B55555 14 5A C2 01 06 \
             C2 0A 02 01 21 0C 447700091032 C6 0C 00 01 61 0F 00010100000000F1"
        )
    );
}

#[test]
fn every_code_reads_back() {
    assert_eq!(
        (0..=255).filter(|&code| PositionResult::from_code(code).is_some_and(|result| result as u8 == code)).count(),
        10
    );
    assert_eq!(
        (0..=255).filter(|&code| ErrorCode::from_code(code).is_some_and(|error| error as u8 == code)).count(),
        4
    );
    assert_eq!(
        (0..=u16::MAX).filter(|&code| Problem::from_code(code).is_some_and(|problem| problem as u16 == code)).count(),
        13
    );
}

#[test]
fn an_address_fits_its_tags_and_stays_text() {
    let address = Address::new(|part| match part {
        AddressPart::Street => "Côte <Nord> & Sud",
        AddressPart::Region => "Québec",
        AddressPart::Site => "A very long site name, cut",
        _ => "",
    });
    assert_eq!(location_description(&address).unwrap(), "<STN>Cote  Nord  + Sud</STN><LOC>A very long site nam</LOC>");
    assert_eq!(location_description(&Address::default()), None);
}

fn digits(count: u32) -> impl Strategy<Value = Option<Digits>> {
    proptest::option::of((0..10_u64.pow(count)).prop_map(move |value| Digits::new(value, count).unwrap()))
}

proptest! {
    #![proptest_config(crate::wire::seeded())]

    #[test]
    fn a_request_reads_back(esrk in digits(10), callback in digits(13), esrd in digits(10), transaction: u32, invoke: u8, id in "[A-Z0-9]{0,15}") {
        let request = Request { esme_id: id.into(), request_type: RequestType::Test, key: Key { esrk, callback, international: callback.is_some(), esrd } };
        let to = Correlation { transaction: transaction.to_be_bytes().into(), invoke: Some(invoke) };
        prop_assert_eq!(deliver(&request.write(transaction, invoke), 3), [Incoming::Request(to, request)]);
    }

    #[test]
    fn a_result_reads_back(
        point: [u8; 6], size in 0..128_u8, height in proptest::option::of((-500..9000_i16, 0..128_u8)), tenths in 9_466_848_000..80_000_000_000_i64,
        source: u8, callback in digits(10), imsi in digits(15), min in digits(10), description in proptest::option::of("[ -~]{0,500}"),
    ) {
        let height = height.map(|(metres, code)| Height { metres: metres.into(), uncertainty_m: Some(Scale::VERTICAL.metres(code)) });
        let centre = crate::wire::gad::read_point(point);
        let position = Position { time: Time::from_millis(tenths * 100), centre, radius_m: Scale::HORIZONTAL.metres(size), height, source, from_handset: true };
        let response = Response::Result(Box::new(Report { position: Some(position), callback, imsi, min, description, ..Report::of(PositionResult::Updated) }));
        prop_assert_eq!(Response::read(&response.write(&correlation())), Some((correlation(), response)));
    }
}

#[test]
fn a_message_cut_short_anywhere_does_not_cost_the_next() {
    let query = bytes(QUERY);
    for kept in 8..query.len() {
        let stream = [&query[..kept], &query].concat();
        assert_eq!(deliver(&stream, 1000).pop(), Some(Incoming::Request(correlation(), expected())), "{kept}");
    }
}
