//! `gmlc locate`.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use axum::http::StatusCode;
use base64::Engine;
use clap::Args;

use super::admin::Admin;
use super::output::{self, note};
use super::passwords::login_password;
use super::query::Tls;
use crate::clients::Clients;
use crate::desk::locate::{PATH, Request, admit, last_position};
use crate::desk::{Position, Search, Trail};
use crate::host::clock;
use crate::host::http::{HttpClient, HttpError, JSON, Version};
use crate::host::setting::Url;
use crate::model::{Asker, Class, Medium, Name, printable};
use crate::node::Config;
use crate::store::Mark;

const WAIT: Duration = Duration::from_secs(40);
const REFUSED: &str = "the login was refused: it needs a client of the class operator, and its password";

#[derive(Args)]
pub(super) struct Arguments {
    /// The caller's number
    number: String,
    /// The operator to log in as, which needs --may-locate
    #[arg(long)]
    id: Name,
    /// Why, for the audit trail, in up to 500 characters
    #[arg(long, value_name = "TEXT")]
    reason: String,
    /// Have a running node ask the network, in place of reading the last call's position
    #[arg(long)]
    now: bool,
    /// Read the password from standard input, even if GMLC_PASSWORD is set
    #[arg(long)]
    password_stdin: bool,
    /// The node's console, such as https://host:9213/ [default: listen.ops]
    #[arg(long)]
    url: Option<String>,
    #[command(flatten)]
    tls: Tls,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

pub(super) async fn run(arguments: Arguments, config: &Config) -> Result<()> {
    let Arguments { number, id, reason, now, password_stdin, url, tls, json } = arguments;
    let request = Request { number, reason, now };
    request.number(&config.numbering)?;
    let (password, is_local) = (login_password(password_stdin)?, url.is_none());
    let base = url.map_or_else(|| own_console(config), Ok)?;
    let url: Url = format!("{}{PATH}", base.trim_end_matches('/')).parse().map_err(|why| anyhow!("{base}: {why}"))?;
    let login = base64::engine::general_purpose::STANDARD.encode(format!("{id}:{password}"));
    let http =
        HttpClient::simple(Version::Http1Once, &tls.settings())?.with_authorization(&format!("Basic {login}"))?;
    let reply = tokio::time::timeout(WAIT, http.post(&url, JSON, serde_json::to_vec(&request)?)).await;
    let position: Position = match reply.map_err(|_| anyhow!("{base} did not answer within {} s", WAIT.as_secs()))? {
        Ok(reply) if reply.status == StatusCode::OK => serde_json::from_slice(&reply.body)?,
        Ok(reply) if reply.status == StatusCode::UNAUTHORIZED => bail!(REFUSED),
        Ok(reply) if reply.body.is_empty() => {
            bail!("{base} answered {}: is it the console of this release?", reply.status)
        }
        Ok(reply) => bail!("{}", printable(String::from_utf8_lossy(&reply.body).trim(), 400)),
        Err(HttpError::Connect(why)) if is_local && !now => {
            note!("note: {base} cannot be reached ({why}), so the database is read.");
            from_database(config, &request, id, &password).await?
        }
        Err(error) => bail!("cannot ask the node at {base}: {error}"),
    };
    if json {
        return output::json(&position);
    }
    let age = clock::span(clock::now().since(position.measured));
    let parts = position.readout().into_iter().chain([("Age", age)]);
    output::table(&Vec::from_iter(parts.map(|(name, value)| vec![name.to_owned(), value])))
}

fn own_console(config: &Config) -> Result<String> {
    let address = *config.listen.ops.0.first().context("listen.ops is empty: give the node's --url")?;
    let ip = match address {
        _ if !address.ip().is_unspecified() => address.ip(),
        SocketAddr::V4(_) => Ipv4Addr::LOCALHOST.into(),
        SocketAddr::V6(_) => Ipv6Addr::LOCALHOST.into(),
    };
    Ok(format!("http{}://{}", if config.tls.ops.is_some() { "s" } else { "" }, SocketAddr::new(ip, address.port())))
}

/// What a node would do, for when none is running.
async fn from_database(config: &Config, request: &Request, client: Name, password: &str) -> Result<Position> {
    let (mut admin, clients, numbering) = (Admin::connect(config).await?, Clients::default(), &config.numbering);
    let (number, asker) =
        (request.number(numbering)?, Asker { client, address: Some(Ipv4Addr::LOCALHOST.into()), service_id: None });
    clients.install(&admin.db.list().await?.items);
    let Ok(login) = clients.authenticate(&asker, password, &[Class::Operator]).await else {
        admin.record_look(format!("was refused a login to look up +{number}"), Some(number), Medium::Command).await?;
        bail!(REFUSED);
    };
    let mut calls = Vec::new();
    Trail::new(&mut admin.db, numbering, None).find(&Search::by(Mark::Number(number)), |call| calls.push(call)).await?;
    let result = admit(login.client(), (number, numbering), &calls, clock::now()).and_then(|()| last_position(&calls));
    admin.record(request.entry(asker, number, &result)).await?;
    Ok(result?)
}
