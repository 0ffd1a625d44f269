use gmlc::harness::{ClientSettings, HttpClient, HttpVersion};
use rcgen::{BasicConstraints, CertificateParams, CertifiedIssuer, DnType, IsCa, KeyPair};

use crate::held::location_request;
use crate::rig::*;

pub struct Authority {
    pub path: String,
    issuer: CertifiedIssuer<'static, KeyPair>,
}

impl Authority {
    pub fn new(site: &Site, name: &str) -> Self {
        let mut parameters = CertificateParams::default();
        parameters.is_ca = IsCa::Ca(BasicConstraints::Unconstrained);
        parameters.distinguished_name.push(DnType::CommonName, name);
        let issuer = CertifiedIssuer::self_signed(parameters, KeyPair::generate().unwrap()).unwrap();
        Self { path: site.write(&format!("{name}.pem"), issuer.pem()), issuer }
    }

    /// The paths of a certificate for 127.0.0.1 and of its key.
    pub fn issue(&self, site: &Site, name: &str, expiry_year: i32) -> [String; 2] {
        let (mut parameters, key) =
            (CertificateParams::new(["127.0.0.1".to_owned()]).unwrap(), KeyPair::generate().unwrap());
        parameters.not_after = rcgen::date_time_ymd(expiry_year, 1, 1);
        let certificate = parameters.signed_by(&key, &self.issuer).unwrap();
        [site.write(&format!("{name}.pem"), certificate.pem()), site.write(&format!("{name}.key"), key.serialize_pem())]
    }
}

/// The status and body, or 0 if the connection fails.
fn https(ca: &Authority, identity: Option<&[String; 2]>, port: u16, path: &str, body: Option<String>) -> (u16, String) {
    let [certificate, key] = identity.map_or([None, None], |paths| paths.each_ref().map(|path| Some(path.into())));
    let client =
        HttpClient::simple(HttpVersion::Http1Once, &ClientSettings { ca: Some((&ca.path).into()), certificate, key })
            .unwrap();
    let (url, method) = (
        format!("https://127.0.0.1:{port}{path}").parse().unwrap(),
        if body.is_some() { hyper::Method::POST } else { hyper::Method::GET },
    );
    let reply = wait(client.send(method, &url, "text/xml", body.unwrap_or_default().into()));
    reply.map_or((0, String::new()), |reply| (reply.status.as_u16(), String::from_utf8_lossy(&reply.body).into_owned()))
}

#[test]
fn a_certificate_logs_in_to_held_and_the_servers_is_replaced_without_a_restart() {
    let (site, port) = (Site::new(), free_port());
    let (ca, next_ca) = (Authority::new(&site, "ca"), Authority::new(&site, "next"));
    let ([certificate, key], psap, unlisted) =
        (ca.issue(&site, "node", 2098), ca.issue(&site, "psap", 2099), ca.issue(&site, "unlisted", 2099));
    let config = format!("[tls.ali]\ncertificate = '{certificate}'\nkey = '{key}'\nclient_ca = '{}'", ca.path);
    let node = site
        .node("a", &config)
        .with("GMLC_LISTEN__ALI", "off")
        .with("GMLC_LISTEN__ALI_TLS", format!("127.0.0.1:{port}"))
        .provisioned();
    node.cli(&format!("client update ali --certificate {}", psap[0]));
    let node = node.started();
    assert!(node.begin_call(NUMBER)["location_uri"].as_str().unwrap().starts_with("https://"));

    let held = |ca, identity| https(ca, identity, port, "/held", Some(location_request("", "", NUMBER))).0;
    let forged = next_ca.issue(&site, "forged", 2099);
    assert_eq!(
        [Some(&psap), Some(&unlisted), None, Some(&forged)].map(|identity| held(&ca, identity)),
        [200, 401, 401, 0]
    );
    node.cli(&format!("query https://127.0.0.1:{port}/ --ca {} --id ali --number {NUMBER} --esrd {EAST}", ca.path));
    assert_eq!(node.metric("gmlc_certificate_expiry_timestamp_seconds", &[]), 4_039_372_800.0);

    site.write("node.pem", "not a certificate");
    node.await_metric("gmlc_certificate_reload_ok", &[], 0.0);
    assert!(held(&ca, Some(&psap)) == 200 && node.refusal("config check").contains("holds no PEM certificate"));
    next_ca.issue(&site, "node", 2099);
    node.await_metric("gmlc_certificate_expiry_timestamp_seconds", &[], 4_070_908_800.0);
    assert_eq!([held(&ca, Some(&psap)), held(&next_ca, Some(&psap))], [0, 200]);
}

#[test]
fn the_mate_link_a_backend_and_the_ops_listener_run_on_mutual_tls() {
    let (site, port) = (Site::new(), free_port());
    let ca = Authority::new(&site, "ca");
    let identity @ [certificate, key] = &ca.issue(&site, "node", 2099);
    let server = |name| {
        format!(
            "[tls.{name}]\ncertificate = '{certificate}'\nkey = '{key}'\nclient_ca = '{}'\nrequire_client_certificate = true\n",
            ca.path
        )
    };
    let client = format!("tls = {{ ca = '{}', certificate = '{certificate}', key = '{key}' }}\n", ca.path);

    // Another gateway, which knows the caller's handset fix, is the upstream server.
    let elsewhere = Site::new();
    let upstream = elsewhere
        .node("up", &server("ali"))
        .with("GMLC_LISTEN__ALI_TLS", format!("127.0.0.1:{port}"))
        .provisioned()
        .started();
    upstream.handset(NUMBER, CALLER, 12, "");
    let backend =
        backend(format!("https://127.0.0.1:{port}/")).replace("'gmlc'", "'ali'").replace("upstream-password", PASSWORD);

    let (a, b) = (Node::new(&site, "a"), Node::new(&site, "b"));
    let config = |name, port| {
        [
            mate(name, port).replace("http:", "https:"),
            client.clone(),
            server("network"),
            server("ops"),
            backend.clone(),
            client.clone(),
        ]
        .concat()
    };
    let (for_a, for_b) = (config("b", b.network), config("a", a.network));
    let (a, _b) = (a.configured(&for_a).provisioned().started(), b.configured(&for_b).started());
    assert_eq!((a.ask(NUMBER), https(&ca, None, a.ops, "/metrics", None).0), (Ok(12), 0));
    eventually("the mate answers", || {
        https(&ca, Some(identity), a.ops, "/metrics", None).1.contains("\ngmlc_mate_up 1")
    });
}

#[test]
fn a_root_certificate_for_the_database_is_warned_of_if_the_mode_can_do_without_it() {
    let site = Site::new();
    let ca = Authority::new(&site, "ca");
    for (mode, is_warned) in [("", true), ("&sslmode=allow", true), ("&sslmode=require", false)] {
        let url = format!("postgres://gmlc@127.0.0.1:1/gmlc?sslrootcert={}{mode}", ca.path);
        let said = site.node("a", "").with("GMLC_DATABASE__URL", url).attempt("config check").err;
        assert_eq!(said.contains("allows connections without TLS"), is_warned, "{said}");
    }
}
