//! Says why a TLS session failed, and whose certificate is at fault.

use rustls::{AlertDescription as Alert, CertificateError as Certificate, Error};

use crate::{ErrorKind, RequestError};

pub(super) const FAILED: RequestError =
    RequestError::new(ErrorKind::Protocol, &"the TLS session failed");

/// Converts the `error` that ended the session of a client, or else of a server.
pub(super) fn to_request_error(error: &Error, is_client: bool) -> RequestError {
    macro_rules! peer_certificate {
        ($cause:literal) => {
            match is_client {
                true => &concat!("the server's certificate is refused", $cause),
                false => &concat!("the client's certificate is refused", $cause),
            }
        };
    }
    macro_rules! own_certificate {
        ($cause:literal) => {
            match is_client {
                true => &concat!("the server refused this client's certificate", $cause),
                false => &concat!("the client refused this server's certificate", $cause),
            }
        };
    }
    let detail = match error {
        Error::InvalidCertificate(cause) => match cause {
            Certificate::Expired | Certificate::ExpiredContext { .. } => {
                peer_certificate!(": it has expired")
            }
            Certificate::NotValidYet | Certificate::NotValidYetContext { .. } => {
                peer_certificate!(": it is not valid yet")
            }
            Certificate::Revoked => peer_certificate!(": it has been revoked"),
            // Another authority with the name of a trusted one gives a bad signature.
            Certificate::UnknownIssuer | Certificate::BadSignature => {
                peer_certificate!(": it is not signed by a trusted authority")
            }
            Certificate::NotValidForName | Certificate::NotValidForNameContext { .. } => {
                peer_certificate!(": it is for another host name")
            }
            Certificate::InvalidPurpose | Certificate::InvalidPurposeContext { .. } => {
                peer_certificate!(": it is for another purpose")
            }
            _ => peer_certificate!(""),
        },
        Error::NoCertificatesPresented if is_client => &"the server sent no certificate",
        Error::NoCertificatesPresented => &"the client sent no certificate",
        Error::AlertReceived(alert) => match alert {
            Alert::CertificateExpired => own_certificate!(": it has expired or is not valid yet"),
            Alert::CertificateRevoked => own_certificate!(": it has been revoked"),
            Alert::UnknownCA => own_certificate!(": it is not signed by a trusted authority"),
            // RFC 8446, section 6.2: a signature in the handshake could not be verified.
            Alert::DecryptError => {
                own_certificate!(": it is not signed by a trusted authority, or has the wrong key")
            }
            Alert::BadCertificate if !is_client => {
                own_certificate!(": it may be for another host name")
            }
            Alert::BadCertificate
            | Alert::UnsupportedCertificate
            | Alert::CertificateUnknown
            | Alert::AccessDenied => own_certificate!(""),
            Alert::CertificateRequired => &"the server requires a client certificate",
            _ => return FAILED,
        },
        _ => return FAILED,
    };
    RequestError::new(ErrorKind::PermissionDenied, detail)
}
