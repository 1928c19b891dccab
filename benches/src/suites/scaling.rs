//! Two queues on two cores against one.

use crate::Result;
use crate::contender::blkring;
use crate::process::Core;
use crate::session::Session;

pub(super) fn run(session: &mut Session) -> Result<()> {
    for (name, uri) in [("null device", "null:"), ("RAM disk", "mem:?size=8M")] {
        let contenders = [
            blkring(uri, &["--queues=2"], Core::Both).named("two queues"),
            blkring(uri, &[], Core::Client).named("one queue"),
        ];
        let race = session.race(name, &session.reads(32), &contenders)?;
        session.outpace(&race, "one queue", 1.9);
    }
    Ok(())
}
