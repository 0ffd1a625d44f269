//! The 5G core's services around the AMF: the NRF's tokens, discovery and registration (TS 29.510), and the UDM's
//! record of who serves a handset (TS 29.503).

use std::net::IpAddr;
use std::time::Duration;

use serde_json::{Value, json};

use crate::model::{Digits, Identity, Name};

/// Of one kind, in one answer from the NRF.
const MAX_INSTANCES: usize = 256;

/// The form that asks for an access token to the `scope` services of any function of a kind (TS 29.510 6.3.5.2.2).
pub fn token_request(nf_instance_id: &str, (kind, scope): (&str, &str)) -> String {
    let fields = [
        ("grant_type", "client_credentials"),
        ("nfInstanceId", nf_instance_id),
        ("nfType", "GMLC"),
        ("targetNfType", kind),
        ("scope", scope),
    ];
    form_urlencoded::Serializer::new(String::new()).extend_pairs(fields).finish()
}

/// The token and its life, which is taken for ten minutes if none is stated, and is at most a day.
pub fn read_token(status: u16, body: &[u8]) -> Result<(String, Duration), String> {
    let body = serde_json::from_slice::<Value>(body).unwrap_or_default();
    if status != 200 {
        // Any other text could be an echo of our password.
        const ERRORS: [&str; 6] = [
            "invalid_request",
            "invalid_client",
            "invalid_grant",
            "unauthorized_client",
            "unsupported_grant_type",
            "invalid_scope",
        ];
        let error = ERRORS.iter().find(|&&known| body["error"] == known).map(|error| format!(", {error}"));
        return Err(format!("it answers HTTP {status}{}", error.unwrap_or_default()));
    }
    let is_plain =
        |token: &&str| (1..=16_384).contains(&token.len()) && token.bytes().all(|byte| byte.is_ascii_graphic());
    let token =
        body["access_token"].as_str().filter(is_plain).ok_or("its answer has no access_token that can be sent")?;
    let seconds = body["expires_in"].as_u64().or_else(|| body["expires_in"].as_str()?.parse().ok());
    Ok((token.to_owned(), Duration::from_secs(seconds.unwrap_or(600).clamp(2, 86_400))))
}

/// Only a cause in the standard's form is given, as free text could name the caller.
pub fn explain_refusal(status: u16, body: &Value) -> String {
    let is_word = |cause: &&str| {
        (1..=64).contains(&cause.len()) && cause.bytes().all(|byte| byte.is_ascii_uppercase() || byte == b'_')
    };
    format!("it answers HTTP {status}, with {}", body["cause"].as_str().filter(is_word).unwrap_or("no cause"))
}

/// A network function that the NRF lists.
#[derive(Debug, Clone, PartialEq)]
pub struct Instance {
    pub id: Name,
    /// The API root of the service that was asked for.
    pub root: String,
}

pub fn discovery_path((kind, service): (&str, &str), id: Option<&str>) -> String {
    let mut query = form_urlencoded::Serializer::new(String::new());
    query.extend_pairs([("target-nf-type", kind), ("requester-nf-type", "GMLC"), ("service-names", service)]);
    format!("/nnrf-disc/v1/nf-instances?{}", query.extend_pairs(id.map(|id| ("target-nf-instance-id", id))).finish())
}

/// Those that offer `service`, the preferred first, and how long the list is good for.
pub fn read_instances(body: &Value, service: &str) -> Option<(Vec<Instance>, Duration)> {
    let is_registered = |status: &Value| status.is_null() || status == "REGISTERED";
    let read = |profile: &Value| {
        let listed = profile["nfServices"].as_array().into_iter().flatten();
        let services = listed.chain(profile["nfServiceList"].as_object().into_iter().flat_map(|map| map.values()));
        let mut offered = services.filter(|it| it["serviceName"] == service && is_registered(&it["nfServiceStatus"]));
        let (offer, root) = offered.find_map(|offer| Some((offer, read_root(profile, offer)?)))?;
        let priority = offer["priority"].as_u64().or(profile["priority"].as_u64()).unwrap_or(u64::MAX);
        let id = read_id(&profile["nfInstanceId"]).filter(|_| is_registered(&profile["nfStatus"]))?;
        Some((priority, Instance { id, root }))
    };
    let mut instances = Vec::from_iter(body["nfInstances"].as_array()?.iter().filter_map(read));
    instances.sort_by_key(|(priority, _)| *priority);
    let life = Duration::from_secs(body["validityPeriod"].as_u64().unwrap_or(60).clamp(1, 300));
    Some((instances.into_iter().take(MAX_INSTANCES).map(|(_, instance)| instance).collect(), life))
}

