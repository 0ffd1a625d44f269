//! Advanced Mobile Location: what a handset sends by HTTPS or SMS during an emergency call.

use std::borrow::Cow;

use hmac::{Hmac, KeyInit, Mac};

use crate::geo::{Circle, Confidence, Point, Shape};
use crate::model::{
    Digits, Fix, Height, Identity, MAX_FLOOR_CHARS, Method, Numbering, Source, Target, Time, finite, printable,
};

/// What a report is read against.
pub struct Context<'a> {
    pub numbering: &'a Numbering,
    /// For a report that states none.
    pub confidence: Confidence,
    pub arrived: Time,
}

#[derive(Debug, PartialEq)]
pub struct Report {
    pub identity: Identity,
    /// The number came as ten digits with no plus.
    pub bare: bool,
    /// `None` when the handset has no location.
    pub fix: Option<Fix>,
}

/// Whether a form ends with the HMAC-SHA1 of what comes before it.
pub fn is_signed(form: &[u8], key: &[u8]) -> bool {
    const FIELD: &[u8] = b"&hmac=";
    let Some(at) = form.windows(FIELD.len()).rposition(|window| window == FIELD) else { return false };
    let (Ok(signature), Ok(mac)) =
        (hex::decode(form[at + FIELD.len()..].trim_ascii()), Hmac::<sha1::Sha1>::new_from_slice(key))
    else {
        return false;
    };
    mac.chain_update(&form[..at]).verify_slice(&signature).is_ok()
}

pub fn read_form(form: &[u8], context: &Context<'_>) -> Report {
    let fields = Fields(form_urlencoded::parse(form).collect());
    let number = fields.raw("device_number").and_then(|number| match number.strip_prefix(' ') {
        // An unescaped plus arrives as a space.
        Some(international) => context.numbering.number(&format!("+{}", international.trim_start_matches('+'))),
        None => context.numbering.number(number),
    });
    let stated = fields.number("location_confidence").map(|value| if value <= 1.0 { value * 100.0 } else { value });
    let reading = Reading {
        place: ["location_latitude", "location_longitude", "location_accuracy"].map(|name| fields.number(name)),
        percent: stated.or(fields.number("location_certainty")),
        time: fields.number("location_time").map(|millis| Time::from_millis(millis as i64)),
        call_time: fields.number("time").map(|millis| Time::from_millis(millis as i64)),
        method: fields.text("location_source"),
        height: [fields.number("location_altitude"), fields.number("location_vertical_accuracy")],
    };
    let fix = reading.into_fix(context).map(|fix| Fix {
        floor: fields.text("location_floor").map(|floor| printable(floor, MAX_FLOOR_CHARS)),
        ..fix.with_speed(fields.number("location_speed"))
    });
    let bare = fields.raw("device_number").is_some_and(|number| !number.starts_with(' ') && Target::may_be_cut(number));
    Report { identity: identity(number, fields.text("device_imsi"), fields.text("device_imei")), bare, fix }
}

/// `None` if the text is not AML of version 1 or 2.
pub fn read_sms(from: &str, text: &str, context: &Context<'_>) -> Option<Report> {
    let text = text.trim_matches(|c: char| c.is_whitespace() || c == '\0');
    let pairs = text.split(';').filter_map(|pair| pair.split_once('='));
    let fields = Fields(pairs.map(|(key, value)| (key.trim().into(), value.into())).collect());
    let list = |name, at| finite(fields.text(name)?.split(',').nth(at)?);
    let reading = match fields.text("A\"ML")? {
        "1" => Reading {
            place: ["lt", "lg", "rd"].map(|name| fields.number(name)),
            percent: fields.number("lc"),
            time: fields.text("top").and_then(|text| Time::from_compact(text, 0)),
            call_time: None,
            method: fields.text("pm"),
            height: [None, None],
        },
        "2" => Reading {
            place: [0, 1, 2].map(|at| list("lo", at)),
            percent: fields.number("lc"),
            time: fields
                .number("et")
                .map(|call| Time::from_millis(((call + fields.number("lt").unwrap_or(0.0)) * 1000.0) as i64)),
            call_time: fields.number("et").map(|seconds| Time::from_millis((seconds * 1000.0) as i64)),
            method: fields.text("ls"),
            height: [list("lz", 0), list("lz", 1)],
        },
        _ => return None,
    };
    // An SMS always carries its IMSI masked.
    Some(Report {
        identity: identity(context.numbering.number(from), None, fields.text("ei")),
        bare: Target::may_be_cut(from),
        fix: reading.into_fix(context),
    })
}

