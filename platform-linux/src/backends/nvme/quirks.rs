//! The names of quirks, in the URI keys `quirks-on` and `quirks-off` and in the property `quirks`.

use blkring_drivers::nvme::Quirks;

use crate::{Error, ErrorKind, Result, Uri, Value};

/// The quirks that `uri` turns on, and those that it turns off.
pub(super) fn overrides(uri: &Uri) -> Result<(Quirks, Quirks)> {
    let on = uri.value("quirks-on", parse)?.unwrap_or_default();
    let parse_off = |text: &str| if text == "all" { Ok(Quirks::all() - on) } else { parse(text) };
    let off = uri.value("quirks-off", parse_off)?.unwrap_or_default();
    if on.intersects(off) {
        let message = format!("quirks-on and quirks-off both name {}", names(on & off).join(", "));
        return Err(Error::new(ErrorKind::InvalidInput, message));
    }
    Ok((on, off))
}

/// The property that lists the quirks in force.
pub(super) fn property(quirks: Quirks) -> (&'static str, Value) {
    ("quirks", if quirks.is_empty() { "none".into() } else { names(quirks).join(",").into() })
}

fn names(quirks: Quirks) -> Vec<String> {
    quirks.iter_names().map(|(name, _)| name.to_lowercase().replace('_', "-")).collect()
}

fn parse(list: &str) -> Result<Quirks> {
    let named = |name: &str| {
        Quirks::from_name(&name.to_uppercase().replace('-', "_")).ok_or_else(|| {
            Error::new(ErrorKind::InvalidInput, format!("there is no quirk {name:?}"))
                .hint(format_args!("the quirks are {}", names(Quirks::all()).join(", ")))
        })
    };
    list.split(',').map(str::trim).filter(|name| !matches!(*name, "" | "none")).map(named).collect()
}
