//! Reading the configuration: the file, then the environment over it, then secrets from their files.

use std::path::Path;

use anyhow::{Context, Result, anyhow, bail};
use toml::{Table, Value};

use super::Config;
use super::check::faults;

/// `KEY_file` names a file that holds the value of `KEY`.
const SECRET_KEYS: [&str; 4] = ["password", "token", "hmac_key", "url"];
/// In the environment these are text even when they look like numbers.
const TEXT_KEYS: [&str; 9] =
    ["password", "token", "hmac_key", "id", "name", "mate_name", "country_code", "company_id", "esrk"];

impl Config {
    pub fn load(path: Option<&Path>) -> Result<Self> {
        let read = |path: &Path| {
            std::fs::read(path).with_context(|| format!("cannot read the configuration file {}", path.display()))
        };
        let bytes = path.map(read).transpose()?.unwrap_or_default();
        let variables =
            std::env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value.into_string().ok()?)));
        let place = path.map_or("the configuration".to_owned(), |path| path.display().to_string());
        let config = Self::parse(&decode(&bytes).with_context(|| place.clone())?, variables).context(place)?;
        Ok(Self { file: path.map(|path| (path.to_owned(), blake3::hash(&bytes))), ..config })
    }

    pub fn parse(text: &str, variables: impl IntoIterator<Item = (String, String)>) -> Result<Self> {
        // The parser's own message quotes the line, which may hold a secret.
        let mut root = Value::Table(text.parse::<Table>().map_err(|error| {
            let line = error
                .span()
                .and_then(|span| text.get(..span.start))
                .map_or(1, |before| before.matches('\n').count() + 1);
            match (error.message(), error.span().and_then(|span| text.get(span))) {
                ("duplicate key", Some(key)) => anyhow!("line {line}: duplicate key {key}"),
                (message, _) => anyhow!("line {line}: {message}"),
            }
        })?);
        let mut variables: Vec<_> = variables.into_iter().collect();
        variables.sort_unstable();
        for (name, value) in variables {
            if let Some(path) = name.strip_prefix("GMLC_").filter(|path| path.contains("__")) {
                apply(&mut root, &path.to_lowercase(), value).with_context(|| format!("the variable {name}"))?;
            }
        }
        read_secret_files(&mut root)?;
        let config: Self =
            serde_path_to_error::deserialize(root).map_err(|error| match (error.path(), error.inner().message()) {
                (path, "invalid type: map, expected a sequence") => anyhow!("{path} is a list: write [[{path}]]"),
                (path, message) => anyhow!("{path}: {message}"),
            })?;
        match &faults(&config)[..] {
            [] => Ok(config),
            faults => bail!("{}", faults.join("; and ")),
        }
    }
}

/// Takes what Windows editors save.
fn decode(bytes: &[u8]) -> Result<String> {
    let (text, _, damaged) = encoding_rs::UTF_8.decode(bytes);
    if damaged || text.contains('\0') { bail!("it is not valid UTF-8: save it as that") } else { Ok(text.into_owned()) }
}

/// Sets `section__key`. An entry of a list, such as a backend, is chosen by its name or its number.
fn apply(root: &mut Value, path: &str, text: String) -> Result<()> {
    let (sections, key) = path.rsplit_once("__").unwrap_or(("", path));
    let mut place = root;
    for step in sections.split("__") {
        place = match place {
            Value::Table(table) => table.entry(step).or_insert_with(|| Table::new().into()),
            Value::Array(list) => {
                let named = |entry: &Value| {
                    entry
                        .get("name")
                        .and_then(Value::as_str)
                        .is_some_and(|name| name.replace('-', "_").eq_ignore_ascii_case(step))
                };
                let found = list.iter().position(named).or(step.parse().ok());
                found
                    .and_then(|found| list.get_mut(found))
                    .with_context(|| format!("the file has no entry {step:?} there"))?
            }
            _ => bail!("{step} is not inside a section"),
        };
    }
    let table = place.as_table_mut().context("it does not name a key in a section")?;
    let typed = text.parse::<Value>().ok().filter(|value| !TEXT_KEYS.contains(&key) && !value.is_datetime());
    // A secret from the environment replaces one from a file, and the other way round.
    table.remove(&key.strip_suffix("_file").map_or_else(|| format!("{key}_file"), str::to_owned));
    table.insert(key.to_owned(), typed.unwrap_or(Value::String(text)));
    Ok(())
}

