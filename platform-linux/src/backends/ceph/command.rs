//! The commands that the `ceph` tool sends to daemons.

use super::Cluster;
use super::ffi::{Allocated, c_bytes, c_string, check};
use crate::{Error, Result};

/// Who gets a command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target<'a> {
    /// The monitors together, as for `ceph osd pool ls`.
    Monitors,
    /// The monitor of this name or rank, as for `ceph tell mon.a`.
    Monitor(&'a str),
    /// The OSD of this number.
    Osd(u32),
    /// The primary OSD of a placement group, such as `"1.7f"`.
    PlacementGroup(&'a str),
}

/// What a command answered.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct CommandOutput {
    /// What the `ceph` tool would print on standard output.
    pub data: Vec<u8>,
    /// What it would print on standard error.
    pub status: String,
}

impl Cluster {
    /// Sends a command such as `{"prefix": "osd pool ls", "format": "json"}`, with the `input`
    /// that `ceph -i` would read from a file.
    ///
    /// # Errors
    /// If the target cannot be reached or refuses. The message has the target's own words.
    pub fn command(&self, target: Target<'_>, json: &str, input: &[u8]) -> Result<CommandOutput> {
        let (rados, cluster) = self.parts();
        let (text, (input, len)) = (c_string("command", json)?, c_bytes(input)?);
        let (mut data, mut status) = (Allocated::new(rados), Allocated::new(rados));
        // The four functions differ only in what precedes the command.
        macro_rules! send {
            ($function:ident $(, $target:expr)?) => {
                // SAFETY: the handle is connected, and every pointer outlives the call.
                unsafe {
                    rados.$function(
                        cluster, $($target,)? &mut text.as_ptr(), 1, input, len,
                        &mut data.start, &mut data.len, &mut status.start, &mut status.len,
                    )
                }
            };
        }
        let result = match target {
            Target::Monitors => send!(rados_mon_command),
            Target::Monitor(name) => {
                send!(rados_mon_command_target, c_string("monitor", name)?.as_ptr())
            }
            Target::Osd(id) => send!(rados_osd_command, id.try_into().unwrap_or(-1)),
            Target::PlacementGroup(id) => {
                send!(rados_pg_command, c_string("placement group", id)?.as_ptr())
            }
        };
        let status = String::from_utf8_lossy(&status.to_vec()).trim_end().to_owned();
        match check(result).map_err(Error::from) {
            Ok(_) => Ok(CommandOutput { data: data.to_vec(), status }),
            Err(error) => {
                let error = if status.is_empty() { error } else { error.hint(status) };
                Err(error.context(format_args!("the command to {target:?} failed")))
            }
        }
    }
}
