//! `svc_result`, on one line: some clients index child nodes by position.

use super::{Fault, Resid, Service, Subject, Trigger, Version};
use crate::geo::{Confidence, Ellipse, Point, Shape, whole_metres};
use crate::model::{Civic, Fix, Time};
use crate::wire::degrees::{Axis, Prefixed, Sexagesimal};
use crate::wire::xml::{Escaped, put};

/// How a position is written.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Style {
    /// A circle at 90% in degrees, minutes and seconds, with nothing else that an ALI could trip on.
    Canada,
    /// TS 102 164: an ellipse, or optionally a circle, in decimal degrees.
    Etsi { confidence: Confidence, circle: bool },
}

/// One subject's part of an answer.
pub struct Item<'a> {
    pub subject: &'a Subject,
    pub result: Result<&'a Fix, Resid>,
}

/// `attempted` is the time that an error carries.
pub fn write_answer(
    service: Service,
    version: Version,
    style: Style,
    items: &[Item<'_>],
    address: Option<&Civic>,
    attempted: Time,
) -> String {
    envelope(answer_name(service), version, address.is_some(), |out| {
        for item in items {
            write_item(out, service, version, style, item, attempted);
        }
        write_address(out, address);
    })
}

/// The answer to a request that was not taken up.
pub fn write_refusal(service: Service, version: Version, fault: &Fault) -> String {
    envelope(answer_name(service), version, false, |out| write_result(out, fault.resid, &fault.add_info))
}

/// The answer to a service that is not offered.
pub fn write_general_error(version: Version, fault: &Fault) -> String {
    let mut out = String::new();
    put!(
        out,
        r#"<?xml version="1.0"?><!DOCTYPE gem SYSTEM "MLP_GEM_{}.DTD"><gem ver="{version}">"#,
        version.file_suffix()
    );
    write_result(&mut out, fault.resid, &fault.add_info);
    out + "</gem>"
}

/// An `emerep`.
pub fn write_report(
    trigger: Trigger,
    version: Version,
    style: Style,
    item: &Item<'_>,
    address: Option<&Civic>,
    attempted: Time,
) -> String {
    envelope("emerep", version, address.is_some(), |out| {
        put!(
            out,
            r#"<eme_event eme_trigger="{}">"#,
            if trigger == Trigger::Origination { "EME_ORG" } else { "EME_REL" }
        );
        write_item(out, Service::Emergency, version, style, item, attempted);
        out.push_str("</eme_event>");
        write_address(out, address);
    })
}

fn answer_name(service: Service) -> &'static str {
    if service == Service::Emergency { "eme_lia" } else { "slia" }
}

