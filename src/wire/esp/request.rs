//! The ALI's position request.

use super::ber::{self, Value};
use super::frame::salvage_transaction;
use super::{Correlation, ErrorCode, Problem, ROUTING_NUMBER, Response, calling_party, read_digits, tag, write_digits};
use crate::model::{Digits, Name, printable};

const POSITION_REQUEST: [u8; 2] = [1, 1];
const ESME_ID: u8 = 0xC0;
const REQUEST_TYPE: u8 = 0xC1;
const ESRK: u8 = 0xC2;
const CALLBACK: u8 = 0xC3;
const ESRD: u8 = 0xC4;

#[derive(Debug, Clone, Copy, PartialEq)]
pub enum RequestType {
    Initial = 1,
    Updated = 2,
    UpdatedOrLastKnown = 3,
    Test = 4,
}

/// Whom a request is about. With neither an ESRK nor a callback number, it is a heartbeat.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub struct Key {
    pub esrk: Option<Digits>,
    pub callback: Option<Digits>,
    /// The callback number has its country code.
    pub international: bool,
    pub esrd: Option<Digits>,
}

#[derive(Debug, Clone, PartialEq)]
pub struct Request {
    pub esme_id: Name,
    pub request_type: RequestType,
    pub key: Key,
}

#[derive(Debug, PartialEq)]
pub enum Incoming {
    Request(Correlation, Request),
    /// With the error or reject to send.
    Faulty(Correlation, Response),
    /// It names no transaction, or is itself a complaint.
    Unanswerable,
}

impl Request {
    pub fn is_heartbeat(&self) -> bool {
        self.key.esrk.or(self.key.callback).is_none()
    }

    /// As an ALI host writes it.
    pub fn write(&self, transaction: u32, invoke: u8) -> Vec<u8> {
        let Key { esrk, callback, international, esrd } = self.key;
        let mut parameters =
            [ber::write(ESME_ID, self.esme_id.as_bytes()), ber::write(REQUEST_TYPE, &[self.request_type as u8])]
                .concat();
        for (tag, kind, digits) in [
            (ESRK, ROUTING_NUMBER, esrk),
            (CALLBACK, calling_party(international), callback),
            (ESRD, ROUTING_NUMBER, esrd),
        ] {
            parameters.extend(digits.map(|digits| ber::write(tag, &write_digits(kind, digits))).unwrap_or_default());
        }
        if self.is_heartbeat() {
            parameters.extend(ber::write(ESRK, &[]));
        }
        let component = [
            ber::write(tag::COMPONENT_ID, &[invoke]),
            ber::write(tag::OPERATION, &POSITION_REQUEST),
            ber::write(tag::PARAMETERS, &parameters),
        ];
        let components = ber::write(tag::COMPONENTS, &ber::write(tag::INVOKE, &component.concat()));
        ber::write(tag::QUERY, &[ber::write(tag::TRANSACTION_ID, &transaction.to_be_bytes()), components].concat())
    }
}

pub fn read_request(bytes: &[u8]) -> Incoming {
    let package = Value::read(bytes);
    let component = package.child(tag::COMPONENTS).and_then(|components| components.children.first());
    let stated = package.octets(tag::TRANSACTION_ID).filter(|id| (1..=8).contains(&id.len())).map(<[u8]>::to_vec);
    // Answering a complaint with a complaint could go on for ever.
    let complaint = package.tag == tag::ABORT
        || (package.tag == tag::RESPONSE && component.is_some_and(|component| component.tag == tag::REJECT));
    let Some(transaction) = stated.or_else(|| salvage_transaction(bytes)).filter(|_| !complaint) else {
        return Incoming::Unanswerable;
    };
    let invoke = component.and_then(|component| component.octets(tag::COMPONENT_ID)?.first().copied());
    let correlation = Correlation { transaction, invoke };
    match read_invoke(&package, &correlation).map_err(Response::Reject).and_then(read_parameters) {
        Ok(request) => Incoming::Request(correlation, request),
        Err(response) => Incoming::Faulty(correlation, response),
    }
}

/// The parameters of the package's one position request.
fn read_invoke<'a>(package: &'a Value, correlation: &Correlation) -> Result<&'a Value, Problem> {
    let components = package.child(tag::COMPONENTS);
    match package.tag {
        tag::QUERY if package.whole => {}
        tag::QUERY if components.is_some_and(|components| !components.whole) => {
            return Err(Problem::BadlyStructuredComponents);
        }
        tag::QUERY | 0 => return Err(Problem::BadlyStructuredTransaction),
        tag::QUERY_WITHOUT_PERMISSION => return Err(Problem::PermissionToRelease),
        tag::RESPONSE => return Err(Problem::UnassignedTransaction),
        _ => return Err(Problem::UnrecognizedPackage),
    }
    let components = components.filter(|_| correlation.transaction.len() == 4).ok_or(Problem::IncorrectTransaction)?;
    let invoke = match &components.children[..] {
        [invoke] if invoke.tag == tag::INVOKE => invoke,
        [_] => return Err(Problem::UnrecognizedComponent),
        [first, second, ..] if first.octets(tag::COMPONENT_ID) == second.octets(tag::COMPONENT_ID) => {
            return Err(Problem::DuplicateInvoke);
        }
        _ => return Err(Problem::IncorrectComponents),
    };
    match (invoke.octets(tag::COMPONENT_ID), invoke.octets(tag::OPERATION)) {
        (None, _) => Err(Problem::IncorrectComponents),
        (Some([] | [_, _, ..]), _) => Err(Problem::IncorrectComponentCoding),
        (_, None) if invoke.child(tag::NATIONAL_OPERATION).is_none() => Err(Problem::IncorrectComponents),
        (_, operation) if operation != Some(&POSITION_REQUEST) => Err(Problem::UnrecognizedOperation),
        _ => invoke.child(tag::PARAMETERS).ok_or(Problem::IncorrectParameter),
    }
}

fn read_parameters(parameters: &Value) -> Result<Request, Response> {
    let request_type = match parameters.octets(REQUEST_TYPE) {
        Some([2]) => RequestType::Updated,
        Some([3]) => RequestType::UpdatedOrLastKnown,
        Some([4]) => RequestType::Test,
        Some([_]) | None => RequestType::Initial,
        Some(_) => return Err(Response::Reject(Problem::IncorrectParameter)),
    };
    let [esrk, callback, esrd] = [ESRK, CALLBACK, ESRD].map(|tag| parameters.octets(tag).map(read_digits));
    if esrk.is_none() && callback.is_none() {
        return Err(Response::Reject(Problem::IncorrectParameter));
    }
    let unreadable = [esrk, callback].contains(&Some(Err(())));
    let [esrk, callback, esrd] = [esrk, callback, esrd].map(|read| read?.ok()?);
    let routing = |read: Option<(Digits, bool)>| Digits::parse_routing(&read?.0.to_string());
    let key = Key {
        esrk: routing(esrk),
        callback: callback.map(|read| read.0),
        international: callback.is_some_and(|read| read.1),
        esrd: routing(esrd),
    };
    let request = Request {
        esme_id: printable(&String::from_utf8_lossy(parameters.octets(ESME_ID).unwrap_or_default()), 15),
        request_type,
        key,
    };
    if request.is_heartbeat() && (unreadable || request_type != RequestType::Test) {
        return Err(Response::Error(ErrorCode::UnexpectedData));
    }
    Ok(request)
}
