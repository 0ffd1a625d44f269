use std::time::Duration;

use gmlc::harness::E2Host;
use gmlc::harness::esp::{Key, Request, RequestType, Response};
use tokio::task::JoinSet;

use crate::rig::*;
use crate::traffic::*;

const MINUTES: usize = 20;
const CALLS_A_SECOND: usize = 40;

/// A pair under whole calls, E2 and HELD queries, commercial queries, guesses and junk.
pub fn twenty_minutes() {
    let (site, server, e2_port) = (Site::new(), upstream(0, script(100, Ok(100.0))), free_port());
    // Callers with no call are remembered for calls.expiry, which by default is longer than this run.
    let shared = format!("[calls]\nexpiry = '2m'\n{}", backend(server.url()));
    let nodes =
        site.pair([&format!("{shared}[[e2.ali]]\nlisten = '127.0.0.1:{e2_port}'\npeers = ['127.0.0.1']"), &shared]);
    let (alis, feeds) = (nodes.each_ref().map(|node| node.ali), nodes.each_ref().map(|node| node.network));
    println!("minute  located  memory MB  descriptors  tasks (each of a and b)");
    for minute in 0..MINUTES {
        let (commercial, guess) = (slir(), elir("ali", "wrong", EAST));
        let other = RUNTIME.spawn(offer(60 * 150, 150.0, "", move |n| {
            let text = [post(&commercial, "16135550123"), post(&guess, NUMBER), post("<junk", "")];
            (2, alis[n % 2], text[n % 3].clone())
        }));
        let located = wait(async {
            let (start, template, mut calls) =
                (tokio::time::Instant::now(), elir("ali", PASSWORD, EAST), JoinSet::new());
            for n in 0..60 * CALLS_A_SECOND {
                tokio::time::sleep_until(start + Duration::from_secs_f64(n as f64 / CALLS_A_SECOND as f64)).await;
                calls.spawn(call(minute * 60 * CALLS_A_SECOND + n, template.clone(), alis, feeds, e2_port));
            }
            calls.join_all().await.into_iter().filter(|&located| located).count()
        });
        wait(other).unwrap();
        // Idle connections to the backend close after five seconds.
        std::thread::sleep(Duration::from_secs(if minute == 0 || minute % 5 == 4 { 11 } else { 0 }));
        if minute == 0 || minute % 5 == 4 {
            let both = |read: &dyn Fn(&Node) -> f64| format!("{:.0} {:.0}", read(&nodes[0]), read(&nodes[1]));
            let gauges = ["process_open_fds", "gmlc_tasks"].map(|name| both(&|node| node.metric(name, &[])));
            println!(
                "{:6}  {located:7}  {:>9}  {:>11}  {}",
                minute + 1,
                both(&|node| memory_mb(node, "VmRSS")),
                gauges[0],
                gauges[1]
            );
        }
        assert_eq!(located, 60 * CALLS_A_SECOND);
    }
}

/// Says whether every query of the call got a measured fix. One call in four is never reported.
async fn call(n: usize, template: String, alis: [u16; 2], feeds: [u16; 2], e2_port: u16) -> bool {
    let (number, login) = (number(n), format!("Authorization: Bearer {TOKEN}"));
    let tell = |line: &str, body: String| exchange(1, feeds[n % 2], request(line, &[&login], &body));
    let created = if n % 4 == 3 {
        String::new()
    } else {
        tell("POST /v1/calls", format!(r#"{{"callback": "{number}", "esrd": "{EAST}"}}"#)).await
    };
    tell(
        "POST /v1/aml",
        format!("device_number={number}&location_latitude=45.4215&location_longitude=-75.685&location_accuracy=60"),
    )
    .await;
    let (a, b) =
        tokio::join!(exchange(1, alis[0], post(&template, &number)), exchange(1, alis[1], post(&template, &number)));
    let mut located = (a + &b).contains("<radius>86<");
    if n.is_multiple_of(10) {
        let device = format!("<device xmlns='urn:ietf:params:xml:ns:geopriv:held:id'><mdn>{number}</mdn></device>");
        let held = request(
            "POST /held",
            &[&basic("ali")],
            &format!("<locationRequest xmlns='urn:ietf:params:xml:ns:geopriv:held'>{device}</locationRequest>"),
        );
        located &= exchange(1, alis[1], held).await.contains("gs:Circle");
        let mut host = E2Host::new(tokio::net::TcpStream::connect(("127.0.0.1", e2_port)).await.unwrap());
        let rebid = Request {
            esme_id: "10".into(),
            request_type: RequestType::Updated,
            key: Key { callback: number.parse().ok(), ..Key::default() },
        };
        let (response, _) = host.ask(&rebid).await.unwrap();
        located &= matches!(response, Response::Result(report) if report.position.as_ref().is_some_and(|fix| fix.radius_m < 200.0));
    }
    if let Some((_, rest)) = created.split_once(r#""id":""#) {
        tell(&format!("DELETE /v1/calls/{}", &rest[..32]), String::new()).await;
    }
    located
}
