//! Validation of the names and sizes of volumes.

use blkring_core::{Error, ErrorKind};

use super::meta::layout::{MAX_VOLUME_BYTES, SECTOR_BYTES};

/// Checks the name of a volume or snapshot: 1 to 255 bytes, without `/`, `@`, `?` or control
/// characters.
///
/// # Errors
/// [`ErrorKind::InvalidInput`], naming the rule that is broken.
pub fn check_name(name: &str) -> Result<(), Error> {
    let violation = if name.is_empty() {
        &"the name is empty"
    } else if name.len() > 255 {
        &"the name is too long: the limit is 255 bytes"
    } else if name.contains(|c: char| matches!(c, '/' | '@' | '?') || c.is_control()) {
        &"the name has a reserved character: '/', '@', '?' or a control character"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::InvalidInput, violation))
}

/// Checks the size of a volume. It is exported so that other kinds of pool apply the same rules.
#[doc(hidden)]
pub fn check_size(size_bytes: u64) -> Result<(), Error> {
    let violation = if size_bytes == 0 {
        &"the size is zero"
    } else if size_bytes > MAX_VOLUME_BYTES {
        &"the size is too large: the limit is 1 EiB"
    } else if !size_bytes.is_multiple_of(SECTOR_BYTES) {
        &"the size is not a multiple of 512 bytes"
    } else {
        return Ok(());
    };
    Err(Error::new(ErrorKind::InvalidInput, violation))
}
