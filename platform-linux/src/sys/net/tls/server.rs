//! The server's TLS configuration, which always requires a client certificate.

use std::path::Path;
use std::sync::Arc;

use rustls::server::WebPkiClientVerifier;
use rustls::{ServerConfig, ServerConnection};

use super::Session;
use super::certificates::{
    CA_FILE, crypto_provider, date_problem, invalid, read_chain, read_crls, read_private_key,
    read_roots, verifier_error,
};
use crate::Result;

const CERTIFICATE_FILE: &str = "server-cert.pem";
const KEY_FILE: &str = "server-key.pem";

/// The configuration for starting TLS sessions with clients.
pub(crate) struct Acceptor(Arc<ServerConfig>);

impl Acceptor {
    /// Reads the server's certificate and key, and the authorities for clients, from `directory`.
    pub(crate) fn new(directory: &Path) -> Result<Self> {
        let provider = crypto_provider();
        let ca_file = directory.join(CA_FILE);
        let roots = read_roots(&ca_file)?;
        let verifier = WebPkiClientVerifier::builder_with_provider(roots, provider.clone())
            .with_crls(read_crls(directory)?)
            .allow_unknown_revocation_status()
            .build()
            .map_err(|error| verifier_error(error, &ca_file))?;

        let certificate_file = directory.join(CERTIFICATE_FILE);
        let chain = read_chain(&certificate_file)?;
        if let Some(problem) = chain.first().and_then(date_problem) {
            log::warn!("{} {problem}, so clients will refuse it", certificate_file.display());
        }
        let key_file = directory.join(KEY_FILE);
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, read_private_key(&key_file)?)
            .map_err(|error| invalid(error).context(key_file.display()))?;
        // A session ticket would make a client's socket readable with no application data to read.
        config.send_tls13_tickets = 0;
        Ok(Self(config.into()))
    }

    /// Creates a session, whose handshake starts with the first receive.
    pub(crate) fn start(&self) -> Result<Session> {
        Ok(Session::new(ServerConnection::new(self.0.clone()).map_err(invalid)?, None))
    }
}
