//! Settings checked against each other, with the consequence of each mistake.

use std::time::Duration;

use super::Config;
use crate::host::sctp;
use crate::host::setting::Addresses;
use crate::network::BackendSettings;

/// How long a United States ALI keeps showing an answer before it asks again.
const ALI_CACHE: Duration = Duration::from_secs(15);

fn is_exposed(addresses: &Addresses) -> bool {
    addresses.0.iter().any(|address| !address.ip().is_loopback())
}

/// What stops a node from starting.
pub fn faults(config: &Config) -> Vec<String> {
    let Config { node, listen, tls, network, queue, calls, .. } = config;
    let mut faults = [config.e2.faults(), config.sip.faults()].concat();
    let mut refuse = |wrong: bool, fault: &str| faults.extend(wrong.then(|| fault.to_owned()));
    let is_name = |name: &str| (1..=64).contains(&name.len()) && name.bytes().all(|byte| byte.is_ascii_graphic());

    refuse(!is_name(&node.name), "node.name must be 1 to 64 ASCII characters with no space");
    refuse(!(1..=3).contains(&config.numbering.country_code.count()), "numbering.country_code must be 1 to 3 digits");
    let test_numbers = &config.numbering.test_numbers;
    refuse(
        test_numbers.len() > 100 || test_numbers.iter().any(|text| config.numbering.number(text).is_none()),
        "numbering.test_numbers takes up to 100 numbers, each of 3 to 15 digits",
    );
    refuse(
        queue.commercial_slots >= queue.slots,
        &format!(
            "queue.commercial_slots ({}) must be less than queue.slots ({}), or commercial work could leave an emergency none",
            queue.commercial_slots, queue.slots
        ),
    );
    refuse(
        calls.max == 0 || calls.expiry.is_zero(),
        "calls.max and calls.expiry must be above zero, or no call would be held",
    );
    refuse(
        calls.key_rest <= calls.linger + ALI_CACHE,
        "calls.key_rest must be more than 15 s longer than calls.linger, or an ALI could show one caller's position for the next",
    );
    refuse(config.choice.least_beamwidth > 360.0, "choice.least_beamwidth is in degrees, and must be 360 or less");
    refuse(
        config.held.uri_outlives_call && config.held.uri_lifetime < Duration::from_secs(1800),
        "held.uri_lifetime must be 30 minutes or more with held.uri_outlives_call, as NG9-1-1 asks",
    );
    if let Some(provider) = &config.held.provider {
        let is_text = |text: &&String| (1..=120).contains(&text.chars().count()) && !text.contains(char::is_control);
        refuse(
            ![&provider.name, &provider.id, &provider.contact, &provider.language].iter().all(is_text),
            "each value of held.provider must be one line of 1 to 120 characters",
        );
        refuse(
            !["tel:", "sip:", "sips:"].iter().any(|scheme| provider.contact.starts_with(scheme)),
            "held.provider.contact must be a tel: or sip: URI",
        );
    }
    refuse(config.limits.connections_per_source == 0, "limits.connections_per_source must be 1 or more");
    refuse(config.audit.spool_mb == 0, "audit.spool_mb must be 1 or more, or every audit record would be dropped");
    refuse(
        is_exposed(&listen.network) && network.is_open(),
        "anyone who reaches listen.network could invent calls and positions: set network.token or add a [[network.sender]]",
    );
    refuse(
        listen.ali_tls.0.is_empty() != tls.ali.is_none(),
        "listen.ali_tls and [tls.ali] go together: set both or neither",
    );
    for sender in &network.sender {
        refuse(
            sender.token.is_none() && sender.addresses.is_empty(),
            &format!("network.sender {} needs a token or addresses", sender.name),
        );
    }
    if let Some(pair) = &config.pair {
        refuse(pair.mate_name == node.name, "pair.mate_name is this node's own name: give each node its own node.name");
        refuse(!is_name(&pair.mate_name), "pair.mate_name must be 1 to 64 ASCII characters with no space");
        refuse(
            network.token.is_none() && !network.is_open(),
            "a pair needs network.token, which the two nodes show each other",
        );
        refuse(listen.network.0.is_empty(), "a pair needs listen.network, where the mate asks");
    }
    for (place, backend) in config.backend.iter().enumerate() {
        let name = backend.name();
        refuse(!is_name(name), "a backend's name must be 1 to 64 ASCII characters with no space");
        refuse(
            config.backend[..place].iter().any(|other| other.name() == name),
            &format!("two backends are called {name}"),
        );
        let radius = backend.assumptions().point_radius_m;
        refuse(
            radius.is_some_and(|radius| !(1.0..=100_000.0).contains(&radius)),
            &format!("backend {name}: point_radius_m must be from 1 to 100,000"),
        );
    }
    let all: Vec<_> =
        [&listen.ali, &listen.ali_tls, &listen.commercial, &listen.network, &listen.ops, &config.sip.listen]
            .into_iter()
            .flat_map(|each| &each.0)
            .collect();
    for (place, address) in all.iter().enumerate() {
        refuse(
            address.port() != 0 && all[..place].contains(address),
            &format!("two listeners have the address {address}"),
        );
    }
    faults.extend(config.backend.iter().flat_map(BackendSettings::faults));
    faults.extend(config.store().err().map(|error| error.to_string()));
    faults
}

