//! Checks that the C libraries and the examples use nothing that is marked `#[doc(hidden)]`.
//!
//! It works on tokens, and does not know their types. So where a hidden method has the name of a
//! documented one, a call counts only in a file that names the hidden method's type.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::sync::LazyLock;

use proc_macro2::{Delimiter, TokenTree};

use crate::module_of;
use crate::paths::{expand, starts_with, tokens_of};

const LIBRARIES: [&str; 3] = ["core/src", "drivers/src", "platform-linux/src"];
const USERS: [&str; 2] = ["platform-linux/capi", "examples"];

/// The names that some source files declare.
#[derive(Default)]
struct Declarations {
    /// Hidden modules, re-exports and associated functions, each after the name of its parent.
    hidden_paths: BTreeSet<[String; 2]>,
    /// Hidden types, constants and free functions.
    hidden_items: BTreeSet<String>,
    /// Hidden methods, fields and variants, each after the name of its type.
    hidden_members: BTreeSet<[String; 2]>,
    /// The methods and fields that are `pub` and not hidden.
    public_members: BTreeSet<String>,
    /// The name of every function and field.
    all_members: BTreeSet<String>,
}

/// What surrounds an item.
#[derive(Clone, Copy)]
struct Scope<'a> {
    /// The name of the module or the type.
    name: &'a str,
    is_type: bool,
    is_hidden: bool,
}

static LIBRARY: LazyLock<Declarations> = LazyLock::new(|| {
    let mut found = Declarations::default();
    for (file, source) in LIBRARIES.into_iter().flat_map(sources) {
        let module = module_of(&file).pop().unwrap();
        let name = if module == "lib" { "blkring" } else { &module };
        found.scan(&parse(&source), Scope { name, is_type: false, is_hidden: false });
    }
    found
});

fn parse(source: &str) -> Vec<TokenTree> {
    tokens_of(source.parse().unwrap())
}

/// The path and the text of each Rust file under `directory`, except for build output and tests.
fn sources(directory: impl AsRef<Path>) -> Vec<(PathBuf, String)> {
    let directory = Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(directory);
    let mut all = Vec::new();
    for path in directory.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        if path.is_dir() && !path.ends_with("target") {
            all.extend(sources(path));
        } else if path.extension() == Some("rs".as_ref()) && !path.ends_with("tests.rs") {
            all.push((path.clone(), fs::read_to_string(path).unwrap()));
        }
    }
    all
}

fn body_of(token: &TokenTree) -> Option<Vec<TokenTree>> {
    let TokenTree::Group(group) = token else { return None };
    (group.delimiter() == Delimiter::Brace).then(|| tokens_of(group.stream()))
}

fn is_capitalised(word: &str) -> bool {
    word.starts_with(char::is_uppercase)
}

/// Whether an item is `pub` with no restriction such as `(crate)`.
fn is_public(item: &[TokenTree]) -> bool {
    starts_with(item, &["pub"]) && matches!(item.get(1), Some(TokenTree::Ident(_)))
}

fn takes_self(function: &[TokenTree]) -> bool {
    let is_parameters = |text: &String| text.starts_with('(');
    function
        .iter()
        .map(TokenTree::to_string)
        .find(is_parameters)
        .is_some_and(|it| it.contains("self"))
}

impl Declarations {
    /// Records the items of a module, or the members of an `impl` block or a trait.
    fn scan(&mut self, tokens: &[TokenTree], scope: Scope) {
        let ends_item = |token: &TokenTree| {
            body_of(token).is_some() || matches!(token, TokenTree::Punct(it) if it.as_char() == ';')
        };
        tokens.split_inclusive(ends_item).for_each(|item| self.add_item(item, scope));
    }

    fn add_item(&mut self, item: &[TokenTree], scope: Scope) {
        let (is_marked, item) = strip_attributes(item);
        let is_hidden = is_marked || scope.is_hidden;
        let body = item.last().and_then(body_of).unwrap_or_default();
        let words = item.iter().filter(|token| matches!(token, TokenTree::Ident(_)));
        let words: Vec<_> = words.map(TokenTree::to_string).collect();
        let keywords = ["impl", "fn", "use", "mod", "struct", "enum", "trait", "type", "static"];
        let keyword = words.iter().position(|word| keywords.contains(&&**word));
        let Some(at) = keyword.or_else(|| words.iter().position(|word| word == "const")) else {
            return;
        };
        let (keyword, name) = (&*words[at], words.get(at + 1).cloned().unwrap_or_default());
        let is_restricted = words[0] == "pub" && !is_public(item);
        match keyword {
            "impl" if words.contains(&"for".into()) => {}
            "impl" => {
                // The type's parameters have names of one letter.
                let owner = words[at + 1..].iter().find(|it| it.len() > 1 && is_capitalised(it));
                let name = owner.map_or("", String::as_str);
                self.scan(&body, Scope { name, is_type: true, is_hidden });
            }
            "trait" => self.scan(&body, Scope { name: &name, is_type: true, is_hidden }),
            "struct" | "enum" => {
                for member in body.split(|token| token.to_string() == ",") {
                    let (is_hidden, member) = strip_attributes(member);
                    let first = member.iter().map(TokenTree::to_string).find(|it| it != "pub");
                    let is_public = is_public(member);
                    self.add_member(&name, first.unwrap_or_default(), is_hidden, is_public);
                }
            }
            "fn" => drop(self.all_members.insert(name.clone())),
            _ => {}
        }
        match keyword {
            _ if is_restricted || keyword == "impl" => {}
            "fn" if scope.is_type && is_hidden && !takes_self(item) => {
                self.hidden_paths.insert([scope.name.into(), name]);
            }
            _ if scope.is_type => self.add_member(scope.name, name, is_hidden, is_public(item)),
            _ if !is_hidden => {}
            "mod" => drop(self.hidden_paths.insert([scope.name.into(), name])),
            "use" => {
                let names = expand(&[], &item[2..]).0.into_iter().filter_map(|mut it| it.pop());
                self.hidden_paths.extend(names.map(|name| [scope.name.into(), name]));
            }
            _ => drop(self.hidden_items.insert(name)),
        }
    }

