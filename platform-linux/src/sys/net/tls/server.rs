//! The server's side of TLS, which always asks for a client certificate.

use std::path::Path;
use std::sync::Arc;

use rustls::pki_types::PrivateKeyDer;
use rustls::server::WebPkiClientVerifier;
use rustls::{RootCertStore, ServerConfig, ServerConnection};

use super::{AUTHORITIES, REVOCATIONS, Session, invalid, key, read_pem};
use crate::Result;

pub(crate) struct Acceptor(Arc<ServerConfig>);

impl Acceptor {
    pub(crate) fn new(directory: &Path) -> Result<Self> {
        #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
        let provider = Arc::new(rustls::crypto::ring::default_provider());
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(read_pem(&directory.join(AUTHORITIES))?);
        let revocations = Some(directory.join(REVOCATIONS)).filter(|path| path.exists());
        let verifier = WebPkiClientVerifier::builder_with_provider(roots.into(), provider.clone())
            .with_crls(revocations.as_deref().map(read_pem).transpose()?.unwrap_or_default())
            .allow_unknown_revocation_status()
            .build()
            .map_err(|error| invalid(error).context(directory.join(AUTHORITIES).display()))?;

        let key_file = directory.join("server-key.pem");
        let chain = read_pem(&directory.join("server-cert.pem"))?;
        let key = read_pem::<PrivateKeyDer>(&key_file)?.swap_remove(0);
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .map_err(invalid)?
            .with_client_cert_verifier(verifier)
            .with_single_cert(chain, key::normalise(key))
            .map_err(|error| invalid(error).context(key_file.display()))?;
        // A ticket would wake a client that polls its socket, with nothing for it to read.
        config.send_tls13_tickets = 0;
        Ok(Self(config.into()))
    }

    pub(crate) fn start(&self) -> Result<Session> {
        Ok(Session::new(ServerConnection::new(self.0.clone()).map_err(invalid)?))
    }
}
