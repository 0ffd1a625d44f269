//! Codecs. They touch no socket, clock or database, and decide nothing about location.

pub mod aml;
pub mod degrees;
pub mod diameter;
pub mod esp;
pub mod gad;
pub mod held;
pub mod mlp;
pub mod namf;
pub mod sbi;
pub mod sheet;
pub mod sip;
pub mod slg;
pub mod slh;
pub mod xml;

use crate::model::Digits;

/// Two digits an octet, the first in the low half, with 0xF filling the last.
fn write_bcd(digits: Digits) -> Vec<u8> {
    digits
        .to_string()
        .as_bytes()
        .chunks(2)
        .map(|pair| pair.get(1).map_or(0xF0, |high| high << 4) | pair[0] & 0xF)
        .collect()
}

fn bcd_text(octets: &[u8]) -> String {
    octets
        .iter()
        .flat_map(|octet| [octet & 0xF, octet >> 4])
        .filter_map(|nibble| char::from_digit(nibble.into(), 16))
        .collect()
}

fn read_bcd(octets: &[u8]) -> Option<Digits> {
    Digits::parse(bcd_text(octets).trim_end_matches('f'))
}

#[cfg(test)]
fn seeded() -> proptest::test_runner::Config {
    let rng_seed = proptest::test_runner::RngSeed::Fixed(911);
    proptest::test_runner::Config { rng_seed, failure_persistence: None, ..Default::default() }
}
