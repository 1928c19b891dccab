//! Whose memory the device gets when the client speaks vhost-user.

use std::sync::Mutex;

use blkring::backend::{Backend, Channel, QueueOptions, Waker};
use blkring::driver::{Driver, Jobs};
use blkring::{Limits, Op};

use crate::*;

/// A device that moves no data, and notes for each transfer whether its memory is shared.
#[derive(Clone)]
struct Witness {
    needs_private_memory: bool,
    seen: Arc<Mutex<Vec<bool>>>,
}

fn is_shared(address: usize) -> bool {
    let maps = std::fs::read_to_string("/proc/self/maps").unwrap();
    let holds = |line: &&str| {
        let mut ends = line.split(['-', ' ']).map(|it| usize::from_str_radix(it, 16).unwrap());
        (ends.next().unwrap()..ends.next().unwrap()).contains(&address)
    };
    maps.lines().find(holds).unwrap().contains(" rw-s ")
}

impl Backend for Witness {
    fn driver(&self) -> &'static str {
        "witness"
    }

    fn limits(&self) -> Limits {
        Driver::limits(self)
    }

    fn channel(self: Arc<Self>, _: QueueOptions) -> blkring::Result<Box<dyn Channel>> {
        Ok(Box::new(Self::clone(&self)))
    }

    fn needs_private_memory(&self) -> bool {
        self.needs_private_memory
    }
}

// SAFETY: it touches no memory, and ends each job at once.
unsafe impl Driver for Witness {
    fn limits(&self) -> Limits {
        Limits::new(MIB, 512)
    }

    fn poll(&mut self, jobs: &mut Jobs) {
        while let Some(job) = jobs.start() {
            if matches!(job.command().op, Op::Read | Op::Write) {
                let shared = job.segments().any(|part| is_shared(part.as_ptr().addr()));
                self.seen.lock().unwrap().push(shared);
            }
            job.finish(Ok(0));
        }
    }

    fn stop(&mut self, _: &mut Jobs) -> bool {
        true
    }
}

impl Channel for Witness {
    fn wakers(&self, _: &mut Vec<Waker>) {}
}

#[test]
fn data_is_copied_only_for_a_device_that_needs_private_memory() {
    for needs_private_memory in [false, true] {
        let witness = Arc::new(Witness { needs_private_memory, seen: Arc::default() });
        let rig = Rig::device(Device::from_backend(witness.clone(), false).unwrap());
        let client = blkring::open(rig.vhost_user("disk")).unwrap();
        client.write_at(0, &[1; 4096]).unwrap();
        client.read_at(0, &mut [0; 4096]).unwrap();
        assert_eq!(*witness.seen.lock().unwrap(), [!needs_private_memory; 2]);
    }
}
