//! The URI schemes, and the keys that each accepts.
//!
//! The library has no public list of them. Every string literal in its source is therefore tried
//! as a scheme and as a key, so that recording a release finds new ones by itself.

use std::collections::BTreeSet;
use std::path::Path;

use blkring::Uri;

use crate::listing::Listing;

const UNKNOWN_KEY: &str = "no-such-key";

#[test]
fn released_uri_schemes_and_keys_are_accepted() {
    let released = Listing::released("uris");
    let released_words = released.facts().flat_map(|(name, _)| name.split(":?"));
    let mut words: BTreeSet<_> = released_words.map(String::from).collect();
    add_literals(&mut words, &Path::new(env!("CARGO_MANIFEST_DIR")).join("../platform-linux/src"));

    let mut listing = Listing::default();
    for scheme in words.iter().filter(|scheme| accepts(scheme, "read-only")) {
        listing.add(scheme, "scheme");
        for key in words.iter().filter(|key| accepts(scheme, key)) {
            listing.add(&format!("{scheme}:?{key}"), "key");
        }
    }
    listing.check("uris");
}

/// `Uri::open` reports the first unknown key before it opens anything. So `key` is known if the
/// error is about the unknown key that follows it. The invalid `read-only` value is a second
/// reason to fail early, in case the keys are ever checked later.
fn accepts(scheme: &str, key: &str) -> bool {
    let uri = Uri::new(scheme, "").with(key, "").with(UNKNOWN_KEY, "").with("read-only", "invalid");
    uri.open().is_err_and(|error| error.to_string().contains(&format!("{UNKNOWN_KEY:?}")))
}

/// Adds the string literals under `path` that have the form of a scheme or a key.
fn add_literals(words: &mut BTreeSet<String>, path: &Path) {
    if path.is_dir() {
        return path.read_dir().unwrap().for_each(|it| add_literals(words, &it.unwrap().path()));
    }
    let is_word = |text: &&str| {
        text.starts_with(|c: char| c.is_ascii_lowercase())
            && text.chars().all(|c| c.is_ascii_alphanumeric() || "+-_".contains(c))
    };
    let source = std::fs::read(path).unwrap();
    words.extend(String::from_utf8_lossy(&source).split('"').filter(is_word).map(String::from));
}
