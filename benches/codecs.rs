//! Decoding, conversion and encoding, apart from any socket.

#![allow(clippy::unwrap_used, reason = "the inputs are literals")]

use std::hint::black_box;

use criterion::{Criterion, criterion_group, criterion_main};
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

fn decoding(criterion: &mut Criterion) {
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

    let mut group = criterion.benchmark_group("decode");
    group.bench_function("MLP request", |b| {
        b.iter(|| mlp::read_request(black_box(request.as_bytes()), &numbering).order.unwrap())
    });
    group.bench_function("MLP answer", |b| {
        b.iter(|| mlp::read_answer(black_box(answer.as_bytes()), &numbering, &assumptions, NOW).unwrap())
    });
    group.bench_function("E2 request", |b| b.iter(|| esp::read_request(black_box(&query))));
    group.bench_function("AML form", |b| b.iter(|| aml::read_form(black_box(form), &context).fix.unwrap()));
    group.bench_function("GAD ellipse", |b| b.iter(|| gad::read(black_box(&shape)).unwrap()));
}

fn conversion(criterion: &mut Criterion) {
    let mut group = criterion.benchmark_group("convert");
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
        group.bench_function(name, |b| b.iter(|| black_box(&shape).circle_at_90(confidence).unwrap()));
    }
}

fn encoding(criterion: &mut Criterion) {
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
        fix: &fix,
        geodetic: true,
        address: None,
        civic_first: false,
        with_floor: true,
        flat: false,
        provider: None,
    };

    let mut group = criterion.benchmark_group("encode");
    group.bench_function("MLP answer", |b| b.iter(|| mlp_answer(black_box(&fix), &subject)));
    group.bench_function("E2 response", |b| b.iter(|| black_box(&response).write(&to)));
    group.bench_function("HELD response", |b| b.iter(|| held::write_response(None, Some(black_box(&presence)), None)));
}

criterion_group! {
    name = benches;
    config = Criterion::default().warm_up_time(std::time::Duration::from_millis(500)).measurement_time(std::time::Duration::from_secs(2));
    targets = decoding, conversion, encoding
}
criterion_main!(benches);
