//! vfio_user.

pub(crate) const SCHEMES: &[crate::backend::Scheme] = &[];
