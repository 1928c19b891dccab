//! TLS with rustls, and certificates laid out as QEMU, nbdkit and libnbd have them.

pub(crate) mod key;
#[cfg(feature = "server")]
pub(crate) mod server;
mod session;
mod verifier;

use std::fmt::Display;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{PrivateKeyDer, ServerName};
use rustls::{ClientConfig, ClientConnection, RootCertStore};
pub(crate) use session::Session;
use verifier::Verifier;

use crate::backends::nbd::Options;
use crate::{Context, Error, ErrorKind, Result};

pub(crate) const AUTHORITIES: &str = "ca-cert.pem";
pub(crate) const REVOCATIONS: &str = "ca-crl.pem";
const CERTIFICATE: &str = "client-cert.pem";
const KEY: &str = "client-key.pem";
const SYSTEM_AUTHORITIES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

pub(crate) fn invalid(message: impl Display) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}

/// The items of one kind in a PEM file: at least one.
pub(crate) fn read_pem<T: PemObject>(path: &Path) -> Result<Vec<T>> {
    let text = std::fs::read(path).context(path.display())?;
    let items: Result<Vec<T>, _> = T::pem_slice_iter(&text).collect();
    let items = items.ok().filter(|items| !items.is_empty());
    items.ok_or_else(|| invalid(format_args!("{} is not the PEM file expected", path.display())))
}

fn default_directory() -> Option<PathBuf> {
    let own = std::env::home_dir().map(|home| home.join(".pki/libnbd"));
    own.into_iter().chain(["/etc/pki/libnbd".into()]).find(|path| path.join(AUTHORITIES).exists())
}

fn authorities(
    directory: Option<&Path>,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<WebPkiServerVerifier>> {
    let system = || SYSTEM_AUTHORITIES.iter().map(PathBuf::from).find(|path| path.exists());
    let file = directory.map(|directory| directory.join(AUTHORITIES)).or_else(system);
    let file = file.ok_or_else(|| invalid("no certificate authority; set tls-certificates"))?;
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(read_pem(&file)?);
    let revocations = directory.map(|path| path.join(REVOCATIONS)).filter(|path| path.exists());
    WebPkiServerVerifier::builder_with_provider(roots.into(), provider)
        .with_crls(revocations.as_deref().map(read_pem).transpose()?.unwrap_or_default())
        .allow_unknown_revocation_status()
        .build()
        .map_err(|error| invalid(error).context(file.display()))
}

/// What is needed to start TLS with one server.
#[derive(Debug)]
pub(crate) struct Client {
    config: Arc<ClientConfig>,
    name: ServerName<'static>,
}

impl Client {
    /// Reads the certificates. `host` is absent for a Unix socket.
    pub(crate) fn new(options: &Options, host: Option<&str>) -> Result<Self> {
        let directory = options.tls_certificates.clone().or_else(default_directory);
        let host = options.tls_hostname.as_deref().or(host.and_then(|it| it.split('%').next()));
        let name = ServerName::try_from(host.unwrap_or("localhost").to_owned());
        let name = name.map_err(|_| invalid("no certificate can have that host name"))?;

        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let authorities = || authorities(directory.as_deref(), provider.clone());
        let verifier = Verifier {
            authorities: options.tls_verify_peer.then(authorities).transpose()?,
            // Anyone can have a certificate from one of the system's authorities.
            checks_name: host.is_some() || directory.is_none(),
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let config = match directory.filter(|path| path.join(CERTIFICATE).exists()) {
            None => builder.with_no_client_auth(),
            Some(directory) => {
                let chain = read_pem(&directory.join(CERTIFICATE))?;
                let key = read_pem::<PrivateKeyDer>(&directory.join(KEY))?.swap_remove(0);
                let unusable = |error| invalid(error).context(directory.join(KEY).display());
                builder.with_client_auth_cert(chain, key::normalise(key)).map_err(unusable)?
            }
        };
        Ok(Self { config: config.into(), name })
    }

    pub(crate) fn start(&self) -> Result<Session> {
        let connection = ClientConnection::new(self.config.clone(), self.name.clone());
        Ok(Session::new(connection.map_err(invalid)?))
    }
}
