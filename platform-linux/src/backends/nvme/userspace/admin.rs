//! The typed admin commands of the userspace driver.

use std::sync::Arc;

use super::backend::{NamespaceBackend, SharedController};
use crate::backend::Backend;
use crate::backends::nvme::admin::{AdminCommands, AdminOnlyBackend};
use crate::backends::nvme::spec::IdentifyController;
use crate::backends::nvme::{Feature, FeatureSelect, FormatOptions, LogPage, Namespace};
use crate::{Device, RequestError, Result};

pub(in crate::backends::nvme) fn parts_of(
    device: &Device,
) -> Option<(Arc<dyn AdminCommands>, Namespace)> {
    let backend = device.downcast::<NamespaceBackend>()?;
    Some((backend.shared.clone(), backend.namespace))
}

pub(super) fn admin_only(shared: Arc<SharedController>, nsid: Option<u32>) -> Arc<dyn Backend> {
    let driver = shared.transport.driver();
    Arc::new(AdminOnlyBackend { driver, commands: shared, nsid, read_only: false })
}

impl AdminCommands for SharedController {
    fn identity(&self) -> &IdentifyController {
        &self.identity
    }

    fn log_page(&self, page: LogPage, data: &mut [u8]) -> Result<(), RequestError> {
        self.controller.log_page(page, data)
    }

    fn get_feature(
        &self,
        feature: Feature,
        select: FeatureSelect,
        data: &mut [u8],
    ) -> Result<u32, RequestError> {
        self.controller.get_feature(feature, select, data)
    }

    fn set_feature(&self, feature: Feature, save: bool, data: &[u8]) -> Result<u32, RequestError> {
        self.controller.set_feature(feature, save, data)
    }

    fn format(&self, nsid: Option<u32>, options: FormatOptions) -> Result<u32> {
        let nsid = self.namespace_or_first(nsid)?;
        self.controller.format(nsid, options)?;
        Ok(nsid)
    }
}
