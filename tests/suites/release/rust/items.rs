//! Lists the facts about each public item that a program can depend on.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::paths::{Definition, PublicPath, PublicPaths};
use super::signature::{PRIVATE, Scope};
use super::{elements, text, variant};
use crate::listing::Listing;

const RE_EXPORT: &str = "same as ";
/// `Drop`, which a program cannot call; marker traits that stable Rust cannot name; and internals
/// of other crates' macros.
const IGNORED_TRAITS: [&str; 7] = [
    "ops::Drop",
    "marker::Freeze",
    "marker::StructuralPartialEq",
    "marker::UnsafeUnpin",
    "clone::TrivialClone",
    "bitflags::PublicFlags",
    "zerocopy::HasTag",
];

/// An item with several paths is described under one, and the others refer to that one.
pub(super) fn list(paths: &PublicPaths, released: &Listing) -> Listing {
    let names = primary_names(paths, released);
    let mut listing = Listing::default();
    for PublicPath { path, owner, item } in &paths.all {
        let primary = owner.definition(&item["id"]).map_or(path, |it| &names[&it]);
        if variant(&item["inner"]).0 == "module" {
            listing.add(path, "mod");
        } else if path == primary {
            add_item(&mut listing, &Scope::new(paths, &names, owner), path, item);
        } else {
            listing.add(path, &format!("{RE_EXPORT}{primary}"));
        }
    }
    for owner in paths.crates {
        for block in owner.items().filter_map(|item| item["inner"].get("impl")) {
            add_impl(&mut listing, &Scope::new(paths, &names, owner), block);
        }
    }
    listing
}

/// Chooses the path under which each item is described. The released listing's choice wins, so
/// that a new path for an old item changes no signature.
fn primary_names(paths: &PublicPaths, released: &Listing) -> BTreeMap<Definition, String> {
    let described = released.facts().filter(|(_, fact)| !fact.starts_with(RE_EXPORT));
    let described: BTreeSet<_> = described.map(|(name, _)| name).collect();
    let mut candidates: Vec<_> = paths.all.iter().collect();
    candidates.sort_by_key(|public| !described.contains(public.path.as_str()));
    let mut names = BTreeMap::new();
    for PublicPath { path, owner, item } in candidates {
        if let Some(definition) = owner.definition(&item["id"]) {
            names.entry(definition).or_insert_with(|| path.clone());
        }
    }
    names
}

fn add_item(listing: &mut Listing, outer: &Scope, name: &str, item: &Value) {
    let (kind, inner) = variant(&item["inner"]);
    let scope = &outer.with_generics(&inner["generics"]);
    let generics = scope.generics(&inner["generics"]);
    let fact = match kind {
        "function" => {
            // A separate fact, because a function may become const.
            if inner["header"]["is_const"] == true {
                listing.add(name, "const");
            }
            scope.function(inner, &generics)
        }
        "constant" | "assoc_const" => format!("const {}", scope.type_name(&inner["type"])),
        "static" => format!("static {}", scope.type_name(&inner["type"])),
        "struct_field" => format!("field {}", scope.type_name(inner)),
        "type_alias" | "assoc_type" if !inner["type"].is_null() => {
            format!("type{generics} = {}", scope.type_name(&inner["type"]))
        }
        "assoc_type" => format!("type{generics} with [{}]", scope.bounds(&inner["bounds"])),
        "struct" | "variant" | "enum" => {
            add_fields_or_variants(listing, scope, name, item);
            format!("{kind}{generics}")
        }
        "trait" => {
            add_trait_items(listing, scope, name, inner);
            let safety = if inner["is_unsafe"] == true { "unsafe " } else { "" };
            format!("{safety}trait{generics} with [{}]", scope.bounds(&inner["bounds"]))
        }
        "macro" => kind.to_owned(),
        _ => panic!("{name} is a {kind}, which this check cannot describe"),
    };
    listing.add(name, &fact);
    if let Some(value) = inner["discriminant"]["value"].as_str() {
        listing.add(name, &format!("discriminant {value}"));
    }
    for repr in elements(&item["attrs"]).filter_map(|attribute| attribute.get("repr")) {
        let parts = repr.as_object().unwrap().iter().filter(|(_, value)| !value.is_null());
        parts.for_each(|(key, value)| listing.add(name, &format!("repr {key} {value}")));
    }
}

