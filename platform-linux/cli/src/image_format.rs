//! Recognises disk image formats, whose bytes are not those that a guest sees.

use std::fmt::Display;

use crate::output;

/// How much of the start of an image holds its signature.
pub(crate) const HEADER_BYTES: u64 = 512;

/// A format's usual name, its name in qemu-img, and the offset and the bytes of its signature.
/// The first match counts.
const SIGNATURES: [(&str, &str, usize, &[u8]); 9] = [
    ("qcow", "qcow", 0, b"QFI\xfb\0\0\0\x01"),
    ("qcow2", "qcow2", 0, b"QFI\xfb"),
    ("QED", "qed", 0, b"QED\0"),
    ("VMDK", "vmdk", 0, b"KDMV"),
    ("VMDK", "vmdk", 0, b"COWD"),
    ("VMDK", "vmdk", 0, b"# Disk DescriptorFile"),
    ("VHDX", "vhdx", 0, b"vhdxfile"),
    ("VHD", "vpc", 0, b"conectix"),
    ("VDI", "vdi", 64, b"\x7f\x10\xda\xbe"),
];

/// Warns if `header`, the start of `source`, is that of an image that is not raw.
pub(crate) fn warn_unless_raw(source: impl Display, header: &[u8]) {
    let has = |offset: usize, signature: &[u8]| {
        header.get(offset..).is_some_and(|it| it.starts_with(signature))
    };
    if let Some((name, driver, ..)) = SIGNATURES.iter().find(|format| has(format.2, format.3)) {
        output::warn(format_args!(
            "{source} is a {name} image, and is copied without decoding; \
             for the disk inside it, use `qemu-img convert -f {driver} -O raw`"
        ));
    }
}
