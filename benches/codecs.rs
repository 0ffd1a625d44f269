//! Decoding, conversion and encoding, apart from any socket.

#![allow(clippy::unwrap_used, clippy::print_stdout, reason = "this is a benchmark, and its inputs are literals")]

use std::hint::black_box;
use std::time::{Duration, Instant};

use gmlc::harness::*;

const CALLER: Point = Point { latitude: 45.4215, longitude: -75.685 };
const NOW: Time = Time::from_millis(1_800_000_000_000);

fn ellipse() -> Ellipse {
    Ellipse::new(CALLER, 200.0, 20.0, 30.0)
}

fn fix() -> Fix {
    Fix::new(Source::Handset, Shape::Ellipse(ellipse()), Confidence::HANDSET_DEFAULT, NOW, NOW).unwrap()
}

fn mlp_answer(fix: &Fix, subject: &mlp::Subject) -> String {
    mlp::write_answer(
        mlp::Service::Emergency,
        mlp::Version::V320,
        mlp::Style::Canada,
        &[mlp::Item { subject, result: Ok(fix) }],
        None,
        NOW,
    )
}

fn decoding() {
    let (numbering, bid) = (Numbering::default(), Bid::initial("6135550123", "6135110001"));
    let assumptions = Assumptions { source: Source::Handset, confidence: Confidence::NINETY, point_radius_m: None };
    let request = Ali::new("ali", "password", &ClientSettings::default()).unwrap().write(&bid);
    let answer = mlp_answer(&fix(), &bid.subject);
    let key = esp::Key { esrk: "6135118000".parse().ok(), ..esp::Key::default() };
    let query = esp::Request { esme_id: "10".into(), request_type: esp::RequestType::Initial, key }.write(1, 1);
    let form =
        b"v=1&device_number=%2B16135550123&location_latitude=45.4215&location_longitude=-75.685&location_accuracy=12";
    let (context, shape) = (
        aml::Context { numbering: &numbering, confidence: Confidence::NINETY, arrived: NOW },
        gad::write_ellipse(&ellipse(), 68),
    );

    println!("== decode");
    time("MLP request", || mlp::read_request(black_box(request.as_bytes()), &numbering).order.unwrap());
    time("MLP answer", || mlp::read_answer(black_box(answer.as_bytes()), &numbering, &assumptions, NOW).unwrap());
    time("E2 request", || esp::read_request(black_box(&query)));
    time("AML form", || aml::read_form(black_box(form), &context).fix.unwrap());
    time("GAD ellipse", || gad::read(black_box(&shape)).unwrap());
}

fn conversion() {
    println!("== convert");
    for (name, shape, confidence) in [
        ("circle", Shape::Circle(Circle { centre: CALLER, radius_m: 100.0 }), Confidence::NETWORK_DEFAULT),
        ("ellipse", Shape::Ellipse(ellipse()), Confidence::NETWORK_DEFAULT),
        (
            "sector",
            Shape::Arc(Wedge { origin: CALLER, inner_m: 0.0, outer_m: 2000.0, azimuth: 90.0, opening: 120.0 }),
            Confidence::CERTAIN,
        ),
        (
            "polygon",
            Shape::Polygon(
                (0..15)
                    .map(|corner| CALLER.travel(f64::from(corner) * 24.0, 300.0 + f64::from(corner % 3) * 90.0))
                    .collect(),
            ),
            Confidence::CERTAIN,
        ),
    ] {
        time(name, || black_box(&shape).circle_at_90(confidence).unwrap());
    }
}

fn encoding() {
    let (fix, subject) = (fix(), Bid::initial("6135550123", "6135110001").subject);
    let position =
        esp::Position { time: NOW, centre: CALLER, radius_m: 100.0, height: None, source: 1, from_handset: false };
    let report = esp::Report {
        position: Some(position),
        callback: "6135550123".parse().ok(),
        ..esp::Report::of(esp::PositionResult::Initial)
    };
    let (response, to) =
        (esp::Response::Result(Box::new(report)), esp::Correlation { transaction: vec![0; 4], invoke: Some(1) });
    let presence = held::Presence {
        pseudonym: 1,
        fix: Some(&fix),
        geodetic: true,
        address: None,
        civic_first: false,
        with_floor: true,
        flat: false,
        provider: None,
    };

    println!("== encode");
    time("MLP answer", || mlp_answer(black_box(&fix), &subject));
    time("E2 response", || black_box(&response).write(&to));
    time("HELD response", || held::write_response(None, Some(black_box(&presence)), None));
}

/// Prints the median time of one run, over fifteen turns of about 50 ms.
fn time<T>(name: &str, mut work: impl FnMut() -> T) {
    let mut turn = |runs: u32| {
        let began = Instant::now();
        (0..runs).for_each(|_| drop(black_box(work())));
        began.elapsed()
    };
    let mut runs = 1;
    while turn(runs) < Duration::from_millis(35) {
        runs *= 2;
    }
    let mut turns = [(); 15].map(|()| turn(runs) / runs);
    turns.sort();
    println!("{name:14} {:.2?} ({:.2?} to {:.2?})", turns[7], turns[0], turns[14]);
}

fn main() {
    decoding();
    conversion();
    encoding();
}