fn read_secret_files(value: &mut Value) -> Result<()> {
    match value {
        Value::Array(list) => list.iter_mut().try_for_each(read_secret_files),
        Value::Table(table) => {
            for key in SECRET_KEYS {
                let Some(file) = table.remove(&format!("{key}_file")) else { continue };
                let file = file.as_str().with_context(|| format!("{key}_file must be a path in quotes"))?;
                let secret = std::fs::read(file)
                    .map_err(Into::into)
                    .and_then(|bytes| decode(&bytes))
                    .with_context(|| format!("cannot read {key}_file {file}"))?;
                if table.insert(key.to_owned(), secret.trim().into()).is_some() {
                    bail!("{key} and {key}_file are both set: keep one");
                }
            }
            table.iter_mut().try_for_each(|(_, value)| read_secret_files(value))
        }
        _ => Ok(()),
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::network::BackendSettings;

    const BACKEND: &str = "[[backend]]\nname = 'smlc-1'\nkind = 'mlp'\nurl = 'http://127.0.0.1:1/'\nid = 'gmlc'\n";

    fn error(text: &str) -> String {
        format!("{:#}", Config::parse(text, []).unwrap_err())
    }

    #[test]
    fn the_environment_overrides_the_file_and_secrets_come_from_files() {
        let file = tempfile::NamedTempFile::new().unwrap();
        std::fs::write(&file, "from-a-file\r\n").unwrap();
        let variables = [
            ("GMLC_QUEUE__SLOTS", "300"),
            ("GMLC_NUMBERING__COUNTRY_CODE", "44"),
            ("GMLC_BACKEND__SMLC_1__PASSWORD", "1e3"),
            ("GMLC_NETWORK__TOKEN_FILE", file.path().to_str().unwrap()),
            ("GMLC_LISTEN__ALI", "[::1]:9210"),
            ("GMLC_BIN", "no key"),
        ];
        let config = Config::parse(
            &format!("network.token = 'inline'\n{BACKEND}"),
            variables.map(|(name, value)| (name.to_owned(), value.to_owned())),
        )
        .unwrap();
        let BackendSettings::Mlp(backend) = &config.backend[0] else { panic!() };
        assert_eq!(
            (config.queue.slots, config.numbering.country_code.value(), backend.password.expose()),
            (300, 44, "1e3")
        );
        assert_eq!((config.network.token.unwrap().expose(), config.listen.ali.0[0].is_ipv6()), ("from-a-file", true));
    }

    #[test]
    fn each_mistake_is_named_and_no_secret_is_shown() {
        for (text, expected) in [
            ("[queue]\nslot = 1", "queue.slot: unknown field `slot`"),
            (&format!("{BACKEND}pasword = 'hunter2'"), "backend[0]: unknown field `pasword`"),
            ("[network]\n\ntoken = hunter2", "line 3:"),
            ("[held]\n[held]", "line 2: duplicate key held"),
            ("[network]\ntoken = 'a'\ntoken = 'hunter2'", "line 3: duplicate key token"),
            ("[locate]\nhandset_wait = 6", "locate.handset_wait: expected a duration with its unit"),
            ("[queue]\nslots = 256", "queue.commercial_slots (256) must be less than queue.slots (256)"),
            ("[listen]\nnetwork = '0.0.0.0:9212'", "anyone who reaches listen.network could"),
            ("[database]\nurl = 'mysql://u:hunter2@host/db'", "database.url: expected sqlite"),
            ("[pair]\nmate_name = 'gmlc'\nmate_url = 'http://127.0.0.1:1'", "pair.mate_name is this node's own name"),
            (&BACKEND.repeat(2), "two backends are called smlc-1"),
            (
                "[[e2.test_key]]\nesrk = '6135119999'\nlatitude = 95\nlongitude = 0\nradius_m = 9",
                "the latitude is not from",
            ),
        ] {
            let error = error(text);
            assert!(error.contains(expected) && !error.contains("hunter2"), "{error}");
        }
    }

    #[test]
    fn the_sample_file_shows_the_defaults_and_its_examples_are_valid() {
        let sample = include_str!("../../config/gmlc.toml");
        assert_eq!(format!("{:?}", Config::parse(sample, []).unwrap()), format!("{:?}", Config::default()));
        let uncommented: String = sample
            .lines()
            .map(|line| line.strip_prefix('#').filter(|rest| !rest.starts_with(' ')).unwrap_or(line).to_owned() + "\n")
            .collect();
        let config = Config::parse(&uncommented, []).unwrap();
        assert_eq!((config.backend.len(), config.e2.ali.len(), config.pair.is_some()), (3, 2, true));
    }
}
