//! The Emergency Services Protocol of J-STD-036: ANSI TCAP, straight over TCP.

mod ber;
mod description;
mod frame;
mod request;
mod response;

pub use description::{caller_description, location_description};
pub use frame::{Framed, next_message};
pub use request::{Incoming, Key, Request, RequestType, read_request};
pub use response::{ErrorCode, Position, PositionResult, Problem, Report, Response};

use super::{bcd_text, write_bcd};
use crate::model::Digits;

mod tag {
    pub const QUERY: u8 = 0xE2;
    pub const QUERY_WITHOUT_PERMISSION: u8 = 0xE3;
    pub const RESPONSE: u8 = 0xE4;
    pub const ABORT: u8 = 0xF6;
    pub const TRANSACTION_ID: u8 = 0xC7;
    pub const COMPONENTS: u8 = 0xE8;
    pub const INVOKE: u8 = 0xE9;
    pub const RETURN_RESULT: u8 = 0xEA;
    pub const RETURN_ERROR: u8 = 0xEB;
    pub const REJECT: u8 = 0xEC;
    pub const COMPONENT_ID: u8 = 0xCF;
    pub const NATIONAL_OPERATION: u8 = 0xD0;
    pub const OPERATION: u8 = 0xD1;
    pub const ERROR_CODE: u8 = 0xD4;
    pub const PROBLEM_CODE: u8 = 0xD5;
    pub const PARAMETERS: u8 = 0xF2;
}

/// What a response must reflect of its query.
#[derive(Debug, Clone, PartialEq, Eq, Hash)]
pub struct Correlation {
    pub transaction: Vec<u8>,
    pub invoke: Option<u8>,
}

/// The three octets before a number's digits: its type, its nature, and its plan with BCD as the encoding.
type DigitsKind = [u8; 3];

const ROUTING_NUMBER: DigitsKind = [4, 0, 0x21];
const MIN: DigitsKind = [0, 1, 0x01];
const IMSI: DigitsKind = [0, 1, 0x61];

fn calling_party(international: bool) -> DigitsKind {
    [2, international.into(), 0x21]
}

fn write_digits(kind: DigitsKind, digits: Digits) -> Vec<u8> {
    [&kind[..], &[digits.count() as u8], &write_bcd(digits)].concat()
}

/// The digits, and whether they are marked international. `Ok(None)` is a number of no digits.
fn read_digits(content: &[u8]) -> Result<Option<(Digits, bool)>, ()> {
    match *content {
        [] | [_, _, _, 0, ..] => Ok(None),
        [_, nature, plan, count, ref octets @ ..] if plan & 0xF == 1 => {
            let digits = bcd_text(octets).get(..count.into()).and_then(Digits::parse).ok_or(())?;
            Ok(Some((digits, nature & 1 == 1)))
        }
        _ => Err(()),
    }
}

#[cfg(test)]
mod tests;