/// The text of a data SMS, after any port header. It is packed in seven bits a character, least significant first
/// or, from older senders, most significant first.
pub fn unpack_sms(bytes: &[u8]) -> String {
    const START: &str = "A\"ML";
    let unpack = |high_first: bool, fill: usize| -> String {
        let bit = |at: usize| bytes[at / 8] >> if high_first { 7 - at % 8 } else { at % 8 } & 1;
        let septet = |start| (0..7).fold(0, |code, n| code | bit(start + n) << if high_first { 6 - n } else { n });
        (fill..(bytes.len() * 8).saturating_sub(6)).step_by(7).map(|start| char::from(septet(start))).collect()
    };
    let packings = [false, true].into_iter().flat_map(|high_first| (0..7).map(move |fill| unpack(high_first, fill)));
    let mut readings = std::iter::once(String::from_utf8_lossy(bytes).into_owned()).chain(packings);
    readings.find_map(|mut text| Some(text.split_off(text.find(START)?))).unwrap_or_default()
}

fn identity(number: Option<Digits>, imsi: Option<&str>, imei: Option<&str>) -> Identity {
    // Masking keeps the network or the model, which many handsets share, and zeroes the serial number.
    let unmasked = |digits: &Digits| digits.last(6).value() != 0;
    Identity {
        number: number.filter(|number| number.last(10).value() != 0),
        imsi: imsi.and_then(Identity::parse_imsi).filter(unmasked),
        imei: imei.and_then(Identity::parse_imei).filter(unmasked),
    }
}

struct Fields<'a>(Vec<(Cow<'a, str>, Cow<'a, str>)>);

impl Fields<'_> {
    fn raw(&self, name: &str) -> Option<&str> {
        self.0.iter().find(|(key, _)| key == name).map(|(_, value)| value.as_ref())
    }

    fn text(&self, name: &str) -> Option<&str> {
        self.raw(name).map(str::trim).filter(|text| !text.is_empty())
    }

    fn number(&self, name: &str) -> Option<f64> {
        finite(self.raw(name)?)
    }
}

/// What the three formats have in common.
struct Reading<'a> {
    /// Latitude, longitude and radius.
    place: [Option<f64>; 3],
    percent: Option<f64>,
    time: Option<Time>,
    call_time: Option<Time>,
    method: Option<&'a str>,
    /// Above the ellipsoid, and its uncertainty.
    height: [Option<f64>; 2],
}

