//! From a request to what the gateway is told, and from its route to the headers of a 300.

use std::time::Duration;

use tokio_util::sync::CancellationToken;

use super::link::{Link, hop_of};
use super::settings::Settings;
use crate::calls::Routed;
use crate::gateway::routing::Terms;
use crate::gateway::{self, Gateway};
use crate::host::Trouble;
use crate::host::setting::Url;
use crate::model::{Attempt, Caller, Movement, Reporter, Route, RoutedBy, Sighting, Token};
use crate::wire::held::location_uri;
use crate::wire::sip::{Fields, Message, charging_vector, contact, read_invite};

/// With the 250 ms that the journal and the mate may take, a 300 still goes within half a second.
const CATCH_UP: Duration = Duration::from_millis(150);
/// A call with a longer Call-ID or From tag is followed among all its caller's dialogs.
const MAX_NAME_BYTES: usize = 256;

/// An emergency request, as the gateway is to hear of it.
pub(super) struct Emergency {
    pub(super) message: gateway::Message,
    pub(super) terms: Terms,
    pub(super) attempt: Attempt,
    pub(super) forbids_routing: bool,
}

pub(super) fn read(
    request: &Message,
    link: &dyn Link,
    settings: &Settings,
    gateway: &Gateway,
    cancelled: CancellationToken,
) -> Emergency {
    let invite = read_invite(request, &gateway.numbering, settings.trust_from, gateway.machine.clock.wall());
    for what in &invite.ignored {
        gateway.recorder.troubles.note(Trouble::FieldIgnored, format!("routed a SIP request, but ignored {what}"));
    }
    let cells = &invite.access.cells;
    let cell_id = cells.iter().find(|cell| gateway.cells.by_cell(cell).is_some()).or(cells.first()).cloned();
    let spare_handset = settings.honour_geolocation_routing && invite.allows_routing != Some(true);
    // With neither the header nor a position, the caller has forbidden nothing.
    let forbids_routing = spare_handset && (invite.allows_routing.is_some() || invite.fix.is_some());
    let named = request.from().tag.clone().map(|tag| (request.call_id().to_owned(), tag));
    let attempt = Attempt {
        number: request.sequence().map_or(0, |(number, _)| number),
        call: Token::of_text(request.call_id()),
        named: named.filter(|(call_id, tag)| call_id.len().max(tag.len()) <= MAX_NAME_BYTES),
        resource: invite.resource,
        hop: hop_of(request, link),
        listener: link.own().into(),
    };
    let message = gateway::Message {
        reporter: Reporter::Sip,
        reference: Some(request.leg()),
        sighting: Sighting {
            identity: invite.identity,
            movement: Movement { cell_id, serving: None, address: invite.address },
            fix: invite.fix,
            amf_names: None,
        },
        is_last_seen: invite.access.is_last_cell,
        attempt: Some(Box::new(attempt.clone())),
        ..gateway::Message::default()
    };
    let terms = Terms { wait: settings.wait, catch_up: Some(CATCH_UP), spare_handset, cancelled };
    Emergency { message, terms, attempt, forbids_routing }
}

/// The headers of the 300 to an INVITE.
pub(super) fn for_call(
    request: &Message,
    routed: &Routed,
    forbids_routing: bool,
    settings: &Settings,
    gateway: &Gateway,
    held_url: Option<&Url>,
) -> Vec<String> {
    let caller = routed.call.as_ref().map(|call| &call.caller);
    let location_uri = caller.and(held_url).map(|base| location_uri(base, routed.uri_token));
    headers(
        request,
        &routed.route,
        Fields { esrk: routed.esrk, location_uri, forbids_routing, ..fields(caller, gateway) },
        (settings, gateway),
    )
}

/// Those for a text, which has no call and so no key or location URI.
pub(super) fn for_text(request: &Message, link: &dyn Link, settings: &Settings, gateway: &Gateway) -> Vec<String> {
    let Emergency { message, terms, forbids_routing, .. } =
        read(request, link, settings, gateway, CancellationToken::new());
    let (route, caller) = gateway.events.route_request(message, &terms);
    headers(request, &route, Fields { forbids_routing, ..fields(Some(&caller), gateway) }, (settings, gateway))
}

fn fields(caller: Option<&Caller>, gateway: &Gateway) -> Fields {
    Fields {
        esrd: caller.and_then(|caller| caller.origin.sector()),
        callback: caller.and_then(|caller| caller.identity.number),
        country_code: Some(gateway.numbering.country_code),
        ..Fields::default()
    }
}

fn headers(
    request: &Message,
    route: &Route,
    fields: Fields,
    (settings, gateway): (&Settings, &Gateway),
) -> Vec<String> {
    let default_uri = settings.default_uri.as_deref().unwrap_or_default();
    let contacts = match route.uri.as_deref().filter(|&uri| uri != default_uri) {
        Some(uri) => {
            let first = contact(uri, settings.template_for(route.psap.as_deref()), &fields, "1.0");
            // A key would take the call to the PSAP that has just failed.
            let fields = Fields { esrk: None, ..fields };
            let backup =
                route.psap.as_ref().and_then(|psap| gateway.psaps.backup_of(psap, gateway.machine.clock.wall()));
            let backup = backup.filter(|(other, _)| other != uri && other != default_uri);
            let second =
                backup.map(|(uri, name)| contact(&uri, settings.template_for(name.as_deref()), &fields, "0.7"));
            [first].into_iter().chain(second).chain([contact(default_uri, &settings.embed, &fields, "0.5")]).collect()
        }
        None => {
            let own = route.psap.as_deref().filter(|_| route.routed_by != RoutedBy::Default);
            vec![contact(default_uri, settings.template_for(own), &fields, "1.0")]
        }
    };
    contacts.into_iter().chain(charging_vector(request, settings.term_ioi.as_deref())).collect()
}