fn read_root(profile: &Value, offer: &Value) -> Option<String> {
    let (point, scheme) = (&offer["ipEndPoints"][0], offer["scheme"].as_str().unwrap_or("http"));
    let hosts = [
        &offer["fqdn"],
        &point["ipv4Address"],
        &point["ipv6Address"],
        &profile["fqdn"],
        &profile["ipv4Addresses"][0],
        &profile["ipv6Addresses"][0],
    ];
    let is_plain = |text: &&str, more: &[u8]| {
        text.len() <= 255 && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || more.contains(&byte))
    };
    let host = hosts.into_iter().find_map(Value::as_str).filter(|host| is_plain(host, b"-.:"))?;
    let host = if host.contains(':') { format!("[{host}]") } else { host.to_owned() };
    let port = point["port"].as_u64().map(|port| format!(":{port}")).unwrap_or_default();
    let prefix = Some(offer["apiPrefix"].as_str().unwrap_or_default()).filter(|prefix| is_plain(prefix, b"-._/"))?;
    let root = format!("{scheme}://{host}{port}/{}", prefix.trim_matches('/'));
    matches!(scheme, "http" | "https").then(|| root.trim_end_matches('/').to_owned())
}

/// It goes into URLs and headers, so it must be plain.
fn read_id(id: &Value) -> Option<Name> {
    id.as_str().filter(|id| is_instance_id(id)).map(|id| id.to_ascii_lowercase().into())
}

pub fn is_instance_id(id: &str) -> bool {
    (1..=64).contains(&id.len()) && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-')
}

/// This node's profile. `host` is a name or an address, and `callback` is where AMFs are to report calls.
pub fn profile(id: &str, host: &str, callback: Option<&str>) -> Value {
    let mut profile = json!({
        "nfInstanceId": id, "nfType": "GMLC", "nfStatus": "REGISTERED",
        "gmlcInfo": {"servingClientTypes": ["EMERGENCY_SERVICES"]},
    });
    match host.parse() {
        Ok(IpAddr::V4(_)) => profile["ipv4Addresses"] = json!([host]),
        Ok(IpAddr::V6(_)) => profile["ipv6Addresses"] = json!([host]),
        Err(_) => profile["fqdn"] = host.into(),
    }
    if let Some(uri) = callback {
        profile["defaultNotificationSubscriptions"] =
            json!([{"notificationType": "LOCATION_NOTIFICATION", "callbackUri": uri}]);
    }
    profile
}

pub const HEARTBEAT: &str = r#"[{"op":"replace","path":"/nfStatus","value":"REGISTERED"}]"#;

/// The time within which the NRF wants each heartbeat, if its answer says.
pub fn read_heartbeat_timer(body: &Value) -> Option<Duration> {
    body["heartBeatTimer"].as_u64().map(|seconds| Duration::from_secs(seconds.clamp(1, 3600)))
}

/// How the UDM knows a subscriber.
pub fn subscriber_id(subscriber: &Identity) -> Option<String> {
    subscriber.imsi.map(|imsi| format!("imsi-{imsi}")).or(subscriber.number.map(|number| format!("msisdn-{number}")))
}

/// The AMF and the IMSI, as far as a UDM's registration or translation gives them.
pub fn read_registration(body: &Value) -> (Option<Name>, Option<Digits>) {
    let imsi = body["supi"].as_str().and_then(|supi| Identity::parse_imsi(supi.strip_prefix("imsi-")?));
    (read_id(&body["amfInstanceId"]), imsi)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_root_is_read_from_either_list_of_services_and_from_the_profile() {
        let offer = |more: Value| {
            let mut offer = json!({"serviceName": "namf-loc", "nfServiceStatus": "REGISTERED", "scheme": "http"});
            offer.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
            offer
        };
        let body = json!({"validityPeriod": 30, "nfInstances": [
            {"nfInstanceId": "A", "nfServices": [offer(json!({"ipEndPoints": [{"ipv6Address": "::1", "port": 7}]}))]},
            {"nfInstanceId": "b", "priority": 1, "fqdn": "b.test", "nfServiceList": {"1": offer(json!({"apiPrefix": "/x"}))}},
            {"nfInstanceId": "c", "fqdn": "c.test", "nfServices": [offer(json!({"nfServiceStatus": "SUSPENDED"}))]},
            {"nfInstanceId": "d", "fqdn": "d.test", "nfServices": [offer(json!({"serviceName": "namf-comm"}))]},
            {"nfInstanceId": "e", "fqdn": "user@e.test/?", "nfServices": [offer(json!({}))]},
            {"nfInstanceId": "f\r\n", "fqdn": "f.test", "nfServices": [offer(json!({}))]},
        ]});
        let (instances, life) = read_instances(&body, "namf-loc").unwrap();
        let read = Vec::from_iter(instances.iter().map(|it| format!("{} {}", it.id, it.root)));
        assert_eq!((read.join(", ").as_str(), life.as_secs()), ("b http://b.test/x, a http://[::1]:7", 30));
    }
}
