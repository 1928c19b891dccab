//! Re-encodes the elliptic-curve private keys of GnuTLS's `certtool` so that ring accepts them.
//!
//! RFC 5915 encodes the secret as an octet string whose width is fixed by the curve. `certtool`
//! encodes it like a DER integer instead, so half of its keys have an extra leading zero byte, and a
//! few lack one.

use rustls::pki_types::{PrivateKeyDer, PrivateSec1KeyDer};

const SEQUENCE: u8 = 0x30;
const ONE_LENGTH_BYTE: u8 = 0x81;
/// The version field of `ECPrivateKey`, and the tag of the octet string that holds the secret.
const VERSION_AND_TAG: [u8; 4] = [0x02, 0x01, 0x01, 0x04];

/// Returns `key` with its secret at the width of its curve. Other kinds of key are unchanged.
pub(super) fn normalise(key: PrivateKeyDer<'static>) -> PrivateKeyDer<'static> {
    let PrivateKeyDer::Sec1(sec1) = &key else { return key };
    with_exact_width(sec1.secret_sec1_der()).map_or(key, |der| PrivateSec1KeyDer::from(der).into())
}

fn with_exact_width(der: &[u8]) -> Option<Vec<u8>> {
    let ([SEQUENCE, ONE_LENGTH_BYTE, _, fields @ ..] | [SEQUENCE, _, fields @ ..]) = der else {
        return None;
    };
    let (&length, rest) = fields.strip_prefix(&VERSION_AND_TAG)?.split_first()?;
    let (secret, rest) = rest.split_at_checked(length.into())?;
    let secret = secret.strip_prefix(&[0]).unwrap_or(secret);
    // P-256 and P-384.
    let width = [32, 48].into_iter().find(|&width| secret.len() <= width)?;
    let fields =
        [&VERSION_AND_TAG[..], &[width as u8], &vec![0; width - secret.len()], secret, rest]
            .concat();
    Some(match u8::try_from(fields.len()).ok()? {
        length @ ..0x80 => [&[SEQUENCE, length], &fields[..]].concat(),
        length => [&[SEQUENCE, ONE_LENGTH_BYTE, length], &fields[..]].concat(),
    })
}

#[cfg(test)]
mod tests {
    use super::with_exact_width;

    fn key(header: &[u8], secret: &[&[u8]], rest_bytes: usize) -> Vec<u8> {
        let secret = secret.concat();
        [header, &[2, 1, 1, 4, secret.len() as u8], &secret, &vec![0xa0; rest_bytes]].concat()
    }

    #[test]
    fn the_secret_gets_the_width_of_its_curve() {
        let long = key(&[0x30, 120], &[&[0], &[0x99; 32]], 82);
        assert_eq!(with_exact_width(&long), Some(key(&[0x30, 119], &[&[0x99; 32]], 82)));
        let short = key(&[0x30, 0x81, 163], &[&[0x19; 47]], 111);
        let exact = key(&[0x30, 0x81, 164], &[&[0], &[0x19; 47]], 111);
        assert_eq!(with_exact_width(&short).as_ref(), Some(&exact));
        assert_eq!(with_exact_width(&exact).as_ref(), Some(&exact));
        assert_eq!(with_exact_width(&exact[..20]), None);
    }
}
