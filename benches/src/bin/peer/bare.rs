//! The baseline: a minimal io_uring loop with every option that helps throughput, and with no
//! abstraction, fallbacks or request validation.

#![allow(unsafe_code, reason = "submits raw buffer pointers to io_uring")]

use std::fs::OpenOptions;
use std::os::fd::AsRawFd;
use std::os::unix::fs::OpenOptionsExt;

use blkring::MemoryRules;
use blkring::backend::Pages;
use blkring_benches::Result;
use blkring_benches::workload::Workload;
use io_uring::{IoUring, opcode, types::Fixed};

use crate::meter::Meter;

pub(crate) fn run(path: &str, direct: bool, workload: &Workload) -> Result<serde_json::Value> {
    let flags = if direct { libc::O_DIRECT } else { 0 };
    let file = OpenOptions::new().read(true).write(true).custom_flags(flags).open(path)?;
    let Workload { depth, block_bytes, write, .. } = *workload;
    let pages = Pages::new(depth * block_bytes, &MemoryRules::default())?;
    let memory = pages.span().start.as_ptr();
    let mut ring: IoUring =
        IoUring::builder().setup_single_issuer().setup_defer_taskrun().build(depth as u32)?;
    ring.submitter().register_files(&[file.as_raw_fd()])?;
    let whole = libc::iovec { iov_base: memory.cast(), iov_len: pages.span().len };
    // SAFETY: `pages` is declared before `ring`, so the buffer stays valid until the ring is gone.
    let is_fixed = unsafe { ring.submitter().register_buffers(&[whole]) }.is_ok();
    let entry = |slot: usize, offset| {
        let (buffer, len) = (memory.wrapping_add(slot * block_bytes), block_bytes as u32);
        let entry = match (write, is_fixed) {
            (false, true) => {
                opcode::ReadFixed::new(Fixed(0), buffer, len, 0).offset(offset).build()
            }
            (true, true) => {
                opcode::WriteFixed::new(Fixed(0), buffer, len, 0).offset(offset).build()
            }
            (false, false) => opcode::Read::new(Fixed(0), buffer, len).offset(offset).build(),
            (true, false) => opcode::Write::new(Fixed(0), buffer, len).offset(offset).build(),
        };
        entry.user_data(slot as u64)
    };

    let mut meter = Meter::start(workload, file.metadata()?.len())?;
    let (submitter, mut requests, mut completions) = ring.split();
    let mut in_flight = 0;
    for (slot, offset) in (0..depth).map_while(|slot| Some((slot, meter.next_offset()?))) {
        // SAFETY: the buffer is part of `pages`, which outlives the ring, and only the kernel
        // accesses it.
        unsafe { requests.push(&entry(slot, offset))? };
        in_flight += 1;
    }
    while in_flight != 0 {
        requests.sync();
        submitter.submit_and_wait(1)?;
        requests.sync();
        completions.sync();
        meter.start_batch();
        for completion in &mut completions {
            if completion.result() != block_bytes as i32 {
                return Err(
                    format!("a request completed with result {}", completion.result()).into()
                );
            }
            let slot = completion.user_data() as usize;
            meter.completed(slot);
            match meter.next_offset() {
                // SAFETY: the buffer outlives the ring, and its previous request has just
                // completed.
                Some(offset) => unsafe { requests.push(&entry(slot, offset))? },
                None => in_flight -= 1,
            }
        }
        completions.sync();
    }
    Ok(meter.summary())
}
