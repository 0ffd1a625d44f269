//! A core that is a pool of nodes behind agents, and need not report its calls.

use std::process::Command;

use gmlc::harness::{Failure, diameter, slg};

use crate::core_network::{lte, mme, requests};
use crate::rig::*;

/// Runs one of the scripted cores, and gives a way to read what it has printed.
fn scripted(site: &Site, name: &str, ports: &[u16]) -> (Process, impl Fn() -> String + use<>) {
    let mut command = Command::new("python3");
    command.arg(project_file(&format!("tests/it/core/{name}.py"))).args(ports.iter().map(u16::to_string));
    let path = site.path(&format!("{name}.log"));
    let process = Process::spawn(command.env("PYTHONPATH", project_file("target/python")), &path);
    let log = move || std::fs::read_to_string(&path).unwrap();
    eventually("the script listens", || {
        assert!(!log().contains("Traceback"), "{}", log());
        log().contains("ready")
    });
    (process, log)
}

#[test]
fn a_node_that_fails_three_callers_is_named_everywhere_and_the_backend_stays_up() {
    let (site, server) = (Site::new(), upstream(0, script(0, Err(Failure::Congested))));
    let node = site.serving(&backend(server.url()));
    for (caller, is_up) in [(0, 1.0), (0, 1.0), (1, 1.0), (2, 0.0)] {
        assert_eq!((node.ask(&number(caller)), node.metric("gmlc_backend_part_up", &["node"])), (Ok(SECTOR_M), is_up));
    }
    assert_eq!(node.metric("gmlc_backend_up", &[]), 1.0);
    let doctor = node.attempt("doctor").out;
    assert!(doctor.contains("failed its last 3 callers: the network is congested"), "{doctor}");
}

#[test]
fn an_unreported_caller_is_sought_past_an_old_context_and_a_hung_mme_with_an_accuracy_asked() {
    let plans = [(0, Err(Failure::AbsentSubscriber)), (600_000, Ok(9.0)), (0, Ok(57.0))];
    let pool = [0, 1, 2].map(|n| mme(&format!("mme{n}.test"), script(plans[n].0, plans[n].1)));
    let site = Site::new();
    let node = site.serving(&lte(&pool.each_ref(), "default_host = 'mme0.test'"));
    node.await_metric("gmlc_diameter_peer_up", &[], 3.0);
    assert_eq!(node.ask(NUMBER), Ok(58));
    assert_eq!(node.ask(&number(1)), Ok(58));
    let asked = pool.each_ref().map(|mme| requests(mme, slg::PROVIDE_LOCATION));
    assert_eq!(asked.each_ref().map(Vec::len), [2, 1, 2], "the hung one goes to the back of the line");
    let (avps, code) = (asked[2][0].avps.read(), |code| diameter::Code(code, diameter::VENDOR_3GPP));
    let qos = avps.group(code(2504)).unwrap();
    assert_eq!([qos.number(code(2505)), qos.number(code(2506)), avps.number(code(2510))], [18, 2, 0x7EE].map(Some));
}

#[test]
#[ignore = "needs freeDiameter and python-diameter"]
fn an_unreported_call_is_located_through_freediameter_by_the_hss_or_by_the_listed_mmes() {
    let (site, ports) = (Site::new(), [(); 4].map(|()| free_port()));
    let (_core, log) = scripted(&site, "epc", &ports[1..]);
    let peers = ["gmlc", "hss", "mme1", "mme2"].iter().zip(ports).map(|(host, port)| {
        format!("ConnectPeer = \"{host}.test\" {{ ConnectTo = \"127.0.0.1\"; Port = {port}; No_TLS; }};\n")
    });
    let own = "Identity = \"dra.test\"; Realm = \"test\"; Port = 0; SecPort = 0; No_SCTP; No_IPv6; ListenOn = \"192.0.2.1\";\n";
    let config = site.write("relay.conf", own.to_owned() + &String::from_iter(peers));
    let accept = format!("listen = '127.0.0.1:{}'\naccept = [{{ addresses = ['127.0.0.1'] }}]\n", ports[0]);
    let mut node = site.node("a", "").provisioned();
    for (settings, asked) in [
        ("hss = true", "hss.test 8388622 None\nmme2.test 8388620 001010000000001\n"),
        ("mmes = ['mme1.test', 'mme2.test']", "mme2.test 8388620 None\n"),
        ("", ""),
    ] {
        node = node.configured(&lte(&[], &(accept.clone() + settings))).started();
        let _relay = Process::spawn(Command::new("freeDiameterd").args(["-c", &config]), site.path("relay.log"));
        node.await_metric("gmlc_backend_part_up", &["dra.test"], 1.0);
        if settings.is_empty() {
            assert!(node.attempt("doctor").out.contains("neither `hss` nor `mmes`"));
        } else {
            eventually("the caller is located", || node.ask(NUMBER) == Ok(58));
            assert!(log().ends_with(asked), "{}", log());
        }
        node.stop();
    }
}

#[test]
#[ignore = "needs python-diameter"]
fn an_hss_on_a_link_of_its_own_is_sent_only_slh() {
    let (site, ports) = (Site::new(), [(); 3].map(|()| free_port()));
    let (_core, log) = scripted(&site, "epc", &ports);
    let peers = format!("peers = {:?}", ports.map(|port| format!("127.0.0.1:{port}")));
    let node = site.serving(&lte(&[], "hss = true").replace("peers = []", &peers));
    node.await_metric("gmlc_diameter_peer_up", &[], 3.0);
    assert_eq!((node.ask(NUMBER), node.ask(&number(1))), (Ok(58), Ok(SECTOR_M)));
    let asked = Vec::from_iter(log().lines().skip(1).map(|line| line[..16].to_owned()));
    let (hss, one, two) = ("hss.test 8388622", "mme1.test 838862", "mme2.test 838862");
    assert_eq!(asked, [hss, two, hss, one, two]);
}

#[test]
#[ignore = "needs h2"]
fn through_an_scp_the_nrf_and_the_udm_lead_to_the_amf_and_the_node_stays_registered() {
    let (site, port) = (Site::new(), free_port());
    let (_core, log) = scripted(&site, "sba", &[port]);
    let nr = |more: &str| format!("[[backend]]\nname = 'nr'\nkind = 'namf'\n{more}\n");
    let node = site.node("a", &nr(&format!("url = 'http://127.0.0.1:{port}'"))).provisioned();
    assert!(node.attempt("doctor").out.contains("name it in `scp`"));

    let nrf =
        "nrf = { url = 'http://nrf.test', nf_instance_id = '6f1b9c52-0000-4000-8000-00000000000a', register = true }";
    let mut node = node.configured(&nr(&format!("scp = 'http://127.0.0.1:{port}'\n{nrf}"))).started();
    node.await_metric("gmlc_backend_part_up", &[], 4.0);
    assert_eq!(node.ask(NUMBER), Ok(70));
    assert!(!log().contains("amf1.test POST") && log().contains(r#""hAccuracy":50.0"#), "{}", log());
    assert!(node.cli("doctor").contains("Each AMF answers"));
    eventually("it registers again once forgotten", || log().matches("PUT /moved").count() == 2);
    assert!(log().contains(r#"/v1/namf/notify","notificationType":"LOCATION_NOTIFICATION""#), "{}", log());
    node.stop();
    assert!(log().contains("DELETE /moved"));
}
