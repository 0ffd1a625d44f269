//! The gateway's result, error or reject.

use super::ber::{self, Value};
use super::{Correlation, IMSI, MIN, ROUTING_NUMBER, calling_party, read_digits, tag, write_digits};
use crate::geo::Point;
use crate::model::{Digits, Height, Time};
use crate::wire::gad::{self, Scale};

const POSITION_RESULT: u8 = 0xC0;
const POSITION_INFORMATION: u8 = 0xE1;
const CALLBACK: u8 = 0xC2;
const ESRD: u8 = 0xC3;
const MOBILE_ID: u8 = 0xC5;
const SUBSCRIBER_ID: u8 = 0xC6;
const COMPANY_ID: u8 = 0xC8;
const DESCRIPTION: u8 = 0xCE;
/// Within the position information.
const TIME: u8 = 0xC0;
const GEOGRAPHIC_POSITION: u8 = 0xC1;
const POSITION_SOURCE: u8 = 0xC2;

/// Declares an enum of wire codes, with the way back from a code.
macro_rules! codes {
    ($name:ident: $repr:ty { $($variant:ident = $code:literal),+ $(,)? }) => {
        #[derive(Debug, Clone, Copy, PartialEq)]
        pub enum $name { $($variant = $code),+ }

        impl $name {
            pub fn from_code(code: $repr) -> Option<Self> {
                match code { $($code => Some(Self::$variant),)+ _ => None }
            }
        }
    };
}

codes!(PositionResult: u8 {
    Initial = 1, Updated = 2, LastKnown = 3, NotAvailable = 4, CallerDisconnected = 5,
    CallerHandedOff = 6, Inactive = 7, Unresponsive = 8, Refused = 9, Test = 10,
});

codes!(ErrorCode: u8 { SystemFailure = 1, Unauthorized = 2, UnexpectedData = 3, UnrecognizedKey = 4 });

// The problem type, and then its specifier.
codes!(Problem: u16 {
    UnrecognizedComponent = 0x0101, IncorrectComponents = 0x0102, BadlyStructuredComponents = 0x0103, IncorrectComponentCoding = 0x0104,
    DuplicateInvoke = 0x0201, UnrecognizedOperation = 0x0202, IncorrectParameter = 0x0203,
    UnrecognizedPackage = 0x0501, IncorrectTransaction = 0x0502, BadlyStructuredTransaction = 0x0503,
    UnassignedTransaction = 0x0504, PermissionToRelease = 0x0505, ResourceUnavailable = 0x0506,
});

#[derive(Debug, Clone, PartialEq)]
pub enum Response {
    Result(Box<Report>),
    Error(ErrorCode),
    Reject(Problem),
}

#[derive(Debug, Clone, PartialEq)]
pub struct Report {
    pub result: PositionResult,
    pub position: Option<Position>,
    pub callback: Option<Digits>,
    /// The callback number has its country code.
    pub international: bool,
    pub esrd: Option<Digits>,
    pub min: Option<Digits>,
    pub imsi: Option<Digits>,
    pub company_id: Option<String>,
    pub description: Option<String>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub struct Position {
    pub time: Time,
    pub centre: Point,
    /// At 90%. It is rounded up to the next code.
    pub radius_m: f64,
    pub height: Option<Height>,
    pub source: u8,
    /// The handset measured it, and the gateway checked it.
    pub from_handset: bool,
}

impl Report {
    pub fn of(result: PositionResult) -> Self {
        Self {
            result,
            position: None,
            callback: None,
            international: false,
            esrd: None,
            min: None,
            imsi: None,
            company_id: None,
            description: None,
        }
    }

    fn write(&self) -> Vec<u8> {
        let digits = |kind, digits: Option<Digits>| digits.map(|digits| write_digits(kind, digits));
        let text = |text: &Option<String>| text.clone().map(String::into_bytes);
        let parameters = [
            (POSITION_RESULT, Some(vec![self.result as u8])),
            (POSITION_INFORMATION, self.position.map(Position::write)),
            (CALLBACK, digits(calling_party(self.international), self.callback)),
            (ESRD, digits(ROUTING_NUMBER, self.esrd)),
            (MOBILE_ID, digits(MIN, self.min)),
            (SUBSCRIBER_ID, digits(IMSI, self.imsi)),
            (COMPANY_ID, text(&self.company_id)),
            (DESCRIPTION, text(&self.description)),
        ];
        parameters.into_iter().filter_map(|(tag, content)| Some(ber::write(tag, &content?))).flatten().collect()
    }

