//! Detects user namespaces, where a process appears to have capabilities that do not apply to the
//! whole machine.

use std::path::Path;

/// Whether the process with this directory in /proc is in a user namespace, such as a rootless
/// container's. `CAP_IPC_LOCK` lifts the memlock limit only outside one.
pub(crate) fn is_in_user_namespace(process: &Path) -> bool {
    let map = std::fs::read_to_string(process.join("uid_map"));
    map.is_ok_and(|map| map.split_whitespace().ne(["0", "0", "4294967295"]))
}
