//! What a PostgreSQL URL's TLS parameters mean in libpq, said in terms that sqlx acts on.

use std::path::PathBuf;

/// The spellings that sqlx takes.
pub(super) const MODE: [&str; 2] = ["sslmode", "ssl-mode"];
pub(super) const ROOT: [&str; 3] = ["sslrootcert", "ssl-root-cert", "ssl-ca"];

/// The parameters that can ask for a check that is not made, each with the values that do not.
const UNCHECKED: [(&str, &[&str]); 10] = [
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("sslpassword", &[]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("requiressl", &["0"]),
    ("channel_binding", &["disable", "prefer"]),
    ("gssencmode", &["disable", "prefer"]),
    ("sslcertmode", &["allow"]),
    ("ssl_min_protocol_version", &["TLSv1", "TLSv1.1", "TLSv1.2"]),
];

/// What libpq reads beside the URL.
#[derive(Default)]
pub(super) struct Defaults {
    mode: Option<String>,
    root: Option<String>,
    hosts_authorities: Option<PathBuf>,
}

impl Defaults {
    pub(super) fn of_this_host() -> Self {
        let variable = |name| std::env::var(name).ok().filter(|value| !value.is_empty());
        let in_home = std::env::home_dir().map(|home| home.join(".postgresql/root.crt")).filter(|file| file.exists());
        let root = variable("PGSSLROOTCERT").or(in_home.map(|file| file.display().to_string()));
        Self { mode: variable("PGSSLMODE"), root, hosts_authorities: openssl_probe::probe().cert_file }
    }
}

/// The parameters for each way to connect, in the order in which they are tried.
pub(super) fn attempts(parameters: &[(&str, &str)], defaults: &Defaults) -> Result<Vec<String>, String> {
    let get = |names: &[&str]| {
        let (_, value) = parameters.iter().rfind(|(key, _)| names.contains(key))?;
        Some(percent_encoding::percent_decode_str(value).decode_utf8_lossy().into_owned()).filter(|it| !it.is_empty())
    };
    for (name, harmless) in UNCHECKED {
        if get(&[name]).is_some_and(|value| !harmless.contains(&value.as_str())) {
            return Err(format!(
                "{name} asks for a check that the gateway cannot make: take it out, or connect through a proxy that can"
            ));
        }
    }
    let root = get(&ROOT).or(defaults.root.clone());
    let is_system = root.as_deref() == Some("system");
    let mode =
        get(&MODE).or(defaults.mode.clone()).unwrap_or(if is_system { "verify-full" } else { "prefer" }.to_owned());
    let verified = |mode: &str, file: &str| {
        form_urlencoded::Serializer::new(String::new())
            .extend_pairs([("sslmode", mode), ("sslrootcert", file)])
            .finish()
    };
    let (plain, encrypted) = ("sslmode=disable".to_owned(), root.as_ref().map(|file| verified("verify-ca", file)));
    let encrypted = encrypted.unwrap_or("sslmode=require".to_owned());
    Ok(match (mode.to_ascii_lowercase().as_str(), root.filter(|_| !is_system)) {
        ("verify-full", Some(file)) => vec![verified("verify-full", &file)],
        ("verify-full", None) => {
            let file = defaults
                .hosts_authorities
                .as_ref()
                .ok_or("sslmode=verify-full needs sslrootcert, as this host has no file of authorities")?;
            vec![verified("verify-full", &file.display().to_string())]
        }
        // Anybody can get some certificate from a public authority.
        _ if is_system => return Err("sslrootcert=system needs sslmode=verify-full".to_owned()),
        ("verify-ca", None) => return Err("sslmode=verify-ca needs sslrootcert".to_owned()),
        ("verify-ca" | "require", _) => vec![encrypted],
        ("prefer", None) => vec!["sslmode=prefer".to_owned(), plain],
        ("prefer", Some(_)) => vec![encrypted, plain],
        ("allow", _) => vec![plain, encrypted],
        ("disable", _) => vec![plain],
        _ => return Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full".to_owned()),
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_url_is_checked_less_than_it_asks() {
        let defaults = Defaults { hosts_authorities: Some("all".into()), ..Defaults::default() };
        for (query, expected) in [
            ("a=b", "sslmode=prefer, sslmode=disable"),
            ("sslmode=require", "sslmode=require"),
            ("sslmode=require&sslrootcert=ours", "sslmode=verify-ca&sslrootcert=ours"),
            ("sslmode=verify-full&ssl-ca=ours", "sslmode=verify-full&sslrootcert=ours"),
            ("sslrootcert=system", "sslmode=verify-full&sslrootcert=all"),
            ("sslmode=require&sslrootcert=system", "sslrootcert=system needs"),
            ("sslmode=verify-ca", "sslmode=verify-ca needs"),
            ("sslmode=require&sslcrl=revoked", "sslcrl asks"),
            ("channel_binding=require", "channel_binding asks"),
        ] {
            let parameters = Vec::from_iter(query.split('&').filter_map(|pair| pair.split_once('=')));
            match attempts(&parameters, &defaults) {
                Ok(all) => assert_eq!(all.join(", "), expected),
                Err(why) => assert!(why.starts_with(expected), "{query}: {why}"),
            }
        }
    }
}
