//! Reads the PEM files of a certificate directory, for clients and servers.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use rustls::RootCertStore;
use rustls::crypto::CryptoProvider;
use rustls::pki_types::pem::PemObject;
use rustls::pki_types::{CertificateRevocationListDer, PrivateKeyDer};

use super::key;
use crate::{Context, Error, ErrorKind, Result};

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

/// Reads every item of type `T` from a PEM file. It is an error if there is none.
pub(super) fn read_pem<T: PemObject>(path: &Path) -> Result<Vec<T>> {
    let text = std::fs::read(path).context(path.display())?;
    let items: Result<Vec<T>, _> = T::pem_slice_iter(&text).collect();
    let items = items.ok().filter(|items| !items.is_empty());
    items.ok_or_else(|| invalid(format_args!("{} is not the PEM file expected", path.display())))
}

/// Reads a file of certificate authorities, skipping any that rustls cannot parse.
pub(super) fn read_roots(path: &Path) -> Result<Arc<RootCertStore>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(read_pem(path)?);
    Ok(roots.into())
}

/// Reads the certificate revocation lists of `directory`, which need not have any.
pub(super) fn read_crls(directory: &Path) -> Result<Vec<CertificateRevocationListDer<'static>>> {
    let path = directory.join(CRL_FILE);
    if path.exists() { read_pem(&path) } else { Ok(Vec::new()) }
}

/// Reads the first private key of a file.
pub(super) fn read_private_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    Ok(key::normalise(read_pem(path)?.swap_remove(0)))
}
