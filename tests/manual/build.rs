//! Collects the snippets of every page under docs/, and of the READMEs.

use std::path::{Path, PathBuf};
use std::{env, fs, io};

const ROOT: &str = "../..";
const SOURCES: &[&str] = &[
    "docs",
    "README.md",
    "core/README.md",
    "drivers/README.md",
    "platform-linux/README.md",
    "platform-linux/cli/README.md",
    "examples/bare-metal/README.md",
];

fn main() -> io::Result<()> {
    let mut tests = String::new();
    for source in SOURCES.iter().map(|source| Path::new(ROOT).join(source)) {
        println!("cargo::rerun-if-changed={}", source.display());
        for page in pages(source)? {
            tests += &tests_of(&page)?;
        }
    }
    assert!(!tests.is_empty(), "no snippet was found");
    fs::write(Path::new(&env::var_os("OUT_DIR").expect("cargo sets it")).join("snippets.rs"), tests)
}

fn pages(path: PathBuf) -> io::Result<Vec<PathBuf>> {
    if !path.is_dir() {
        let is_page = path.is_file() && path.extension() == Some("md".as_ref());
        return Ok(Vec::from_iter(is_page.then_some(path)));
    }
    let mut all = Vec::new();
    for entry in path.read_dir()? {
        all.extend(pages(entry?.path())?);
    }
    Ok(all)
}

fn tests_of(page: &Path) -> io::Result<String> {
    let text = fs::read_to_string(page)?;
    let name =
        page.to_string_lossy()[ROOT.len() + 1..].replace(|c: char| !c.is_alphanumeric(), "_");
    let (mut lines, mut tests) = (text.lines().map(str::trim).zip(1..), String::new());
    while let Some((line, number)) = lines.next() {
        let Some(label) = line.strip_prefix("```") else { continue };
        let body = lines.by_ref().map(|(line, _)| line).take_while(|line| *line != "```");
        if let Some(program) = program(label, body.collect::<Vec<_>>().join("\n")) {
            // A snippet is only compiled, unless its label is `rust,run`.
            let mode = if label.ends_with(",run") { "rust" } else { "no_run" };
            let doc = format!("```{mode}\n{program}\n```");
            tests += &format!("#[doc = {doc:?}]\nmod {name}_{number} {{}}\n");
        }
    }
    Ok(tests)
}

/// What to compile for a block. No label, `ignore` included, lets Rust slip through.
fn program(label: &str, body: String) -> Option<String> {
    match label.split([',', ' ']).next()? {
        "" => Some(r#"compile_error!("name this block's language");"#.into()),
        "rust" | "rs" if body.contains("fn main(") => Some(body),
        "rust" | "rs" => Some(body + "\nOk::<(), Box<dyn std::error::Error>>(())"),
        _ => None,
    }
}
