//! A Linux guest with an IOMMU, for tests that need VFIO or the kernel's block devices.
//!
//! One test function holds the code for both the host and the guest. On the host it builds a
//! [`Guest`] and calls [`Guest::run_this_test`], which boots the guest and runs the same function
//! again inside it:
//!
//! ```no_run
//! use blkring_tests::guest::{self, Guest, SLOTS};
//!
//! if guest::inside() {
//!     guest::shell("load nvme; until [ -e /dev/nvme0n1 ]; do sleep 0.1; done");
//!     return guest::shell("echo hello | dd of=/dev/nvme0n1 conv=fsync");
//! }
//! let mut guest = Guest::new();
//! let disk = guest.image("disk", 16 << 20);
//! assert_eq!(guest.nvme("", &[(&disk, "")]), SLOTS[0]);
//! guest.run_this_test();
//! assert_eq!(disk.read(0, 5), b"hello");
//! ```
//!
//! A boot takes seconds, so run many [`checks`] in each. In the guest the host's files are
//! read-only under their own paths, and [`Guest::directory`] is `/share`, the working directory.
//! `GUEST_CHECKS=WORD` runs only the checks whose names contain the word.

mod host;
mod image;
mod inside;
mod machine;

pub use host::{Host, Outcome};
pub use image::Image;
pub use inside::{ask_host, checks, inside, is_selected, qmp, shell, shell_output, stall};
pub use machine::Guest;

/// The PCI addresses of the devices, in the order they are attached. Each slot has its own IOMMU
/// group.
pub const SLOTS: [&str; 8] = [
    "0000:01:00.0",
    "0000:02:00.0",
    "0000:03:00.0",
    "0000:04:00.0",
    "0000:05:00.0",
    "0000:06:00.0",
    "0000:07:00.0",
    "0000:08:00.0",
];

/// Properties of a zoned NVMe namespace, for [`Guest::nvme`].
pub const ZONED: &str = "logical_block_size=4096,physical_block_size=4096,zoned=true,\
    zoned.zone_size=8M,zoned.zone_capacity=6M,zoned.max_open=4,zoned.max_active=6";

/// Properties of an NVMe namespace or a virtio-blk device with 4096-byte blocks.
pub const BLOCKS_4K: &str = "logical_block_size=4096,physical_block_size=4096";

/// The guest's working directory, which it shares with the host.
const SHARE: &str = "/share";
/// Set in the environment of everything that runs in the guest.
const INSIDE_VARIABLE: &str = "BLKRING_GUEST";
const CHECKS_VARIABLE: &str = "GUEST_CHECKS";

/// The guest calls the host by creating this file in the shared directory, as does the `ask-host`
/// script.
const QUESTION_FILE: &str = "question";
/// The host replies by creating this file.
const ANSWER_FILE: &str = "answer";
/// A question with this prefix is a QMP command, which the harness runs itself.
const QMP_PREFIX: &str = "qmp ";

/// Creates a message file by renaming it into place, so that the reader never sees it half written.
fn write_message(path: &std::path::Path, text: &str) {
    let draft = path.with_extension("draft");
    std::fs::write(&draft, text).expect("cannot write to the shared directory");
    std::fs::rename(&draft, path).expect("cannot rename in the shared directory");
}

/// Reads and removes a message file, if it exists.
fn take_message(path: &std::path::Path) -> Option<String> {
    let text = std::fs::read_to_string(path).ok()?;
    std::fs::remove_file(path).expect("cannot remove from the shared directory");
    Some(text)
}
