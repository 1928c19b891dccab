//! Finds the blocks of a PEM file (RFC 7468), whatever an editor has done to its white space.
//!
//! rustls decodes each block. Its own search would skip a block whose first line is indented or
//! damaged, and its errors have no line numbers.

use std::fmt::Display;
use std::fs::File;
use std::io::Read;
use std::path::Path;

use rustls::pki_types::pem::{PemObject, SectionKind};

use super::certificates::invalid;
use crate::{Context, Error, Result};

/// Far more than a system's bundle of authorities, or a long revocation list.
const MAX_FILE_BYTES: u64 = 64 << 20;
const DASHES: &str = "-----";

struct Block {
    first_line: usize,
    label: String,
    /// The base64 text, without white space.
    body: String,
}

/// Reads the blocks whose label ends with `label`, each with the number of its first line. It is an
/// error if there is none.
pub(super) fn read<T: PemObject>(path: &Path, label: &str) -> Result<Vec<(usize, T)>> {
    let (name, mut bytes) = (path.display(), Vec::new());
    let file = File::open(path).context(&name)?;
    file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes).context(&name)?;
    if bytes.len() as u64 > MAX_FILE_BYTES {
        return Err(invalid(format_args!("{name} is larger than {} MiB", MAX_FILE_BYTES >> 20)));
    }
    let items = parse(&to_text(&bytes), label).context(&name)?;
    if items.is_empty() {
        let problem = format_args!("{name} is not the PEM file expected: it has no {label} block");
        return Err(invalid(problem));
    }
    Ok(items)
}

/// Decodes UTF-8 or UTF-16, removes byte order marks, and makes every line end with `\n`.
fn to_text(bytes: &[u8]) -> String {
    let utf16 = |unit: fn([u8; 2]) -> u16| {
        let units: Vec<_> = bytes.as_chunks().0.iter().copied().map(unit).collect();
        String::from_utf16_lossy(&units)
    };
    let text = match bytes {
        [0xff, 0xfe, ..] => utf16(u16::from_le_bytes),
        [0xfe, 0xff, ..] => utf16(u16::from_be_bytes),
        _ => String::from_utf8_lossy(bytes).into_owned(),
    };
    text.replace('\u{feff}', "").replace("\r\n", "\n").replace('\r', "\n")
}

fn at_line(number: usize, problem: impl Display) -> Error {
    invalid(format_args!("line {number}: {problem}"))
}

/// Splits a line that ends one block and begins the next, which joining files without a final
/// newline produces.
fn split_markers(line: &str) -> impl Iterator<Item = &str> {
    let joint = line.find("-----BEGIN").filter(|_| line.trim_start().starts_with("-----END"));
    <[_; 2]>::from(line.split_at(joint.unwrap_or(0))).into_iter().map(str::trim)
}

fn parse<T: PemObject>(text: &str, wanted: &str) -> Result<Vec<(usize, T)>> {
    let unfinished =
        |block: Block| at_line(block.first_line, "the block that starts here has no END line");
    let (mut items, mut open) = (Vec::new(), None::<Block>);
    let lines = text.lines().zip(1..);
    for (line, number) in lines.flat_map(|(line, n)| split_markers(line).map(move |it| (it, n))) {
        if let Some(rest) = line.strip_prefix("-----BEGIN") {
            let label = rest.strip_suffix(DASHES).map(str::trim).filter(|it| !it.ends_with('-'));
            let label = label.ok_or_else(|| at_line(number, "a BEGIN line must end with -----"))?;
            let block = Block { first_line: number, label: label.into(), body: String::new() };
            if let Some(previous) = open.replace(block) {
                return Err(unfinished(previous));
            }
        } else if let Some(rest) = line.strip_prefix("-----END") {
            let block = open.take().ok_or_else(|| at_line(number, "this END has no BEGIN line"))?;
            if rest.strip_suffix(DASHES).map(str::trim) != Some(&block.label) {
                return Err(at_line(
                    number,
                    format_args!("expected -----END {}-----", block.label),
                ));
            }
            if block.label.ends_with(wanted) {
                items.extend(block.decode()?.map(|item| (block.first_line, item)));
            }
        } else if let Some(block) = open.as_mut().filter(|block| block.label.ends_with(wanted)) {
            block.append(line, number)?;
        }
    }
    open.map_or(Ok(items), |block| Err(unfinished(block)))
}

impl Block {
    fn append(&mut self, line: &str, number: usize) -> Result<()> {
        if self.label.starts_with("ENCRYPTED") || line.starts_with("Proc-Type:") {
            let error = at_line(self.first_line, "the key is encrypted");
            return Err(error.hint("store it without a passphrase"));
        }
        for symbol in line.chars().filter(|symbol| !symbol.is_whitespace()) {
            if !symbol.is_ascii_alphanumeric() && !matches!(symbol, '+' | '/' | '=') {
                return Err(at_line(number, format_args!("{symbol:?} is not base64")));
            }
            self.body.push(symbol);
        }
        Ok(())
    }

    /// Returns `None` for a kind of block that rustls does not know, such as `DSA PRIVATE KEY`.
    fn decode<T: PemObject>(&self) -> Result<Option<T>> {
        let Self { first_line, label, body } = self;
        let text = format!("-----BEGIN {label}-----\n{body}\n-----END {label}-----\n");
        match <(SectionKind, Vec<u8>)>::pem_slice_iter(text.as_bytes()).next() {
            None => Ok(None),
            Some(Ok((kind, der))) if is_whole_sequence(&der) => Ok(T::from_pem(kind, der)),
            Some(_) => Err(at_line(*first_line, "the block that starts here is damaged")),
        }
    }
}

/// Whether `der` is one DER sequence of the length that it states. A block that has lost or gained
/// a line is still valid base64, but fails this check.
fn is_whole_sequence(der: &[u8]) -> bool {
    match *der {
        [0x30, length @ ..=0x7f, ref contents @ ..] => contents.len() == usize::from(length),
        [0x30, form @ 0x81..=0x84, ref rest @ ..] => {
            rest.split_at_checked(usize::from(form & 7)).is_some_and(|(length, contents)| {
                contents.len() == length.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte))
            })
        }
        _ => false,
    }
}
