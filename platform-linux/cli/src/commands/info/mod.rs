//! `blkring info`.

use blkring::{Device, ErrorKind, Result, Uri, Value};
use serde_json::Map;

use super::Target;
use crate::devices;
use crate::failure::Outcome;
use crate::output::{self, Format, Out, units};

/// Show a device's size, limits and abilities
#[derive(clap::Args)]
pub(crate) struct Info {
    #[command(flatten)]
    target: Target,
    #[command(flatten)]
    format: Format,
}

impl Info {
    pub(super) fn run(self, out: Out) -> Outcome {
        let properties = open(&Uri::parse(&self.target.uri)?)?.properties();
        if self.format.json {
            let object: Map<_, _> =
                properties.iter().map(|(name, value)| ((*name).to_owned(), json(value))).collect();
            return Ok(output::json(out, &object.into())?);
        }
        let fields: Vec<_> =
            properties.iter().map(|(name, value)| (*name, text(name, value))).collect();
        Ok(output::fields(out, &fields)?)
    }
}

/// For writing if that is allowed, because a read-only device hides what it could do.
fn open(uri: &Uri) -> Result<Device> {
    uri.open().or_else(|error| match error.kind() {
        ErrorKind::PermissionDenied | ErrorKind::ReadOnly | ErrorKind::Busy | ErrorKind::Io => {
            devices::open_read_only(uri)
        }
        _ => Err(error),
    })
}

fn json(value: &Value) -> serde_json::Value {
    match value {
        Value::Bool(value) => (*value).into(),
        Value::Number(value) => (*value).into(),
        other => other.to_string().into(),
    }
}

fn text(name: &str, value: &Value) -> String {
    const SIZES: [&str; 6] = ["capacity", "alignment", "size", "len", "transfer", "bytes"];
    match value {
        Value::Number(bytes) if SIZES.iter().any(|ending| name.ends_with(ending)) => {
            units::exact_size(*bytes)
        }
        other => other.to_string(),
    }
}
