//! The symbols that the installed C libraries export, by soname.

use std::process::Command;

use blkring_tests::c_library::Prefix;
use blkring_tests::programs::output_of;

use crate::listing::Listing;

#[test]
#[ignore = "needs a C compiler; run tests/run"]
fn released_c_symbols_are_exported() {
    let prefix = Prefix::install("blkio nbd ovs");
    let mut listing = Listing::default();
    for entry in prefix.lib().read_dir().unwrap() {
        let library = entry.unwrap().path();
        // The Makefile installs each shared library under its soname.
        let soname = library.file_name().unwrap().to_str().unwrap();
        if soname.contains(".so.") {
            let mut nm = Command::new("nm");
            for symbol in output_of(nm.args(["-Dj", "--defined-only"]).arg(&library)).lines() {
                listing.add(symbol, &format!("exported by {soname}"));
            }
        }
    }
    listing.check("c-symbols");
}
