//! What a PostgreSQL URL's TLS parameters mean in libpq, said in terms that sqlx acts on.
//!
//! sqlx would trust its own list of authorities beside `sslrootcert`, so the build replaces that list with `no_roots`.

use std::path::PathBuf;

use super::parameters::Parameters;
use crate::host::tls::ClientSettings;

pub(super) const PARAMETERS: [&str; 4] = ["sslmode", "sslrootcert", "sslcert", "sslkey"];
/// These ask for no check.
const HARMLESS: [&str; 5] = ["sslcompression", "sslsni", "sslnegotiation", "sslkeylogfile", "ssl_max_protocol_version"];
/// The parameters that can ask for a check that is not made, each with the values that do not.
const UNCHECKED: [(&str, &[&str]); 11] = [
    ("service", &[]),
    ("sslcrl", &[]),
    ("sslcrldir", &[]),
    ("sslpassword", &[]),
    ("require_auth", &[]),
    ("requirepeer", &[]),
    ("requiressl", &["0"]),
    ("channel_binding", &["disable", "prefer"]),
    ("gssencmode", &["disable", "prefer"]),
    ("sslcertmode", &["allow"]),
    ("ssl_min_protocol_version", &["tlsv1", "tlsv1.1", "tlsv1.2"]),
];
const CANNOT_CHECK: &str = "that the gateway cannot make: take it out, or connect through a proxy that can";

#[derive(Default)]
pub(super) struct Tls {
    /// The parameters for each way to connect, in the order in which they are tried.
    pub(super) attempts: Vec<String>,
    /// The files that those use.
    pub(super) files: ClientSettings,
}

pub(super) fn read(parameters: &Parameters<'_>) -> Result<Tls, String> {
    refuse_unchecked(parameters)?;
    let (mode, root) = mode_and_root(parameters)?;
    if root.is_some() && parameters.environment.file("root.crl").is_some() {
        return Err(format!("~/.postgresql/root.crl asks for a check {CANNOT_CHECK}"));
    }
    let encrypted = match &root {
        Some(file) => form_urlencoded::Serializer::new(String::new())
            .append_pair("sslmode", if mode == "verify-full" { "verify-full" } else { "verify-ca" })
            .append_pair("sslrootcert", &file.display().to_string())
            .finish(),
        None => "sslmode=require".to_owned(),
    };
    let plain = "sslmode=disable".to_owned();
    let attempts = match (mode.as_str(), &root) {
        ("verify-ca" | "verify-full", None) => return Err(format!("sslmode={mode} needs sslrootcert")),
        ("verify-ca" | "verify-full" | "require", _) => vec![encrypted],
        ("prefer", None) => vec!["sslmode=prefer".to_owned(), plain],
        ("prefer", Some(_)) => vec![encrypted, plain],
        ("allow", _) => vec![plain, encrypted],
        ("disable", _) => return Ok(Tls { attempts: vec![plain], ..Tls::default() }),
        _ => return Err("sslmode must be disable, allow, prefer, require, verify-ca or verify-full".to_owned()),
    };
    let [certificate, key] = ["sslcert", "sslkey"].map(|name| parameters.filled(name).map(PathBuf::from));
    Ok(Tls { attempts, files: ClientSettings { ca: root, certificate, key } })
}

fn refuse_unchecked(parameters: &Parameters<'_>) -> Result<(), String> {
    for (name, harmless) in UNCHECKED {
        if parameters.filled(name).is_some_and(|value| !harmless.contains(&value.to_ascii_lowercase().as_str())) {
            return Err(format!("{} may ask for a check {CANNOT_CHECK}", parameters.source(name)));
        }
    }
    let is_known =
        |name: &str| PARAMETERS.contains(&name) || HARMLESS.contains(&name) || UNCHECKED.iter().any(|it| it.0 == name);
    // A slip of the pen must not turn a check off.
    match parameters.given.iter().find(|(name, _)| name.to_ascii_lowercase().starts_with("ssl") && !is_known(name)) {
        Some((name, _)) => Err(format!("it has a TLS parameter that is not known: {}", parameters.safe_to_show(name))),
        None => Ok(()),
    }
}

