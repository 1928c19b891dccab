//! The kernel takes a device back while the program still holds it.

use std::path::Path;

use blkring::{Device, ErrorKind, Queue, Request};
use blkring_tests::conformance::{
    Waiting, assert_holds, buffer_with, eventually, next_completion, outcome, pattern,
};
use blkring_tests::guest::{self, shell, shell_output};
use serde_json::json;

use super::Disk;

/// Returns once the kernel has finished, which it does only when the device is no longer open.
fn unbind(disk: Disk) {
    shell(&format!("echo {} >{}/driver/unbind", disk.address, disk.sysfs()));
}

/// The descriptors and mappings of VFIO, iommufd and UIO that this process has.
fn device_files() -> String {
    let process = format!("/proc/{}", std::process::id());
    shell_output(&format!(
        "(ls -l {process}/fd; cat {process}/maps) | grep -E 'vfio-device|/dev/(vfio|iommu|uio)|/resource' || true"
    ))
}

fn assert_gone(device: &Device, queue: &mut Queue) {
    let read = queue.execute(Request::read(0, device.buffer(4096).unwrap())).unwrap();
    assert_eq!(read.result.unwrap_err().kind(), ErrorKind::Gone);
    assert!(read.into_buffer().is_some());
    assert_eq!(outcome(queue, Request::flush()).unwrap_err().kind(), ErrorKind::Gone);
    assert_eq!(device.write_at(0, &[1; 512]).unwrap_err().kind(), ErrorKind::Gone);
}

/// The program makes no call while the kernel waits, and keeps everything open afterwards.
pub(crate) fn an_idle_program_lets_an_unbind_finish(disk: Disk) {
    let device = disk.open();
    let mut queue = device.queue(4).unwrap();
    let old_buffer = buffer_with(&device, &pattern(1, 4096));
    outcome(&mut queue, Request::write(0, buffer_with(&device, &pattern(2, 4096)))).unwrap();
    assert_ne!(device_files(), "");

    unbind(disk);
    eventually(|| device_files().is_empty());
    assert!(!disk.is_bus_master());
    assert_gone(&device, &mut queue);
    assert_eq!(*old_buffer, *pattern(1, 4096));

    let again = disk.open();
    assert_holds(&again, 0, &pattern(2, 4096));
    assert_eq!(outcome(&mut queue, Request::flush()).unwrap_err().kind(), ErrorKind::Gone);
    // Closing what was released must not disturb the device's new driver.
    drop((queue, device, old_buffer));
    assert_holds(&again, 0, &pattern(2, 4096));
}

/// Nothing uses the device between its release and its closing.
pub(crate) fn a_released_device_closes_without_having_noticed(disk: Disk) {
    let device = disk.open();
    let queue = device.queue(4).unwrap();
    unbind(disk);
    drop((queue, device));
    assert_eq!(device_files(), "");
    disk.open().flush().unwrap();
}

pub(crate) fn requests_in_flight_end_at_a_removal(disk: Disk) {
    let device = disk.open();
    let mut queue = device.queue(4).unwrap();
    disk.stall_reads(&device, &mut queue, 3);
    shell(&format!("echo 1 >{}/remove", disk.sysfs()));
    let mut buffers = Vec::new();
    for completion in (0..3).map(|_| Waiting::CompletionFd.next(&mut queue)) {
        // QEMU finishes its requests when the device is stopped, and may report that.
        assert!(
            completion.result.is_ok() || completion.result.unwrap_err().kind() == ErrorKind::Gone
        );
        buffers.push(completion.into_buffer().unwrap());
    }
    buffers.iter_mut().for_each(|buffer| buffer.fill(0xAA));
    guest::stall(disk.image, false);
    assert_gone(&device, &mut queue);

    shell("echo 1 >/sys/bus/pci/rescan");
    disk.open().flush().unwrap();
    assert!(buffers.iter().all(|buffer| **buffer == [0xAA; 4096]), "the device wrote late");
}

/// QEMU unplugs the device for good, while a thread keeps ringing its doorbell.
pub(crate) fn a_busy_program_survives_a_hot_unplug(disk: Disk) {
    let device = disk.open();
    let mut queue = device.poll_queue(4).unwrap();
    for buffer in device.buffers(4, 4096).unwrap() {
        queue.submit(Request::read(0, buffer)).unwrap();
    }
    std::thread::scope(|scope| {
        let slot = disk.address[5..7].parse::<u8>().unwrap();
        scope.spawn(move || guest::qmp("device_del", &json!({ "id": format!("device{slot}") })));
        while queue.outstanding() > 0 {
            let completion = next_completion(&mut queue);
            let (result, buffer) = (completion.result, completion.into_buffer().unwrap());
            match result {
                Ok(_) => queue.submit(Request::read(0, buffer)).unwrap(),
                Err(error) => assert_eq!(error.kind(), ErrorKind::Gone),
            }
        }
    });
    eventually(|| !Path::new(&disk.sysfs()).exists());
    assert_gone(&device, &mut queue);
}

/// The device is closed in time, but a buffer keeps its address space open across the unbind.
pub(crate) fn old_buffers_do_not_block_a_new_binding(disk: Disk) {
    let old_buffer = buffer_with(&disk.open(), &pattern(3, 4096));
    unbind(disk);
    let device = disk.open();
    device.write_at(0, &pattern(4, 4096)).unwrap();
    assert_holds(&device, 0, &pattern(4, 4096));

    let write = device.execute(Request::write(0, old_buffer)).unwrap();
    if disk.route == "container" {
        assert_eq!(write.result.unwrap_err().kind(), ErrorKind::ForeignBuffer);
    } else {
        write.result.unwrap();
        assert_holds(&device, 0, &pattern(3, 4096));
    }
    drop((device, write));
    assert_eq!(device_files(), "");
}
