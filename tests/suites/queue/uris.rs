//! URIs and file names, right and wrong, as users type them.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

use blkring::Uri;

fn refusal(uri: &str) -> String {
    blkring::open(uri).unwrap_err().to_string()
}

#[test]
fn a_misspelt_scheme_or_key_names_the_nearest() {
    for (uri, nearest) in [
        ("mme:?size=1M", "mem"),
        ("nvme-pic:01:00.0", "nvme-pci"),
        ("nvme_pci:01:00.0", "nvme-pci"),
        ("ndb://localhost/", "nbd"),
        ("mem:?sise=1M", "size"),
        ("null:?readonly=on", "read-only"),
        ("file:x?dirct=on", "direct"),
    ] {
        let message = refusal(uri);
        assert!(message.ends_with(&format!("is {nearest:?}")), "{message}");
    }
}

#[test]
fn a_key_that_may_be_the_pools_is_explained() {
    assert!(refusal("volume:db?pool=mem:?size=1M&zone-size=64k").contains("%26"));
}

#[test]
fn a_wrong_value_is_named_with_its_key() {
    assert_eq!(
        refusal("mem:?size=big"),
        "cannot open mem:?size=big: size: \"big\" is not a size such as 4096, 4k, 1.5G or 0x1000"
    );
    assert_eq!(
        refusal("null:?read-only=2"),
        "cannot open null:: read-only: \"2\" is not on or off"
    );
    assert_eq!(refusal(""), "the path or URI is empty");
    assert!(refusal("mem:1G").contains("mem:?size=1G"));
    assert!(!refusal("no\nfile").contains('\n'));
}

#[test]
fn schemes_and_keys_may_be_in_any_case() {
    let limits = blkring::open("MEM:?Size=0x1000&READ-ONLY").unwrap().limits();
    assert_eq!((limits.capacity, limits.read_only), (4096, true));
}

#[test]
fn odd_file_names_are_taken_as_they_are() {
    let directory = tempfile::tempdir().unwrap();
    let names: [&[u8]; 7] = [b"a b", b"a:b", b"100%", b"a%20b", b"why?", b"a?b=c", b"\xff\xfe"];
    for name in names {
        let path = directory.path().join(OsStr::from_bytes(name));
        std::fs::write(&path, name).unwrap();
        for (prefix, query) in [
            ("", ""),
            ("file:", ""),
            ("file://", ""),
            ("file:", "?read-only=on"),
            ("", "?read-only=on"),
        ] {
            let text = [prefix.as_bytes(), path.as_os_str().as_bytes(), query.as_bytes()].concat();
            let uri = Uri::parse(OsStr::from_bytes(&text)).unwrap();
            assert_eq!((uri.scheme(), uri.path()), ("file", &*path));
            assert_eq!(uri.get("read-only").is_some(), !query.is_empty());
        }
    }
    assert_eq!(Uri::parse("file:/no/such%20file").unwrap().path(), Path::new("/no/such file"));
}

#[test]
fn any_switch_of_a_file_may_stand_alone() {
    for query in ["can-grow", "pin", "io-uring", "Direct", "read-only&direct"] {
        let uri = Uri::parse_destination(format!("new.img?{query}")).unwrap();
        assert_eq!(uri.path(), Path::new("new.img"), "{query}");
    }
    assert_eq!(Uri::parse("this?that&more").unwrap().path(), Path::new("this?that&more"));
}

#[test]
fn a_file_uri_needs_a_path_on_this_machine() {
    for text in ["file:", "file:?direct=on", "file://disk.img", "file://host/disk.img"] {
        let message = Uri::parse_destination(text).unwrap_err().to_string();
        assert!(message.ends_with("write file:NAME or file:///PATH"), "{message}");
    }
    for text in ["file:/disk", "file:///disk", "file://localhost/disk"] {
        assert_eq!(Uri::parse(text).unwrap().path(), Path::new("/disk"));
    }
}

#[test]
fn a_new_file_may_have_a_colon_unless_it_looks_like_a_uri() {
    assert_eq!(Uri::parse_destination("backup:2.img").unwrap().path(), Path::new("backup:2.img"));
    for text in ["mme:?size=1M", "http://host/disk"] {
        assert!(Uri::parse_destination(text).is_err(), "{text}");
    }
    assert!(Uri::parse("backup:2.img").is_err());
}

#[test]
fn a_message_is_one_line_whatever_it_quotes() {
    let message = blkring::open("mem:?zone-size=1M&max-open=1T%0A").unwrap_err().to_string();
    assert!(message.ends_with("1T\\n is too large"), "{message:?}");
}
