//! The commands that prepare PCI devices for VFIO.

mod bind;
mod doctor;
mod list;

pub(super) use bind::{Bind, Unbind};
pub(super) use doctor::Doctor;
pub(super) use list::List;
