//! virtio-blk over VFIO (`virtio-pci:`), vhost-user (`vhost-user:`) and vDPA (`vhost-vdpa:`).
//!
//! docs/virtio.md lists the keys and the properties.

mod backend;
mod channel;
mod gate;
mod options;
#[cfg(feature = "virtio-pci")]
mod pci;

pub(crate) use backend::{Wiring, start};
#[cfg(any(feature = "vhost-user", feature = "vhost-vdpa"))]
pub(crate) use gate::Gate;
pub(crate) use options::Options;

use crate::backend::Scheme;

pub(crate) const SCHEMES: &[Scheme] = &[
    #[cfg(feature = "virtio-pci")]
    Scheme { name: "virtio-pci", keys: options::KEYS, open: pci::open },
    #[cfg(feature = "vhost-user")]
    Scheme { name: "vhost-user", keys: options::VHOST_USER_KEYS, open: crate::vhost::user::open },
    #[cfg(feature = "vhost-vdpa")]
    Scheme { name: "vhost-vdpa", keys: options::KEYS, open: crate::vhost::vdpa::open },
];
