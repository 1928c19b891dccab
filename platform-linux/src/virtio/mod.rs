//! virtio.

pub(crate) const SCHEMES: &[crate::backend::Scheme] = &[];
