//! Where a server is found when its address is left out, in whole or in part.

use std::path::PathBuf;

/// The TCP port of a `server://HOST` URI, or a listening address, that names none.
pub const DEFAULT_PORT: u16 = 21321;

/// Where a server listens if it is given no address, and where `server:` alone leads.
///
/// That is `$BLKRING_SOCKET`, or else `blkring/server.sock` in `/run` for root, and in
/// `$XDG_RUNTIME_DIR` for other users.
pub fn default_socket() -> PathBuf {
    let variable = |name| std::env::var_os(name).filter(|it| !it.is_empty()).map(PathBuf::from);
    variable("BLKRING_SOCKET").unwrap_or_else(|| {
        let directory = match rustix::process::geteuid().as_raw() {
            0 => "/run".into(),
            user => variable("XDG_RUNTIME_DIR").unwrap_or(format!("/run/user/{user}").into()),
        };
        directory.join("blkring/server.sock")
    })
}

/// `HOST[:PORT]` with its port.
pub(crate) fn with_port(authority: &str) -> String {
    let has_port = authority.rsplit(']').next().is_some_and(|rest| rest.contains(':'));
    if has_port { authority.into() } else { format!("{authority}:{DEFAULT_PORT}") }
}
