//! Which of the kernel's interfaces this process can open a device through.

use std::path::PathBuf;

use super::doctor::{Check, Finding, Severity, check_driver, check_nodes, first_problem};
use super::{DeviceKind, PciDevice, System, names_in};
use crate::sys::vfio::{PciAddress, Route};
use crate::{Error, ErrorKind, Result};

impl System {
    /// The routes to try for `device`: the `requested` one, or those with an IOMMU that this user may
    /// take. Fails if the device is not of this kind, or with the first problem that would keep this
    /// process from opening it.
    pub(crate) fn usable_routes(
        &self,
        device: &PciDevice,
        kind: DeviceKind,
        requested: Option<Route>,
    ) -> Result<Vec<Route>> {
        let address = device.address;
        if device.kind != kind {
            let hint = device.uri().map_or("see `blkring list`".into(), |uri| format!("use {uri}"));
            let cause = format!("{address} is of type {}, not {kind}; {hint}", device.kind);
            return Err(Error::new(ErrorKind::InvalidInput, cause));
        }
        if requested == Some(Route::NoIommu) {
            first_problem(self.check_device_without_iommu(device))?;
            return Ok(vec![Route::NoIommu]);
        }
        if device.no_iommu {
            let cause = format!(
                "{address} is bound without an IOMMU, so it could overwrite any memory; to accept \
                 that, add iommu=none to the URI"
            );
            return Err(Error::new(ErrorKind::Unsupported, cause));
        }
        let Some(group) = device.iommu_group else {
            return Err(self.missing_iommu().into_error());
        };
        let permission = match requested {
            Some(route) => self.check_route(address, group, route),
            None => self.check_permission(address, group),
        };
        first_problem([check_driver(device), self.check_group(device, group), permission])?;
        Ok(requested.map_or_else(|| self.permitted_routes(address, group), |route| vec![route]))
    }

    fn permitted_routes(&self, address: PciAddress, group: u32) -> Vec<Route> {
        let is_permitted =
            |route: &Route| self.check_route(address, group, *route).severity == Severity::Fine;
        Route::AUTOMATIC.into_iter().filter(is_permitted).collect()
    }

    /// Checks that this user may take some route. If not, the finding is about the container, unless
    /// the machine has only iommufd.
    pub(super) fn check_permission(&self, address: PciAddress, group: u32) -> Finding {
        let has_only_iommufd = self.character_device_path(address).is_some()
            && !self.container_nodes(group).iter().all(|node| node.exists());
        let usual = if has_only_iommufd { Route::Iommufd } else { Route::Container };
        let route = self.permitted_routes(address, group).first().copied().unwrap_or(usual);
        self.check_route(address, group, route)
    }

    /// Says which routes are open to this user, and why any other is not.
    pub(super) fn describe_routes(&self, address: PciAddress, group: u32) -> Finding {
        let describe = |route| match self.check_route(address, group, route) {
            finding if finding.severity == Severity::Fine => format!("{route} is available"),
            finding => format!("{route} is not available ({})", finding.summary),
        };
        Finding::fine(Check::Route, Route::AUTOMATIC.map(describe).join("; "))
    }

    fn check_route(&self, address: PciAddress, group: u32, route: Route) -> Finding {
        let nodes = match (route, self.character_device_path(address)) {
            (Route::Iommufd, Some(device)) => [self.node("iommu"), device],
            (Route::Iommufd, None) => {
                let summary = "iommufd needs Linux 6.6 or later with CONFIG_IOMMUFD and \
                               CONFIG_VFIO_DEVICE_CDEV";
                return Finding::problem_without_remedy(Check::Route, summary);
            }
            _ => self.container_nodes(group),
        };
        check_nodes(&nodes, &format!("IOMMU group {group}"))
    }

    fn container_nodes(&self, group: u32) -> [PathBuf; 2] {
        [self.node("vfio/vfio"), self.group_path(group)]
    }

    /// The node through which iommufd uses a function, if the kernel provides one.
    pub(super) fn character_device_path(&self, address: PciAddress) -> Option<PathBuf> {
        let directory = self.device_path(address).join("vfio-dev");
        let name = names_in(&directory).pop()?;
        directory.join(&name).join("dev").exists().then(|| self.node("vfio/devices").join(name))
    }
}
