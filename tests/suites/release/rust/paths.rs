//! Finds every public path of every item, following `pub use` within and between the crates.

use std::collections::BTreeMap;

use serde_json::Value;

use super::{elements, text, variant};

/// Identifies an item in all crates: its kind, and its path through the module that defines it.
pub(super) type Definition = (String, Vec<String>);

/// rustdoc's JSON for one crate.
pub(super) struct Crate {
    json: Value,
    /// The ids of the items that this crate defines.
    ids: BTreeMap<Definition, Value>,
}

impl Crate {
    pub(super) fn new(json: Value) -> Self {
        let mut this = Self { json, ids: BTreeMap::new() };
        let ids =
            this.items().filter_map(|it| Some((this.definition(&it["id"])?, it["id"].clone())));
        this.ids = ids.collect();
        this
    }

    fn name(&self) -> &str {
        text(&self.item(&self.json["root"])["name"])
    }

    /// The items in the list `ids` that are public and not hidden from the documentation.
    pub(super) fn members(&self, ids: &Value) -> impl Iterator<Item = &Value> {
        elements(ids).map(|id| self.item(id)).filter(|item| is_documented(item))
    }

    /// Null if the item is private or belongs to another crate.
    fn item(&self, id: &Value) -> &Value {
        &self.json["index"][id.to_string()]
    }

    /// This crate's items, except those that are themselves marked `#[doc(hidden)]`.
    pub(super) fn items(&self) -> impl Iterator<Item = &Value> {
        self.json["index"].as_object().unwrap().values().filter(|item| is_documented(item))
    }

    pub(super) fn definition(&self, id: &Value) -> Option<Definition> {
        let summary = self.json["paths"].get(id.to_string())?;
        let path = elements(&summary["path"]).map(|part| text(part).to_owned());
        Some((text(&summary["kind"]).to_owned(), path.collect()))
    }
}

fn is_documented(item: &Value) -> bool {
    item["crate_id"] == 0 && !elements(&item["attrs"]).any(|it| it["other"] == "#[doc(hidden)]")
}

/// One path by which a program can name an item.
pub(super) struct PublicPath<'a> {
    pub(super) path: String,
    /// The crate that defines the item.
    pub(super) owner: &'a Crate,
    pub(super) item: &'a Value,
}

pub(super) struct PublicPaths<'a> {
    pub(super) crates: &'a [&'a Crate],
    /// In the order of `crates`.
    pub(super) all: Vec<PublicPath<'a>>,
}

impl<'a> PublicPaths<'a> {
    pub(super) fn new(crates: &'a [&'a Crate]) -> Self {
        let mut this = Self { crates, all: Vec::new() };
        for owner in crates {
            this.add(owner.name().to_owned(), owner, owner.item(&owner.json["root"]));
        }
        this
    }

    /// The paths that start with the name of `root`.
    pub(super) fn of_crate(&self, root: &Crate) -> impl Iterator<Item = &str> {
        let paths = self.all.iter().map(|public| public.path.as_str());
        paths.filter(|path| path.split("::").next() == Some(root.name()))
    }

    pub(super) fn is_own_crate(&self, name: &str) -> bool {
        self.crates.iter().any(|owner| owner.name() == name)
    }

    fn add(&mut self, path: String, owner: &'a Crate, item: &'a Value) {
        self.add_members(&path, owner, item);
        self.all.push(PublicPath { path, owner, item });
    }

    /// Adds the contents of `module` under `path`. Any other kind of item has none.
    fn add_members(&mut self, path: &str, owner: &'a Crate, module: &'a Value) {
        for member in owner.members(&module["inner"]["module"]["items"]) {
            match variant(&member["inner"]) {
                ("use", import) => match self.resolve(owner, &import["id"]) {
                    Some((owner, item)) if import["is_glob"] == true => {
                        self.add_members(path, owner, item);
                    }
                    Some((owner, item)) => {
                        self.add(format!("{path}::{}", text(&import["name"])), owner, item);
                    }
                    // The item is hidden from the documentation.
                    None => {}
                },
                ("module", contents) if contents["is_stripped"] == true => {}
                _ => self.add(format!("{path}::{}", text(&member["name"])), owner, member),
            }
        }
    }

    /// The item that `id` means in the crate `user`, and the crate that defines it.
    fn resolve(&self, user: &'a Crate, id: &Value) -> Option<(&'a Crate, &'a Value)> {
        if is_documented(user.item(id)) {
            return Some((user, user.item(id)));
        }
        let definition = user.definition(id)?;
        self.crates.iter().find_map(|owner| Some((*owner, owner.item(owner.ids.get(&definition)?))))
    }
}
