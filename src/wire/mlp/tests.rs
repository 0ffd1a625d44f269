use std::time::Duration;

use super::*;
use crate::geo::{Circle, Confidence, Ellipse, Point, Shape, whole_metres};
use crate::model::{Address, AddressPart, Assumptions, Fix, LocType, Quality, Source, Time, Urgency};

const HEADER: &str = "<hdr><client><id>ali</id><pwd>p&amp;w</pwd></client></hdr>";
const CALLER: Point = Point { latitude: 45.4215, longitude: -75.6972 };

fn now() -> Time {
    "2026-03-01T12:00:00Z".parse().unwrap()
}

fn request(body: &str) -> Request {
    read_request(format!("<svc_init>{HEADER}{body}</svc_init>").as_bytes(), &Numbering::default())
}

fn elir(content: &str) -> Result<Order, Fault> {
    request(&format!("<eme_lir>{content}</eme_lir>")).order
}

fn caller() -> Identity {
    Identity::of_number("16135550123".parse().unwrap())
}

fn upstream(content: &str) -> Result<Fix, NoFix> {
    let assumptions = Assumptions {
        source: Source::Network("smlc".into()),
        confidence: Confidence::NETWORK_DEFAULT,
        point_radius_m: None,
    };
    let text = format!("<svc_result xmlns='mlp' xmlns:v='vendor'><eme_lia>{content}</eme_lia></svc_result>");
    read_answer(text.as_bytes(), &Numbering::default(), &assumptions, now())
        .unwrap()
        .fix_for(&caller(), &Msid::default())
}

fn upstream_shape(shape: &str, rest: &str) -> Result<Fix, NoFix> {
    let shape = shape.replace('@', "<coord><X>45 25 17.4 N</X><Y>-75.6972</Y><Z>NaN</Z></coord>");
    upstream(&format!(
        "<eme_pos><msid>+16135550123</msid><pd><time>20260301120000</time><shape>{shape}</shape>{rest}</pd></eme_pos>"
    ))
}

fn fix(shape: Shape, percent: f64) -> Fix {
    Fix::new(Source::Handset, shape, Confidence::from_percent(percent).unwrap(), now(), now()).unwrap()
}

#[test]
fn every_spelling_of_a_request_names_the_same_caller() {
    for text in [
        "<!DOCTYPE svc_init PUBLIC '-//OMA//DTD' 'http://dtd.example/x.dtd'><svc_init xmlns='urn:mlp' ver = '3.4.0'>#\
         <eme_lir res_type='sync'><loc_type type='initial'> </loc_type><esrd>6135110001</esrd><eqop/><what><msid>1</msid></what>\
         <pushaddr><url>http://client.example/</url></pushaddr><msid type='mdn'> 6135550123 </msid></eme_lir></svc_init>",
        "<?xml version='1.0'?>\n<!DOCTYPE svc_init SYSTEM 'a.dtd' [<!ENTITY % e SYSTEM 'e.dtd'> %e;]>\n<svc_init>\
         <eme_lir><msids><msid>+16135550123</msid><esrd>613-511-0001</esrd></msids><geo_info/></eme_lir>#</svc_init>",
        "<svc_init>#<eme_lir><msid type='MIN'>6135550999</msid><msid type='MDN'>6135550123</msid><esrd>6135110001</esrd></eme_lir></svc_init>",
        "<svc_init>#<eme_lir><msid type='IMEI'/><msid type='EME_MSID'>16135550123</msid><esrd>6135110001</esrd></eme_lir></svc_init>",
    ] {
        let read = read_request(text.replace('#', HEADER).as_bytes(), &Numbering::default());
        let [subject] = &read.order.unwrap().subjects[..] else { panic!("{text}") };
        assert_eq!((subject.target.identity, subject.target.esrd), (caller(), "6135110001".parse().ok()), "{text}");
        assert_eq!((read.version, read.login.unwrap().password.as_str()), (Version::V320, "p&w"));
    }
}

