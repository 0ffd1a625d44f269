//! SLh (TS 29.173): asking the HSS which MME serves a subscriber.

use super::diameter::{self, Message, Peer, Reader};
use super::slg::{self, MME_NAME, MME_REALM, MSISDN, SERVING_NODE, tgpp};
use super::write_bcd;
use crate::model::{Digits, Failure, Identity};

pub const APPLICATION: u32 = 16_777_291;
pub const ROUTING_INFO: u32 = 8_388_622;
const ADDITIONAL_SERVING_NODE: diameter::Code = tgpp(2406);

/// Names the subscriber once, by the IMSI if there is one: an HSS refuses two names that it holds apart.
pub fn request(
    session: &str,
    is_emergency: bool,
    from: &Peer,
    (host, realm): (Option<&str>, &str),
    subscriber: &Identity,
) -> Message {
    let avps = slg::session_head(session, is_emergency, from)
        .optional(host, |avps, host| avps.text(diameter::DESTINATION_HOST, host))
        .text(diameter::DESTINATION_REALM, realm);
    let avps = match subscriber.imsi {
        Some(imsi) => avps.text(diameter::USER_NAME, &imsi.to_string()),
        None => avps.optional(subscriber.number, |avps, number| avps.octets(MSISDN, &write_bcd(number))),
    };
    Message::request(ROUTING_INFO, APPLICATION, avps)
}

/// The MME, and the IMSI if the HSS gives it.
pub fn read_answer(answer: &Message) -> Result<(Peer, Option<Digits>), Failure> {
    let avps = answer.avps.read();
    let mme = |node: Reader<'_>| {
        Some(Peer { host: node.name(MME_NAME)?, realm: node.name(MME_REALM).or(avps.name(diameter::ORIGIN_REALM))? })
    };
    match answer.result() {
        Some((2000..3000, _)) => {
            // With only an MSC or an SGSN, the handset is not on LTE.
            let mme = avps.groups(SERVING_NODE).chain(avps.groups(ADDITIONAL_SERVING_NODE)).find_map(mme);
            Ok((mme.ok_or(Failure::AbsentSubscriber)?, slg::read_identity(avps).imsi))
        }
        // Some HSSs use credit control's code for an unknown user.
        Some((5001, true) | (5030, _)) => Err(Failure::UnknownSubscriber),
        Some((4201, _)) => Err(Failure::AbsentSubscriber),
        _ => Err(Failure::SystemFailure),
    }
}

#[cfg(test)]
mod tests {
    use super::diameter::Avps;
    use super::*;

    fn read(code: u32, is_experimental: bool, rest: impl FnOnce(Avps) -> Avps) -> Result<String, Failure> {
        let inner = Avps::default().number(diameter::EXPERIMENTAL_RESULT_CODE, code);
        let avps = match is_experimental {
            true => Avps::default().group(diameter::EXPERIMENTAL_RESULT, &inner),
            false => Avps::default().number(diameter::RESULT_CODE, code),
        };
        let avps = rest(avps.origin(&Peer { host: "hss".into(), realm: "home".into() }));
        let (mme, imsi) = read_answer(&Message::request(ROUTING_INFO, APPLICATION, avps))?;
        Ok(format!("{} {} {}", mme.host, mme.realm, imsi.is_some()))
    }

    #[test]
    fn an_mme_is_found_in_any_serving_node_with_or_without_its_realm_and_the_imsi() {
        let (msc, mme) = (Avps::default().octets(tgpp(2403), &[0x21]), Avps::default().text(MME_NAME, "mme"));
        let beside = |avps: Avps| avps.group(SERVING_NODE, &msc).group(ADDITIONAL_SERVING_NODE, &mme);
        let whole = |avps: Avps| {
            avps.text(diameter::USER_NAME, "001010000000001").group(SERVING_NODE, &mme.clone().text(MME_REALM, "epc"))
        };
        assert_eq!(read(2001, false, beside).unwrap(), "mme home false");
        assert_eq!(read(2001, false, whole).unwrap(), "mme epc true");
        assert_eq!(read(2001, false, |avps| avps.group(SERVING_NODE, &msc)), Err(Failure::AbsentSubscriber));
    }

    #[test]
    fn each_result_has_its_failure() {
        use Failure::{AbsentSubscriber, SystemFailure, UnknownSubscriber};
        assert_eq!(
            [(5001, true), (5030, false), (4201, true), (5490, true), (5001, false)]
                .map(|(code, is_experimental)| read(code, is_experimental, |avps| avps).unwrap_err()),
            [UnknownSubscriber, UnknownSubscriber, AbsentSubscriber, SystemFailure, SystemFailure]
        );
    }
}
