//! Reads the PEM files of a certificate directory, for clients and servers.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::client::verify_server_cert_signed_by_trust_anchor;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::{CertificateDer, CertificateRevocationListDer, PrivateKeyDer, UnixTime};
use rustls::server::{ParsedCertificate, VerifierBuilderError};
use rustls::{CertificateError, RootCertStore};

use super::{key, pem};
use crate::{Error, ErrorKind, Result};

pub(super) const CA_FILE: &str = "ca-cert.pem";
const CRL_FILE: &str = "ca-crl.pem";

pub(super) fn invalid(message: impl Display) -> Error {
    Error::new(ErrorKind::InvalidInput, message)
}

/// The cryptographic primitives that rustls is to use.
pub(super) fn crypto_provider() -> Arc<CryptoProvider> {
    #[allow(deprecated, reason = "ring lacks post-quantum key exchange, but builds anywhere")]
    Arc::new(rustls::crypto::ring::default_provider())
}

/// Whether `directory` has a file of certificate authorities.
pub(crate) fn has_authorities(directory: &Path) -> bool {
    directory.join(CA_FILE).exists()
}

/// Reads a certificate, followed by those of its intermediate authorities.
pub(super) fn read_chain(path: &Path) -> Result<Vec<CertificateDer<'static>>> {
    let blocks = pem::read(path, "CERTIFICATE")?;
    if let Some((line, certificate)) = blocks.first()
        && let Err(error) = ParsedCertificate::try_from(certificate)
    {
        let problem = format_args!("line {line}: the certificate cannot be used: {error}");
        return Err(invalid(problem).context(path.display()));
    }
    Ok(blocks.into_iter().map(|(_, certificate)| certificate).collect())
}

/// Reads a file of certificate authorities, skipping any that rustls cannot parse.
pub(super) fn read_roots(path: &Path) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(pem::read(path, "CERTIFICATE")?.into_iter().map(|it| it.1));
    Ok(roots.into())
}

/// Reads the certificate revocation lists of `directory`, which need not have any.
pub(super) fn read_crls(directory: &Path) -> Result<Vec<CertificateRevocationListDer<'static>>> {
    let path = directory.join(CRL_FILE);
    let blocks = if path.exists() { pem::read(&path, "X509 CRL")? } else { Vec::new() };
    Ok(blocks.into_iter().map(|(_, list)| list).collect())
}

/// Reads the first private key of a file.
pub(super) fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    Ok(key::normalise(pem::read(path, "PRIVATE KEY")?.swap_remove(0).1))
}

/// Blames `error` on the authorities in `ca_file`, or on the revocation lists next to them.
pub(super) fn verifier_error(error: VerifierBuilderError, ca_file: &Path) -> Error {
    let is_crl = matches!(error, VerifierBuilderError::InvalidCrl(_));
    let file = if is_crl { &ca_file.with_file_name(CRL_FILE) } else { ca_file };
    invalid(error).context(file.display())
}

/// Says what is wrong with the dates of `certificate`, if anything, as in "has expired".
pub(super) fn date_problem(certificate: &CertificateDer<'_>) -> Option<&'static str> {
    use CertificateError::{Expired, ExpiredContext, NotValidYet, NotValidYetContext};
    // rustls checks the dates before it looks at the purpose or for an authority.
    let (parsed, roots) = (ParsedCertificate::try_from(certificate).ok()?, RootCertStore::empty());
    match verify_server_cert_signed_by_trust_anchor(&parsed, &roots, &[], UnixTime::now(), &[]) {
        Err(rustls::Error::InvalidCertificate(error)) => match error {
            Expired | ExpiredContext { .. } => Some("has expired"),
            NotValidYet | NotValidYetContext { .. } => Some("is not valid yet"),
            _ => None,
        },
        _ => None,
    }
}
