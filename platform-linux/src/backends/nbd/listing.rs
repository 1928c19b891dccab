//! Lists a server's exports.

use blkring_drivers::nbd::Pause;

use super::dialer::{DialConfig, Dialer};
use super::{Export, Options, uri};
use crate::sys::deadline::Deadline;
use crate::{Context, Result, Uri};

/// One of a server's exports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The name; empty for the default export.
    pub name: String,
    /// A human-readable description; often empty.
    pub description: String,
    /// The size and capabilities, if they were queried and the server reported them.
    pub export: Option<Export>,
}

/// Lists the exports of the server at `uri`. The export name in the URI is ignored.
///
/// # Errors
/// The URI is not an NBD URI, the server cannot be reached, or it refuses to list its exports.
pub fn list_exports(uri: &Uri) -> Result<Vec<Listing>> {
    list(uri).context(format_args!("cannot list the exports of {uri}"))
}

fn list(uri: &Uri) -> Result<Vec<Listing>> {
    let mut options = Options::default();
    let endpoint = uri::apply(uri, &mut options)?;
    let mut dialer = Dialer::new(DialConfig::new(Some(&endpoint), &options)?, &options, None)?;
    let listed = dialer
        .run(Dialer::step)
        .and_then(|_| dialer.run_option(|dialer| Ok(dialer.handshake.list()?)));
    listed.inspect_err(|_| dialer.disconnect())?;
    let mut listings = std::mem::take(&mut dialer.messages.listings);

    // Querying each export is best effort: the names are returned even if this fails or times out.
    let deadline = Deadline::after(options.connect_timeout);
    for listing in listings.iter_mut().take_while(|_| !deadline.has_expired()) {
        let answer =
            dialer.run_option(|dialer| Ok(dialer.handshake.info(listing.name.as_bytes())?));
        if answer == Ok(Pause::Negotiating) {
            listing.export = dialer.handshake.export().copied();
        }
    }
    dialer.disconnect();
    Ok(listings)
}