#[test]
fn msids_of_different_types_are_one_handset_in_an_emergency_only() {
    let msids = "<msids><msid type='IMSI'>001010000000001</msid><msid>6135550123</msid></msids>";
    let [subject] = &elir(msids).unwrap().subjects[..] else { panic!() };
    assert_eq!(subject.msid, Msid::new("IMSI", "001010000000001"));
    assert_eq!(subject.target.identity, Identity { imsi: "001010000000001".parse().ok(), ..caller() });
    assert_eq!(request(&format!("<slir>{msids}</slir>")).order.unwrap().subjects.len(), 2);
    assert_eq!(elir("<msid>6135550123</msid><msid>6135550124</msid>").unwrap().subjects.len(), 2);
}

#[test]
fn bad_optional_values_are_ignored() {
    let with = |rest: &str| elir(&format!("<msid>6135550123</msid>{rest}")).unwrap();
    for timer in ["NaN", "-3", "0", "soon", "1e400", ""] {
        let order = with(&format!(
            "<eqop><resp_timer>{timer}</resp_timer><hor_acc>inf</hor_acc></eqop><loc_type type='NEXT'/>"
        ));
        assert_eq!((order.timer.as_secs(), order.quality, order.loc_type), (30, Quality::default(), LocType::Current));
    }
    let order = with(
        "<eqop><resp_req type='low_delay'/><resp_timer>98</resp_timer><hor_acc>20</hor_acc><max_loc_age>9</max_loc_age></eqop>",
    );
    let quality = Quality {
        height_accuracy_m: None,
        urgency: Urgency::LowDelay,
        accuracy_m: Some(20.0),
        max_age: Some(Duration::from_secs(9)),
    };
    assert_eq!((order.timer.as_secs(), order.quality), (98, quality));
    assert_eq!(with("<loc_type type='CURRENT_FAST'/>").quality.urgency, Urgency::Fastest);
}

#[test]
fn each_fault_has_its_code() {
    let many: String = (0..101).map(|n| format!("<msid>1613555{n:04}</msid>")).collect();
    for (body, resid) in [
        ("<eme_lir>", 106),
        ("", 106),
        ("<eme_lir/>", 106),
        ("<eme_lir ver='2.0'><msid>6135550123</msid></eme_lir>", 103),
        (&format!("<slir><msids>{many}</msids></slir>"), 104),
        ("<eme_lir><msid>call me</msid></eme_lir>", 105),
        ("<slir><msids><msid_range/></msids></slir>", 107),
        ("<tlrr/>", 108),
        ("<eme_lir><msid type='IMEI'>12345</msid></eme_lir>", 110),
        ("<eme_lir><msid type='IPV4'>192.0.2.1</msid></eme_lir>", 113),
        ("<slir><msid enc='CRP'>6135550123</msid></slir>", 113),
        ("<eme_lir><msid type='MDN' enc='crp'>6135550123</msid><esrd>6135110001</esrd></eme_lir>", 113),
        ("<slir res_type='ASYNC'><msid>6135550123</msid></slir>", 113),
    ] {
        assert_eq!(request(body).order.unwrap_err().resid, Resid(resid), "{body}");
    }
}

