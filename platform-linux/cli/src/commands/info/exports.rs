//! The exports of an NBD server.

use std::io;

use blkring::nbd::{Export, Listing, list_exports};
use blkring::{Error, ErrorKind, Uri};
use serde_json::{Value, json};

use crate::output::{self, Out, units};

/// The most names that an error message lists.
const MAX_HINTS: usize = 8;

/// Empty unless the URI names an NBD server that allows listing its exports.
pub(super) struct Exports(Vec<Listing>);

impl Exports {
    /// Lists the exports. Any failure but a time-out gives an empty list.
    ///
    /// # Errors
    /// `TimedOut` if the server does not respond, so that the caller does not wait for it again.
    pub(super) fn of(uri: &Uri) -> Result<Self, Error> {
        if !uri.scheme().starts_with("nbd") {
            return Ok(Self(Vec::new()));
        }
        match list_exports(uri) {
            Err(error) if error.kind() == ErrorKind::TimedOut => Err(error),
            listed => Ok(Self(listed.unwrap_or_default())),
        }
    }

    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Adds the export names to a `NotFound` error.
    pub(super) fn explain(&self, error: Error) -> Error {
        if error.kind() != ErrorKind::NotFound || self.is_empty() {
            return error;
        }
        let names = self.0.iter().take(MAX_HINTS).map(|listing| format!("{:?}", listing.name));
        let more = (self.0.len() > MAX_HINTS).then(|| "...".to_owned());
        let names: Vec<_> = names.chain(more).collect();
        error.hint(format_args!("the server has {}", names.join(", ")))
    }

    pub(super) fn json(&self) -> Value {
        let object = |Listing { name, description, export, .. }: &Listing| {
            json!({
                "name": name,
                "description": description,
                "capacity": export.map(|export| export.size_bytes),
                "read-only": export.map(|export| export.is_read_only()),
                "capabilities": export.as_ref().map(capabilities),
            })
        };
        self.0.iter().map(object).collect()
    }

    pub(super) fn print(&self, out: Out) -> io::Result<()> {
        let row = |Listing { name, description, export, .. }: &Listing| {
            let details = export.map(|export| {
                let access = if export.is_read_only() { "read-only" } else { "writable" };
                [units::size(export.size_bytes), access.to_owned(), capabilities(&export).join(",")]
            });
            let [size, access, capabilities] = details.unwrap_or_default();
            let name = if name.is_empty() { "(default)" } else { name };
            [name.to_owned(), size, access, capabilities, description.clone()]
        };
        let headings = ["EXPORT", "SIZE", "ACCESS", "CAPABILITIES", "DESCRIPTION"];
        output::table(out, headings, self.0.iter().map(row))
    }
}

fn capabilities(export: &Export) -> Vec<&'static str> {
    let all = [
        ("flush", export.can_flush()),
        ("fua", export.can_fua()),
        ("trim", export.can_trim()),
        ("zero", export.can_zero()),
        ("fast-zero", export.can_fast_zero()),
        ("cache", export.can_cache()),
        ("multi-conn", export.can_multi_conn()),
    ];
    all.into_iter().filter_map(|(name, is_offered)| is_offered.then_some(name)).collect()
}
