//! Each Rust snippet of the manual as a documentation test, named after its page and line.
//!
//! `cargo test -p blkring-manual` compiles them. They name devices and servers, so none is run.

#[cfg(doctest)]
include!(concat!(env!("OUT_DIR"), "/snippets.rs"));
