//! x
pub(super) fn run(_: &mut crate::session::Session) -> crate::Result<()> {
    Ok(())
}
