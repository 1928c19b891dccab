//! Prints types, bounds and signatures in a form that omits what a program cannot depend on: the
//! names of parameters, the modules that define types, and the order and placement of bounds.

use std::collections::{BTreeMap, BTreeSet};

use serde_json::Value;

use super::paths::{Crate, Definition, PublicPaths};
use super::{elements, text, variant};

/// Stands for a type or trait that has no documented path.
pub(super) const PRIVATE: &str = "{private}";

/// What names mean at one place in a crate.
#[derive(Clone)]
pub(super) struct Scope<'a> {
    pub(super) owner: &'a Crate,
    paths: &'a PublicPaths<'a>,
    names: &'a BTreeMap<Definition, String>,
    /// The generic parameters in scope, which are printed by position.
    parameters: Vec<String>,
    /// The type that is printed as `Self`, however the source spells it.
    self_type: String,
}

impl<'a> Scope<'a> {
    pub(super) fn new(
        paths: &'a PublicPaths<'a>,
        names: &'a BTreeMap<Definition, String>,
        owner: &'a Crate,
    ) -> Self {
        Self { owner, paths, names, parameters: Vec::new(), self_type: String::new() }
    }

    pub(super) fn with_generics(&self, generics: &Value) -> Self {
        let mut scope = self.clone();
        scope.parameters.extend(declared(generics).map(|it| text(&it["name"]).to_owned()));
        scope
    }

    pub(super) fn with_self(&self, self_type: &str) -> Self {
        Self { self_type: self_type.to_owned(), ..self.clone() }
    }

    /// Lifetimes become `'0`, `'1`, and so on, and other parameters `T0`, `T1`.
    fn parameter(&self, name: &str) -> String {
        let is_lifetime = |name: &str| name.starts_with('\'');
        let mut peers = self.parameters.iter().filter(|it| is_lifetime(it) == is_lifetime(name));
        match peers.position(|it| it == name) {
            Some(index) if is_lifetime(name) => format!("'{index}"),
            Some(index) => format!("T{index}"),
            None => name.to_owned(),
        }
    }

    /// The parameters with their defaults, then all bounds, as in `<T0 = u8; T0: marker::Send>`.
    pub(super) fn generics(&self, generics: &Value) -> String {
        let mut parameters = Vec::new();
        let mut predicates = BTreeSet::new();
        let mut add = |subject: &str, bounds: &Value| {
            predicates.extend(elements(bounds).map(|it| format!("{subject}: {}", self.bound(it))));
        };
        for parameter in declared(generics) {
            let name = self.parameter(text(&parameter["name"]));
            let (kind, details) = variant(&parameter["kind"]);
            add(&name, &details["bounds"]);
            add(&name, &details["outlives"]);
            parameters.push(match (kind, &details["default"]) {
                ("const", _) => format!("const {name} {}", self.type_name(&details["type"])),
                (_, Value::Null) => name,
                (_, default) => format!("{name} = {}", self.type_name(default)),
            });
        }
        for predicate in elements(&generics["where_predicates"]) {
            match variant(predicate) {
                ("bound_predicate", it) => add(&self.type_name(&it["type"]), &it["bounds"]),
                (_, it) => add(&self.parameter(text(&it["lifetime"])), &it["outlives"]),
            }
        }
        match (parameters.join(", "), join(predicates, ", ")) {
            (parameters, bounds) if !bounds.is_empty() => format!("<{parameters}; {bounds}>"),
            (parameters, _) if !parameters.is_empty() => format!("<{parameters}>"),
            _ => String::new(),
        }
    }

    pub(super) fn bounds(&self, bounds: &Value) -> String {
        join(elements(bounds).map(|bound| self.bound(bound)).collect::<BTreeSet<_>>(), " + ")
    }

    fn bound(&self, bound: &Value) -> String {
        match variant(bound) {
            ("trait_bound", it) if it["modifier"] == "maybe" => "?Sized".to_owned(),
            ("trait_bound", it) => self.path(&it["trait"]),
            ("outlives", lifetime) => self.parameter(text(lifetime)),
            ("use", captured) => {
                let names = elements(captured).map(|it| self.parameter(text(variant(it).1)));
                format!("use<{}>", join(names, ", "))
            }
            (lifetime, _) => self.parameter(lifetime),
        }
    }

