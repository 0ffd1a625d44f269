//! `gmlc client`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use clap::{Args, Subcommand};
use ipnet::IpNet;
use rustls::pki_types::CertificateDer;

use super::admin::Admin;
use super::client_edit::{describe, no_such};
use super::one_of;
use super::output::{note, say};
use super::passwords as commands;
use crate::clients::passwords;
use crate::geo::Confidence;
use crate::host::setting::{parse_duration, parse_network};
use crate::host::{clock, tls};
use crate::model::{Class, Client, Digits, MayLocate, Name, Privacy, Profile};
use crate::network::BackendSettings;
use crate::node::Config;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Add a client, and print its new password once
    Add {
        /// Its login, of at most 24 characters
        id: Name,
        /// What it may do: locate 9-1-1 callers, locate its own subscribers, or use the console
        #[arg(long, value_parser = one_of::<Class>(Class::WORDS))]
        class: Class,
        /// Read the password from standard input, instead of making one
        #[arg(long)]
        password_stdin: bool,
        #[command(flatten)]
        options: Options,
    },
    /// Give a client a new password; the old one works too until it is retired
    Rotate {
        /// The client
        id: Name,
        /// End the old password by itself after this long, such as 14d, whether or not it is still in use
        #[arg(long, value_name = "DURATION", value_parser = parse_duration)]
        overlap: Option<Duration>,
        /// Read the password from standard input, instead of making one
        #[arg(long)]
        password_stdin: bool,
        /// Allow a rotation within 90 days of the last; add --overlap 0s to cut the old password off at once
        #[arg(long)]
        compromised: bool,
    },
    /// End a client's old password now
    Retire {
        /// The client
        id: Name,
        /// Even if it was used in the last five minutes, or a node's use of it is unknown
        #[arg(long)]
        force: bool,
    },
    /// List the clients, and when and by whom each password was last used
    List {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Change a client's settings; a list that is given replaces the old one
    Update {
        /// The client
        id: Name,
        /// What it may do
        #[arg(long, value_parser = one_of::<Class>(Class::WORDS))]
        class: Option<Class>,
        /// Put a setting back to its default
        #[arg(long, value_name = "SETTING", value_parser = ["allow", "subscribers", "certificate", "rate", "confidence"])]
        clear: Vec<String>,
        #[command(flatten)]
        options: Options,
    },
    /// Remove a client
    Remove {
        /// The client
        id: Name,
    },
}

#[derive(Args, Default, PartialEq)]
pub(super) struct Options {
    /// An address or network that it may ask from [default: any]; an emergency client's are exempt from connection limits
    #[arg(long, value_name = "CIDR", value_parser = parse_network, value_delimiter = ',')]
    allow: Vec<IpNet>,
    /// The start of the numbers that it may locate commercially, with the country code, such as 1613555 [default: none]
    #[arg(long, value_name = "PREFIX", value_parser = parse_prefix, value_delimiter = ',')]
    subscribers: Vec<Digits>,
    /// What the core tells or asks a subscriber whom it locates commercially [default: silent]
    #[arg(long, value_name = "ACTION", value_parser = one_of::<Privacy>(Privacy::WORDS))]
    privacy: Option<Privacy>,
    /// For an operator: whom it may look up with `gmlc locate`; callers are those of the last 24 hours [default: nobody]
    #[arg(long, value_name = "WHOM", value_parser = one_of::<MayLocate>(MayLocate::WORDS))]
    may_locate: Option<MayLocate>,
    /// The dialect of MLP that it is answered in [default: canada]
    #[arg(long, value_parser = one_of::<Profile>(Profile::WORDS))]
    profile: Option<Profile>,
    /// Commercial targets a second [default: limits.commercial_rate]
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// A PEM file with a TLS client certificate that identifies it to HELD or the console
    #[arg(long, value_name = "FILE")]
    certificate: Vec<PathBuf>,
    /// With --profile etsi: the confidence of its answers [default: 90]
    #[arg(long, value_name = "PERCENT", value_parser = clap::value_parser!(u8).range(1..=99))]
    confidence: Option<u8>,
    /// With --profile etsi: the shape of its answers [default: ellipse]
    #[arg(long, value_parser = ["ellipse", "circle"])]
    shape: Option<String>,
    /// With --profile etsi: add the caller's street address, or an indoor cell's, to its answers
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    caller_location: Option<bool>,
    /// Answer its HELD requests with a Circle, even where the caller's height is known
    #[arg(long, value_name = "BOOL", num_args = 0..=1, require_equals = true, default_missing_value = "true")]
    flat_shapes: Option<bool>,
}

fn parse_prefix(text: &str) -> Result<Digits, &'static str> {
    Digits::parse(text.trim_start_matches('+')).filter(|prefix| prefix.count() <= 15).ok_or("expected 1 to 15 digits")
}

