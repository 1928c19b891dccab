//! Finds the paths by which a source file refers to other parts of its crate.
//!
//! It works on tokens rather than on a syntax tree, so it also sees inside macro calls, and code
//! for every cargo feature.

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A path from the crate's root, and where it was written.
pub(crate) struct Reference {
    pub(crate) path: Vec<String>,
    pub(crate) line: usize,
}

pub(crate) fn tokens_of(stream: TokenStream) -> Vec<TokenTree> {
    stream.into_iter().collect()
}

/// Whether `tokens` starts with tokens that read as `words`.
pub(crate) fn starts_with(tokens: &[TokenTree], words: &[&str]) -> bool {
    tokens.len() >= words.len()
        && tokens.iter().zip(words).all(|(it, word)| it.to_string() == *word)
}

/// Expands the path or `use` tree at the start of `tokens`. Also returns how many tokens it has.
pub(crate) fn expand(prefix: &[String], tokens: &[TokenTree]) -> (Vec<Vec<String>>, usize) {
    let mut path = prefix.to_vec();
    match tokens.first() {
        Some(TokenTree::Group(group)) if group.delimiter() == Delimiter::Brace => {
            let inner = tokens_of(group.stream());
            let items = inner.split(|token| token.to_string() == ",").filter(|it| !it.is_empty());
            return (items.flat_map(|item| expand(prefix, item).0).collect(), 1);
        }
        Some(TokenTree::Ident(name)) => match name.to_string().as_str() {
            "crate" => path.clear(),
            "super" => drop(path.pop()),
            "self" => {}
            name => path.push(name.into()),
        },
        _ => return (vec![path], 0),
    }
    if !starts_with(&tokens[1..], &[":", ":"]) {
        return (vec![path], 1);
    }
    let (paths, count) = expand(&path, &tokens[3..]);
    (paths, count + 3)
}

/// The paths in the top-level `pub use` items of `source`, as they are written.
pub(crate) fn public_uses(source: &str) -> Vec<Vec<String>> {
    let tokens = tokens_of(source.parse().unwrap());
    let uses = (0..tokens.len()).filter(|&at| starts_with(&tokens[at..], &["pub", "use"]));
    uses.flat_map(|at| expand(&[], &tokens[at + 2..]).0).collect()
}

/// Every path in `source` that starts with `crate` or `super`, and every call of a method that the
/// registry adds to `Uri`. Comments and `#[cfg(test)]` modules are left out.
pub(crate) fn references(module: &[String], source: &str) -> Vec<Reference> {
    let mut found = Vec::new();
    scan(module, &tokens_of(source.parse().unwrap()), &mut found);
    found
}

fn scan(module: &[String], mut tokens: &[TokenTree], found: &mut Vec<Reference>) {
    while let [first, ..] = tokens {
        let line = first.span().start().line;
        let mut count = 1;
        if starts_with(tokens, &["#", "[cfg (test)]", "mod"]) {
            count = 5;
        } else if ["crate", "super"].iter().any(|root| starts_with(tokens, &[root, ":", ":"])) {
            let paths;
            (paths, count) = expand(module, tokens);
            found.extend(paths.into_iter().map(|path| Reference { path, line }));
        } else if let Some(method) = registry_method(tokens) {
            let path = ["registry", "Uri", method].map(String::from).into();
            found.push(Reference { path, line });
        } else if let [_, name, TokenTree::Group(body), ..] = tokens
            && starts_with(tokens, &["mod"])
        {
            scan(&[module, &[name.to_string()]].concat(), &tokens_of(body.stream()), found);
            count = 3;
        } else if let TokenTree::Group(group) = first {
            scan(module, &tokens_of(group.stream()), found);
        }
        tokens = &tokens[count..];
    }
}

/// The method of `Uri` that `tokens` starts by calling, if the registry defines it. Such a call
/// needs no import. `Uri::open` is the crate's only method of that name with no argument.
fn registry_method(tokens: &[TokenTree]) -> Option<&'static str> {
    let is_named = |method: &&str| starts_with(tokens, &["Uri", ":", ":", method]);
    let by_path = ["parse", "parse_destination", "open"].into_iter().find(is_named);
    by_path.or(starts_with(tokens, &[".", "open", "()"]).then_some("open"))
}
