//! Answering the requests that peers send: an MME's reports of calls.

use std::sync::Arc;

use super::SlgBackend;
use crate::gateway::Gateway;
use crate::host::{Trouble, clock};
use crate::model::CoreEvent;
use crate::wire::diameter::{self, Avps, Message, Peer, result};
use crate::wire::slg;

impl SlgBackend {
    /// Answers a peer's request other than the base protocol's.
    pub(super) fn serve(&self, gateway: &Arc<Gateway>, from: &Peer, request: &Message) -> Message {
        let answer = self.answer(gateway, request);
        if let Some((code, _)) = answer.result().filter(|&(code, _)| code != result::SUCCESS) {
            let cause =
                format!("refused the Diameter command {} from {} with result {code}", request.command, from.host);
            gateway.recorder.troubles.note(Trouble::MessageRefused, cause);
        }
        answer
    }

    fn answer(&self, gateway: &Arc<Gateway>, request: &Message) -> Message {
        let answer = |code| request.answer(&self.local, Some(code), slg::stateless);
        if request.application != slg::APPLICATION {
            return answer(if request.application == 0 {
                result::COMMAND_UNSUPPORTED
            } else {
                result::APPLICATION_UNSUPPORTED
            });
        }
        if request.command != slg::LOCATION_REPORT {
            return answer(result::COMMAND_UNSUPPORTED);
        }
        match slg::read_report(request, &self.assumptions, clock::now()) {
            Ok((event, sighting)) => {
                // A retransmission has the same Origin-Host and End-to-End id, whichever way it comes (RFC 6733, 3).
                let origin = request
                    .avps
                    .read()
                    .origin()
                    .map(|origin| format!("{} {}", origin.host.to_ascii_lowercase(), request.end_to_end));
                gateway.events.hear_from_core(event, sighting, origin);
                let priority = if event == CoreEvent::Other { std::convert::identity } else { slg::urgent };
                request.answer(&self.local, Some(result::SUCCESS), |avps| slg::stateless(priority(avps)))
            }
            Err(_) if !request.avps.read().is_well_formed() => answer(result::INVALID_AVP_LENGTH),
            Err(missing) => request.answer(&self.local, Some(result::MISSING_AVP), |avps| {
                slg::stateless(avps).group(diameter::FAILED_AVP, &Avps::default().number(missing, 0))
            }),
        }
    }
}
