//! nvme_uring.

pub(crate) const SCHEMES: &[crate::backend::Scheme] = &[];