/// What is allowed, and may not be meant.
pub fn warnings(config: &Config) -> Vec<String> {
    let Config { listen, tls, .. } = config;
    let mate_is_remote = config
        .pair
        .as_ref()
        .is_some_and(|pair| !matches!(pair.mate_url.uri().host(), Some("127.0.0.1" | "[::1]" | "localhost")));
    let on_sqlite = config.database.url.as_ref().is_none_or(|url| url.expose().starts_with("sqlite"));
    let store = config.store().ok();
    let warnings = [
        (config.backend.is_empty(), "there is no [[backend]], so callers get the handset's fix or their sector"),
        (
            mate_is_remote && on_sqlite,
            "the mate is on another host but the database is SQLite, so the two will not share clients, cells or the audit trail",
        ),
        (
            listen.ali.0.is_empty() && listen.ali_tls.0.is_empty() && config.e2.ali.is_empty(),
            "there is no ALI listener and no E2 link, so nobody can ask",
        ),
        (
            is_exposed(&listen.ops) && tls.ops.is_none(),
            "listen.ops is open to other hosts without [tls.ops], so operators' passwords and callers' positions travel in the clear",
        ),
        (
            config.held_url().is_none() && is_exposed(&listen.ali_tls),
            "held.public_url is not set, so HELD gives out no location URIs",
        ),
        (
            config.sip.is_on() && config.sip.embed.uses("{location_uri}") && config.held_url().is_none(),
            "held.public_url is not set, so a 300 carries no location URI",
        ),
        (
            config.sip.is_on() && config.sip.wait > Duration::from_secs(3),
            "sip.wait is over 3 s, and the IMS core may give up on the gateway first",
        ),
        (
            config.e2.answer_within > Duration::from_secs(10),
            "e2.answer_within is longer than the 10 s that an ALI usually waits",
        ),
        (
            config.network.token.as_ref().is_some_and(|token| token.expose().len() < 20),
            "network.token is short enough to guess: use 20 random characters or more",
        ),
        (
            store.as_ref().is_some_and(|store| store.verifies_in_vain()),
            "the database has a root certificate, but its sslmode allows connections without TLS: set sslmode=verify-full",
        ),
    ];
    let ignored = store.iter().flat_map(|store| store.ignored_parameters());
    let ignored = ignored.map(|name| format!("database.url has a parameter that has no effect: {name}"));
    let of_database = ignored.chain(store.as_ref().and_then(|store| store.tls_fault()));
    let uses_sctp = config.backend.iter().any(|each| matches!(each, BackendSettings::Slg(slg) if slg.uses_sctp()));
    let others = of_database.chain(uses_sctp.then(sctp::check).and_then(Result::err).map(|error| error.to_string()));
    warnings.into_iter().filter(|(applies, _)| *applies).map(|(_, warning)| warning.to_owned()).chain(others).collect()
}