fn add_fields_or_variants(listing: &mut Listing, scope: &Scope, name: &str, item: &Value) {
    let (kind, inner) = variant(&item["inner"]);
    let (shape, contents) = if kind == "enum" { (kind, inner) } else { variant(&inner["kind"]) };
    let (ids, is_stripped) = match shape {
        "enum" => (&contents["variants"], contents["has_stripped_variants"] == true),
        "tuple" => (contents, false),
        _ => (&contents["fields"], contents["has_stripped_fields"] == true),
    };
    let mut members = Vec::new();
    for member in scope.owner.members(ids) {
        members.push(text(&member["name"]));
        add_item(listing, scope, &format!("{name}::{}", text(&member["name"])), member);
    }
    let has_private = is_stripped || members.len() < elements(ids).count();
    // A program may construct or match such a type in full, so it cannot gain a member.
    if !has_private && !elements(&item["attrs"]).any(|attribute| attribute == "non_exhaustive") {
        listing.add_at_most(name, "exhaustive with", &members);
    }
}

fn add_trait_items(listing: &mut Listing, scope: &Scope, name: &str, inner: &Value) {
    let mut required = Vec::new();
    for member in scope.owner.members(&inner["items"]) {
        add_item(listing, scope, &format!("{name}::{}", text(&member["name"])), member);
        let has_default = match variant(&member["inner"]) {
            ("function", function) => function["has_body"] == true,
            ("assoc_const", constant) => !constant["value"].is_null(),
            _ => false,
        };
        required.extend((!has_default).then(|| text(&member["name"])));
    }
    listing.add_at_most(name, "requires", &required);
    if inner["is_dyn_compatible"] == true {
        listing.add(name, "dyn compatible");
    }
}

/// Lists a trait implementation, or the items of an inherent one. Each item repeats the bounds of
/// its block, so items may move between blocks.
fn add_impl(listing: &mut Listing, outer: &Scope, block: &Value) {
    // rustdoc repeats each blanket implementation for every type that it applies to.
    if !block["blanket_impl"].is_null() || block["is_negative"] == true {
        return;
    }
    let scope = outer.with_generics(&block["generics"]);
    let target = scope.type_name(&block["for"]);
    // Without parameters, a bound always holds. zerocopy's derives put one on each private field.
    let is_generic = elements(&block["generics"]["params"]).next().is_some();
    let generics = if is_generic { scope.generics(&block["generics"]) } else { String::new() };
    let name = target.split('<').next().unwrap();
    let arguments = &target[name.len()..];
    let scope = &scope.with_self(&target);
    let members = scope.owner.members(&block["items"]);
    if name.contains(PRIVATE) {
        return;
    }
    if block["trait"].is_null() {
        for member in members {
            let name = format!("{name}::{}", text(&member["name"]));
            add_item(listing, scope, &name, member);
            if !arguments.is_empty() {
                listing.add(&name, &format!("in impl{generics} for {arguments}"));
            }
        }
        return;
    }
    let implemented = scope.path(&block["trait"]);
    if implemented.contains(PRIVATE) || IGNORED_TRAITS.contains(&implemented.as_str()) {
        return;
    }
    let target = if arguments.is_empty() { String::new() } else { format!(" for {arguments}") };
    let header = format!("impl{generics} {implemented}{target}");
    listing.add(name, &header);
    // Its associated types are internal, and depend on the last private field.
    if implemented == "zerocopy::KnownLayout" {
        return;
    }
    for member in members.filter(|member| member["inner"].get("assoc_type").is_some()) {
        let value = scope.type_name(&member["inner"]["assoc_type"]["type"]);
        listing.add(name, &format!("{header} has {} = {value}", text(&member["name"])));
    }
}
