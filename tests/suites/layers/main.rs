//! Checks that the imports of the Linux crate point one way: a layer uses only those before it.

mod hidden;
mod paths;

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use paths::Reference;

/// The layers of `platform-linux/src`, lowest first, as `lib.rs` lists them.
const LAYERS: [&str; 14] = [
    "error",
    "uri",
    "sys",
    "wire",
    "memory",
    "backend",
    "queue",
    "device",
    "conformance",
    "pool",
    "backends",
    "layers",
    "server",
    "registry",
];

/// The backends that are built on another one. No other backend may import a sibling.
const STACKED_BACKENDS: [(&str, &str); 1] = [("remote", "nbd")];

fn source_directory() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../platform-linux/src")
}

fn read(file: &Path) -> String {
    fs::read_to_string(source_directory().join(file)).unwrap()
}

/// Every source file under `directory`, relative to the source directory.
fn files_in(directory: &Path) -> Vec<PathBuf> {
    let entries = source_directory().join(directory).read_dir().unwrap();
    let paths = entries.map(|entry| directory.join(entry.unwrap().file_name()));
    paths
        .flat_map(|path| if path.extension().is_some() { vec![path] } else { files_in(&path) })
        .collect()
}

/// The module path of a source file: `["sys", "net"]` for `sys/net/mod.rs`.
fn module_of(file: &Path) -> Vec<String> {
    let stem = file.with_extension("");
    stem.iter().map(|name| name.to_str().unwrap().to_owned()).filter(|name| name != "mod").collect()
}

fn rank(layer: &str) -> Option<usize> {
    LAYERS.iter().position(|name| *name == layer)
}

/// Where the names that `lib.rs` re-exports are defined, such as `Device` in `device`.
fn root_exports() -> BTreeMap<String, Vec<String>> {
    let paths = paths::public_uses(&read("lib.rs".as_ref())).into_iter();
    let ours = paths.filter(|path| rank(&path[0]).is_some());
    let mut exports: BTreeMap<_, _> =
        ours.map(|path| (path[path.len() - 1].clone(), path)).collect();
    // This module of `lib.rs` gathers names from several layers, the highest of which counts.
    exports.insert("volume".into(), vec!["registry".into()]);
    exports
}

/// Describes each reference in `source`, the text of `file`, that points the wrong way.
fn violations(file: &Path, source: &str) -> Vec<String> {
    let (module, exports) = (module_of(file), root_exports());
    let own_rank = rank(&module[0]).unwrap_or_else(|| panic!("{file:?} is in no layer"));
    let is_wrong = |target: &[String]| {
        // A name that is in no layer is a re-export from `blkring-core`.
        let Some(target_rank) = target.first().and_then(|layer| rank(layer)) else { return false };
        target_rank > own_rank || is_sibling_backend(&module, target)
    };
    let wrong =
        paths::references(&module, source).into_iter().filter(|Reference { path, .. }| {
            is_wrong(path.first().and_then(|name| exports.get(name)).unwrap_or(path))
        });
    wrong.map(|it| format!("{}:{} uses {}", file.display(), it.line, it.path.join("::"))).collect()
}

fn is_sibling_backend(module: &[String], target: &[String]) -> bool {
    let ([layer, from, ..], [target_layer, to, ..]) = (module, target) else { return false };
    let is_backend = |name: &str| source_directory().join("backends").join(name).is_dir();
    [layer, target_layer] == ["backends"; 2]
        && from != to
        && is_backend(to)
        && !STACKED_BACKENDS.contains(&(from, to))
}

#[test]
fn every_import_points_to_a_lower_layer() {
    // A file named tests.rs is a `#[cfg(test)]` module, which may use the whole crate.
    let is_checked = |file: &PathBuf| file != "lib.rs" && !file.ends_with("tests.rs");
    let files = files_in("".as_ref()).into_iter().filter(is_checked);
    let found: Vec<_> = files.flat_map(|file| violations(&file, &read(&file))).collect();
    assert!(found.is_empty(), "lib.rs has the order of the layers:\n{}", found.join("\n"));
}

#[test]
fn lib_rs_lists_exactly_the_layers_that_exist() {
    let lib = read("lib.rs".as_ref());
    let listed = lib.lines().filter_map(|line| line.strip_prefix("//! | `")?.split('`').next());
    assert_eq!(listed.collect::<Vec<_>>(), LAYERS);
    let files = files_in("".as_ref());
    for layer in LAYERS {
        assert!(files.iter().any(|file| module_of(file)[0] == layer), "{layer} has no file");
    }
}

#[test]
fn each_way_of_reaching_a_higher_layer_is_found() {
    for (file, source, expected) in [
        ("sys/a.rs", "use crate::memory::Pages;", "memory::Pages"),
        ("sys/a.rs", "use crate::{Error, queue::{self, x}};", "queue"),
        ("sys/a.rs", "use crate::{ErrorKind, Device as D};", "Device"),
        ("sys/a.rs", "fn f() { m!(crate::server::run()) }", "server::run"),
        ("sys/net/a.rs", "use super::super::super::wire::*;", "wire"),
        ("sys/mod.rs", "use super::device::Device;", "device::Device"),
        ("pool/a.rs", "fn f() { crate::volume::open(x); }", "volume::open"),
        ("server/a.rs", "fn f() { crate::open(x); }", "open"),
        ("backends/nbd/a.rs", "fn f() { Uri::parse(x); }", "registry::Uri::parse"),
        ("backends/nbd/a.rs", "fn f() { uri.open(); }", "registry::Uri::open"),
        ("backends/nbd/mod.rs", "use super::file::KEYS;", "backends::file::KEYS"),
        ("backends/file/a.rs", "use crate::nbd::Handle;", "nbd::Handle"),
    ] {
        let found = violations(file.as_ref(), source);
        assert_eq!(found.first(), Some(&format!("{file}:1 uses {expected}")), "{source}");
    }
}

#[test]
fn lower_layers_links_and_unit_tests_are_allowed() {
    for (file, source) in [
        ("device/a.rs", "use crate::{Queue, Request, sys::clock::now}; use super::Device;"),
        ("sys/a.rs", "/// See [`crate::Device`].\npub(crate) fn f() {}"),
        ("sys/a.rs", "#[cfg(test)] mod tests { use crate::Device; }"),
        ("backends/remote/a.rs", "use crate::backends::{OpenDevice, nbd::Options};"),
    ] {
        assert_eq!(violations(file.as_ref(), source), [""; 0], "{source}");
    }
}
