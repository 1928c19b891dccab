//! Administrative commands, as the `ceph` tool sends them to daemons.

#![allow(unsafe_code, reason = "calls librados's command functions")]

use super::Cluster;
use super::ffi::{RadosBuffer, c_bytes, c_string, check};
use crate::{Error, Result};

/// The daemon to send a command to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target<'a> {
    /// Any monitor of the quorum, as for `ceph osd pool ls`.
    Monitors,
    /// The monitor of this name or rank, as for `ceph tell mon.a`.
    Monitor(&'a str),
    /// The OSD of this number.
    Osd(u32),
    /// The primary OSD of a placement group, such as `"1.7f"`.
    PlacementGroup(&'a str),
}

/// The output of a command.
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
    /// `TimedOut` if the target cannot be reached, `NotFound` or `InvalidInput` if it does not
    /// exist, or the error with which it rejects the command. The message includes the target's
    /// status text.
    pub fn command(&self, target: Target<'_>, json: &str, input: &[u8]) -> Result<CommandOutput> {
        let (rados, cluster) = self.parts();
        let (text, (input, len)) = (c_string("command", json)?, c_bytes(input)?);
        let (mut data, mut status) = (RadosBuffer::new(rados), RadosBuffer::new(rados));
        // The four librados functions differ only in the argument that names the target.
        macro_rules! send {
            ($function:ident $(, $target:expr)?) => {
                // SAFETY: `self` keeps the cluster handle connected. The call is synchronous, and
                // every pointer outlives it.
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
