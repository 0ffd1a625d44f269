//! The settings that both nodes of a pair must share, in the words in which they compare them.

use std::time::Duration;

use serde_json::Value;

use super::Config;
use crate::gateway::mate::Terms;
use crate::model::Token;

/// The terms go with every ping, so a longer value is sent as its digest.
const LONGEST_VALUE: usize = 160;

impl Config {
    /// Every setting but those that are each node's own. A backend's are compared with those of its namesake.
    pub fn terms(&self) -> Terms {
        let Ok(Value::Object(sections)) = serde_json::to_value(self) else { return Terms::new() };
        let mut terms = Terms::new();
        for (name, section) in &sections {
            match section {
                Value::Array(backends) if name == "backend" => {
                    let kinds = backends.iter().map(|backend| backend["kind"].clone());
                    terms.push(term(name.clone(), &kinds.collect()));
                    for backend in backends {
                        terms.extend(terms_of(&format!("backend.{}", describe(&backend["name"])), backend));
                    }
                }
                Value::Object(_) => terms.extend(terms_of(name, section)),
                _ => terms.push(term(name.clone(), section)),
            }
        }
        terms
    }
}

fn terms_of(name: &str, section: &Value) -> impl Iterator<Item = (String, String)> {
    section.as_object().into_iter().flatten().map(move |(key, value)| term(format!("{name}.{key}"), value))
}

fn term(key: String, value: &Value) -> (String, String) {
    match describe(value) {
        long if long.len() > LONGEST_VALUE => {
            (key, format!("a long value with digest {:.8}", Token::of_text(&long).to_string()))
        }
        text => (key, text),
    }
}

/// Earlier releases compare this text too, so the way in which a value is written must never change.
fn describe(value: &Value) -> String {
    match value {
        Value::Null => "not set".to_owned(),
        Value::Bool(flag) => flag.to_string(),
        Value::Number(number) => number.as_f64().unwrap_or_default().to_string(),
        Value::String(text) => text.clone(),
        Value::Array(items) => {
            let mut texts = Vec::from_iter(items.iter().map(describe));
            // The order of a list of plain values means nothing.
            if !items.iter().any(Value::is_object) {
                texts.sort_unstable();
            }
            format!("[{}]", texts.join(", "))
        }
        Value::Object(_) if let Ok(duration) = serde_json::from_value::<Duration>(value.clone()) => {
            format!("{duration:?}")
        }
        Value::Object(fields) => {
            let texts = Vec::from_iter(fields.iter().map(|(key, value)| format!("{key} = {}", describe(value))));
            format!("{{ {} }}", texts.join(", "))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::gateway::mate::differences;

    fn differ(ours: &str, theirs: &str) -> Vec<String> {
        let [ours, theirs] = [ours, theirs].map(|text| Config::parse(text, []).unwrap().terms());
        differences(&ours, &theirs)
    }

    fn backend(url: &str, more: &str) -> String {
        format!("[[backend]]\nname = 'smlc'\nkind = 'mlp'\nurl = 'http://{url}/'\nid = 'gmlc'\n{more}")
    }

    #[test]
    fn any_shared_setting_that_differs_is_named() {
        for (text, expected) in [
            (
                "numbering.substitute_prefixes = ['911', '700']",
                "numbering.substitute_prefixes is [700, 911] here and [911] there",
            ),
            ("numbering.test_numbers = ['6135550100']", "numbering.test_numbers is [6135550100] here and [] there"),
            ("sip.default_uri = 'sip:a@b.example'", "sip.default_uri is sip:a@b.example here and not set there"),
            ("aml.assume_confidence = 90", "aml.assume_confidence is 90 here and not set there"),
            ("e2.handset_sources = { gnss = 17 }", "e2.handset_sources is { gnss = 17 } here and {  } there"),
            (&backend("a.example", ""), "backend is [mlp] here and [] there"),
        ] {
            assert_eq!(differ(text, ""), [expected]);
        }
        let radius = differ(&backend("a.example", "point_radius_m = 500"), &backend("b.example", ""));
        assert_eq!(radius, ["backend.smlc.point_radius_m is 500 here and not set there"]);
    }

    #[test]
    fn a_nodes_own_settings_and_other_spellings_are_no_difference() {
        let own = "node.name = 'b'\nlisten.ali = '127.0.0.1:1'\nlog.level = 'debug'\ncalls.expiry = '1800s'";
        assert_eq!(differ(own, ""), [""; 0]);
    }

    #[test]
    fn a_secret_that_differs_is_named_and_not_shown() {
        let [difference] = &differ("aml.hmac_key = 'first-key'", "aml.hmac_key = 'other-key'")[..] else { panic!() };
        assert!(difference.starts_with("aml.hmac_key is") && !difference.contains("-key"), "{difference}");
    }

    #[test]
    fn the_terms_that_earlier_releases_compare_are_written_as_they_wrote_them() {
        let terms = Config::parse("pair = { mate_name = 'b', mate_url = 'http://b.example' }", []).unwrap().terms();
        for (key, value) in [
            ("pair.standby", "watch"),
            ("numbering.country_code", "1"),
            ("locate.require_call", "false"),
            ("locate.handset_wait", "0ns"),
            ("calls.expiry", "1800s"),
            ("calls.linger", "60s"),
            ("calls.key_rest", "90s"),
            ("sip.radius_m", "165"),
        ] {
            assert!(terms.contains(&(key.to_owned(), value.to_owned())), "{key} in {terms:?}");
        }
    }
}
