//! `blkring info`.

mod exports;

use blkring::{Device, ErrorKind, Result, Uri, Value};

use super::Target;
use crate::devices;
use crate::failure::CommandResult;
use crate::output::{self, Format, Out, units};
use exports::Exports;

/// Show a device's size, limits and capabilities, and an NBD server's exports
#[derive(clap::Args)]
pub(crate) struct Info {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    format: Format,
}

impl Info {
    pub(super) fn run(self, out: Out) -> CommandResult {
        let uri = Uri::parse(&self.target.uri)?;
        // List the exports before opening the device, because some servers accept only one client
        // at a time, or only one in total.
        let exports = Exports::of(&uri)?;
        let properties = match open(&uri) {
            Ok(device) => device.properties(),
            // The URI names a server that has no default export.
            Err(_) if !exports.is_empty() && devices::nbd_parts(&uri).1.is_empty() => Vec::new(),
            Err(error) => return Err(exports.explain(error).into()),
        };
        if self.format.json {
            let pairs = properties.iter().map(|(name, value)| (*name, json(value)));
            let exports = (!exports.is_empty()).then(|| ("exports", exports.json()));
            return Ok(output::json(out, &pairs.chain(exports).collect())?);
        }
        let fields: Vec<_> =
            properties.iter().map(|(name, value)| (*name, text(name, value))).collect();
        output::fields(out, &fields)?;
        if !exports.is_empty() {
            write!(out, "{}", if fields.is_empty() { "" } else { "\n" })?;
            exports.print(out)?;
        }
        Ok(())
    }
}

/// Opens for writing if possible, because a read-only device does not report its write
/// capabilities.
fn open(uri: &Uri) -> Result<Device> {
    uri.open().or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnly | ErrorKind::Busy | ErrorKind::Io => {
            devices::open_read_only(uri)
        }
        _ => Err(error),
    })
}

pub(super) fn json(value: &Value) -> serde_json::Value {
    match value {
        Value::Bool(value) => (*value).into(),
        Value::Number(value) => (*value).into(),
        other => other.to_string().into(),
    }
}

pub(super) fn text(name: &str, value: &Value) -> String {
    const SIZES: [&str; 6] = ["capacity", "alignment", "size", "len", "transfer", "bytes"];
    // A queue size is a number of entries, not of bytes.
    let is_bytes = SIZES.iter().any(|end| name.ends_with(end)) && !name.ends_with("queue-size");
    match value {
        Value::Number(bytes) if is_bytes => units::exact_size(*bytes),
        other => other.to_string(),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_bytes_get_a_unit() {
        let shown = ["zone_size", "max-queue-size"].map(|name| text(name, &Value::Number(1024)));
        assert_eq!(shown, ["1024 (1 KiB)", "1024"]);
    }
}