    fn add_member(&mut self, owner: &str, name: String, is_hidden: bool, is_public: bool) {
        self.all_members.insert(name.clone());
        if is_hidden {
            self.hidden_members.insert([owner.into(), name]);
        } else if is_public {
            self.public_members.insert(name);
        }
    }
}

/// Whether the item is marked as hidden, and its tokens after the attributes.
fn strip_attributes(mut item: &[TokenTree]) -> (bool, &[TokenTree]) {
    let mut is_hidden = false;
    while starts_with(item, &["#"]) {
        is_hidden |= starts_with(item, &["#", "[doc (hidden)]"]);
        item = item.get(if starts_with(item, &["#", "!"]) { 3 } else { 2 }..).unwrap_or_default();
    }
    (is_hidden, item)
}

/// Collects every path and single word. A name that follows a dot gets `"."` as its first part.
fn collect_paths(tokens: &[TokenTree], paths: &mut Vec<Vec<String>>) {
    for (at, token) in tokens.iter().enumerate() {
        match token {
            TokenTree::Group(group) => collect_paths(&tokens_of(group.stream()), paths),
            TokenTree::Ident(_) => {
                let is_member = at > 0 && starts_with(&tokens[at - 1..], &["."]);
                let prefix = Vec::from_iter(is_member.then(|| ".".to_owned()));
                paths.extend(expand(&prefix, &tokens[at..]).0);
            }
            _ => {}
        }
    }
}

/// The hidden items that `source` uses. `own` has the declarations of the files around it.
fn hidden_uses(source: &str, own: &Declarations) -> BTreeSet<String> {
    let mut paths = Vec::new();
    collect_paths(&parse(source), &mut paths);
    let names = |word: &str| paths.iter().flatten().any(|it| it == word);
    let is_hidden_member = |[before, name]: &[String; 2]| {
        let is_ambiguous = LIBRARY.public_members.contains(name) || own.all_members.contains(name);
        let mut owners = LIBRARY.hidden_members.iter().filter(|[_, member]| member == name);
        owners.any(|[owner, _]| before == owner || before == "." && (!is_ambiguous || names(owner)))
    };
    let is_hidden = |path: &&Vec<String>| {
        let is_ours = path.first().is_some_and(|root| root.starts_with("blkring"));
        let is_hidden_pair = |pair| LIBRARY.hidden_paths.contains(pair) || is_hidden_member(pair);
        is_ours && path.iter().any(|name| LIBRARY.hidden_items.contains(name))
            || path.array_windows().any(is_hidden_pair)
    };
    let mut found: BTreeSet<_> = paths.iter().filter(is_hidden).map(|it| it.join("::")).collect();
    // No token shows a use of this hidden conversion, which `?` and `context` would make.
    let converts =
        |path: &Vec<String>| *path == ["blkring", "Result"] || *path == ["blkring", "Context"];
    if names("rustix") && paths.iter().any(converts) && !source.contains("io::Error::from") {
        found.insert("From<Errno>".into());
    }
    found
}

#[test]
fn the_c_libraries_and_the_examples_use_only_documented_items() {
    let mut found = Vec::new();
    for files in USERS.map(sources) {
        assert!(files.len() > 10);
        let mut own = Declarations::default();
        for (_, source) in &files {
            own.scan(&parse(source), Scope { name: "", is_type: false, is_hidden: false });
        }
        for (file, source) in &files {
            let uses = hidden_uses(source, &own);
            found.extend(uses.iter().map(|item| format!("{} uses {item}", file.display())));
        }
    }
    assert!(found.is_empty(), "{}", found.join("\n"));
}

#[test]
fn each_way_of_using_a_hidden_item_is_found() {
    for (source, is_hidden) in [
        ("fn f() { queue.core().tick() }", true),
        ("fn f() { m!(Queue::core(queue)) }", true),
        ("fn f() { device.backend() }", true),
        ("fn f() { Waker::readable(fd) }", true),
        ("fn f() { uri.check_keys(&[]) }", true),
        ("fn f(uri: Uri) { uri.timeout() }", true),
        ("use blkring::backend::{Pages, lock};", true),
        ("use blkring::backend; fn f() { backend::now() }", true),
        ("use blkring::nvme::open;", true),
        ("use blkring_drivers::nbd::wire::Magic;", true),
        ("use blkring_drivers::volume::check_size;", true),
        ("fn f() -> blkring::Result<()> { Ok(rustix::fs::fsync(fd)?) }", true),
        ("use blkring::{open, Context, backend::Pages};", false),
        ("fn f() { Instant::now(); mutex.lock(); thread::sleep(time); queue.event_fd() }", false),
    ] {
        let found = hidden_uses(source, &Declarations::default());
        assert_eq!(!found.is_empty(), is_hidden, "{source}: {found:?}");
    }
}
