//! The names by which clients ask a server for a volume or a snapshot.

use std::fmt;

#[cfg(feature = "server")]
use crate::{Error, ErrorKind, Result};

/// An export name: `VOLUME[@SNAPSHOT][?OPTION&...]`. No volume has `@` or `?` in its name.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct ExportName {
    pub(crate) volume: String,
    pub(crate) snapshot: Option<String>,
    pub(crate) read_only: bool,
    /// A client id. The server treats connections with the same id as one client.
    pub(crate) client: Option<u64>,
    /// Asks the server to advertise a size larger than any volume, because NBD cannot change a size
    /// later. The client then tracks the real size itself.
    pub(crate) unbounded: bool,
}

#[cfg(feature = "server")]
impl ExportName {
    pub(crate) fn parse(name: &[u8]) -> Result<Self> {
        let invalid = |message: &dyn fmt::Display| Error::new(ErrorKind::InvalidInput, message);
        let name = str::from_utf8(name).map_err(|_| invalid(&"the export name is not UTF-8"))?;
        let (name, options) = name.split_once('?').unwrap_or((name, ""));
        let (volume, snapshot) =
            name.split_once('@').map_or((name, None), |(volume, it)| (volume, Some(it.into())));
        let mut export = Self { volume: volume.into(), snapshot, ..Self::default() };
        for option in options.split('&').filter(|option| !option.is_empty()) {
            match (option, option.strip_prefix("client=").and_then(|id| id.parse().ok())) {
                ("read-only" | "read-only=on", _) => export.read_only = true,
                ("unbounded", _) => export.unbounded = true,
                (_, Some(id)) => export.client = Some(id),
                _ => return Err(invalid(&format_args!("unknown export option {option:.40?}"))),
            }
        }
        Ok(export)
    }
}

impl fmt::Display for ExportName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let snapshot = self.snapshot.as_ref().map(|name| format!("@{name}")).unwrap_or_default();
        let options = [
            self.read_only.then(|| "read-only".into()),
            self.client.map(|id| format!("client={id}")),
            self.unbounded.then(|| "unbounded".into()),
        ];
        let options: Vec<String> = options.into_iter().flatten().collect();
        write!(f, "{}{snapshot}?{}", self.volume, options.join("&"))
    }
}