fn envelope(name: &str, version: Version, extended: bool, content: impl FnOnce(&mut String)) -> String {
    let mut out = String::with_capacity(640);
    let subset =
        if extended { r#" [<!ENTITY % extension SYSTEM "pno-isc_MLP_extension.dtd">%extension;]"# } else { "" };
    put!(
        out,
        r#"<?xml version="1.0"?><!DOCTYPE svc_result SYSTEM "MLP_SVC_RESULT_{}.DTD"{subset}>"#,
        version.file_suffix()
    );
    put!(out, r#"<svc_result ver="{version}"><{name} ver="{version}">"#);
    content(&mut out);
    put!(out, "</{name}></svc_result>");
    out
}

fn write_result(out: &mut String, resid: Resid, add_info: &str) {
    put!(out, r#"<result resid="{}">{}</result>"#, resid.0, resid.slogan());
    if !add_info.is_empty() {
        put!(out, "<add_info>{}</add_info>", Escaped(add_info));
    }
}

fn write_item(out: &mut String, service: Service, version: Version, style: Style, item: &Item<'_>, attempted: Time) {
    let name = if service == Service::Emergency { "eme_pos" } else { "pos" };
    put!(out, "<{name}>{}", item.subject.msid);
    match item.result {
        Ok(fix) => write_position(out, version, style, fix),
        Err(resid) => {
            out.push_str("<poserr>");
            write_result(out, resid, "");
            put!(out, r#"<time utc_off="0000">{}</time></poserr>"#, attempted.compact());
        }
    }
    if service == Service::Emergency {
        item.subject.write_keys(out);
    }
    put!(out, "</{name}>");
}

fn write_position(out: &mut String, version: Version, style: Style, fix: &Fix) {
    put!(out, r#"<pd><time utc_off="0000">{}</time><shape>"#, fix.measured.compact());
    let Style::Etsi { confidence, circle } = style else {
        let (Point { latitude, longitude }, radius) = (fix.circle.centre, whole_metres(fix.circle.radius_m));
        let (x, y) = (Sexagesimal(latitude, Axis::Latitude), Sexagesimal(longitude, Axis::Longitude));
        put!(out, r#"<CircularArea srsName="www.epsg.org#4326"><coord><X>{x}</X><Y>{y}</Y></coord>"#);
        put!(out, "<radius>{radius}</radius></CircularArea></shape><lev_conf>90</lev_conf></pd>");
        return;
    };
    let ellipse = ellipse_at(fix, confidence, circle);
    let (x, y) =
        (Prefixed(ellipse.centre.latitude, Axis::Latitude), Prefixed(ellipse.centre.longitude, Axis::Longitude));
    let (major, minor) = (whole_metres(ellipse.semi_major_m), whole_metres(ellipse.semi_minor_m));
    if circle {
        put!(out, r#"<CircularArea srsName="www.epsg.org#4326"><coord><X>{x}</X><Y>{y}</Y></coord>"#);
        put!(out, "<radius>{major}</radius></CircularArea>");
    } else {
        put!(out, r#"<EllipticalArea srsName="www.epsg.org#4326"><coord><X>{x}</X><Y>{y}</Y></coord>"#);
        put!(
            out,
            "<angle>{:.2}</angle><semiMajor>{major}</semiMajor><semiMinor>{minor}</semiMinor>",
            ellipse.orientation
        );
        out.push_str("<angularUnit>Degrees</angularUnit></EllipticalArea>");
    }
    out.push_str("</shape>");
    if let Some(height) = fix.height {
        put!(out, "<alt>{:.0}</alt>", height.metres);
        if let Some(size) = height.uncertainty_m {
            let name = if version == Version::V320 { "alt_unc" } else { "alt_acc" };
            put!(out, "<{name}>{}</{name}>", whole_metres(size * Confidence::NINETY.linear_scale_to(confidence)));
        }
    }
    put!(out, "<lev_conf>{}</lev_conf></pd>", confidence.percent());
}

/// A measured ellipse keeps its shape unless `round`. Anything else is its circle.
fn ellipse_at(fix: &Fix, wanted: Confidence, round: bool) -> Ellipse {
    match &fix.shape {
        Shape::Ellipse(ellipse) if !round => {
            let scale = fix.confidence.scale_to(wanted);
            Ellipse {
                semi_major_m: ellipse.semi_major_m * scale,
                semi_minor_m: ellipse.semi_minor_m * scale,
                ..*ellipse
            }
        }
        shape => {
            let circle = shape.circle_at(fix.confidence, wanted).unwrap_or(fix.circle);
            Ellipse::new(circle.centre, circle.radius_m, circle.radius_m, 0.0)
        }
    }
}

fn write_address(out: &mut String, address: Option<&Civic>) {
    let Some(address) = address else { return };
    out.push_str("<caller_location>");
    for (line, number) in address.lines().into_iter().filter(|line| !line.is_empty()).zip(1..) {
        put!(out, "<Address_line{number}>{}</Address_line{number}>", Escaped(&line));
    }
    if let Some(code) = address.get("PC") {
        put!(out, "<postcode>{}</postcode>", Escaped(code));
    }
    out.push_str("</caller_location>");
}
