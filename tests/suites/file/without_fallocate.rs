//! File systems that lack some or all of `fallocate`. These checks run in the guest.

use std::fs;

use blkring::{ErrorKind, Flags};

use crate::uri;

/// ramfs and 9p have no `fallocate`, tmpfs cannot zero a range, and ext3 can only punch holes.
pub(crate) const SETUP: &str = "
    mkdir /tmp/ramfs /tmp/tmpfs /tmp/ext3
    mount -t ramfs none /tmp/ramfs
    mount -t tmpfs none /tmp/tmpfs
    truncate -s 2M /tmp/ext3.img
    mkfs.ext3 -qF -O ^has_journal /tmp/ext3.img
    mount -o loop -t ext4 /tmp/ext3.img /tmp/ext3";

/// Each file, and whether its file system can punch holes.
const FILES: [(&str, bool); 4] = [
    ("/tmp/ramfs/file", false),
    ("/share/file", false),
    ("/tmp/tmpfs/file", true),
    ("/tmp/ext3/file", true),
];

pub(crate) fn discard_is_offered_only_where_it_frees_space() {
    for (path, can_punch) in FILES {
        let file = fs::File::create(path).unwrap();
        file.set_len(8192).unwrap();
        file.set_modified(std::time::UNIX_EPOCH).unwrap();
        let device = blkring::open(path).unwrap();
        assert_eq!(device.limits().max_discard != 0, can_punch, "{path}");
        assert_eq!(file.metadata().unwrap().modified().unwrap(), std::time::UNIX_EPOCH);
        assert_eq!(device.discard(0, 4096).is_ok(), can_punch, "{path}");
    }
}

pub(crate) fn zeroing_works() {
    for (path, _) in FILES {
        for flags in [Flags::empty(), Flags::NO_UNMAP, Flags::FUA] {
            fs::write(path, [7; 8192]).unwrap();
            let device = uri(path, "can-grow=on").open().unwrap();
            device.write_zeroes(100, 4096, flags).unwrap();
            device.write_zeroes(8000, 2000, flags).unwrap();
            let expected = [&[7; 100][..], &[0; 4096], &[7; 3804], &[0; 2000]].concat();
            assert!(fs::read(path).unwrap() == expected, "{path} {flags:?}");
        }
    }
}

pub(crate) fn a_refused_fast_zeroing_changes_nothing() {
    for path in ["/tmp/ramfs/file", "/tmp/ext3/file"] {
        fs::write(path, [7; 8192]).unwrap();
        let flags = Flags::NO_UNMAP | Flags::NO_FALLBACK;
        let error = blkring::open(path).unwrap().write_zeroes(0, 4096, flags).unwrap_err();
        assert_eq!(error.kind(), ErrorKind::Unsupported);
        assert!(fs::read(path).unwrap() == [7; 8192], "{path}");
    }
}
