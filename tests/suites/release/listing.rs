//! A description of an interface, and its comparison with the one recorded at the last release.

use std::collections::BTreeSet;
use std::path::{Path, PathBuf};

/// Separates an item's name from a fact about it.
const SEPARATOR: &str = ": ";
/// Starts a list of words that may grow, such as the features that expose an item.
const AT_LEAST: &str = " at least ";
/// Starts a list of words that may shrink, such as the methods that a trait requires.
const AT_MOST: &str = " at most ";

/// Sorted lines of the form `NAME: FACT`. An item may have several.
#[derive(Default)]
pub(crate) struct Listing(BTreeSet<String>);

impl Listing {
    /// The listing called `name` that was recorded at the last release.
    pub(crate) fn released(name: &str) -> Self {
        Self::parse(&std::fs::read_to_string(path_of(name)).unwrap())
    }

    fn parse(text: &str) -> Self {
        Self(text.lines().map(String::from).collect())
    }

    /// Adds a fact that later releases must keep exactly.
    pub(crate) fn add(&mut self, name: &str, fact: &str) {
        self.0.insert(format!("{name}{SEPARATOR}{fact}").trim_end().to_owned());
    }

    /// Adds a list to which later releases may add words.
    pub(crate) fn add_at_least(&mut self, name: &str, verb: &str, words: &[impl AsRef<str>]) {
        self.add(name, &format!("{verb}{AT_LEAST}{}", bracket(words)));
    }

    /// Adds a list from which later releases may remove words.
    pub(crate) fn add_at_most(&mut self, name: &str, verb: &str, words: &[impl AsRef<str>]) {
        self.add(name, &format!("{verb}{AT_MOST}{}", bracket(words)));
    }

    /// The name and the fact of each line.
    pub(crate) fn facts(&self) -> impl Iterator<Item = (&str, &str)> {
        self.0.iter().map(|line| line.split_once(SEPARATOR).expect(line))
    }

    /// Panics unless this listing keeps every fact of the released one. With `RECORD_RELEASE=1`,
    /// it then replaces that listing.
    #[track_caller]
    pub(crate) fn check(&self, name: &str) {
        assert!(!self.0.is_empty(), "found nothing to list in {name}");
        let breaks = self.breaks(&Self::released(name));
        assert!(
            breaks.is_empty(),
            "incompatible with the last release ({}); see docs/compatibility.md\n\n{}\n",
            path_of(name).display(),
            breaks.join("\n")
        );
        if std::env::var_os("RECORD_RELEASE").is_some_and(|value| value == "1") {
            let text: String = self.0.iter().flat_map(|line| [line, "\n"]).collect();
            std::fs::write(path_of(name), text).unwrap();
        }
    }

    /// A message for each fact of `released` that no longer holds.
    fn breaks(&self, released: &Self) -> Vec<String> {
        let describe = |(name, old): (&str, &str)| {
            let prefix = format!("{name}{SEPARATOR}");
            let lines = self.0.range(prefix.clone()..);
            let current: Vec<_> = lines.clone().map_while(|it| it.strip_prefix(&prefix)).collect();
            if current.iter().any(|new| satisfies(new, old)) {
                return None;
            }
            let is_new = |fact: &&&str| !released.0.contains(&format!("{prefix}{fact}"));
            let new: String =
                current.iter().filter(is_new).flat_map(|fact| ["\n    now: ", fact]).collect();
            let verb = if new.is_empty() { "removed" } else { "changed" };
            Some(format!("{verb} {name}\n    was: {old}{new}"))
        };
        released.facts().filter_map(describe).collect()
    }
}

fn path_of(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(format!("suites/release/listings/{name}.txt"))
}

fn bracket(words: &[impl AsRef<str>]) -> String {
    let sorted: BTreeSet<_> = words.iter().map(AsRef::as_ref).collect();
    format!("[{}]", Vec::from_iter(sorted).join(" "))
}

/// Whether a program that relies on the fact `old` still works given the fact `new`.
fn satisfies(new: &str, old: &str) -> bool {
    let is_subset = |small: &str, large: &str, marker: &str| {
        let (Some(small), Some(large)) = (small.split_once(marker), large.split_once(marker))
        else {
            return false;
        };
        small.0 == large.0 && words(small.1).is_subset(&words(large.1))
    };
    new == old || is_subset(old, new, AT_LEAST) || is_subset(new, old, AT_MOST)
}

fn words(list: &str) -> BTreeSet<&str> {
    list.trim_matches(['[', ']']).split_whitespace().collect()
}

fn compare(released: &str, current: &str) -> Vec<String> {
    Listing::parse(current).breaks(&Listing::parse(released))
}

#[test]
fn additions_pass() {
    let released = "a: fn()\nb: has at least [x y]\nc: requires at most [x y]";
    let current = "a: fn()\na: const\nb: has at least [x y z]\nc: requires at most [y]\nd: fn()";
    assert_eq!(compare(released, current), [""; 0]);
}

#[test]
fn a_change_is_reported_with_both_versions() {
    for (old, new) in [
        ("fn(u32)", "fn(u64)"),
        ("has at least [x y]", "has at least [x z]"),
        ("has at least [x]", "lacks at least [x]"),
        ("requires at most []", "requires at most [x]"),
    ] {
        assert_eq!(
            compare(&format!("a: const\na: {old}"), &format!("a: const\na: {new}\nab: {old}")),
            [format!("changed a\n    was: {old}\n    now: {new}")]
        );
    }
}

#[test]
fn a_removal_from_each_listing_is_reported_by_name() {
    for listing in ["c-symbols", "command-line", "features", "json-keys", "rust", "uris"] {
        let released = Listing::released(listing);
        for (name, fact) in released.facts().step_by(released.0.len() / 10) {
            let mut current = Listing(released.0.clone());
            current.0.remove(&format!("{name}{SEPARATOR}{fact}"));
            assert_eq!(current.breaks(&released), [format!("removed {name}\n    was: {fact}")]);
        }
    }
}