#[test]
fn the_canadian_answer_is_exact() {
    let order = elir("<msid type='MDN'>6135550123</msid><esrd>6135110001</esrd>").unwrap();
    let fix = fix(Shape::Circle(Circle { centre: CALLER, radius_m: 100.0 }), 68.0);
    let write = |result| {
        write_answer(
            Service::Emergency,
            Version::V320,
            Style::Canada,
            &[Item { subject: &order.subjects[0], result }],
            None,
            now(),
        )
    };
    let around = |middle: &str| {
        format!(
            "<?xml version=\"1.0\"?><!DOCTYPE svc_result SYSTEM \"MLP_SVC_RESULT_320.DTD\"><svc_result ver=\"3.2.0\">\
             <eme_lia ver=\"3.2.0\"><eme_pos><msid type=\"MDN\">6135550123</msid>{middle}<esrd>6135110001</esrd>\
             </eme_pos></eme_lia></svc_result>"
        )
    };
    assert_eq!(
        write(Ok(&fix)),
        around(
            "<pd><time utc_off=\"0000\">20260301120000</time><shape><CircularArea srsName=\"www.epsg.org#4326\"><coord>\
             <X>45 25 17.400N</X><Y>075 41 49.920W</Y></coord><radius>143</radius></CircularArea></shape><lev_conf>90</lev_conf></pd>"
        )
    );
    assert_eq!(
        write(Err(Resid::UNKNOWN_SUBSCRIBER)),
        around(
            "<poserr><result resid=\"4\">UNKNOWN SUBSCRIBER</result><time utc_off=\"0000\">20260301120000</time></poserr>"
        )
    );
}

#[test]
fn the_etsi_answer_keeps_the_ellipse_and_rescales_it() {
    let order = elir("<msid>16135550123</msid>").unwrap();
    let fix = fix(Shape::Ellipse(Ellipse::new(CALLER, 50.0, 25.0, 90.0)), 68.0);
    let address = Address::new(|part| match part {
        AddressPart::Site => "Mall <east> & annex",
        AddressPart::PostalCode => "K1A 0A9",
        _ => "",
    });
    let write = |percent, circle| {
        let style = Style::Etsi { confidence: Confidence::from_percent(percent).unwrap(), circle };
        let items = [Item { subject: &order.subjects[0], result: Ok(&fix) }];
        write_answer(
            Service::Emergency,
            Version::V300,
            style,
            &items,
            crate::model::Civic::of_indoor_cell(&address).as_ref(),
            now(),
        )
    };
    let answer = write(90.0, false);
    assert!(
        answer.contains(
            "<X>N45.421500</X><Y>W75.697200</Y></coord><angle>90.00</angle><semiMajor>72</semiMajor><semiMinor>36<"
        ),
        "{answer}"
    );
    assert!(answer.contains(
        "</eme_pos><caller_location><Address_line1>Mall &lt;east&gt; &amp; annex</Address_line1><postcode>K1A 0A9<"
    ));
    assert!(write(68.0, false).contains("<semiMajor>50</semiMajor><semiMinor>25</semiMinor>"));
    assert!(write(90.0, true).contains("<radius>58</radius></CircularArea></shape><lev_conf>90<"));
}

