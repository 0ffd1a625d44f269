//! A PostgreSQL URL, which may list several hosts. sqlx reads only one, and passes over what it does not know.

use std::str::FromStr;

use sqlx::any::AnyConnectOptions;
use sqlx::postgres::PgConnectOptions;

use super::parameters::{Environment, Parameters};
use super::tls;
use crate::host::tls::ClientSettings;

/// The parameters that sqlx acts on as libpq does.
const PASSED_ON: [&str; 8] =
    ["sslcert", "sslkey", "statement-cache-capacity", "hostaddr", "dbname", "user", "password", "application_name"];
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
    pub(super) files: ClientSettings,
}

/// No error repeats any part of the password.
pub(super) fn read(url: &str, environment: &Environment) -> Result<Address, String> {
    let (_, rest) = url.split_once("://").ok_or("expected postgres://user@host:5432/gmlc")?;
    let (authority, tail) = rest.split_at(rest.find(['/', '?']).unwrap_or(rest.len()));
    let (path, query) = tail.split_once('?').unwrap_or((tail, ""));
    let parameters = Parameters::read(query, environment);
    // A password's own slash ends the host early, and leaves the real @ further on.
    let is_stray = |(name, value): &(String, &str)| name.contains('@') || (value.contains('@') && !has_effect(name));
    let has_stray = path.contains('@') || parameters.given.iter().any(is_stray);
    if url.contains('#') || (authority.contains(':') && has_stray) {
        return Err(UNESCAPED.to_owned());
    }
    let (login, hosts) = authority.split_at(authority.rfind('@').map_or(0, |at| at + 1));
    let (urls, tls) = (url_of_each_host((login, hosts, path), &parameters)?, tls::read(&parameters)?);
    let must_write = match parameters.get("target_session_attrs").as_deref() {
        None | Some("any") => urls.len() > 1,
        Some("read-write" | "primary") => true,
        Some(_) => {
            let name = parameters.source("target_session_attrs");
            return Err(format!("{name} must be read-write, primary or any, as the gateway has to write"));
        }
    };
    let (mut servers, mut database) = (Vec::new(), String::new());
    for one in urls {
        let parts = PgConnectOptions::from_str(&one).map_err(|error| error.to_string())?;
        let (host, attempts) = match parts.get_socket() {
            None => (parts.get_host().to_owned(), &tls.attempts[..]),
            Some(_) if parameters.filled("hostaddr").is_some() => {
                return Err(format!("{} cannot go with a socket's folder as the host", parameters.source("hostaddr")));
            }
            Some(folder) => (folder.display().to_string(), &["sslmode=disable".to_owned()][..]),
        };
        let attempts = attempts.iter().map(|tls| AnyConnectOptions::from_str(&format!("{one}&{tls}")));
        let attempts = attempts.collect::<Result<_, _>>().map_err(|error| error.to_string())?;
        servers.push(Server { attempts, name: format!("{host}:{}", parts.get_port()) });
        database = parts.get_database().unwrap_or_default().to_owned();
    }
    let names = Vec::from_iter(servers.iter().map(|server| server.name.as_str())).join(",");
    let ignored = parameters.given.iter().filter(|(name, _)| !has_effect(name));
    let ignored = ignored.map(|(name, _)| parameters.safe_to_show(name).to_owned()).collect();
    Ok(Address { label: format!("postgres://{names}/{database}"), servers, must_write, ignored, files: tls.files })
}

fn is_passed_on(name: &str) -> bool {
    PASSED_ON.contains(&name) || name.starts_with("options")
}

fn has_effect(name: &str) -> bool {
    is_passed_on(name) || tls::PARAMETERS.contains(&name) || ["host", "port", "target_session_attrs"].contains(&name)
}

/// A URL that sqlx can read for each host, with no `sslmode` yet.
fn url_of_each_host(
    (login, hosts, path): (&str, &str, &str),
    parameters: &Parameters<'_>,
) -> Result<Vec<String>, String> {
    let is_blank = |host: &str| host.is_empty() || host.starts_with(':');
    // With no host at all, sqlx's default is PGHOST, or else the local socket.
    let default = || is_blank(hosts).then(|| PgConnectOptions::new_without_pgpass().get_host().to_owned());
    let list = |text: Option<String>| Vec::from_iter(text.iter().flat_map(|text| text.split(',')).map(str::to_owned));
    let (named, ports) = (list(parameters.in_url("host").or_else(default)), list(parameters.in_url("port")));
    let hosts = Vec::from_iter(hosts.split(','));
    let count = if named.is_empty() { hosts.len() } else { named.len() };
    if count > MAX_HOSTS || ![0, 1, count].contains(&ports.len()) {
        return Err(format!("it may list up to {MAX_HOSTS} hosts, with one port for all or one for each"));
    }
    let kept = parameters.given.iter().filter(|(name, _)| is_passed_on(name));
    let kept = Vec::from_iter(kept.map(|(name, value)| format!("{name}={value}"))).join("&");
    let url_of = |place: usize| {
        let own = [("host", named.get(place)), ("port", ports.get(place).or(ports.first()))];
        let own = own.into_iter().filter_map(|(name, value)| Some((name, value?)));
        let query = form_urlencoded::Serializer::new(kept.clone()).extend_pairs(own).finish();
        // sqlx wants a host here even where a parameter names another.
        let first = hosts.get(place).unwrap_or(&hosts[0]);
        format!("postgres://{login}{}{first}{path}?{query}", if is_blank(first) { "localhost" } else { "" })
    };
    Ok((0..count).map(url_of).collect())
}

#[cfg(test)]
mod tests {
    use super::*;

    fn read(url: &str) -> Result<Address, String> {
        super::read(url, &Environment::default())
    }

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
        assert_eq!(read("postgres://a.test/gmlc?keepalives=1").unwrap().ignored, ["keepalives"]);
        assert!(read("postgres:///gmlc?host=/run/postgresql&hostaddr=127.0.0.1").is_err());
        assert!(read("postgres://a.test/gmlc?target_session_attrs=standby").is_err());
    }

    #[test]
    fn an_unescaped_password_is_explained_and_never_repeated() {
        for password in ["2468/maple", "maple#2468", "2468?maple", "2468?a=maple", "a@maple/2468", "/maple"] {
            assert_eq!(read(&format!("postgres://gmlc:{password}@a.test/gmlc")).err().as_deref(), Some(UNESCAPED));
        }
    }
}
