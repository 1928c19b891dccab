//! volume.

pub(crate) const SCHEMES: &[crate::backend::Scheme] = &[];