#[test]
fn every_upstream_shape_becomes_a_90_percent_circle() {
    let corner = |east, north| {
        let point = CALLER.offset(east, north);
        format!("<coord><X>N{}</X><Y>W{}</Y></coord>", point.latitude, -point.longitude)
    };
    let square = [corner(0.0, 0.0), corner(200.0, 0.0), corner(200.0, 200.0), corner(0.0, 200.0)].concat();
    let ring = format!("<LinearRing>{square}</LinearRing>");
    let (outer, inner) =
        (format!("<outerBoundaryIs>{ring}</outerBoundaryIs>"), format!("<innerBoundaryIs>{ring}</innerBoundaryIs>"));
    let (sure, small) = ("<lev_conf>95</lev_conf>", |east| {
        format!("<CircularArea>{}<radius>10</radius></CircularArea>", corner(east, 0.0))
    });
    for (shape, rest, radius) in [
        (ring.as_str(), sure, 112),
        ("<CircularArea>@<radius uom='km'>0.1</radius></CircularArea>", "<lev_conf>90</lev_conf>", 100),
        (
            "<CircularArea>@<radius>0</radius><semiMajor>200</semiMajor><semiMinor>20</semiMinor></CircularArea>",
            "<lev_conf>68</lev_conf>",
            219,
        ),
        (&format!("<Polygon>{inner}</Polygon>"), sure, 112),
        (&format!("<v:note/><Box>{}{}</Box>", corner(200.0, 0.0), corner(0.0, 200.0)), sure, 112),
        (&format!("<MultiPolygon><Polygon>{outer}</Polygon></MultiPolygon>"), sure, 112),
        (&format!("<Polygon>{outer}{inner}</Polygon>"), sure, 142),
        (&format!("<MultiPolygon>{}{}</MultiPolygon>", small(0.0), small(399.0)), sure, 210),
        (&format!("<MultiPolygon>{}{}</MultiPolygon>", small(0.0), small(399.0)), "<lev_conf>68</lev_conf>", 298),
        (
            "<CircularArea>@<semiMajor>200</semiMajor><semiMinor>20</semiMinor></CircularArea>",
            "<lev_conf>68</lev_conf>",
            219,
        ),
        (
            "<EllipticalArea>@<radius>100</radius><distanceUnit>Yards</distanceUnit></EllipticalArea>",
            "<lev_conf>90</lev_conf>",
            92,
        ),
        (
            "<CircularArea>@<radius>1</radius><distanceUnit>nautical mile</distanceUnit></CircularArea>",
            "<lev_conf>90</lev_conf>",
            1852,
        ),
        ("<CircularArea>@<radius>100</radius></CircularArea>", "", 145),
        ("<CircularArea>@<radius>100</radius></CircularArea>", "<lev_conf>0</lev_conf>", 145),
        ("<CircularArea>@<radius>99.5</radius></CircularArea>", "<lev_conf>100</lev_conf>", 100),
        (
            "<CircularArea>@<radius>0.1</radius><distanceUnit>km</distanceUnit></CircularArea>",
            "<lev_conf>90</lev_conf>",
            100,
        ),
        (
            "<EllipticalArea>@<angle>30</angle><semiMajor>200</semiMajor><semiMinor>20</semiMinor></EllipticalArea>",
            "<lev_conf>68</lev_conf>",
            219,
        ),
        (
            &format!("<Polygon><outerBoundaryIs><LinearRing>{square}</LinearRing></outerBoundaryIs></Polygon>"),
            "<lev_conf>95</lev_conf>",
            112,
        ),
    ] {
        let fix = upstream_shape(shape, rest).unwrap();
        assert_eq!((whole_metres(fix.circle.radius_m), fix.height), (radius, None), "{shape}{rest}");
    }
}

#[test]
fn an_unusable_position_says_what_is_wrong_with_it() {
    for (shape, cause) in [
        ("<Point>@</Point>", "point_radius_m is not set"),
        ("<CircularArea>@<radius>0</radius></CircularArea>", "point_radius_m is not set"),
        ("<CircularArea>@<radius>NaN</radius></CircularArea>", "CircularArea has no radius"),
        ("<CircularArea>@<radius>-4</radius></CircularArea>", "a size is not"),
        ("<CircularArea>@<radius>4</radius><distanceUnit>rod</distanceUnit></CircularArea>", "distanceUnit \"rod\""),
        ("<CircularArea><coord><X>95</X><Y>1</Y></coord><radius>4</radius></CircularArea>", "X is not a latitude"),
        ("<LineString>@@</LineString>", "LineString is not an area"),
        ("<Box>@</Box>", "two coords"),
        ("<MultiPolygon/>", "1 to 64 parts"),
        ("", "empty"),
    ] {
        let why = upstream_shape(shape, "").unwrap_err();
        assert!(why.failure() == Failure::Unusable && why.to_string().contains(cause), "{shape}: {why}");
    }
}

#[test]
fn another_datum_is_refused_wherever_it_is_named() {
    let circle = "<CircularArea #>@<radius>8</radius></CircularArea>";
    for shape in
        [circle, &format!("<MultiPolygon>{circle}</MultiPolygon>"), "<MultiPolygon #><Box>@@</Box></MultiPolygon>"]
    {
        let read = |name: &str| upstream_shape(&shape.replace('#', &format!("srsName='{name}'")), "");
        for name in ["www.epsg.org#4267", "EPSG:4230", "urn:ogc:def:crs:EPSG::32618", "NAD27", "www.epsg.org#14326"] {
            assert!(read(name).unwrap_err().to_string().contains(name), "{shape}");
        }
    }
    for name in
        ["www.epsg.org#4326", "www.epsg.org#4004", "urn:ogc:def:crs:EPSG::4979", "WGS-84", "NAD83", "EPSG:4269", ""]
    {
        assert!(upstream_shape(&circle.replace('#', &format!("srsName='{name}'")), "").is_ok(), "{name}");
    }
}

