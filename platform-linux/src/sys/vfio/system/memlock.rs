//! The limit on locked memory, which every DMA mapping counts against.

use super::doctor::{Check, Finding, Severity};
use super::{System, read};
use crate::sys::user_namespace::is_in_user_namespace;

const CAP_IPC_LOCK: u32 = 14;
/// `doctor` warns below this limit, which is enough for a few deep queues of large requests.
const RECOMMENDED_BYTES: u64 = 64 << 20;
const RAISE_LIMIT_COMMAND: &str = "sudo prlimit --memlock=unlimited --pid $$";

impl System {
    pub(super) fn check_memlock(&self) -> Finding {
        let Some(limit_bytes) = self.memlock_limit_bytes() else {
            return Finding::fine(Check::Memlock, "locked memory is not limited");
        };
        let summary = format!(
            "the memlock limit allows {} KiB for queues and buffers together",
            limit_bytes / 1024
        );
        if limit_bytes >= RECOMMENDED_BYTES {
            return Finding::fine(Check::Memlock, summary);
        }
        Finding {
            severity: Severity::Warning,
            ..Finding::problem(Check::Memlock, summary, RAISE_LIMIT_COMMAND)
        }
    }

    /// Returns a problem if pinning `more_bytes` would exceed the limit.
    pub(in crate::sys::vfio) fn memlock_shortfall(&self, more_bytes: u64) -> Option<Finding> {
        let allowed_kib = self.memlock_limit_bytes()? / 1024;
        // A container counts its pages as locked, and iommufd as pinned.
        let used_kib = |label| self.process_field("status", label)?.parse::<u64>().ok();
        let locked_kib = used_kib("VmLck:")?.max(used_kib("VmPin:").unwrap_or(0));
        let needed_kib = locked_kib + more_bytes.div_ceil(1024);
        let summary = format!(
            "DMA needs {needed_kib} KiB of locked memory, but the memlock limit allows \
             {allowed_kib} KiB"
        );
        (needed_kib > allowed_kib)
            .then(|| Finding::problem(Check::Memlock, summary, RAISE_LIMIT_COMMAND))
    }

    /// Returns `None` if the limit is infinite, or if `CAP_IPC_LOCK` exempts this thread from it.
    fn memlock_limit_bytes(&self) -> Option<u64> {
        let limit = self.process_field("limits", "Max locked memory");
        limit.filter(|_| !self.has_capability(CAP_IPC_LOCK))?.parse().ok()
    }

    /// Whether this thread has a capability for the whole machine, and not just in a user namespace.
    pub(super) fn has_capability(&self, capability: u32) -> bool {
        let capabilities = self.process_field("status", "CapEff:");
        let capabilities = capabilities.and_then(|bits| u64::from_str_radix(&bits, 16).ok());
        capabilities.is_some_and(|bits| bits >> capability & 1 == 1)
            && !is_in_user_namespace(&self.path("proc/thread-self"))
    }

    /// The first word after a label in one of this thread's files in /proc.
    fn process_field(&self, file: &str, label: &str) -> Option<String> {
        let text = read(&self.path("proc/thread-self").join(file))?;
        let rest = text.lines().find_map(|line| line.strip_prefix(label))?;
        rest.split_whitespace().next().map(str::to_owned)
    }
}
