use gmlc::harness::Bid;
use serde_json::Value;

use crate::rig::*;

#[test]
fn a_rotation_cuts_nobody_off_until_it_is_forced() {
    let site = Site::new();
    let node = site.serving("");
    let works = |password: &str| node.ask_as("ali", password, &Bid::heartbeat()) == Err(4);
    let new = node.cli("client rotate ali").trim().to_owned();
    eventually("the new password works", || works(&new));
    node.cli(&format!("query {} --id ali --heartbeat --service-id ali-2", node.url()));

    assert!(node.refusal("client retire ali").contains("by ali-2 at 127.0.0.1 at node a"));
    assert!(node.refusal("client rotate ali --compromised").contains("still has two passwords"));
    let listed: Value = serde_json::from_str(&node.cli("client list --json")).unwrap();
    assert_eq!(
        (&listed[0]["passwords"][1]["uses"][0]["by"], node.metric("gmlc_old_password_in_use", &[])),
        (&"ali-2 at 127.0.0.1".into(), 1.0)
    );
    assert!(!listed.to_string().contains("argon2"));

    node.cli("client retire ali --force");
    eventually("the old password ends", || !works(PASSWORD));
    assert!(works(&new) && node.refusal("client rotate ali").contains("--compromised"));
    node.cli("client rotate ali --compromised --overlap 0s");
    eventually("the leaked password ends", || !works(&new));
    let trail = node.cli("audit --client ali");
    assert!(trail.contains("retired the old password of client ali by force") && !trail.contains(&new), "{trail}");
}

#[test]
fn a_running_node_follows_updates_and_removals() {
    let site = Site::new();
    let node = site.serving("");
    for (change, expected) in [
        ("update ali --allow 192.0.2.0/24", Err(3)),
        ("update ali --clear allow", Ok(SECTOR_M)),
        ("remove ali", Err(3)),
    ] {
        node.cli(&format!("client {change}"));
        eventually(change, || node.ask(NUMBER) == expected);
    }
    for (line, cause) in [
        ("client remove ali", "there is no client ali"),
        ("client add fleet --class emergency", "already a client fleet"),
        ("client add abcdefghijklmnopqrstuvwxy --class emergency", "1 to 24 characters"),
        ("client update fleet --confidence 67", "--profile etsi"),
        ("client retire fleet", "only one password"),
    ] {
        assert!(node.refusal(line).contains(cause), "{line}");
    }
}

#[test]
fn commands_and_nodes_may_all_migrate_at_the_same_moment() {
    let site = Site::new();
    let [mut a, mut b] = ["a", "b"].map(|name| site.node(name, ""));
    a.launch();
    b.launch();
    std::thread::scope(|scope| {
        for n in 0..4 {
            let a = &a;
            scope.spawn(move || a.add_client(&format!("ali-{n} --class emergency")));
        }
    });
    for node in [&mut a, &mut b] {
        node.await_ready();
        eventually("every client is known", || node.metrics().matches("\ngmlc_password_age_seconds{").count() == 4);
    }
}

#[test]
fn two_sheets_are_joined_by_cell_and_the_last_import_can_be_undone() {
    let site = Site::new();
    let node = site.serving("");
    let desk = site.write("desk.csv", "ECGI,ESRD,PSAP\n001-01-9001,6135110009,HULL");
    let radio = site
        .write("radio.csv", "ECI,Lat,Lon,Azimuth,Range (km)\n9001,45.4215,-75.6972,90,2\n257,45.4215,-75.6972,100,2");
    let (before, asked) =
        (node.cli("cells export"), || node.ask_as("ali", PASSWORD, &Bid::initial(NUMBER, "6135110009")));
    node.cli(&format!("cells import {desk}"));
    assert!(node.refusal("cells show 6135110009").contains("waits for a file that gives its position"));

    let done = node.attempt(&format!("cells import {radio} --default-beamwidth 120"));
    assert!(
        done.out.contains("1 added, 1 changed") && done.out.contains("6135110001/001-01-257: azimuth 90 to 100\n"),
        "{done:?}"
    );
    assert!(
        done.err.contains("from column \"Range (km)\" (km)") && done.err.contains("Line 2 is read as: cell_id 9001,"),
        "{done:?}"
    );
    eventually("the joined sector is served", || asked() == Ok(SECTOR_M));

    assert!(node.cli("cells undo").contains("1 sector put back, and 1 taken away"));
    assert_eq!(node.cli("cells export"), before);
    eventually("the node follows", || asked().is_err());
    assert!(
        node.refusal("cells undo").contains("no import to undo")
            && node.cli("cells remove 6135110009").contains("1 waiting row")
    );

    let blank = site.write("blank.csv", "ECI,ESRD\n257,");
    assert!(node.refusal(&format!("cells import {blank}")).contains("--drop-esrds"));
    node.cli(&format!("cells import {blank} --drop-esrds"));
    node.cli("cells remove 6135110002");
    assert!(node.refusal("cells undo").contains("have been changed since"));
}

