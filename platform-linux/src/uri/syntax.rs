//! Distinguishes a URI from a file name, and splits it into its parts.

use std::ffi::{OsStr, OsString};
use std::os::unix::ffi::{OsStrExt, OsStringExt};
use std::path::Path;

use super::{COMMON_KEYS, Uri, nearest};
use crate::{Error, ErrorKind, Result};

/// What the parser must be told to distinguish a URI from a file name that contains `:` or `?`.
pub(crate) struct Grammar<'a> {
    /// The schemes that can be opened.
    pub(crate) schemes: &'a [&'a str],
    /// The keys that may follow a plain path.
    pub(crate) file_keys: &'a [&'a str],
    /// Returns the reason why a scheme that exists is not among `schemes`.
    pub(crate) unavailable: fn(&str) -> Option<Error>,
}

impl Grammar<'_> {
    /// Parses a URI or a path. With `may_be_new`, text that does not resemble a URI names a file even
    /// if that file does not exist yet.
    pub(crate) fn parse(&self, text: &OsStr, may_be_new: bool) -> Result<Uri> {
        let text = text.as_bytes();
        if text.is_empty() {
            return Err(Error::new(ErrorKind::InvalidInput, "the path or URI is empty"));
        }
        let Some((name, rest)) = split_scheme(text) else { return Ok(self.plain_path(text)) };
        if name == "file" {
            return self.file_uri(rest);
        }
        if self.schemes.contains(&name.as_str()) {
            let (body, query) = split_at(rest, rest.iter().position(|&byte| byte == b'?'));
            return Ok(Uri::from_parts(&name, body.to_vec(), decode(body), pairs(query)));
        }
        let as_path = self.plain_path(text);
        let (closest, distance) = nearest(&name, self.schemes.iter().copied());
        let looks_like_uri = distance <= name.len().div_ceil(4) || rest.starts_with(b"//");
        let unavailable = (self.unavailable)(&name);
        let is_new_file = may_be_new && !looks_like_uri && unavailable.is_none();
        if is_new_file || as_path.path().symlink_metadata().is_ok() {
            return Ok(as_path);
        }
        let message = format!(
            "unknown scheme {name:?}, and no file of that name; the nearest scheme is {closest:?}"
        );
        Err(unavailable.unwrap_or_else(|| Error::new(ErrorKind::InvalidInput, message)))
    }

    /// A file name may hold `?`. What follows the last one is a query only if the whole names no file,
    /// and it sets a value or has the name of a switch.
    fn split_file_query<'a>(&self, text: &'a [u8]) -> (&'a [u8], &'a [u8]) {
        let (path, query) = split_at(text, text.iter().rposition(|&byte| byte == b'?'));
        let switches = self.file_keys.iter().chain(&COMMON_KEYS);
        let is_query = query.contains(&b'=')
            || pairs(query).iter().any(|(key, _)| switches.clone().any(|name| name == key));
        if is_query && !exists(text) { (path, query) } else { (text, &[]) }
    }

    fn plain_path(&self, text: &[u8]) -> Uri {
        let (path, query) = self.split_file_query(text);
        Uri::from_parts("file", path.to_vec(), OsString::from_vec(path.to_vec()), pairs(query))
    }

    fn file_uri(&self, rest: &[u8]) -> Result<Uri> {
        let hosts: [&[u8]; 2] = [b"//localhost/", b"///"];
        let host = hosts.into_iter().find(|host| rest.starts_with(host));
        let mut uri = self.plain_path(host.map_or(rest, |host| &rest[host.len() - 1..]));
        // As a path, the `//disk.img` of `file://disk.img` would be in the root directory.
        if uri.body.is_empty() || (host.is_none() && rest.starts_with(b"//")) {
            let text = OsStr::from_bytes(rest).display();
            let message = format!("file:{text} has no local path; write file:NAME or file:///PATH");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        // People seldom escape the `%` of a real file name.
        if !exists(&uri.body) {
            uri.path = decode(&uri.body).into();
        }
        Ok(uri)
    }
}

fn split_scheme(text: &[u8]) -> Option<(String, &[u8])> {
    let colon = text.iter().position(|&byte| byte == b':')?;
    let name = str::from_utf8(&text[..colon]).ok()?;
    is_scheme_name(name).then(|| (name.to_ascii_lowercase(), &text[colon + 1..]))
}

pub(crate) fn is_scheme_name(name: &str) -> bool {
    name.starts_with(|c: char| c.is_ascii_alphabetic())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "+-_".contains(c))
}

/// The text before and after the separator at `position`.
fn split_at(text: &[u8], position: Option<usize>) -> (&[u8], &[u8]) {
    position.map_or((text, &[]), |position| (&text[..position], &text[position + 1..]))
}

fn exists(path: &[u8]) -> bool {
    Path::new(OsStr::from_bytes(path)).symlink_metadata().is_ok()
}

fn decode(text: &[u8]) -> OsString {
    OsString::from_vec(percent_encoding::percent_decode(text).collect())
}

fn pairs(query: &[u8]) -> Vec<(String, OsString)> {
    let pair = |text: &[u8]| {
        let (key, value) = split_at(text, text.iter().position(|&byte| byte == b'='));
        (decode(key).to_string_lossy().trim().to_ascii_lowercase(), decode(value))
    };
    query.split(|&byte| byte == b'&').filter(|text| !text.is_empty()).map(pair).collect()
}
