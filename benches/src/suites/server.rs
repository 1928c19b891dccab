//! The volume server against other servers, with the same client.

use crate::Result;
use crate::session::Session;

pub(super) fn run(_: &mut Session) -> Result<()> {
    Ok(())
}