/// The mode, and the file of the authorities to trust.
fn mode_and_root(parameters: &Parameters<'_>) -> Result<(String, Option<PathBuf>), String> {
    let (environment, mode) = (parameters.environment, parameters.get("sslmode").map(|it| it.to_ascii_lowercase()));
    let of_host = || environment.hosts_authorities.clone();
    match (parameters.filled("sslrootcert").as_deref(), mode.as_deref()) {
        (Some("system"), None | Some("verify-full")) => Ok(("verify-full".to_owned(), of_host())),
        // Anybody can get some certificate from a public authority.
        (Some("system"), Some(_)) => Err("sslrootcert=system needs sslmode=verify-full".to_owned()),
        (named, mode) => {
            let own = named.map(PathBuf::from).or_else(|| environment.file("root.crt"));
            let root = own.or_else(|| of_host().filter(|_| mode == Some("verify-full")));
            Ok((mode.unwrap_or("prefer").to_owned(), root))
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::parameters::Environment;

    fn attempts(query: &str, environment: &Environment) -> String {
        read(&Parameters::read(query, environment)).map_or_else(|why| why, |tls| tls.attempts.join(", "))
    }

    #[test]
    fn no_url_is_checked_less_than_it_asks() {
        let environment = Environment { hosts_authorities: Some("all".into()), ..Environment::default() };
        for (query, expected) in [
            ("a=b", "sslmode=prefer, sslmode=disable"),
            ("sslmode=require&sslsni=0", "sslmode=require"),
            ("ssl=true", "sslmode=require"),
            ("sslmode=require&ssl%72ootcert=ours", "sslmode=verify-ca&sslrootcert=ours"),
            ("sslmode=verify-full&ssl-ca=ours", "sslmode=verify-full&sslrootcert=ours"),
            ("sslrootcert=system", "sslmode=verify-full&sslrootcert=all"),
        ] {
            assert_eq!(attempts(query, &environment), expected);
        }
        for (query, refusal) in [
            ("sslmode=require&sslrootcert=system", "sslrootcert=system needs"),
            ("sslmode=verify-ca", "sslmode=verify-ca needs"),
            ("sslmode=", "sslmode must be"),
            ("sslmode=require&sslcrl=revoked", "sslcrl may ask"),
            ("channel_binding=require", "channel_binding may ask"),
            ("service=ours", "service may ask"),
            ("SSLMODE=verify-full", "not known: SSLMODE"),
            ("password=a&sslsecret", "not known: one after the password"),
        ] {
            assert!(attempts(query, &environment).contains(refusal), "{query}");
        }
    }

    #[test]
    fn the_environment_and_the_home_folder_are_held_to_the_same() {
        let with = |name: &str, value: &str| Environment {
            variables: vec![(name.to_owned(), value.to_owned())],
            ..Environment::default()
        };
        assert_eq!(attempts("", &with("PGSSLMODE", "require")), "sslmode=require");
        assert_eq!(attempts("sslmode=disable", &with("PGSSLMODE", "require")), "sslmode=disable");
        assert!(attempts("", &with("PGCHANNELBINDING", "require")).starts_with("PGCHANNELBINDING may ask"));

        let folder = tempfile::tempdir().unwrap();
        let at_home = Environment { folder: Some(folder.path().into()), ..Environment::default() };
        std::fs::write(folder.path().join("root.crt"), "").unwrap();
        assert!(attempts("sslmode=require", &at_home).starts_with("sslmode=verify-ca"));
        std::fs::write(folder.path().join("root.crl"), "").unwrap();
        assert!(attempts("sslmode=require", &at_home).contains("root.crl asks"));
    }
}
