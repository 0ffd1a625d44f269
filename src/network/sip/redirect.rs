//! From a request to what the gateway is told, and from its route to the headers of a 300.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::settings::Settings;
use crate::calls::Routed;
use crate::gateway::routing::Terms;
use crate::gateway::{self, Gateway};
use crate::host::Trouble;
use crate::host::setting::Url;
use crate::model::{Movement, Reporter, RoutedBy, Sighting};
use crate::wire::held::location_uri;
use crate::wire::sip::{Fields, Message, charging_vector, contact, read_invite};

/// With the 250 ms that the journal and the mate may take, a 300 still goes within half a second.
const CATCH_UP: Duration = Duration::from_millis(150);

/// An emergency request, as the gateway is to hear of it.
pub(super) struct Emergency {
    pub(super) message: gateway::Message,
    pub(super) terms: Terms,
    /// Whose dialogs to subscribe to.
    pub(super) resource: Option<String>,
}

pub(super) fn read(
    request: &Message,
    settings: &Settings,
    gateway: &Gateway,
    cancelled: CancellationToken,
) -> Emergency {
    let invite = read_invite(request, &gateway.numbering, settings.trust_from, gateway.machine.clock.wall());
    for what in &invite.ignored {
        gateway.recorder.troubles.note(Trouble::FieldIgnored, format!("routed a SIP request, but ignored {what}"));
    }
    let cell_id =
        invite.cells.iter().find(|cell| gateway.cells.by_cell(cell).is_some()).or(invite.cells.first()).cloned();
    let message = gateway::Message {
        reporter: Reporter::Sip,
        reference: Some(request.leg()),
        sighting: Sighting {
            identity: invite.identity,
            movement: Movement { cell_id, serving: None },
            fix: invite.fix,
            amf_names: None,
        },
        is_last_seen: invite.is_last_cell,
        ..gateway::Message::default()
    };
    let spare_handset = settings.honour_geolocation_routing && !invite.allows_routing;
    let terms = Terms { wait: settings.wait, catch_up: Some(CATCH_UP), spare_handset, cancelled };
    Emergency { message, terms, resource: invite.resource }
}

pub(super) fn headers(
    request: &Message,
    routed: &Routed,
    settings: &Settings,
    gateway: &Gateway,
    held_url: Option<&Url>,
) -> Vec<String> {
    let call = routed.call.as_ref();
    let fields = Fields {
        esrk: routed.esrk,
        esrd: call.and_then(|call| call.origin.sector()),
        callback: call.and_then(|call| call.identity.number),
        country_code: Some(gateway.numbering.country_code),
        location_uri: held_url
            .filter(|_| call.is_some_and(|call| call.is_announced()))
            .map(|base| location_uri(base, routed.uri_token)),
    };
    let default_uri = settings.default_uri.as_deref().unwrap_or_default();
    let contacts = match routed.route.uri.as_deref().filter(|&uri| uri != default_uri) {
        // A key would take the call to the PSAP that has just failed.
        Some(uri) => vec![
            contact(uri, settings.template_for(routed.route.psap.as_deref()), &fields, "1.0"),
            contact(default_uri, &settings.embed, &Fields { esrk: None, ..fields }, "0.5"),
        ],
        None => {
            let own = routed.route.psap.as_deref().filter(|_| routed.route.routed_by != RoutedBy::Default);
            vec![contact(default_uri, settings.template_for(own), &fields, "1.0")]
        }
    };
    contacts.into_iter().chain(charging_vector(request, settings.term_ioi.as_deref())).collect()
}
