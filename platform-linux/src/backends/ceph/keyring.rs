//! Checks a keyring before librados reads it.

use std::fs::File;

use super::config_file::{ConfigFile, Entry, MemoryFile, line_error};
use crate::Result;

const ENTITY_TYPES: [&str; 6] = ["auth", "client", "mds", "mgr", "mon", "osd"];

/// The base64 form of a key's header: its type, its time of creation and its length.
const KEY_HEADER_CHARS: usize = 16;

/// Checks a keyring, and returns a cleaned copy if librados cannot read the file itself.
pub(super) fn prepare(file: &File) -> Result<Option<MemoryFile>> {
    let keyring = ConfigFile::read(file)?;
    for section in keyring.sections.iter().filter(|section| section.name != "global") {
        if !section.name.split_once('.').is_some_and(|(kind, _)| ENTITY_TYPES.contains(&kind)) {
            return Err(line_error(section.line, "expected a name such as [client.admin]"));
        }
        section.entries.iter().try_for_each(check_entry)?;
    }
    (!keyring.is_plain).then(|| keyring.cleaned_copy()).transpose()
}

fn check_entry(Entry { line, key, value }: &Entry) -> Result<()> {
    match key.as_str() {
        "key" if !is_key(value.trim()) => Err(line_error(*line, "the key is not whole base64")),
        "key" | "pending_key" | "auid" => Ok(()),
        _ if key.starts_with("caps_") => Ok(()),
        _ => Err(line_error(*line, "expected key = KEY or caps SERVICE = CAPABILITIES")),
    }
}

fn is_key(text: &str) -> bool {
    let is_digit = |byte: u8| byte.is_ascii_alphanumeric() || b"+/-_".contains(&byte);
    text.len() >= KEY_HEADER_CHARS
        && text.len().is_multiple_of(4)
        && text.trim_end_matches('=').bytes().all(is_digit)
}
