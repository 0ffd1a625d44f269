//! A PostgreSQL URL's parameters as libpq reads them: the last of each name, or else its environment variable.

use std::path::PathBuf;

use percent_encoding::percent_decode_str;

/// sqlx's other spellings, which released configurations may use.
const ALIASES: [(&str, &str); 5] = [
    ("ssl-mode", "sslmode"),
    ("ssl-root-cert", "sslrootcert"),
    ("ssl-ca", "sslrootcert"),
    ("ssl-cert", "sslcert"),
    ("ssl-key", "sslkey"),
];

/// What libpq reads beside the URL.
#[derive(Default)]
pub(super) struct Environment {
    pub(super) variables: Vec<(String, String)>,
    /// `~/.postgresql`
    pub(super) folder: Option<PathBuf>,
    pub(super) hosts_authorities: Option<PathBuf>,
}

impl Environment {
    pub(super) fn of_this_host() -> Self {
        let texts =
            std::env::vars_os().filter_map(|(name, value)| name.into_string().ok().zip(value.into_string().ok()));
        Self {
            variables: texts.filter(|(name, value)| name.starts_with("PG") && !value.is_empty()).collect(),
            folder: std::env::home_dir().map(|home| home.join(".postgresql")),
            hosts_authorities: openssl_probe::probe().cert_file,
        }
    }

    pub(super) fn file(&self, name: &str) -> Option<PathBuf> {
        Some(self.folder.as_ref()?.join(name)).filter(|file| file.exists())
    }
}

pub(super) struct Parameters<'a> {
    /// Each name in its usual spelling, with its value as the URL has it.
    pub(super) given: Vec<(String, &'a str)>,
    pub(super) environment: &'a Environment,
}

impl<'a> Parameters<'a> {
    pub(super) fn read(query: &'a str, environment: &'a Environment) -> Self {
        let pair = |text: &'a str| {
            let (name, value) = text.split_once('=').unwrap_or((text, ""));
            let name = decoded(name);
            match ALIASES.iter().find(|(alias, _)| *alias == name) {
                Some((_, usual)) => ((*usual).to_owned(), value),
                None if (name.as_str(), value) == ("ssl", "true") => ("sslmode".to_owned(), "require"),
                None => (name, value),
            }
        };
        Self { given: query.split('&').filter(|text| !text.is_empty()).map(pair).collect(), environment }
    }

    pub(super) fn in_url(&self, name: &str) -> Option<String> {
        self.given.iter().rfind(|(own, _)| own == name).map(|(_, value)| decoded(value))
    }

    pub(super) fn get(&self, name: &str) -> Option<String> {
        let (variables, wanted) = (&self.environment.variables, variable_of(name));
        self.in_url(name).or_else(|| variables.iter().find(|(own, _)| *own == wanted).map(|(_, value)| value.clone()))
    }

    /// The same, where an empty value is none.
    pub(super) fn filled(&self, name: &str) -> Option<String> {
        self.get(name).filter(|value| !value.is_empty())
    }

    /// What to call a parameter in a message: its name, or that of the variable that set it.
    pub(super) fn source(&self, name: &str) -> String {
        if self.in_url(name).is_some() { name.to_owned() } else { variable_of(name) }
    }

    /// What follows an unescaped & in a password would pass for a name.
    pub(super) fn safe_to_show<'n>(&self, name: &'n str) -> &'n str {
        if self.in_url("password").is_some() { "one after the password" } else { name }
    }
}

fn variable_of(name: &str) -> String {
    format!("PG{}", name.replace('_', "").to_ascii_uppercase())
}

fn decoded(text: &str) -> String {
    percent_decode_str(text).decode_utf8_lossy().into_owned()
}
