//! The syntax that Ceph's configuration files and keyrings share.
//!
//! librados's parser aborts the process on a non-ASCII byte outside a comment or quotes, such as a
//! byte order mark, and rejects indented sections and a missing final newline without saying why.
//! So each file is parsed here first, and librados gets a cleaned copy unless the file is plain.

use std::fs::{self, DirBuilder, File};
use std::hash::{BuildHasher, RandomState};
use std::io::{Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{DirBuilderExt, symlink};
use std::path::{Path, PathBuf};

use rustix::fs::{MemfdFlags, memfd_create};

use crate::{Context, Error, ErrorKind, Result};

/// Far above any real file. It ends the reading of a device that never ends.
const MAX_FILE_BYTES: u64 = 16 << 20;

const BYTE_ORDER_MARK: char = '\u{feff}';

/// The contents of a file, without its comments.
#[derive(Debug, Default)]
pub(super) struct ConfigFile {
    pub(super) sections: Vec<Section>,
    /// Whether librados reads the same sections from the file itself.
    pub(super) is_plain: bool,
}

#[derive(Debug)]
pub(super) struct Section {
    pub(super) line: usize,
    pub(super) name: String,
    pub(super) entries: Vec<Entry>,
}

#[derive(Debug)]
pub(super) struct Entry {
    pub(super) line: usize,
    /// The key, with an underscore between its words.
    pub(super) key: String,
    pub(super) value: String,
}

/// A file in memory that librados can open by its path, as long as this value lives.
#[derive(Debug)]
pub(super) struct MemoryFile(File);

impl MemoryFile {
    pub(super) fn path(&self) -> PathBuf {
        format!("/proc/self/fd/{}", self.0.as_raw_fd()).into()
    }
}

/// A symbolic link in a private directory, which gives a file another name until this is dropped.
pub(super) struct TemporaryLink {
    pub(super) path: PathBuf,
}

impl TemporaryLink {
    pub(super) fn new(target: &Path, name: &str) -> Result<Self> {
        let unique = RandomState::new().hash_one(name);
        let directory = std::env::temp_dir().join(format!("blkring-{unique:016x}"));
        let created = DirBuilder::new().mode(0o700).create(&directory);
        created.context(format_args!("cannot create {}", directory.display()))?;
        let link = Self { path: directory.join(name) };
        symlink(target, &link.path)?;
        Ok(link)
    }
}

impl Drop for TemporaryLink {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        let _ = self.path.parent().map(fs::remove_dir);
    }
}

/// An error that names a line. It never quotes the line, which may hold a secret key.
pub(super) fn line_error(line: usize, problem: &str) -> Error {
    Error::new(ErrorKind::InvalidInput, format_args!("line {line}: {problem}"))
}

/// Opens the first path of `paths` that can be opened, as librados does with a list of files.
pub(super) fn open_first(paths: impl IntoIterator<Item = PathBuf>) -> Option<(PathBuf, File)> {
    paths.into_iter().find_map(|path| {
        let file = File::open(&path).ok()?;
        (!path.is_dir()).then_some((path, file))
    })
}

/// Reads a file that holds one word, such as a key.
pub(super) fn read_word(path: &Path) -> Result<String> {
    Ok(trim(&decode(&read_bytes(&File::open(path)?)?)).to_owned())
}

fn read_bytes(file: &File) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    if file.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)? as u64 > MAX_FILE_BYTES {
        return Err(Error::new(ErrorKind::InvalidInput, "it is larger than 16 MiB"));
    }
    Ok(bytes)
}

/// Decodes UTF-8, or UTF-16 after its byte order mark. Anything invalid becomes U+FFFD.
fn decode(bytes: &[u8]) -> String {
    let unit = match bytes {
        [0xff, 0xfe, ..] => u16::from_le_bytes,
        [0xfe, 0xff, ..] => u16::from_be_bytes,
        _ => return String::from_utf8_lossy(bytes).into_owned(),
    };
    String::from_utf16_lossy(&Vec::from_iter(bytes.as_chunks().0.iter().copied().map(unit)))
}

fn trim(text: &str) -> &str {
    text.trim_matches(|c: char| c.is_whitespace() || c == BYTE_ORDER_MARK)
}

/// Splits `text` around the first character of `marks` that no backslash escapes.
fn split_at_mark<'a>(text: &'a str, marks: &[char]) -> Option<(&'a str, &'a str)> {
    let mut is_escaped = false;
    let (index, _) = text.char_indices().find(|(_, c)| {
        let is_mark = !is_escaped && marks.contains(c);
        is_escaped = !is_escaped && *c == '\\';
        is_mark
    })?;
    Some((&text[..index], &text[index + 1..]))
}

fn unescape(text: &str) -> String {
    let mut chars = text.chars();
    std::iter::from_fn(|| chars.next().map(|c| if c == '\\' { chars.next() } else { Some(c) }))
        .flatten()
        .collect()
}

/// Puts a backslash before each character that means something to Ceph's parser.
fn escape(text: &str) -> String {
    text.chars()
        .flat_map(|c| "\\\"#;=[]".contains(c).then_some('\\').into_iter().chain([c]))
        .collect()
}