#[test]
fn an_import_is_all_or_nothing_and_reaches_a_running_node() {
    let site = Site::new();
    let node = site.serving("");
    let file =
        site.write("new.csv", format!("pANI;Lat;Long;Radius (km)\n{EAST};45,42;-75,69;1\n6135110009;95,0;-75,69;1\n"));
    assert!(node.refusal(&format!("cells import {file}")).contains("line 3: Lat \"95,0\" is not a latitude"));
    let summary = "Sectors: 0 added, 1 changed, 4 removed, 0 unchanged.";
    assert!(node.cli(&format!("cells import {file} --skip-bad-rows --replace --dry-run")).starts_with(summary));
    let before = site.write("before.csv", node.cli("cells export"));
    assert_eq!(node.cli("cells list").lines().count(), 6);

    assert!(node.cli(&format!("cells import {file} --skip-bad-rows --replace")).starts_with(summary));
    eventually("the new sector is served", || node.ask(NUMBER) == Ok(645));
    node.cli(&format!("cells import {before}"));
    eventually("the old table is back", || node.ask(NUMBER) == Ok(SECTOR_M));
    assert!(node.cli("cells show 001-01-257").contains("1290 m around"));
    node.cli(&format!("cells remove {EAST}"));
    eventually("the sector is gone", || node.ask(NUMBER) == Err(4));
}

#[test]
fn a_second_node_may_not_share_a_folder_or_a_port() {
    let site = Site::new();
    let node = site.serving("");
    assert!(node.refusal("serve").contains("another node is running in"));
    let other = site.node("b", "").with("GMLC_LISTEN__OPS", format!("127.0.0.1:{}", node.ops));
    assert!(other.refusal("serve").contains("(listen.ops)"));
}

#[test]
fn logs_can_be_json_and_systemd_is_told_of_readiness_and_life() {
    let site = Site::new();
    let systemd = std::os::unix::net::UnixDatagram::bind(site.path("notify")).unwrap();
    systemd.set_read_timeout(Some(std::time::Duration::from_secs(60))).unwrap();
    let node = site.node("a", "[log]\nformat = 'json'");
    // systemd names the process that it watches, which only a shell about to become it can know.
    let mut command = std::process::Command::new("sh");
    command
        .args(["-c", "WATCHDOG_PID=$$ exec \"$0\" serve", env!("CARGO_BIN_EXE_gmlc")])
        .envs(node.command().get_envs().map(|(name, value)| (name, value.unwrap())));
    let process = Process::spawn(
        command.env("NOTIFY_SOCKET", site.path("notify")).env("WATCHDOG_USEC", "300000"),
        site.path("a.log"),
    );
    let next = || {
        let mut buffer = [0; 64];
        systemd.recv(&mut buffer).map(|length| String::from_utf8_lossy(&buffer[..length]).trim().to_owned()).unwrap()
    };
    assert_eq!([next(), next(), next()], ["READY=1", "WATCHDOG=1", "WATCHDOG=1"]);
    assert!(process.terminate());
    let messages: Vec<Value> =
        node.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()["message"].take()).collect();
    assert_eq!(messages.last().unwrap(), "stopped");
}

#[test]
fn likely_mistakes_are_pointed_out() {
    let site = Site::on(None);
    let node = site.node("a", "").with("GMLC_LISTEN_ALI", "127.0.0.1:1");
    let pools = site.write("pools.csv", "esrk_first,psap\n6135118000,Otawa");
    let config = site.write("list.toml", "[backend]\nname = 'smlc'");
    for (line, hint) in [
        ("client list", "starting a new database"),
        ("config check", "GMLC_LISTEN_ALI sets no key"),
        (&format!("config check --config {config}"), "write [[backend]]"),
        ("client add wide --class emergency --allow 198.51.100.7/2", "--allow 192.0.0.0/2 admits"),
        ("client add bare --class commercial --subscribers 613555", "begins with 1"),
        (&format!("esrk import {pools}"), "no PSAP's, so they give out no key: OTAWA"),
    ] {
        assert!(node.attempt(line).err.contains(hint), "{line}");
    }
    let node = node.provisioned().started();
    let query = |url: String| node.refusal(&format!("query {url} --id ali --number {NUMBER} --esrd 6135119991"));
    assert!(query(format!("http://127.0.0.1:{}/", node.ops)).contains("is this the listen.ali port?"));
    assert!(query(format!("https://127.0.0.1:{}/", node.ali)).contains("try http://"));
    query(node.url().to_string());
    eventually("it is explained", || node.cli("audit").contains("ESRD 6135119991 was not in the cell table"));
}
