//! The desk's jobs, done in Chromium as an operator would do them.

use std::process::Command;

use serde_json::{Value, json};

use crate::rig::*;

/// A width and a height, in CSS pixels.
type Screen = [u32; 2];

const LAPTOP: Screen = [1280, 800];
const PHONE: Screen = [390, 700];

/// One window, driven by WebDriver and logged in to a node's console.
struct Browser {
    session: String,
    _driver: Process,
}

fn webdriver(method: &str, url: &str, body: &Value) -> Value {
    let mut curl = Command::new("curl");
    curl.args(["--silent", "--noproxy", "*", "--max-time", "120", "--request", method, url]);
    if method == "POST" {
        curl.args(["--header", "Content-Type: application/json", "--data", &body.to_string()]);
    }
    let mut answer: Value = serde_json::from_str(&run(&mut curl)).unwrap();
    assert!(answer["value"].get("error").is_none(), "{url} {body}: {answer}");
    answer["value"].take()
}

impl Browser {
    fn open(site: &Site, node: &Node, [width, height]: Screen, more: &[&str]) -> Self {
        let port = free_port();
        let driver =
            Process::spawn(Command::new("chromedriver").arg(format!("--port={port}")), site.path("driver.log"));
        eventually("the driver listens", || connect(1, port).is_ok());
        let mut args = vec![
            "--headless",
            "--disable-gpu",
            "--disable-quic",
            "--disable-component-update",
            "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
        ];
        args.extend(rustix::process::getuid().is_root().then_some("--no-sandbox").iter().chain(more));
        let screen = json!({"deviceMetrics": {"width": width, "height": height, "mobile": false, "touch": false}});
        let options =
            json!({"goog:chromeOptions": {"args": args, "mobileEmulation": screen}, "timeouts": {"implicit": 30_000}});
        let sessions = format!("http://127.0.0.1:{port}/session");
        let id = webdriver("POST", &sessions, &json!({"capabilities": {"alwaysMatch": options}}))["sessionId"].take();
        let browser = Self { session: format!("{sessions}/{}", id.as_str().unwrap()), _driver: driver };
        browser.post("url", json!({"url": format!("http://operator:{PASSWORD}@127.0.0.1:{}/", node.ops)}));
        browser
    }

    fn post(&self, command: &str, body: Value) -> Value {
        webdriver("POST", &format!("{}/{command}", self.session), &body)
    }

    fn evaluate(&self, expression: &str) -> Value {
        self.post("execute/sync", json!({"script": format!("return {expression}"), "args": []}))
    }

    /// The path of the first element that matches, once there is one.
    fn find(&self, xpath: &str) -> String {
        let found = self.post("element", json!({"using": "xpath", "value": xpath}));
        format!("element/{}", found.as_object().unwrap().values().next().unwrap().as_str().unwrap())
    }

    /// Follows a link, or presses a button, and waits for a page that shows `expected`.
    fn click(&self, words: &str, expected: &str) {
        let target = self.find(&format!("//*[self::a or self::button][contains(., '{words}')]"));
        self.post(&format!("{target}/click"), json!({}));
        self.sees(expected);
    }

    fn fill_in(&self, label: &str, text: &str) {
        let input = self.find(&format!("//label[contains(., '{label}')]/input"));
        self.post(&format!("{input}/clear"), json!({}));
        self.post(&format!("{input}/value"), json!({"text": text}));
    }

    /// No page may need scrolling sideways, either.
    fn sees(&self, words: &str) {
        let _shown = ShownOnPanic(self);
        self.find(&format!("//main[contains(., '{words}')]"));
        let overflow = self.evaluate("document.documentElement.scrollWidth - innerWidth");
        assert!(overflow.as_i64().unwrap() <= 0, "the page with {words:?} is {overflow} pixels too wide");
    }
}

struct ShownOnPanic<'a>(&'a Browser);

impl Drop for ShownOnPanic<'_> {
    fn drop(&mut self) {
        if std::thread::panicking() {
            eprintln!("{}", self.0.evaluate("location.href + document.body.innerText"));
        }
    }
}

impl Drop for Browser {
    /// Chromium would outlive its driver.
    fn drop(&mut self) {
        let _ =
            Command::new("curl").args(["--silent", "--noproxy", "*", "--request", "DELETE", &self.session]).output();
    }
}

/// A node with two calls. The first was answered. The second sent a fix from the seventh floor, and dropped before any bid.
fn after_a_dropped_call(site: &Site) -> Node {
    let node = site.node("a", "").provisioned().routing().started();
    node.begin_call(&number(1));
    node.handset(&number(1), CALLER, 40, "");
    assert_eq!(node.ask(&number(1)), Ok(40));
    let call = node.begin_call(NUMBER);
    node.handset(NUMBER, CALLER, 12, "&location_altitude=95&location_vertical_accuracy=2&location_floor=7");
    node.release(&call);
    eventually("the release is recorded", || node.cli(&format!("calls --json --number {NUMBER}")).contains("ended"));
    node
}

#[test]
#[ignore = "needs Chromium, its driver and curl"]
fn the_desks_jobs_can_be_done_on_a_laptop_and_on_a_phone() {
    let site = Site::new();
    let node = after_a_dropped_call(&site);
    node.cli("psap divert GATINEAU --to OTTAWA");
    for screen in [LAPTOP, PHONE] {
        let browser = Browser::open(&site, &node, screen, &[]);
        browser.sees("being located");

        browser.click("Calls", "Best position");
        browser.fill_in("Number", "(+1) 613/555-0123");
        browser.click("Search", "12 m, handset");
        eventually("only that caller is listed", || {
            browser.evaluate("document.querySelectorAll('tbody tr').length") == 1
        });
        browser.click(NUMBER, "Radius at 90%");
        let readout = browser.evaluate("document.querySelector('.readout').innerText.toLowerCase()");
        let readout = Vec::from_iter(readout.as_str().unwrap().split_whitespace()).join(" ");
        assert!(["45.4215", "12 m", "floor 7", "measured"].iter().all(|part| readout.contains(part)), "{readout}");
        let below = browser.evaluate("document.querySelector('.readout').getBoundingClientRect().bottom - innerHeight");
        assert!(below.as_f64().unwrap() <= 0.0, "what is to be read out ends {below} pixels below the first screen");

        browser.click("Calls", "Best position");
        browser.fill_in("PSAP", "ottawa");
        browser.click("Search", "40 m, handset");
        browser.click(&number(1), "The answer at");
        browser.click("See this sector", "Its tower is at");

        browser.click("Sectors", "Show");
        browser.fill_in("site", "centretown");
        browser.click("Show", EAST);
        browser.click("Pools", "OTTAWA");
        browser.click("Changes", "GATINEAU");

        browser.click("Reports", "Outages");
        browser.find("//*[local-name() = 'polyline'][@class = 'curve']");
        browser.evaluate("[...document.querySelectorAll('input')].map((it, n) => it.value = `2020-0${n + 1}-01`)");
        browser.click("Show", "nothing can be said");
        assert_eq!(browser.post("se/log", json!({"type": "browser"})), json!([]), "the browser complained");
    }
}

#[test]
#[ignore = "needs Chromium, its driver and curl"]
fn the_style_sheet_is_allowed_and_has_a_dark_theme() {
    let site = Site::new();
    let node = site.serving("");
    let [dark, light] = [0, 1].map(|scheme| {
        let browser =
            Browser::open(&site, &node, LAPTOP, &[&format!("--blink-settings=preferredColorScheme={scheme}")]);
        browser.evaluate("getComputedStyle(document.body).color")
    });
    assert_ne!(dark, light);
}