#[test]
fn an_arcs_stop_angle_is_its_sweep() {
    let arc = "<CircularArcArea>@<inRadius>1000</inRadius><outRadius>1550</outRadius><startAngle>330</startAngle><stopAngle>120</stopAngle></CircularArcArea>";
    let circle = upstream_shape(arc, "<lev_conf>100</lev_conf>").unwrap().circle;
    assert!(
        circle.centre.metres_to(CALLER.travel(30.0, 1071.0)) < 1.0 && (1104.0..1110.0).contains(&circle.radius_m),
        "{circle:?}"
    );
}

#[test]
fn only_the_subscriber_asked_about_is_accepted() {
    let position = |number: &str, radius| {
        format!(
            "<eme_pos><v:msid>6135550123</v:msid><msid>{number}</msid><pd><time utc_off='-0330'>20260301082000</time><shape>\
             <CircularArea><coord><X>45</X><Y>-75</Y></coord><radius>{radius}</radius></CircularArea></shape><lev_conf>90</lev_conf></pd></eme_pos>"
        )
    };
    let fix =
        upstream(&format!("<result resid='0'>OK</result>{}{}", position("6135550199", 10), position("6135550123", 20)))
            .unwrap();
    assert_eq!((fix.circle.radius_m, now().since(fix.measured).as_secs()), (20.0, 600));
    assert_eq!(upstream(&position("6135550123", 10).replace("<msid>", "<msid enc='CRP'>")), Err(NoFix::Stranger));
    assert_eq!(upstream(&position("6135550199", 10)), Err(NoFix::Stranger));
    assert_eq!(
        upstream("<eme_pos><msid>6135550123</msid><poserr><result resid=5>A</result></poserr></eme_pos>"),
        Err(NoFix::Error(Resid(5)))
    );
    assert_eq!(upstream("<result resid='3'>NO</result>").unwrap_err().failure(), Failure::SystemFailure);
}

#[test]
fn what_we_ask_upstream_reads_back_whole() {
    let subject = elir("<msid type='MSISDN'>16135550123</msid><esrd>6135110001</esrd><esrk>6135118000</esrk>")
        .unwrap()
        .subjects
        .remove(0);
    let quality = Quality {
        height_accuracy_m: Some(3.0),
        urgency: Urgency::LowDelay,
        accuracy_m: Some(30.0),
        max_age: Some(Duration::from_secs(5)),
    };
    let (loc_type, timer) = (LocType::CurrentOrLast, Duration::from_secs(7));
    let ask = Ask {
        version: Version::V320,
        service: Service::Emergency,
        id: "a<b",
        password: "\"&'",
        service_id: None,
        subject: &subject,
        loc_type,
        quality,
        timer,
    };
    let read = read_request(ask.write().as_bytes(), &Numbering::default());
    assert_eq!(read.order, Ok(Order { subjects: vec![subject.clone()], loc_type, quality, timer }));
    assert_eq!(read.login.map(|login| (login.id, login.password)), Some(("a<b".into(), "\"&'".into())));
    for (version, service, expected) in [
        (Version::V300, Service::Emergency, [false, false]),
        (Version::V310, Service::Emergency, [false, true]),
        (Version::V320, Service::Emergency, [true, true]),
        (Version::V300, Service::Standard, [true, true]),
    ] {
        let text = Ask { version, service, ..ask }.write();
        assert_eq!(["res_type", "<eqop>"].map(|part| text.contains(part)), expected, "{text}");
    }
}