impl Reading<'_> {
    fn into_fix(self, context: &Context<'_>) -> Option<Fix> {
        let [Some(latitude), Some(longitude), Some(radius_m)] = self.place else { return None };
        let method = match self.method.map(str::to_ascii_lowercase).as_deref() {
            Some("n") => return None,
            Some("g" | "gps") => Method::Gnss,
            Some("w" | "wifi") => Method::Wifi,
            Some("c" | "cell") => Method::Cell,
            Some("f" | "fused") => Method::Hybrid,
            _ => Method::Unknown,
        };
        let centre = Point::new(latitude, longitude).ok().filter(|_| (latitude, longitude) != (0.0, 0.0))?;
        // Rounding undoes the binary noise of a fraction times a hundred, so that 0.9 is exactly 90%.
        let stated = self.percent.and_then(|percent| Confidence::from_percent((percent * 1e4).round() / 1e4));
        let confidence = stated.unwrap_or(context.confidence);
        let shape = Shape::Circle(Circle { centre, radius_m });
        let fix =
            Fix::new(Source::Handset, shape, confidence, self.time.unwrap_or(context.arrived), context.arrived).ok()?;
        let height = match self.height {
            [None, _] | [Some(0.0), None | Some(0.0)] => None,
            [Some(metres), uncertainty] => Height::new(metres, uncertainty, confidence),
        };
        // Zero is how a sender fills in a time that it does not have.
        let [handset_time, call_time] = [self.time, self.call_time].map(|time| time.filter(|time| time.millis() > 0));
        Some(Fix { method, height, handset_time, call_time, ..fix })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const NOW: i64 = 1_772_366_400_000;

    fn read<T>(read: impl FnOnce(&Context<'_>) -> T) -> T {
        read(&Context {
            numbering: &Numbering::default(),
            confidence: Confidence::HANDSET_DEFAULT,
            arrived: Time::from_millis(NOW),
        })
    }

    fn form(text: &str) -> Report {
        read(|context| read_form(text.as_bytes(), context))
    }

    fn sms(text: &str) -> Option<Report> {
        read(|context| read_sms("+16135550123", text, context))
    }

    fn pack(text: &str) -> Vec<u8> {
        let mut bytes = vec![0; (text.len() * 7).div_ceil(8)];
        for bit in (0..text.len() * 7).filter(|bit| text.as_bytes()[bit / 7] >> (bit % 7) & 1 == 1) {
            bytes[bit / 8] |= 1 << (bit % 8);
        }
        bytes
    }

    fn pack_high_first(text: &str) -> Vec<u8> {
        let mirrored: String = text.bytes().map(|code| char::from(code.reverse_bits() >> 1)).collect();
        pack(&mirrored).into_iter().map(u8::reverse_bits).collect()
    }

    #[test]
    fn a_form_gives_its_fix_and_only_unmasked_identities() {
        let report = form(&format!(
            "device_number=+4570100123&device_imsi=302720000000000&device_imei=490154203237518&location_latitude=+45.42180\
             &location_longitude=-075.68520&location_accuracy=20&location_confidence=0.68&location_source=WIFI&location_time={}\
             &location_altitude=70&location_vertical_accuracy=10&location_floor=3B&location_speed=NaN&gt_location_latitude=1",
            NOW - 2000
        ));
        assert_eq!(
            report.identity,
            Identity { number: "4570100123".parse().ok(), imsi: None, imei: "49015420323751".parse().ok() }
        );
        let fix = report.fix.unwrap();
        assert_eq!((fix.circle.centre, fix.circle.radius_m.ceil()), (Point::new(45.4218, -75.6852).unwrap(), 29.0));
        assert_eq!(
            (fix.measured.millis(), fix.method, fix.floor.as_deref(), fix.speed_mps),
            (NOW - 2000, Method::Wifi, Some("3B"), None)
        );
        assert_eq!(fix.height.unwrap().uncertainty_m.unwrap().ceil(), 17.0);
    }

    #[test]
    fn ten_digits_are_bare_unless_a_plus_came_with_them() {
        let spellings = ["4745550123", "+4745550123", "%2B4745550123", "14745550123"];
        assert_eq!(spellings.map(|number| form(&format!("device_number={number}")).bare), [true, false, false, false]);
    }

    #[test]
    fn confidence_is_read_in_each_spelling() {
        for (field, percent) in [
            ("location_confidence=0.9", 90.0),
            ("location_confidence=95", 95.0),
            ("location_certainty=50", 50.0),
            ("location_confidence=0", 68.0),
        ] {
            let fix =
                form(&format!("location_latitude=0&location_longitude=9&location_accuracy=20&{field}")).fix.unwrap();
            assert_eq!(fix.confidence.percent(), percent);
        }
    }

    #[test]
    fn no_location_is_no_fix() {
        for text in [
            "v=1",
            "location_latitude=0&location_longitude=0&location_accuracy=0",
            "location_latitude=0&location_longitude=0&location_accuracy=10",
            "location_latitude=45&location_longitude=-75&location_accuracy=0",
            "location_latitude=NaN&location_longitude=-75&location_accuracy=5",
        ] {
            assert_eq!(form(text).fix, None, "{text}");
        }
        assert_eq!(sms("A\"ML=1;lt=+00.00000;lg=+000.00000;rd=N;pm=N").unwrap().fix, None);
        assert_eq!(sms("hello"), None);
    }

    #[test]
    fn a_wrong_clock_gives_way_to_the_time_of_arrival() {
        for (offset, measured) in [(6000, 0), (4000, 4000), (-500_000, -500_000), (-601_000, 0), (i64::MAX - NOW, 0)] {
            let fix = form(&format!(
                "location_latitude=45&location_longitude=-75&location_accuracy=5&location_time={}",
                NOW + offset
            ))
            .fix;
            assert_eq!(fix.unwrap().measured.millis() - NOW, measured);
        }
    }

    #[test]
    fn both_sms_versions_read_the_same_as_text_or_packed_at_any_length() {
        let one = "A\"ML=1;lt=+45.42180;lg=-075.68520;rd=20;top=20260301115958;lc=68;pm=W;si=302720000000000;ml=1";
        let two = format!("A\"ML=2;en=911;et={};lo=45.42180,-75.68520,20;lt=-2;lg=fr;ls=W;lc=68", NOW / 1000);
        let mut expected = sms(one).unwrap();
        assert_eq!(expected.fix.as_ref().unwrap().measured.millis(), NOW - 2000);
        expected.fix.as_mut().unwrap().call_time = Some(Time::from_millis(NOW));
        assert_eq!(pack(one)[..5], [0x41, 0x51, 0x93, 0xD9, 0x8B]);
        assert_eq!(pack_high_first(one)[..4], [0x82, 0x8A, 0x6C, 0xC7]);
        for padding in 0..8 {
            let text = two.replace("911", &"1".repeat(padding + 1));
            for packed in [pack(&text), pack_high_first(&text), text.into_bytes()] {
                for header in [&[][..], &[4, 4, 2, 0x1F, 0], &[6, 5, 4, 0x1F, 0x40, 0, 0]] {
                    assert_eq!(sms(&unpack_sms(&[header, &packed].concat())).as_ref(), Some(&expected), "{padding}");
                }
            }
        }
    }

    #[test]
    fn a_signature_covers_everything_before_it() {
        // RFC 2202, test case 2.
        let signed = b"what do ya want for nothing?&hmac=effcdf6ae5eb2fa2d27416d5f184df9c259a7c79";
        assert!(is_signed(signed, b"Jefe"));
        assert!(!is_signed(signed, b"Jeff") && !is_signed(&signed[1..], b"Jefe") && !is_signed(b"v=1&hmac=", b"Jefe"));
    }
}
