//! SCTP, in a guest kernel: the host's may lack it, and the test takes a network link down.

use std::process::Command;

use gmlc::harness::{CoreEvent, Mme};

use crate::core_network::{ECGI, lte, rebid, report};
use crate::rig::*;

const IN_GUEST: &str = "GMLC_TEST_IN_GUEST";

#[test]
fn a_kernel_with_no_sctp_is_named_with_its_cure_and_the_node_still_answers() {
    let (site, port) = (Site::new(), free_port());
    let config = lte(&[], &format!("sctp_listen = '127.0.0.1:{port}'\naccept = [{{ addresses = ['127.0.0.1'] }}]"));
    let node = site.serving(&config);
    assert_eq!(node.ask(NUMBER), Ok(SECTOR_M));
    let has_sctp = socket2::Socket::new(socket2::Domain::IPV4, socket2::Type::STREAM, Some(132.into())).is_ok();
    node.await_metric("gmlc_diameter_peer_up", &[], f64::from(u8::from(has_sctp)));
    for said in [node.attempt("config check").err, node.attempt("doctor").out] {
        assert_eq!(said.contains("modprobe sctp"), !has_sctp, "{said}");
    }
}

#[test]
#[ignore = "needs user-mode-linux and freeDiameter"]
fn a_call_passes_through_freediameter_and_survives_the_loss_of_a_path() {
    if std::env::var_os(IN_GUEST).is_some() {
        return [true, false].into_iter().for_each(play);
    }
    let site = Site::new();
    let init = format!(
        "#!/bin/sh\nexport PATH=/usr/sbin:/usr/bin:/sbin:/bin TMPDIR=/mnt {IN_GUEST}=1\n\
         mount -t proc proc /proc; mount -t sysfs sys /sys; mount -t tmpfs mnt /mnt; mount -t tmpfs run /run\n\
         for module in crc-ccitt ipv6 udp_tunnel ip6_udp_tunnel sctp veth; do\n\
         insmod $(find /usr/lib/uml/modules -name $module.ko | head -1); done\n\
         ip link set lo up\n\
         '{}' --color never --ignored sctp::a_call_passes\n\
         echo o >/proc/sysrq-trigger; sleep 30\n",
        std::env::current_exe().unwrap().display()
    );
    run(Command::new("chmod").args(["+x", &site.write("init", init)]));
    // The guest sees the host's files and cannot change them. It has no network but its own.
    let boot = ["mem=1G", "root=/dev/root", "rootfstype=hostfs", "ro", "quiet", "con=null", "con0=null,fd:1"];
    let mut guest = Command::new("timeout");
    guest.args(["-k", "10", "900", "linux.uml"]).args(boot).env("TMPDIR", site.path(""));
    guest.args([format!("uml_dir={}", site.path("")), format!("init={}", site.path("init"))]);
    Process::spawn(&mut guest, site.path("guest.log")).0.wait().unwrap();
    let log = String::from_utf8_lossy(&std::fs::read(site.path("guest.log")).unwrap()).into_owned();
    assert!(log.contains("test result: ok. 1 passed"), "{log}");
}

/// The relay has a network namespace of its own, and two links to the gateway's.
fn play(we_dial: bool) {
    let (site, port) = (Site::new(), free_port());
    let shell = |script: &str| run(Command::new("sh").args(["-ec", script]));
    shell(
        "ip netns add relay; ip -n relay link set lo up
         for each in one:192.0.2 two:198.51.100; do link=${each%:*} net=${each#*:}
           ip link add $link type veth peer name $link netns relay
           ip address add $net.1/24 dev $link; ip link set $link up
           ip -n relay address add $net.2/24 dev $link; ip -n relay link set $link up
         done
         for place in '' 'ip netns exec relay'; do $place sh -c 'echo none >/proc/sys/net/sctp/cookie_hmac_alg'; done",
    );
    let mme =
        wait(async { Mme::start_at("198.51.100.1:0".parse().unwrap(), "mme.test", script(0, Ok(57.0))).unwrap() });
    let ours = match we_dial {
        true => lte(&[], "sctp_source = ['192.0.2.1', '198.51.100.1']")
            .replace("peers = []", "peers = ['sctp://192.0.2.2,198.51.100.2:3868']"),
        false => lte(&[], &format!("sctp_listen = ['192.0.2.1:{port}', '198.51.100.1:{port}']")),
    };
    let node = site.serving(&(ours + "accept = [{ addresses = ['192.0.2.2', '198.51.100.2'], host = 'dra.test' }]"));
    let theirs = format!(
        "Identity = \"dra.test\"; Realm = \"test\"; Port = 3868; SecPort = 0; No_IPv6; TcTimer = 2;\n\
         ListenOn = \"192.0.2.2\"; ListenOn = \"198.51.100.2\";\n\
         ConnectPeer = \"gmlc.test\" {{ ConnectTo = \"192.0.2.1\"; ConnectTo = \"198.51.100.1\"; Port = {port}; No_TCP; No_TLS; }};\n\
         ConnectPeer = \"mme.test\" {{ ConnectTo = \"198.51.100.1\"; Port = {}; No_SCTP; No_TLS; }};\n",
        mme.address.port()
    );
    let arguments = ["netns", "exec", "relay", "freeDiameterd", "-c", &site.write("relay.conf", theirs)];
    let relay = Process::spawn(Command::new("ip").args(arguments), "/dev/console");
    eventually("the relay carries the origination", || {
        wait(mme.report("gmlc.test", CoreEvent::Origination, &caller(), Some(ECGI), None)) == Some(2001)
    });
    assert_eq!(rebid(&node), Ok(58));
    let associations = || std::fs::read_to_string("/proc/net/sctp/assocs").unwrap();
    let association = || associations().lines().nth(1).unwrap().split_whitespace().nth(6).unwrap().to_owned();
    let before = association();
    assert!(associations().contains("*192.0.2.2") && associations().contains("198.51.100.2"), "{}", associations());

    shell("ip -n relay link set one down");
    let fixes = node.metric("gmlc_backend_requests_total", &["fix"]);
    assert_eq!((rebid(&node), node.metric("gmlc_backend_requests_total", &["fix"])), (Ok(58), fixes + 1.0));
    node.await_metric("gmlc_troubles_total", &["path_lost"], 1.0);
    report(&mme, CoreEvent::Release, None);
    assert_eq!((node.metric("gmlc_call_events_total", &[]), association()), (2.0, before));
    drop((node, relay));
    shell("ip link delete one; ip link delete two; ip netns delete relay");
}