/// The lines of `text` with their numbers, without comments, and joined where one ends in a
/// backslash.
fn logical_lines(text: &str) -> Vec<(usize, String)> {
    let (mut lines, mut is_continued) = (Vec::<(usize, String)>::new(), false);
    for (line, number) in text.replace("\r\n", "\n").split(['\n', '\r']).zip(1..) {
        let code = split_at_mark(line, &['#', ';']).map_or(line, |(code, _)| code);
        let continues = (code.len() - code.trim_end_matches('\\').len()) % 2 == 1;
        let code = &code[..code.len() - usize::from(continues)];
        match lines.last_mut().filter(|_| is_continued) {
            Some((_, start)) => start.push_str(code),
            None => lines.push((number, code.to_owned())),
        }
        is_continued = continues;
    }
    lines
}

/// Whether librados is known to accept the layout of this text.
fn has_plain_layout(text: &str) -> bool {
    let is_plain_line = |line: &str| {
        let unindented = line.trim_start();
        let may_be_indented = !unindented.is_empty() && !unindented.starts_with('[');
        (may_be_indented || unindented == line) && !line.ends_with('\\')
    };
    text.bytes().all(|byte| byte.is_ascii_graphic() || b" \t\n".contains(&byte))
        && text.ends_with('\n')
        && text.lines().all(is_plain_line)
}

/// Parses what follows the `[` of a section's heading.
fn parse_heading(text: &str) -> Result<String, &'static str> {
    match split_at_mark(text, &[']']) {
        None => Err("the section's name lacks its closing ]"),
        Some(("", _)) => Err("the section has no name"),
        Some((name, _)) if !name.is_ascii() => Err("the section's name is not ASCII"),
        Some((name, "")) => Ok(unescape(name)),
        Some(_) => Err("there is text after the section's name"),
    }
}

fn parse_entry(text: &str) -> Result<(String, String), &'static str> {
    let (key, value) = split_at_mark(text, &['=']).ok_or("expected [SECTION] or NAME = VALUE")?;
    let key = Vec::from_iter(key.split_whitespace()).join("_");
    if key.is_empty() || key.contains('[') || !key.is_ascii() {
        return Err("expected an option's name, in ASCII, before the =");
    }
    let value = trim(value);
    let Some(quote) = value.chars().next().filter(|c| ['"', '\''].contains(c)) else {
        return Ok((key, unescape(value)));
    };
    match split_at_mark(&value[1..], &[quote]) {
        None => Err("the value lacks its closing quote; write # as \\# and ; as \\; in it"),
        Some((value, "")) => Ok((key, unescape(value))),
        Some(_) => Err("there is text after the value's closing quote"),
    }
}

impl ConfigFile {
    pub(super) fn read(file: &File) -> Result<Self> {
        let mut contents = Self::parse(&decode(&read_bytes(file)?))?;
        // A pipe cannot be read a second time.
        contents.is_plain &= file.metadata()?.is_file();
        Ok(contents)
    }

    fn parse(text: &str) -> Result<Self> {
        let mut file = Self { sections: Vec::new(), is_plain: has_plain_layout(text) };
        let mut lines = logical_lines(text);
        lines.retain(|(_, text)| !trim(text).is_empty());
        for &(line, ref text) in &lines {
            let (text, error) = (trim(text), |problem| line_error(line, problem));
            if text.contains(['\0', char::REPLACEMENT_CHARACTER]) {
                return Err(error("it is not UTF-8 text"));
            }
            if let Some(heading) = text.strip_prefix('[') {
                let name = parse_heading(heading).map_err(error)?;
                file.sections.push(Section { line, name, entries: Vec::new() });
                continue;
            }
            let (key, value) = parse_entry(text).map_err(error)?;
            // Ceph takes a file of a single option as its global section.
            if lines.len() == 1 {
                file.sections.push(Section { line, name: "global".into(), entries: Vec::new() });
                file.is_plain = false;
            }
            let outside = || error("the option is in no section; put [global] before it");
            file.sections.last_mut().ok_or_else(outside)?.entries.push(Entry { line, key, value });
        }
        Ok(file)
    }

    /// Removes every entry for `key`, and returns the value that applies to `user`, a name such as
    /// `client.admin`.
    pub(super) fn take(&mut self, key: &str, user: &str) -> Option<String> {
        let mut found = Vec::new();
        for Section { name, entries, .. } in &mut self.sections {
            found.extend(entries.extract_if(.., |it| it.key == key).map(|it| (&**name, it.value)));
        }
        self.is_plain &= found.is_empty();
        let scopes = [user, user.split('.').next().unwrap_or_default(), "global"];
        let last_in = |scope| found.iter().rfind(|(section, _)| *section == scope);
        scopes.into_iter().find_map(last_in).map(|(_, value)| value.clone())
    }

    /// Writes the sections in a form that librados accepts. Quotes make non-ASCII values safe.
    pub(super) fn cleaned_copy(&self) -> Result<MemoryFile> {
        let mut file = File::from(memfd_create("ceph-config", MemfdFlags::CLOEXEC)?);
        for section in &self.sections {
            writeln!(file, "[{}]", escape(&section.name))?;
            for Entry { key, value, .. } in &section.entries {
                file.write_all(format!("{} = \"{}\"\n", escape(key), escape(value)).as_bytes())?;
            }
        }
        Ok(MemoryFile(file))
    }
}
