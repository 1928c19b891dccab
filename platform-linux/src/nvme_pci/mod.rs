//! nvme_pci.

pub(crate) const SCHEMES: &[crate::backend::Scheme] = &[];