    /// A function or a function pointer.
    pub(super) fn function(&self, function: &Value, generics: &str) -> String {
        let (header, signature) = (&function["header"], &function["sig"]);
        let qualifiers = [
            (header["is_async"] == true, "async "),
            (header["is_unsafe"] == true, "unsafe "),
            (header["abi"] != "Rust", "extern "),
        ];
        let qualifiers: String = qualifiers.iter().filter(|it| it.0).map(|it| it.1).collect();
        let inputs = elements(&signature["inputs"]).map(|input| {
            let receiver = if input[0] == "self" { "self " } else { "" };
            format!("{receiver}{}", self.type_name(&input[1]))
        });
        format!("{qualifiers}fn{generics}({}){}", join(inputs, ", "), self.output(signature))
    }

    fn output(&self, signature: &Value) -> String {
        match &signature["output"] {
            Value::Null => String::new(),
            output => format!(" -> {}", self.type_name(output)),
        }
    }

    fn type_names(&self, types: &Value) -> String {
        join(elements(types).map(|it| self.type_name(it)), ", ")
    }

    pub(super) fn type_name(&self, value: &Value) -> String {
        let (kind, it) = variant(value);
        let mutability = if it["is_mutable"] == true { "mut " } else { "" };
        let lifetime = it["lifetime"].as_str().filter(|name| *name != "'_");
        let lifetime = lifetime.map(|name| self.parameter(name));
        match kind {
            "resolved_path" => self.path(it),
            "generic" => self.parameter(text(it)),
            "primitive" => text(it).to_owned(),
            "tuple" => format!("({})", self.type_names(it)),
            "slice" => format!("[{}]", self.type_name(it)),
            "array" => {
                format!("[{}; {}]", self.type_name(&it["type"]), self.parameter(text(&it["len"])))
            }
            "raw_pointer" => format!("*{mutability}{}", self.type_name(&it["type"])),
            "borrowed_ref" => {
                let lifetime = lifetime.map_or(String::new(), |name| name + " ");
                format!("&{lifetime}{mutability}{}", self.type_name(&it["type"]))
            }
            "function_pointer" => self.function(it, ""),
            "impl_trait" => format!("impl {}", self.bounds(it)),
            "dyn_trait" => {
                let traits = elements(&it["traits"]).map(|bound| self.path(&bound["trait"]));
                format!("dyn {}", join(traits.chain(lifetime).collect::<BTreeSet<_>>(), " + "))
            }
            "qualified_path" => {
                format!("{}::{}", self.type_name(&it["self_type"]), text(&it["name"]))
            }
            _ => panic!("this check cannot describe the type {value}"),
        }
    }

    /// A named type or trait with its arguments.
    pub(super) fn path(&self, path: &Value) -> String {
        let name = self.owner.definition(&path["id"]).and_then(|it| self.name_of(&it));
        let Some(name) = name else { return PRIVATE.to_owned() };
        let full = name + &self.arguments(&path["args"]);
        if full == self.self_type { "Self".to_owned() } else { full }
    }

    /// Another crate's item is named without its inner modules, which that crate may change.
    fn name_of(&self, definition: &Definition) -> Option<String> {
        match definition.1.as_slice() {
            [root, ..] if self.paths.is_own_crate(root) => self.names.get(definition).cloned(),
            [root, module, .., name] if ["core", "alloc", "std"].contains(&root.as_str()) => {
                Some(format!("{module}::{name}"))
            }
            [root, .., name] => Some(format!("{root}::{name}")),
            _ => None,
        }
    }

    fn arguments(&self, arguments: &Value) -> String {
        if let Some(call) = arguments.get("parenthesized") {
            return format!("({}){}", self.type_names(&call["inputs"]), self.output(call));
        }
        let argument = |argument: &Value| match variant(argument) {
            ("type", it) => self.type_name(it),
            ("lifetime", it) => self.parameter(text(it)),
            (_, constant) => self.parameter(text(&constant["expr"])),
        };
        let constraint = |it: &Value| match variant(&it["binding"]) {
            ("equality", term) => format!("{} = {}", text(&it["name"]), argument(term)),
            (_, bounds) => format!("{}: {}", text(&it["name"]), self.bounds(bounds)),
        };
        let list = &arguments["angle_bracketed"];
        let all = elements(&list["args"]).map(argument);
        let all = join(all.chain(elements(&list["constraints"]).map(constraint)), ", ");
        if all.is_empty() { all } else { format!("<{all}>") }
    }
}

/// The parameters written in angle brackets. rustdoc adds one for each `impl Trait` argument.
fn declared(generics: &Value) -> impl Iterator<Item = &Value> {
    elements(&generics["params"]).filter(|it| it["kind"]["type"]["is_synthetic"] != true)
}

fn join(parts: impl IntoIterator<Item = String>, separator: &str) -> String {
    Vec::from_iter(parts).join(separator)
}