    fn read(parameters: &Value) -> Option<Self> {
        let digits = |tag| Some(read_digits(parameters.octets(tag)?).ok()??.0);
        let text = |tag| parameters.octets(tag).map(|octets| String::from_utf8_lossy(octets).into_owned());
        Some(Self {
            result: PositionResult::from_code(*parameters.octets(POSITION_RESULT)?.first()?)
                .unwrap_or(PositionResult::NotAvailable),
            position: parameters.child(POSITION_INFORMATION).and_then(Position::read),
            callback: digits(CALLBACK),
            international: matches!(parameters.octets(CALLBACK).map(read_digits), Some(Ok(Some((_, true))))),
            esrd: digits(ESRD),
            min: digits(MOBILE_ID),
            imsi: digits(SUBSCRIBER_ID),
            company_id: text(COMPANY_ID),
            description: text(DESCRIPTION),
        })
    }
}

impl Position {
    fn write(self) -> Vec<u8> {
        let date = self.time.civil();
        let [_, high, middle, low] = ((self.time.millis() % 86_400_000 / 100) as u32).to_be_bytes();
        let time = [(date.year() - 2000).clamp(0, 255) as u8, date.month() as u8, date.day() as u8, high, middle, low];

        // A height whose uncertainty is unknown, or beyond the last code, would be sent as better than it is.
        let height =
            self.height.and_then(|height| Some((height.metres, Scale::VERTICAL.covering(height.uncertainty_m?)?)));
        let screening = if self.from_handset { 1 } else { 3 };
        // The top bit of the shape's type says that its octet is the last of that field.
        let mut shape = vec![screening, 0x80 | if height.is_some() { 2 } else { 1 }];
        shape.extend(gad::write_point(self.centre));
        shape.push(Scale::HORIZONTAL.covering(self.radius_m).unwrap_or(127));
        if let Some((metres, code)) = height {
            shape.extend(gad::write_altitude(metres).into_iter().chain([code]));
        }
        shape.push(90);
        [ber::write(TIME, &time), ber::write(GEOGRAPHIC_POSITION, &shape), ber::write(POSITION_SOURCE, &[self.source])]
            .concat()
    }

    fn read(information: &Value) -> Option<Self> {
        let &[year, month, day, high, middle, low] = information.octets(TIME)? else { return None };
        let midnight = Time::from_compact(&format!("{}{month:02}{day:02}000000", 2000 + u16::from(year)), 0)?;
        let (&[screening, _], rest) = information.octets(GEOGRAPHIC_POSITION)?.split_first_chunk()?;
        let (&point, rest) = rest.split_first_chunk()?;
        Some(Self {
            time: Time::from_millis(midnight.millis() + i64::from(u32::from_be_bytes([0, high, middle, low])) * 100),
            centre: gad::read_point(point),
            radius_m: rest.first().map_or(0.0, |&code| Scale::HORIZONTAL.metres(code)),
            height: match *rest {
                [_, a, b, code, _] => Some(Height {
                    metres: gad::read_altitude([a, b]),
                    uncertainty_m: Some(Scale::VERTICAL.metres(code)),
                }),
                _ => None,
            },
            source: *information.octets(POSITION_SOURCE)?.first()?,
            from_handset: screening & 3 == 1,
        })
    }
}

impl std::fmt::Display for Response {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        match self {
            Self::Result(report) => write!(f, "result {} ({:?})", report.result as u8, report.result),
            Self::Error(error) => write!(f, "error {} ({error:?})", *error as u8),
            Self::Reject(problem) => write!(f, "reject {:04X} ({problem:?})", *problem as u16),
        }
    }
}

impl Response {
    pub fn write(&self, to: &Correlation) -> Vec<u8> {
        let (kind, code, parameters) = match self {
            Self::Result(report) => (tag::RETURN_RESULT, Vec::new(), report.write()),
            Self::Error(error) => (tag::RETURN_ERROR, ber::write(tag::ERROR_CODE, &[*error as u8]), Vec::new()),
            Self::Reject(problem) => {
                (tag::REJECT, ber::write(tag::PROBLEM_CODE, &(*problem as u16).to_be_bytes()), Vec::new())
            }
        };
        // The id is always one octet, even in the reject of a query whose own could not be read.
        let component =
            [ber::write(tag::COMPONENT_ID, &[to.invoke.unwrap_or(0)]), code, ber::write(tag::PARAMETERS, &parameters)]
                .concat();
        ber::write(
            tag::RESPONSE,
            &[
                ber::write(tag::TRANSACTION_ID, &to.transaction),
                ber::write(tag::COMPONENTS, &ber::write(kind, &component)),
            ]
            .concat(),
        )
    }

    /// As an ALI host reads it.
    pub fn read(bytes: &[u8]) -> Option<(Correlation, Self)> {
        let package = Some(Value::read(bytes)).filter(|package| package.whole && package.tag == tag::RESPONSE)?;
        let component = package.child(tag::COMPONENTS)?.children.first()?;
        let response = match component.tag {
            tag::RETURN_RESULT => Self::Result(Box::new(Report::read(component.child(tag::PARAMETERS)?)?)),
            tag::RETURN_ERROR => Self::Error(ErrorCode::from_code(*component.octets(tag::ERROR_CODE)?.first()?)?),
            tag::REJECT => Self::Reject(Problem::from_code(u16::from_be_bytes(
                component.octets(tag::PROBLEM_CODE)?.try_into().ok()?,
            ))?),
            _ => return None,
        };
        let invoke = component.octets(tag::COMPONENT_ID)?.first().copied();
        Some((Correlation { transaction: package.octets(tag::TRANSACTION_ID)?.to_vec(), invoke }, response))
    }
}
