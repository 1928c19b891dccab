//! `blkring copy` between two devices that do DMA uses memory that both have mapped.

use std::collections::HashSet;
use std::thread;

use blkring_tests::conformance::eventually;
use blkring_tests::nvme_model::{Config, Model, Server};

use crate::shell::{MIB, Shell, assert_same, random_bytes};

const LEN: usize = 6 * MIB;

/// Runs `blkring copy` with `arguments`, and returns how many bytes it logs as copied by the CPU.
pub(crate) fn cpu_copied_bytes(shell: &Shell, arguments: &str) -> usize {
    let log = shell.ok(&format!("BLKRING_LOG=debug blkring copy {arguments} 2>&1"));
    let (_, rest) = log.split_once("the CPU copied ").expect(&log);
    rest.split(' ').next().unwrap().parse().unwrap()
}

/// Two controllers. The first holds runs of data and of zeros, so that most writes start in the
/// middle of a buffer.
fn controllers() -> ([Model; 2], [Server; 2], Vec<u8>) {
    let models = [(); 2].map(|()| Model::new(Config::default()));
    let mut data = random_bytes(1, LEN);
    data.chunks_mut(64 << 10).step_by(2).for_each(|chunk| chunk.fill(0));
    models[0].lock().disk()[..LEN].copy_from_slice(&data);
    models[1].lock().disk()[..LEN].fill(0xEE);
    let servers = models.each_ref().map(Server::start);
    (models, servers, data)
}

/// Whether two servers in this process have mapped the same memory of a client.
fn is_memory_mapped_twice() -> bool {
    let (maps, mut inodes) = (std::fs::read_to_string("/proc/self/maps").unwrap(), HashSet::new());
    let mut mappings = maps.lines().filter(|line| line.contains("/memfd:blkring "));
    mappings.any(|line| !inodes.insert(line.split_whitespace().nth(4)))
}

#[test]
fn two_controllers_use_the_same_buffers() {
    let (shell, ([source, target], [from, to], data)) = (Shell::new(), controllers());
    let arguments = format!("{} {} --length {LEN}", from.uri(), to.uri());
    target.lock().faults.hold_io = 1;
    thread::scope(|scope| {
        let copy = scope.spawn(|| cpu_copied_bytes(&shell, &arguments));
        eventually(|| target.lock().held().len() == 1);
        let is_shared = is_memory_mapped_twice();
        target.lock().release_held();
        assert_eq!((copy.join().unwrap(), is_shared), (0, true));
    });
    assert_same(&target.lock().disk()[..LEN], &data);

    // NVMe cannot transfer from an odd address, so this data has to be moved.
    let arguments = format!("{} {} --offset 65537 --length 4096", from.uri(), to.uri());
    assert_eq!(cpu_copied_bytes(&shell, &arguments), 4096);
    assert_same(&target.lock().disk()[..4096], &data[65537..][..4096]);
    [source, target].iter().for_each(Model::assert_no_violations);
}

#[test]
fn bounce_buffers_are_used_if_the_shared_memory_is_refused() {
    let (shell, ([source, target], [from, to], data)) = (Shell::new(), controllers());
    // Only the region of the copy's buffers has such a length.
    target.lock().faults.refuse_dma_map_bytes = Some(4 << 20..8 << 20);
    let arguments = format!("{} {} --length {LEN}", from.uri(), to.uri());
    assert_eq!(cpu_copied_bytes(&shell, &arguments), LEN / 2);
    assert_same(&target.lock().disk()[..LEN], &data);
    [source, target].iter().for_each(Model::assert_no_violations);
}
