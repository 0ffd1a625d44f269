//! TLS for listeners and outgoing connections, from PEM files that are read again when they change.

use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use anyhow::{Context, Result, bail};
use arc_swap::ArcSwap;
use bcder::{Mode, Tag};
use parking_lot::Mutex;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateDer, PrivateKeyDer};
use rustls::server::WebPkiClientVerifier;
use rustls::{ClientConfig, RootCertStore, ServerConfig};
use serde::Deserialize;
use sha2::{Digest, Sha256};
use tracing::info;

use super::Health;
use crate::model::Time;

/// A listener's `[tls.*]` section.
#[derive(Debug, Clone, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct ServerSettings {
    pub certificate: PathBuf,
    pub key: PathBuf,
    /// Client certificates are asked for, and accepted if this signed them.
    pub client_ca: Option<PathBuf>,
    #[serde(default)]
    pub require_client_certificate: bool,
}

/// The `tls` key of an outgoing connection.
#[derive(Debug, Clone, Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct ClientSettings {
    /// Trusted in place of the system's roots.
    pub ca: Option<PathBuf>,
    pub certificate: Option<PathBuf>,
    pub key: Option<PathBuf>,
}

impl ServerSettings {
    /// Why this listener would turn away a client that showed `chain`. `None` if it asks for no certificates.
    pub fn check_client(&self, chain: &[CertificateDer<'_>]) -> Option<Result<()>> {
        let (ca, (own, issuers)) = (self.client_ca.as_ref()?, chain.split_first()?);
        let verify = || {
            let verifier = WebPkiClientVerifier::builder_with_provider(roots(ca)?, provider()).build()?;
            verifier.verify_client_cert(own, issuers, rustls::pki_types::UnixTime::now())?;
            Ok(())
        };
        Some(verify())
    }

    fn build(&self, protocols: &[&str]) -> Result<ServerConfig> {
        let builder = ServerConfig::builder_with_provider(provider()).with_safe_default_protocol_versions()?;
        let builder = match &self.client_ca {
            Some(ca) => {
                let verifier = WebPkiClientVerifier::builder_with_provider(roots(ca)?, provider());
                let verifier =
                    if self.require_client_certificate { verifier } else { verifier.allow_unauthenticated() };
                builder.with_client_cert_verifier(verifier.build()?)
            }
            None if self.require_client_certificate => bail!("require_client_certificate needs client_ca"),
            None => builder.with_no_client_auth(),
        };
        let mut config = builder
            .with_single_cert(read_certificates(&self.certificate)?, read_key(&self.key)?)
            .with_context(|| format!("cannot use {} with {}", self.key.display(), self.certificate.display()))?;
        config.alpn_protocols = protocols.iter().map(|protocol| protocol.as_bytes().to_vec()).collect();
        Ok(config)
    }
}

impl ClientSettings {
    pub fn build(&self) -> Result<ClientConfig> {
        static SYSTEM_ROOTS: LazyLock<Arc<RootCertStore>> = LazyLock::new(|| {
            let mut store = RootCertStore::empty();
            store.add_parsable_certificates(rustls_native_certs::load_native_certs().certs);
            Arc::new(store)
        });
        let roots = self.ca.as_deref().map_or_else(|| Ok(Arc::clone(&SYSTEM_ROOTS)), roots)?;
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()?
            .with_root_certificates(roots);
        match (&self.certificate, &self.key) {
            (Some(certificate), Some(key)) => builder
                .with_client_auth_cert(read_certificates(certificate)?, read_key(key)?)
                .with_context(|| format!("cannot use {} with {}", key.display(), certificate.display())),
            (None, None) => Ok(builder.with_no_client_auth()),
            _ => bail!("a client certificate needs both `certificate` and `key`"),
        }
    }
}

#[expect(
    deprecated,
    reason = "ring lacks post-quantum key exchange, but is the one provider that sqlx and this crate share"
)]
fn provider() -> Arc<rustls::crypto::CryptoProvider> {
    Arc::new(rustls::crypto::ring::default_provider())
}

pub fn read_certificates(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let read = CertificateDer::pem_file_iter(path).and_then(Iterator::collect::<Result<Vec<_>, _>>);
    match read.with_context(|| format!("cannot read certificates from {}", path.display()))? {
        none if none.is_empty() => bail!("{} holds no PEM certificate", path.display()),
        certificates => Ok(certificates),
    }
}

fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    PrivateKeyDer::from_pem_file(path).with_context(|| format!("cannot read a private key from {}", path.display()))
}

fn roots(path: &Path) -> Result<Arc<RootCertStore>> {
    let mut store = RootCertStore::empty();
    for certificate in read_certificates(path)? {
        store.add(certificate).with_context(|| format!("cannot trust a certificate in {}", path.display()))?;
    }
    Ok(Arc::new(store))
}

/// Why a client's handshake failed, with what that usually means.
pub fn explain_refusal(error: &std::io::Error) -> String {
    use rustls::{AlertDescription as Alert, CertificateError, Error};
    let hint = match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidMessage(_)) => " (is it speaking plain HTTP?)",
        Some(Error::PeerIncompatible(_)) => " (it must offer TLS 1.2 or 1.3, with ECDHE and an AEAD cipher)",
        Some(Error::InvalidCertificate(CertificateError::UnknownIssuer)) => " (client_ca did not sign its certificate)",
        Some(Error::AlertReceived(Alert::UnknownCA | Alert::BadCertificate | Alert::CertificateUnknown)) => {
            " (it does not trust ours)"
        }
        _ => "",
    };
    format!("the TLS handshake failed: {error}{hint}")
}

