//! The kernel interfaces through which a function can be opened, which the URI key `iommu` selects.

use std::fmt;

use crate::{Error, ErrorKind, Result, Uri};

const KEY: &str = "iommu";

/// How a function is opened, and how its DMA addresses are translated.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Route {
    /// A VFIO group in a container with the type 1 IOMMU interface.
    Container,
    /// A VFIO character device that is bound to an iommufd.
    Iommufd,
    /// VFIO's no-IOMMU mode or uio_pci_generic. DMA addresses are physical addresses.
    NoIommu,
}

impl Route {
    /// The routes that are tried if the URI names none, in order.
    pub(super) const AUTOMATIC: [Self; 2] = [Self::Container, Self::Iommufd];

    /// The route that `uri` asks for, if any.
    pub(crate) fn requested_by(uri: &Uri) -> Result<Option<Self>> {
        uri.value(KEY, |text| {
            let mut all = [Self::Container, Self::Iommufd, Self::NoIommu].into_iter();
            all.find(|route| route.name() == text).ok_or_else(|| {
                let cause = format!("{text:?} is not iommufd, container or none");
                Error::new(ErrorKind::InvalidInput, cause)
            })
        })
    }

    /// Its value in a URI.
    pub(crate) fn name(self) -> &'static str {
        match self {
            Self::Container => "container",
            Self::Iommufd => "iommufd",
            Self::NoIommu => "none",
        }
    }
}

impl fmt::Display for Route {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{KEY}={}", self.name())
    }
}

/// A driver's URI keys, followed by `iommu`. `N` is their total number.
pub(crate) const fn with_iommu_key<const N: usize>(keys: &[&'static str]) -> [&'static str; N] {
    let mut all = [KEY; N];
    all.split_at_mut(N - 1).0.copy_from_slice(keys);
    all
}
