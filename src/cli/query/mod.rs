//! `gmlc query`: playing an ALI.

mod e2;
pub(super) mod mlp;

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::one_of;
use crate::host::tls::ClientSettings;
use crate::model::LocType;

#[derive(Args)]
pub(super) struct Arguments {
    /// One node or both, such as http://host:9210/. To play an E2 host, e2://ADDRESS:PORT waits there for the gateway to dial
    #[arg(required = true, num_args = 1..=2, value_name = "URL")]
    urls: Vec<String>,
    /// The client to log in as; for E2, the ESME id [default for E2: 10]
    #[arg(long)]
    id: Option<String>,
    /// Read the password from standard input, even if GMLC_PASSWORD is set
    #[arg(long)]
    password_stdin: bool,
    /// The caller's number
    #[arg(long, required_unless_present_any = ["esrk", "heartbeat"])]
    number: Option<String>,
    /// The serving sector
    #[arg(long)]
    esrd: Option<String>,
    /// The call's routing key
    #[arg(long)]
    esrk: Option<String>,
    /// Send a heartbeat in place of a query
    #[arg(long, conflicts_with_all = ["number", "esrd", "esrk", "commercial"])]
    heartbeat: bool,
    /// Which position to ask for; current is a rebid
    #[arg(long = "type", value_name = "TYPE", default_value = "initial", value_parser = one_of::<LocType>(LocType::WORDS))]
    loc_type: LocType,
    /// How long to wait
    #[arg(long, value_name = "SECONDS", default_value_t = 30, value_parser = clap::value_parser!(u64).range(1..=120))]
    timer: u64,
    /// Ask as a commercial client does
    #[arg(long)]
    commercial: bool,
    /// Say which of the client's machines this is
    #[arg(long, value_name = "NAME")]
    service_id: Option<String>,
    /// For E2: dial a gateway whose link listens, instead of waiting for it
    #[arg(long)]
    dial: bool,
    /// For E2: send a Test request for the key, which no figure counts
    #[arg(long, conflicts_with_all = ["loc_type", "heartbeat"])]
    test: bool,
    #[command(flatten)]
    tls: Tls,
    /// Print the answers as they came: XML, or for E2 hexadecimal
    #[arg(long, conflicts_with = "json")]
    raw: bool,
    /// Print JSON
    #[arg(long)]
    json: bool,
}

#[derive(Args)]
pub(super) struct Tls {
    /// For https: the certificates to trust, in PEM
    #[arg(long, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// For https: a client certificate, in PEM
    #[arg(long, value_name = "FILE", requires = "key")]
    certificate: Option<PathBuf>,
    /// Its private key
    #[arg(long, value_name = "FILE", requires = "certificate")]
    key: Option<PathBuf>,
}

impl Tls {
    pub(super) fn settings(&self) -> ClientSettings {
        ClientSettings { ca: self.ca.clone(), certificate: self.certificate.clone(), key: self.key.clone() }
    }
}

pub(super) async fn run(arguments: Arguments) -> Result<()> {
    if arguments.urls.iter().any(|url| url.starts_with("e2://")) {
        e2::run(&arguments).await
    } else {
        mlp::run(arguments).await
    }
}