impl Options {
    fn apply(&self, client: &mut Client, config: &Config) -> Result<()> {
        fn replace<T: Clone>(list: &mut Vec<T>, given: &[T]) {
            if !given.is_empty() {
                *list = given.to_vec();
            }
        }
        let mut fingerprints = Vec::new();
        for file in &self.certificate {
            let chain = tls::read_certificates(file)?;
            fingerprints.push(tls::fingerprint(&chain[0]));
            if chain.len() > 1 {
                note!(
                    "note: only the first certificate in {} logs in: give any other its own --certificate",
                    file.display()
                );
            }
            if let Some(why) = why_unusable(&chain, client.class, config) {
                note!("warning: the certificate in {} cannot log {} in: {why}", file.display(), client.id);
            }
        }
        replace(&mut client.allow, &self.allow);
        replace(&mut client.subscribers, &self.subscribers);
        replace(&mut client.certificates, &fingerprints);
        client.profile = self.profile.unwrap_or(client.profile);
        client.privacy = self.privacy.unwrap_or(client.privacy);
        client.may_locate = self.may_locate.unwrap_or(client.may_locate);
        if client.class != Class::Operator && !client.may_locate.is_nobody() {
            bail!("--may-locate is for a client of the class operator: give --may-locate nobody to any other");
        }
        client.rate = self.rate.or(client.rate);
        client.confidence =
            self.confidence.and_then(|percent| Confidence::from_percent(percent.into())).or(client.confidence);
        client.circle = self.shape.as_ref().map_or(client.circle, |shape| shape == "circle");
        client.caller_location = self.caller_location.unwrap_or(client.caller_location);
        client.flat_shapes = self.flat_shapes.unwrap_or(client.flat_shapes);
        if client.profile == Profile::Canada
            && (self.confidence.is_some() || self.shape.is_some() || self.caller_location == Some(true))
        {
            bail!(
                "--confidence, --shape and --caller-location need --profile etsi: a Canadian ALI takes only a circle at 90%"
            );
        }
        for wide in self.allow.iter().filter(|network| (1..8).contains(&network.prefix_len())) {
            note!("warning: --allow {wide} admits a large part of the Internet: is the length right?");
        }
        let code = config.numbering.country_code;
        for foreign in self.subscribers.iter().filter(|prefix| !prefix.to_string().starts_with(&code.to_string())) {
            note!("warning: --subscribers {foreign} is another country's: a domestic prefix begins with {code}");
        }
        if self.privacy.is_some() && client.class == Class::Operator {
            bail!("--privacy is for a client that locates subscribers, and an operator does not");
        }
        if !client.privacy.is_silent() && config.backend.iter().any(|each| matches!(each, BackendSettings::Mlp(_))) {
            note!(
                "warning: MLP cannot have a subscriber told or asked, so no MLP backend serves {}'s commercial queries",
                client.id
            );
        }
        if client.class == Class::Commercial && client.subscribers.is_empty() {
            note!("warning: {} has no --subscribers, so it can locate nobody", client.id);
        }
        Ok(())
    }
}

/// By this node's configuration.
fn why_unusable(chain: &[CertificateDer<'_>], class: Class, config: &Config) -> Option<String> {
    let (section, listener) = match class {
        Class::Emergency => ("tls.ali", &config.tls.ali),
        Class::Operator => ("tls.ops", &config.tls.ops),
        Class::Commercial => return Some("a commercial client speaks MLP, which always needs its password".to_owned()),
    };
    match listener.as_ref().and_then(|listener| listener.check_client(chain)) {
        Some(checked) => checked.err().map(|error| format!("{section}.client_ca does not accept it ({error:#})")),
        None => Some(format!("{section}.client_ca is not set, so no certificate is asked for")),
    }
}

pub(super) async fn run(command: Command, config: &Config) -> Result<()> {
    let mut admin = Admin::connect(config).await?;
    match command {
        Command::Add { id, class, password_stdin, options } => {
            passwords::check_form(&id, "an id")?;
            if id.contains(':') {
                bail!("an id cannot hold a colon, which HTTP Basic puts before the password");
            }
            let password = commands::new_password(password_stdin)?;
            let mut client = Client::new(id.clone(), class, passwords::hash(&password, clock::now())?);
            options.apply(&mut client, config)?;
            admin
                .edit_client(&id, |known| match known {
                    Some(_) => bail!(
                        "there is already a client {id}: change it with `gmlc client update` or `gmlc client rotate`"
                    ),
                    None => Ok((Some(client.clone()), format!("added client {id} ({})", describe(&client)))),
                })
                .await?;
            note!(
                "Added client {id} ({}) to {}.{}",
                describe(&client),
                admin.place,
                if password_stdin { "" } else { " This is its password, which cannot be shown again:" }
            );
            if password_stdin { Ok(()) } else { say!("{password}") }
        }
        Command::Update { id, class, clear, options } => {
            if class.is_none() && clear.is_empty() && options == Options::default() {
                bail!("nothing to change: `gmlc client update --help` lists the settings");
            }
            let client = admin.change_client(&id, |client| {
                for setting in &clear {
                    match setting.as_str() {
                        "allow" => client.allow.clear(),
                        "subscribers" => client.subscribers.clear(),
                        "certificate" => client.certificates.clear(),
                        "rate" => client.rate = None,
                        _ => client.confidence = None,
                    }
                }
                client.class = class.unwrap_or(client.class);
                options.apply(client, config)?;
                Ok(format!("updated client {id} ({})", describe(client)))
            });
            note!("Updated client {id}: {}.", describe(&client.await?));
            Ok(())
        }
        Command::Remove { id } => {
            admin
                .edit_client(&id, |known| {
                    known.map(|_| (None, format!("removed client {id}"))).with_context(|| no_such(&id))
                })
                .await?;
            note!("Removed client {id}.");
            Ok(())
        }
        Command::Rotate { id, overlap, password_stdin, compromised } => {
            commands::rotate(&mut admin, &id, overlap, password_stdin, compromised).await
        }
        Command::Retire { id, force } => commands::retire(&mut admin, &id, force).await,
        Command::List { json } => commands::list(&mut admin, json).await,
    }
}
