//! Checks that everything in the last release is still there. docs/compatibility.md says what is
//! covered, and how to record a release.
//!
//! Each module describes one interface of the working tree as lines of text, and [`listing`]
//! compares them with those that were recorded in `listings/`.

mod c_symbols;
mod command_line;
mod json_keys;
mod listing;
mod rust;
mod uris;
