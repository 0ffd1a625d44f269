//! A PostgreSQL URL, which may list several hosts. sqlx reads only one, and passes over what it does not know.

use std::str::FromStr;

use sqlx::any::AnyConnectOptions;
use sqlx::postgres::PgConnectOptions;

use super::tls;

/// The parameters that sqlx acts on as libpq does, beside `host` and `port`.
const KNOWN: &[&str] = &[
    "sslcert",
    "ssl-cert",
    "sslkey",
    "ssl-key",
    "statement-cache-capacity",
    "hostaddr",
    "dbname",
    "user",
    "password",
    "application_name",
    "options",
];
const MAX_HOSTS: usize = 8;
const UNESCAPED: &str =
    "the password seems to hold a #, /, ? or @. In a URL these are written %23, %2F, %3F and %40, and % is %25";

#[derive(Clone)]
pub(super) struct Server {
    /// With TLS and without, where `sslmode` allows both.
    pub(super) attempts: Vec<AnyConnectOptions>,
    /// Its host and port.
    pub(super) name: String,
}

pub(super) struct Address {
    pub(super) servers: Vec<Server>,
    /// Pass over a server that takes no writes.
    pub(super) must_write: bool,
    /// Without the user and the password.
    pub(super) label: String,
    /// The names of the parameters that have no effect.
    pub(super) ignored: Vec<String>,
}

/// No error repeats any part of the password.
pub(super) fn read(url: &str) -> Result<Address, String> {
    let (_, rest) = url.split_once("://").ok_or("expected postgres://user@host:5432/gmlc")?;
    let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
    let parameters: Vec<(&str, &str)> = query
        .split('&')
        .filter(|pair| !pair.is_empty())
        .map(|pair| pair.split_once('=').unwrap_or((pair, "")))
        .collect();
    // A password's own slash ends the host early, and leaves the real @ further on.
    let is_of_tls = |key: &str| tls::MODE.contains(&key) || tls::ROOT.contains(&key);
    let is_stray = |(key, value): &(&str, &str)| {
        key.contains('@') || (value.contains('@') && !KNOWN.contains(key) && !is_of_tls(key) && *key != "host")
    };
    if url.contains('#') || (authority.contains(':') && (path.contains('@') || parameters.iter().any(is_stray))) {
        return Err(UNESCAPED.to_owned());
    }
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let list = |wanted: &str| -> Vec<&str> {
        parameters
            .iter()
            .rfind(|(key, _)| *key == wanted)
            .map(|(_, value)| value.split(',').collect())
            .unwrap_or_default()
    };
    let (hosts, named, ports) = (Vec::from_iter(hosts.split(',')), list("host"), list("port"));
    let count = if named.is_empty() { hosts.len() } else { named.len() };
    if count > MAX_HOSTS || ![0, 1, count].contains(&ports.len()) {
        return Err(format!("it may list up to {MAX_HOSTS} hosts, with one port for all or one for each"));
    }
    let must_write = match list("target_session_attrs")[..] {
        [] | ["any"] => count > 1,
        ["read-write" | "primary"] => true,
        _ => {
            return Err(
                "target_session_attrs must be read-write, primary or any, as the gateway has to write".to_owned()
            );
        }
    };
    let is_known = |key: &str| KNOWN.contains(&key) || key.starts_with("options");
    let kept: Vec<String> =
        parameters.iter().filter(|(key, _)| is_known(key)).map(|(key, value)| format!("{key}={value}")).collect();
    let (with_tls, without) =
        (tls::attempts(&parameters, &tls::Defaults::of_this_host())?, ["sslmode=disable".to_owned()]);
    let (mut servers, mut database) = (Vec::new(), String::new());
    for place in 0..count {
        let host = named.get(place).map(|host| format!("host={host}"));
        let port = ports.get(place).or(ports.first()).map(|port| format!("port={port}"));
        let query: Vec<String> = kept.iter().cloned().chain(host).chain(port).collect();
        // sqlx wants a host here even where a parameter names another.
        let first = hosts.get(place).unwrap_or(&hosts[0]);
        let filler = if first.is_empty() || first.starts_with(':') { "localhost" } else { "" };
        let one = format!("postgres://{login}{filler}{first}{path}?{}", query.join("&"));
        let parts = PgConnectOptions::from_str(&one).map_err(|error| error.to_string())?;
        let (socket, attempt) =
            (parts.get_socket(), |tls: &String| AnyConnectOptions::from_str(&format!("{one}&{tls}")));
        let attempts = if socket.is_some() { &without[..] } else { &with_tls }.iter().map(attempt);
        let host = socket.map_or(parts.get_host().to_owned(), |folder| folder.display().to_string());
        let attempts = attempts.collect::<Result<_, _>>().map_err(|error| error.to_string())?;
        servers.push(Server { attempts, name: format!("{host}:{}", parts.get_port()) });
        database = parts.get_database().unwrap_or_default().to_owned();
    }
    let names: Vec<&str> = servers.iter().map(|server| server.name.as_str()).collect();
    let has_effect =
        |key: &str| is_known(key) || is_of_tls(key) || ["host", "port", "target_session_attrs"].contains(&key);
    // What follows an unescaped & in a password would pass for a parameter.
    let shown = |key: &str| if query.contains("password=") { "one after the password" } else { key }.to_owned();
    let ignored = parameters.iter().filter(|(key, _)| !has_effect(key)).map(|(key, _)| shown(key)).collect();
    Ok(Address { label: format!("postgres://{}/{database}", names.join(",")), servers, must_write, ignored })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn hosts_can_be_listed_in_either_of_libpqs_ways() {
        for (url, label, must_write) in [
            ("postgres://gmlc:p%2Fw@a.test/gmlc", "postgres://a.test:5432/gmlc", false),
            ("postgresql://gmlc@a.test:1/gmlc?target_session_attrs=primary", "postgres://a.test:1/gmlc", true),
            ("postgres://gmlc:a,b@a.test,[::1]:2/gmlc?sslmode=require", "postgres://a.test:5432,[::1]:2/gmlc", true),
            ("postgres:///gmlc?host=a.test,b.test&port=1,2&user=me@corp", "postgres://a.test:1,b.test:2/gmlc", true),
            ("postgres://gmlc@/gmlc?host=/run/postgresql", "postgres:///run/postgresql:5432/gmlc", false),
            ("postgres://a.test:1/gmlc?password=x@y", "postgres://a.test:1/gmlc", false),
        ] {
            let address = read(url).unwrap();
            assert_eq!((address.label.as_str(), address.must_write, address.ignored.len()), (label, must_write, 0));
        }
        assert_eq!(read("postgres://a.test/gmlc?sslmdoe=require").unwrap().ignored, ["sslmdoe"]);
        assert!(read("postgres://a.test/gmlc?target_session_attrs=standby").is_err());
    }

    #[test]
    fn an_unescaped_password_is_explained_and_never_repeated() {
        for password in ["2468/maple", "maple#2468", "2468?maple", "2468?a=maple", "a@maple/2468", "/maple"] {
            assert_eq!(read(&format!("postgres://gmlc:{password}@a.test/gmlc")).err().as_deref(), Some(UNESCAPED));
        }
    }
}
