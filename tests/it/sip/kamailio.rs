//! Kamailio is the E-CSCF and the notifier on one port, and the PSAPs on another.

use std::process::Command;

use super::*;

const KEY: &str = "8195118000";

/// Its children would outlive a kill.
struct Kamailio(Option<Process>);

impl Drop for Kamailio {
    fn drop(&mut self) {
        self.0.take().map(Process::terminate);
    }
}

struct Network {
    _running: [Kamailio; 2],
    node: Node,
    site: Site,
    cscf: u16,
    psap: u16,
    phone: UdpSocket,
    /// Gatineau's keys, before any call.
    free: f64,
}

impl Network {
    fn new() -> Self {
        let (site, [lrf, cscf, psap]) = (Site::new(), [free_port(), free_port(), free_port()]);
        let settings = sip(lrf).replace("esrp.example", &format!("127.0.0.1:{psap}"));
        let node =
            site.node("a", &(settings + "[calls]\nlinger = '0s'\nkey_rest = '16s'")).provisioned().routing().started();
        let uris = format!("psap,uri\nGATINEAU,sip:gatineau@127.0.0.1:{psap}");
        node.cli(&format!("psap import {}", site.write("uris.csv", uris)));
        node.cli(&format!("psap import {}", site.write("third.csv", "psap,uri\nHULL,sip:hull@esrp.example")));
        node.await_metric("gmlc_psaps", &[], 3.0);
        run(Command::new("cp").args(["-r", "/usr/share/kamailio/dbtext/kamailio", &site.path("tables")]));
        let start = |name: &str, template: &str, port: u16| {
            let config = template
                .replace("OWN_PORT", &port.to_string())
                .replace("LRF_PORT", &lrf.to_string())
                .replace("TABLES", &site.path("tables"));
            let arguments = ["-DD", "-E", "-f", &site.write(&format!("{name}.cfg"), config), "-Y", &site.path("")];
            Kamailio(Some(Process::spawn(Command::new("kamailio").args(arguments), site.path("kamailio.log"))))
        };
        let _running = [start("psap", include_str!("psap.cfg"), psap), start("cscf", include_str!("cscf.cfg"), cscf)];
        let (phone, free) =
            (UdpSocket::bind("127.0.0.1:0").unwrap(), node.metric("gmlc_esrk_keys_free", &["GATINEAU"]));
        phone.set_read_timeout(Some(Duration::from_millis(500))).unwrap();
        let network = Self { _running, node, site, cscf, psap, phone, free };
        network.ask(&dial("probe", None).request("OPTIONS", &network.via(), 2, "", ""), psap);
        network
    }

    fn log(&self) -> String {
        std::fs::read_to_string(self.site.path("kamailio.log")).unwrap()
    }

    fn via(&self) -> String {
        format!("UDP {}", self.phone.local_addr().unwrap())
    }

    fn ask(&self, request: &str, port: u16) -> Message {
        let (mut buffer, sent) = (vec![0; 8192], Message::parse(request.as_bytes()).unwrap());
        let mut receive = || self.phone.recv(&mut buffer).ok().and_then(|length| Message::parse(&buffer[..length]));
        let is_ok = |it: &Message| it.start == Start::Response(200) && it.sequence() == sent.sequence();
        let answer = (0..120).find_map(|_| {
            self.phone.send_to(request.as_bytes(), ("127.0.0.1", port)).ok()?;
            std::iter::from_fn(&mut receive).find(is_ok)
        });
        answer.unwrap_or_else(|| panic!("no 200 to {request}\n{}", self.log()))
    }

    /// Gives the PSAP's answer, once the gateway is watching the call.
    fn call(&self, call_id: &str) -> Message {
        let invite = (dial(call_id, Some((OVER_THE_LINE, 20.0))).invite(&self.via(), 1))
            .replace("sip:ue.example", &format!("sip:ue@{}", self.phone.local_addr().unwrap()))
            .replace(&format!("tel:+1{NUMBER}"), &format!("sip:+1{NUMBER}@ims.example;user=phone"))
            .replace("caller@", &format!("+1{NUMBER}@"));
        let answer = self.ask(&invite, self.cscf);
        assert!(self.log().contains("<gml:pos>45.421500 -75.675000</gml:pos>"), "{}", self.log());
        self.phone.send_to(self.in_dialog(&answer, "ACK", 1).as_bytes(), ("127.0.0.1", self.cscf)).unwrap();
        self.await_notify();
        answer
    }

    fn await_notify(&self) {
        eventually("the call is watched", || self.node.metric("gmlc_sip_requests_total", &["NOTIFY"]) > 0.0);
    }

    fn in_dialog(&self, answer: &Message, method: &str, sequence: u32) -> String {
        let [from, to, route, call_id] =
            ["From", "To", "Record-Route", "Call-ID"].map(|name| answer.header(name).unwrap());
        format!(
            "{method} sip:127.0.0.1:{} SIP/2.0\r\nVia: SIP/2.0/{};branch=z9hG4bK{method}\r\nRoute: {route}\r\n\
             From: {from}\r\nTo: {to}\r\nCall-ID: {call_id}\r\nCSeq: {sequence} {method}\r\nContent-Length: 0\r\n\r\n",
            self.psap,
            self.via()
        )
    }

    /// The call must have its key until the BYE, and give it back after.
    fn hang_up(&self, answer: &Message) {
        // The gateway waits 2 s before it releases a call whose attempt has failed.
        std::thread::sleep(Duration::from_secs(3));
        assert_eq!(self.node.metric("gmlc_sip_subscriptions_total", &[]), 0.0);
        assert_eq!(self.node.metric("gmlc_esrk_keys_free", &["GATINEAU"]), self.free - 1.0);
        self.ask(&self.in_dialog(answer, "BYE", 2), self.cscf);
        self.node.await_metric("gmlc_sip_subscriptions_total", &["released"], 1.0);
        self.node.await_metric("gmlc_esrk_keys_free", &["GATINEAU"], self.free);
    }
}

#[test]
#[ignore = "needs Kamailio"]
fn the_psap_locates_the_caller_and_the_bye_frees_the_key_though_the_gateway_restarts_in_mid_call() {
    let mut network = Network::new();
    let answer = network.call("through-kamailio");
    assert!(answer.header("X-Key").unwrap().contains(KEY), "{}", network.log());
    network.node.kill();
    network.node.start();
    network.await_notify();
    network.hang_up(&answer);
}

#[test]
#[ignore = "needs Kamailio"]
fn a_call_that_the_first_psap_refuses_and_the_second_answers_is_up_until_its_bye() {
    let network = Network::new();
    let answer = network.call("refused");
    assert!(
        network.log().contains("REFUSED") && answer.header("X-Key").is_none_or(|key| !key.contains(KEY)),
        "{}",
        network.log()
    );
    network.hang_up(&answer);
}