/// SHA-256 of a certificate, in lower-case hex.
pub fn fingerprint(certificate: &CertificateDer<'_>) -> String {
    hex::encode(Sha256::digest(certificate))
}

/// Every use of TLS in a node.
#[derive(Default)]
pub struct Certificates(Mutex<Vec<Watched>>);

struct Watched {
    name: String,
    files: Vec<PathBuf>,
    content: blake3::Hash,
    expires: Option<Time>,
    health: Health,
    rebuild: Box<dyn Fn() -> Result<()> + Send>,
}

/// What an operator needs to know of one use.
#[derive(Clone)]
pub struct CertificateStatus {
    pub name: String,
    /// The first of its certificates to expire.
    pub expires: Option<Time>,
    /// Why changed files were not taken up.
    pub fault: Option<String>,
}

impl Certificates {
    pub fn server(
        &self,
        name: &str,
        settings: &ServerSettings,
        protocols: &'static [&str],
    ) -> Result<Arc<ArcSwap<ServerConfig>>> {
        let files = [Some(&settings.certificate), Some(&settings.key), settings.client_ca.as_ref()];
        let settings = settings.clone();
        self.watch(name, files, move || settings.build(protocols))
    }

    /// Builds a value now, and again whenever one of `files` changes.
    pub(super) fn watch<T: Send + Sync + 'static>(
        &self,
        name: &str,
        files: [Option<&PathBuf>; 3],
        build: impl Fn() -> Result<T> + Send + 'static,
    ) -> Result<Arc<ArcSwap<T>>> {
        let files: Vec<PathBuf> = files.into_iter().flatten().cloned().collect();
        let content = content(&files);
        let current = Arc::new(ArcSwap::from_pointee(build().with_context(|| format!("TLS for {name}"))?));
        if !files.is_empty() {
            let slot = Arc::clone(&current);
            self.0.lock().push(Watched {
                name: name.to_owned(),
                content,
                expires: expiry(&files),
                files,
                health: Health::new(
                    format!("the certificate reload for {name}"),
                    "the previous certificate stays in use",
                ),
                rebuild: Box::new(move || build().map(|built| slot.store(Arc::new(built)))),
            });
        }
        Ok(current)
    }

    /// Takes up changed files. It reads the disk, so it belongs on a blocking thread.
    pub fn reload(&self) {
        for watched in self.0.lock().iter_mut() {
            let content = content(&watched.files);
            if std::mem::replace(&mut watched.content, content) == content {
                continue;
            }
            match (watched.rebuild)() {
                Ok(()) => {
                    watched.expires = expiry(&watched.files);
                    watched.health.up();
                    info!("reloaded the certificates for {}", watched.name);
                }
                Err(error) => watched.health.down(format!("{error:#}")),
            }
        }
    }

    pub fn status(&self) -> Vec<CertificateStatus> {
        let status = |each: &Watched| CertificateStatus {
            name: each.name.clone(),
            expires: each.expires,
            fault: each.health.fault(),
        };
        self.0.lock().iter().map(status).collect()
    }
}

fn content(files: &[PathBuf]) -> blake3::Hash {
    let mut hasher = blake3::Hasher::new();
    for file in files {
        hasher.update(&std::fs::read(file).unwrap_or_default());
    }
    hasher.finalize()
}

fn expiry(files: &[PathBuf]) -> Option<Time> {
    let certificates = files.iter().flat_map(|file| read_certificates(file).unwrap_or_default());
    certificates.filter_map(|der| not_after(&der)).min()
}

/// The end of a certificate's validity, which is the fourth field after its optional version (RFC 5280 4.1).
fn not_after(der: &[u8]) -> Option<Time> {
    let text = Mode::Der.decode(der, |outer| {
        outer.take_sequence(|certificate| {
            let text = certificate.take_sequence(|fields| {
                fields.take_opt_constructed_if(Tag::CTX_0, |version| version.skip_all())?;
                (0..3).try_for_each(|_| fields.skip_one().map(drop))?;
                let text = fields.take_sequence(|validity| {
                    validity.skip_one()?;
                    validity.take_primitive(|_, time| time.take_all())
                })?;
                fields.skip_all().map(|()| text)
            })?;
            certificate.skip_all().map(|()| text)
        })
    });
    let text = String::from_utf8(text.ok()?.into()).ok()?;
    // A year of two digits is from 1950 to 2049.
    let century = match text.len() {
        13 if text.as_str() < "50" => "20",
        13 => "19",
        _ => "",
    };
    let whole = format!("{century}{text}");
    format!("{}T{}", whole.get(..8)?, whole.get(8..)?).parse().ok()
}

#[cfg(test)]
mod tests {
    #[test]
    fn the_end_of_validity_is_read_with_a_year_of_two_digits_or_four() {
        for year in [1999, 2027, 2049, 2050] {
            let mut parameters = rcgen::CertificateParams::default();
            parameters.not_after = rcgen::date_time_ymd(year, 3, 9);
            let certificate = parameters.self_signed(&rcgen::KeyPair::generate().unwrap()).unwrap();
            assert_eq!(super::not_after(certificate.der()), Some(format!("{year}-03-09T00:00:00Z").parse().unwrap()));
            assert_eq!(super::not_after(&certificate.der()[..99]), None);
        }
    }
}
