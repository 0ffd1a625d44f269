//! The gauges, read from the node's state at each scrape.

use super::Diagnostics;
use crate::calls::Census;
use crate::gateway::Part;
use crate::host::{DependencyKind, Metrics, Witness, clock};
use crate::model::Time;

fn flag(holds: bool) -> f64 {
    f64::from(u8::from(holds))
}

pub(super) fn gather(diagnostics: &Diagnostics) -> Metrics {
    let (out, now, gateway) = (Metrics::default(), clock::now(), &diagnostics.services.gateway);
    let age = |then: Time| now.since(then).as_secs_f64();
    out.gauges(
        "gmlc_build_info",
        "The node's name and release.",
        ["node", "version"],
        [([diagnostics.name.as_str(), env!("CARGO_PKG_VERSION")], 1.0)],
    );
    out.gauge(
        "gmlc_tasks",
        "Tasks alive in the runtime.",
        tokio::runtime::Handle::current().metrics().num_alive_tasks() as f64,
    );
    out.gauge("gmlc_database_up", "Whether the database can be read and written.", flag(diagnostics.database.is_up()));
    out.gauge(
        "gmlc_audit_backlog_bytes",
        "Audit records on disk that the database lacks.",
        diagnostics.spool.backlog_bytes() as f64,
    );
    out.gauge("gmlc_sectors", "Sectors in the cell table.", gateway.cells.count() as f64);
    let Census { calls, dropped, unknown } = gateway.calls.census();
    out.gauge("gmlc_calls", "Calls that are live, lingering or resting their key.", calls as f64);
    out.counter("gmlc_calls_evicted_total", "Live calls dropped to make room.").inc_by(dropped);
    out.counter("gmlc_facts_unknown_total", "Facts about calls skipped, as this release does not know their kind.")
        .inc_by(unknown);

    let depth = gateway.queue_depth();
    let by_class =
        |counts: [usize; 2]| [["emergency"], ["commercial"]].into_iter().zip(counts.map(|count| count as f64));
    out.gauges("gmlc_queue_depth", "Positionings waiting for a slot.", ["class"], by_class(depth.waiting));
    out.gauges("gmlc_queue_in_flight", "Positionings that hold a slot.", ["class"], by_class(depth.in_flight));
    out.gauge("gmlc_queue_slots", "Positioning slots.", depth.slots as f64);

    let backends = gateway.backends.iter().map(|backend| ([backend.name.as_str()], flag(backend.outage().is_none())));
    out.gauges("gmlc_backend_up", "Whether each backend can be reached.", ["backend"], backends);
    let parts = gateway.backends.iter().flat_map(|backend| {
        let labels = |part: &Part| [backend.name.clone(), part.kind.word().into(), part.name.clone()];
        Vec::from_iter(backend.parts().iter().map(|part| (labels(part), flag(part.fault.is_none()))))
    });
    let help = "Whether each node, way and directory of a backend is serving callers.";
    out.gauges("gmlc_backend_part_up", help, ["backend", "kind", "part"], parts);
    if let Some(pair) = &gateway.pair {
        out.gauge(
            "gmlc_mate_up",
            "Whether the mate answers, under the right name and token.",
            flag(pair.mate.health.is_up()),
        );
        out.gauge(
            "gmlc_mate_settings_agree",
            "Whether the two nodes' shared settings are the same.",
            flag(pair.mate.agreement.is_up()),
        );
    }
    let difference =
        |witness: Witness| Some(([witness.word()], gateway.machine.clock.difference_ms(witness)? as f64 / 1000.0));
    out.gauges(
        "gmlc_clock_difference_seconds",
        "How far this node's wall clock is ahead of its mate's, and of the database server's.",
        ["against"],
        Witness::ALL.into_iter().filter_map(difference),
    );
    let links = || diagnostics.e2_links.iter();
    out.gauges(
        "gmlc_e2_link_up",
        "Whether each E2 link is connected.",
        ["link"],
        links().map(|link| ([link.name.as_str()], flag(link.health.is_up()))),
    );
    let silences =
        links().map(|link| ([link.name.as_str()], age(link.last_contact.lock().unwrap_or(diagnostics.started))));
    out.gauges(
        "gmlc_e2_last_contact_seconds",
        "Time since each E2 link brought a request, or since the start.",
        ["link"],
        silences,
    );
    for (kind, name, help, label) in [
        (
            DependencyKind::LocalFile,
            "gmlc_local_file_ok",
            "Whether each file in the state folder can be written.",
            "file",
        ),
        (
            DependencyKind::DiameterPeer,
            "gmlc_diameter_peer_up",
            "Whether each dialled Diameter peer is connected.",
            "peer",
        ),
        (
            DependencyKind::ReportReceiver,
            "gmlc_report_receiver_up",
            "Whether each receiver took its last report.",
            "receiver",
        ),
        (
            DependencyKind::TokenServer,
            "gmlc_token_server_up",
            "Whether each OAuth2 server gave the last token asked of it.",
            "server",
        ),
    ] {
        let of_kind = diagnostics.dependencies.iter().filter(|each| each.kind == kind);
        out.gauges(name, help, [label], of_kind.map(|each| ([each.name.as_str()], flag(each.health.is_up()))));
    }

    crate::host::process::measure(&out);
    out.gauge("gmlc_psaps", "PSAPs that are listed.", gateway.psaps.all().len() as f64);
    let pools = gateway.calls.pool_use();
    out.gauges(
        "gmlc_esrk_keys",
        "ESRKs in this node's half of each pool.",
        ["psap"],
        pools.iter().map(|pool| ([pool.psap.as_str()], pool.size as f64)),
    );
    out.gauges(
        "gmlc_esrk_keys_free",
        "ESRKs that this node can issue now.",
        ["psap"],
        pools.iter().map(|pool| ([pool.psap.as_str()], pool.free as f64)),
    );
    let certificates = diagnostics.certificates.status();
    let expiries =
        certificates.iter().filter_map(|each| Some(([each.name.as_str()], each.expires?.millis() as f64 / 1000.0)));
    out.gauges(
        "gmlc_certificate_expiry_timestamp_seconds",
        "When the first certificate of each use of TLS expires.",
        ["use"],
        expiries,
    );
    let reloads = certificates.iter().map(|each| ([each.name.as_str()], flag(each.fault.is_none())));
    out.gauges("gmlc_certificate_reload_ok", "Whether the files on disk are those in use.", ["use"], reloads);

    let accounts = diagnostics.services.clients.accounts();
    let (psaps, clients) =
        (pools.iter().map(|pool| pool.psap.as_str()), accounts.iter().map(|each| each.client.id.as_str()));
    gateway.recorder.start_counting(&Vec::from_iter(psaps), &Vec::from_iter(clients));
    let silences = accounts
        .iter()
        .map(|each| ([each.client.id.as_str(), each.client.class.word()], each.silence(now).as_secs_f64()));
    out.gauges(
        "gmlc_client_last_contact_seconds",
        "Time since each client logged in, or since this node learned of it.",
        ["client", "class"],
        silences,
    );
    let ages = accounts.iter().map(|each| ([each.client.id.as_str()], age(each.client.password.created)));
    out.gauges("gmlc_password_age_seconds", "Age of each client's password.", ["client"], ages);
    let overlapping = || accounts.iter().filter(|each| each.client.live_old_password(now).is_some());
    let overlaps = overlapping().map(|each| ([each.client.id.as_str()], age(each.client.password.created)));
    out.gauges("gmlc_password_overlap_seconds", "How long each client has had two passwords.", ["client"], overlaps);
    let in_use = overlapping().map(|each| ([each.client.id.as_str()], flag(each.uses_old_password(now))));
    out.gauges(
        "gmlc_old_password_in_use",
        "Whether the old password was used here in the last five minutes.",
        ["client"],
        in_use,
    );
    out
}
