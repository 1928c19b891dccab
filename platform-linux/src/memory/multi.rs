//! One mapper for devices in several DMA address spaces.

#![allow(unsafe_code, reason = "implements the unsafe trait Mapper")]

use std::sync::Arc;

use super::{Mapped, Mapper, MemoryRules, Span};
use crate::{Domain, Result};

/// Maps memory for all of `devices`, each given as its domain and its mapper. Returns the domain of
/// that memory too.
pub(crate) fn common_mapper(
    devices: &[(Domain, Option<Arc<dyn Mapper>>)],
) -> (Domain, Option<Arc<dyn Mapper>>) {
    let Some(first @ (first_domain, _)) =
        devices.iter().find(|(domain, _)| *domain != Domain::HOST)
    else {
        // Any memory will do. A mapper then only makes I/O faster, and only for its own device.
        return if let [only] = devices { only.clone() } else { (Domain::HOST, None) };
    };
    let dma_devices = || devices.iter().filter(|(domain, _)| *domain != Domain::HOST);
    if dma_devices().all(|(domain, _)| domain == first_domain) {
        return first.clone();
    }
    let mut members: Vec<(Domain, Arc<dyn Mapper>)> = Vec::new();
    for (domain, mapper) in dma_devices() {
        let Some(mapper) = mapper else { continue };
        for member in [(*domain, mapper.clone())].iter().chain(mapper.members()) {
            if members.iter().all(|(known, _)| *known != member.0) {
                members.push(member.clone());
            }
        }
    }
    let domain = Domain::unique();
    (domain, Some(Arc::new(MultiMapper { domain, members })))
}

/// A domain that stands for memory that is mapped in the domain of every member.
struct MultiMapper {
    domain: Domain,
    members: Vec<(Domain, Arc<dyn Mapper>)>,
}

// SAFETY: no device does DMA in this domain. Each uses the address that its own mapper returned.
unsafe impl Mapper for MultiMapper {
    fn rules(&self) -> MemoryRules {
        let all = self.members.iter().map(|(_, member)| member.rules());
        all.fold(MemoryRules::default(), |common, rules| MemoryRules {
            alignment: common.alignment.max(rules.alignment),
            max_mappings: common.max_mappings.min(rules.max_mappings),
            needs_fd: common.needs_fd || rules.needs_fd,
            pins: common.pins || rules.pins,
            preferred_granularity: common.preferred_granularity.max(rules.preferred_granularity),
            numa_node: common.numa_node.or(rules.numa_node),
            is_physical: common.is_physical || rules.is_physical,
        })
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        Ok(Mapped { domain: self.domain, dma_address: span.start.addr().get() as u64, key: 0 })
    }

    unsafe fn unmap(&self, _: Span<'_>, _: Mapped) -> Result<()> {
        Ok(())
    }

    fn members(&self) -> &[(Domain, Arc<dyn Mapper>)] {
        &self.members
    }
}
