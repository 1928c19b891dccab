//! The public Rust interface and the cargo features of the three library crates, read from
//! rustdoc's JSON output.
//!
//! Items are identified by their public paths and never by the module that defines them, so code
//! may move as long as `pub use` keeps those paths.

mod items;
mod paths;
mod signature;

use std::collections::BTreeMap;
use std::path::Path;
use std::sync::{LazyLock, Mutex, PoisonError};

use blkring_tests::programs::{builder, output_of};
use serde_json::Value;

use crate::listing::Listing;
use paths::{Crate, PublicPaths};

/// Each package follows those that it depends on.
const PACKAGES: [&str; 3] = ["blkring-core", "blkring-drivers", "blkring"];
/// Stands for a build with no feature in a list of features.
const NO_FEATURE: &str = "(none)";

static METADATA: LazyLock<Value> = LazyLock::new(|| {
    let arguments = ["metadata", "--offline", "--no-deps", "--format-version=1"];
    serde_json::from_str(&output_of(builder(env!("CARGO")).args(arguments))).unwrap()
});

static WITH_ALL_FEATURES: LazyLock<[Crate; 3]> =
    LazyLock::new(|| PACKAGES.map(|package| document(package, &["--all-features"])));

#[test]
#[ignore = "runs the compiler; run tests/run"]
fn released_rust_items_are_unchanged() {
    let crates = WITH_ALL_FEATURES.each_ref();
    items::list(&PublicPaths::new(&crates), &Listing::released("rust")).check("rust");
}

#[test]
#[ignore = "runs the compiler for each feature; run tests/run"]
fn released_features_expose_the_same_items() {
    let mut listing = Listing::default();
    for (index, package) in PACKAGES.into_iter().enumerate() {
        let manifest = elements(&METADATA["packages"]).find(|it| it["name"] == package).unwrap();
        let features = manifest["features"].as_object().unwrap();
        let mut exposed_by = BTreeMap::<String, Vec<&str>>::new();
        for feature in features.keys().map(String::as_str).chain([NO_FEATURE]) {
            let selection = feature.replace(NO_FEATURE, "");
            let alone = document(package, &["--no-default-features", "--features", &selection]);
            let mut crates = WITH_ALL_FEATURES.each_ref();
            crates[index] = &alone;
            for path in PublicPaths::new(&crates).of_crate(&alone) {
                exposed_by.entry(path.to_owned()).or_default().push(feature);
            }
        }
        for (path, features) in exposed_by {
            listing.add_at_least(&path, "exposed by", &features);
        }
        for feature in features.keys() {
            let enabled = enabled_by(&manifest["features"], feature);
            listing.add_at_least(&format!("{package}/{feature}"), "feature enabling", &enabled);
        }
    }
    listing.check("features");
}

/// The features of the same package that `feature` enables, directly or not, and itself.
fn enabled_by<'a>(features: &'a Value, feature: &'a str) -> Vec<&'a str> {
    let own = elements(&features[feature]).map(text).filter(|name| features.get(name).is_some());
    own.flat_map(|name| enabled_by(features, name)).chain([feature]).collect()
}

/// Runs rustdoc on `package` with cargo's feature options `features`.
fn document(package: &str, features: &[&str]) -> Crate {
    // All runs for a package write the same file.
    static OUTPUT_FILE: Mutex<()> = Mutex::new(());
    let _guard = OUTPUT_FILE.lock().unwrap_or_else(PoisonError::into_inner);

    let output = Path::new(text(&METADATA["target_directory"])).join("doc");
    let name = package.replace('-', "_");
    // Cargo expects HTML, and may skip rustdoc if `cargo doc` has left this file.
    let _ = std::fs::remove_file(output.join(&name).join("index.html"));
    let rustdoc = concat!(env!("CARGO_MANIFEST_DIR"), "/suites/release/rust/rustdoc-json");
    let mut cargo = builder(env!("CARGO"));
    cargo.env("RUSTDOC", rustdoc).args(["rustdoc", "--offline", "--lib", "--package", package]);
    output_of(cargo.args(features));

    let file = output.join(name).with_extension("json");
    let json = serde_json::from_slice(&std::fs::read(&file).unwrap()).unwrap();
    // A later run must not find this one's output.
    std::fs::remove_file(file).unwrap();
    Crate::new(json)
}

/// The elements of a JSON array; none if `value` is anything else.
fn elements(value: &Value) -> impl Iterator<Item = &Value> {
    value.as_array().into_iter().flatten()
}

#[track_caller]
fn text(value: &Value) -> &str {
    value.as_str().expect("rustdoc's format has a string here")
}

/// The variant name and the contents of an enum as serde writes it: `"name"` or `{"name": ...}`.
#[track_caller]
fn variant(value: &Value) -> (&str, &Value) {
    match value.as_object().and_then(|object| object.iter().next()) {
        Some((name, contents)) => (name, contents),
        None => (text(value), &Value::Null),
    }
}
