//! The defaults for a server's address, which clients and servers share.

use std::path::PathBuf;

/// The TCP port that is used when a `server://HOST` URI or a listening address has none.
pub const DEFAULT_PORT: u16 = 21321;

/// The Unix socket on which a server listens if it is given no address, and to which the URI
/// `server:` connects.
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

/// Appends [`DEFAULT_PORT`] to `HOST[:PORT]` if it has no port.
pub(crate) fn with_port(authority: &str) -> String {
    let has_port = authority.rsplit(']').next().is_some_and(|rest| rest.contains(':'));
    if has_port { authority.into() } else { format!("{authority}:{DEFAULT_PORT}") }
}
