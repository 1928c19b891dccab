//! Asks a server what it exports.

use blkring_drivers::nbd::Pause;

use super::dialer::{Dialer, Route};
use super::{Export, Options, uri};
use crate::sys::clock::now;
use crate::{Context, Result, Uri};

/// One of a server's exports.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Listing {
    /// The name; empty for the default export.
    pub name: String,
    /// A description for people; often empty.
    pub description: String,
    /// The size and capabilities, if the server was asked and told them.
    pub export: Option<Export>,
}

/// The exports of the server that `uri` leads to, whichever of them it names.
///
/// # Errors
/// If the URI is not NBD's, the server cannot be reached, or it refuses to list its exports.
pub fn list_exports(uri: &Uri) -> Result<Vec<Listing>> {
    list(uri).context(format_args!("cannot list the exports of {uri}"))
}

fn list(uri: &Uri) -> Result<Vec<Listing>> {
    let mut options = Options::default();
    let endpoint = uri::apply(uri, &mut options)?;
    let mut dialer = Dialer::new(Route::new(Some(&endpoint), &options)?, &options, None)?;
    let listed =
        dialer.run(Dialer::step).and_then(|_| dialer.ask(|dialer| Ok(dialer.handshake.list()?)));
    listed.inspect_err(|_| dialer.take_leave())?;
    let mut listings = std::mem::take(&mut dialer.heard.listings);

    // The names are worth having even if the details stop coming.
    let deadline = now().saturating_add(options.connect_timeout);
    for listing in listings.iter_mut().take_while(|_| now() < deadline) {
        let answer = dialer.ask(|dialer| Ok(dialer.handshake.info(listing.name.as_bytes())?));
        if answer == Ok(Pause::Negotiating) {
            listing.export = dialer.handshake.export().copied();
        }
    }
    dialer.take_leave();
    Ok(listings)
}
