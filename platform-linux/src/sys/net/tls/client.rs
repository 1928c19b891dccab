//! The client's TLS configuration.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use rustls::client::WebPkiServerVerifier;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, ServerName};
use rustls::{ClientConfig, ClientConnection};

use super::Session;
use super::certificates::{
    CA_FILE, crypto_provider, date_problem, invalid, read_chain, read_crls, read_private_key,
    read_roots, verifier_error,
};
use super::verifier::Verifier;
use crate::Result;

const CERTIFICATE_FILE: &str = "client-cert.pem";
const KEY_FILE: &str = "client-key.pem";
/// Where distributions keep the system's certificate authorities.
const SYSTEM_CA_FILES: [&str; 3] =
    ["/etc/ssl/certs/ca-certificates.crt", "/etc/pki/tls/certs/ca-bundle.crt", "/etc/ssl/cert.pem"];

/// The configuration for starting TLS sessions with one server.
#[derive(Debug)]
pub(crate) struct Client {
    config: Arc<ClientConfig>,
    server_name: ServerName<'static>,
    certificate: Option<CertificateDer<'static>>,
}

impl Client {
    /// Reads the certificates in `directory`, or uses the system's authorities if there is none.
    /// `host_name` is the name that the server's certificate must have; a Unix socket may have
    /// none. Without `verify_peer`, any certificate is accepted.
    pub(crate) fn new(
        directory: Option<&Path>,
        host_name: Option<&str>,
        verify_peer: bool,
    ) -> Result<Self> {
        let server_name = ServerName::try_from(host_name.unwrap_or("localhost").to_owned())
            .map_err(|_| invalid("the host name is not valid in a certificate"))?;
        let provider = crypto_provider();
        let chain_verifier = verify_peer.then(|| chain_verifier(directory, provider.clone()));
        let verifier = Verifier {
            chain_verifier: chain_verifier.transpose()?,
            // Anyone can get a certificate from a public authority, so the chain alone proves
            // nothing when the system's authorities are used.
            checks_name: host_name.is_some() || directory.is_none(),
            algorithms: provider.signature_verification_algorithms,
        };
        let builder = ClientConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let mut certificate = None;
        let config = match directory.filter(|path| path.join(CERTIFICATE_FILE).exists()) {
            None => builder.with_no_client_auth(),
            Some(directory) => {
                let chain = read_chain(&directory.join(CERTIFICATE_FILE))?;
                certificate = chain.first().cloned();
                let key_file = directory.join(KEY_FILE);
                builder
                    .with_client_auth_cert(chain, read_private_key(&key_file)?)
                    .map_err(|error| invalid(error).context(key_file.display()))?
            }
        };
        Ok(Self { config: config.into(), server_name, certificate })
    }

    /// Creates a session, whose handshake starts with the first send or receive.
    pub(crate) fn start(&self) -> Result<Session> {
        let connection = ClientConnection::new(self.config.clone(), self.server_name.clone());
        let problem = self.certificate.as_ref().and_then(date_problem);
        let problem = problem.map(|problem| format!("{CERTIFICATE_FILE} {problem}"));
        Ok(Session::new(connection.map_err(invalid)?, problem))
    }
}

/// A verifier for the authorities and revocation lists in `directory`, or the system's authorities.
fn chain_verifier(
    directory: Option<&Path>,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<WebPkiServerVerifier>> {
    let system_file = || SYSTEM_CA_FILES.iter().map(PathBuf::from).find(|path| path.exists());
    let file = directory.map(|directory| directory.join(CA_FILE)).or_else(system_file);
    let file = file.ok_or_else(|| invalid("no certificate authority; set tls-certificates"))?;
    WebPkiServerVerifier::builder_with_provider(read_roots(&file)?, provider)
        .with_crls(directory.map(read_crls).transpose()?.unwrap_or_default())
        .allow_unknown_revocation_status()
        .build()
        .map_err(|error| verifier_error(error, &file))
}
