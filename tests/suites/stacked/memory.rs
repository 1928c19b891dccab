//! Buffers for devices in different DMA address spaces.

use blkring::{Allocator, Device, ErrorKind, Flags, Request};
use blkring_tests::conformance::{self, assert_holds, eventually, pattern};
use blkring_tests::nvme_model::{Config, Model};

use crate::mirror::mirror;
use crate::{Files, MIB, stacked};

fn controllers<const N: usize>() -> ([Model; N], [Device; N]) {
    let models = [(); N].map(|()| Model::new(Config::default()));
    let devices = models.each_ref().map(|model| model.open("").unwrap());
    (models, devices)
}

#[test]
fn one_buffer_moves_between_two_controllers_and_a_file() {
    let (models, [first, second, other]) = controllers();
    let files = Files::new();
    let file = blkring::open(files.image("image", MIB)).unwrap();
    let data = pattern(1, 64 << 10);
    first.write_at(0, &data).unwrap();
    second.read_at(0, &mut [0]).unwrap();
    let mapped = || [0, 1].map(|index| models[index].lock().mapped_regions());
    let before = mapped();

    let buffer = Allocator::for_devices(&[&first, &file, &second]).buffer(data.len()).unwrap();
    let mut buffer = first.execute(Request::read(0, buffer)).unwrap().try_into_buffer().unwrap();
    for device in [&second, &file] {
        buffer = device.execute(Request::write(0, buffer)).unwrap().try_into_buffer().unwrap();
        assert_holds(device, 0, &data);
    }
    let refused = other.execute(Request::write(0, buffer)).unwrap();
    assert_eq!(refused.result, Err(ErrorKind::ForeignBuffer.into()));
    assert_eq!(mapped(), before.map(|count| count + 1));
    drop(refused);
    eventually(|| mapped() == before);
    models.iter().for_each(Model::assert_no_violations);
}

#[test]
fn one_shared_buffer_is_in_writes_to_every_kind_of_device_and_stays_unchanged() {
    let (models, [first, second, third, fourth]) = controllers();
    let files = Files::new();
    let (image, key) = (files.image("encrypted", MIB), files.with("key", &pattern(9, 64)));
    let devices = [
        first,
        second,
        mirror(vec![third, fourth]).unwrap(),
        blkring::open(files.image("image", MIB)).unwrap(),
        stacked("crypt", &[&image]).with("key-file", &key).open().unwrap(),
    ];
    let data = pattern(3, 512 << 10);
    let pool = Allocator::for_devices(&devices.each_ref()).buffer_pool(1, data.len()).unwrap();
    let mut buffer = pool.take().unwrap();
    buffer.copy_from_slice(&data);
    let shared = buffer.into_shared();

    let mut queues = devices.each_ref().map(|device| device.queue(2).unwrap());
    for queue in &mut queues {
        queue.submit(Request::write_shared(0, shared.clone())).unwrap();
        let part = Request::write_shared_range(512 << 10, shared.clone(), 4096..12288);
        queue.submit(part.flags(Flags::FUA)).unwrap();
        queue.poll();
        assert!(shared[..] == data);
    }
    for (device, mut queue) in devices.iter().zip(queues) {
        for written in [(); 2].map(|()| conformance::next_completion(&mut queue)) {
            assert_eq!(written.result, Ok(0), "{device:?}");
            assert!(written.into_shared().unwrap()[..] == data);
        }
        assert_holds(device, 0, &[&data, &data[4096..12288]].concat());
    }
    drop(shared.try_into_buffer().unwrap());
    assert_eq!(pool.available(), 1);
    models.iter().for_each(Model::assert_no_violations);
}

#[test]
fn layers_on_several_controllers_conform() {
    let (models, [first, second, third]) = controllers();
    let inner = mirror(vec![first.clone(), second]).unwrap();
    let device = mirror(vec![third, inner, blkring::open("mem:").unwrap()]).unwrap();
    conformance::run(&device);
    device.write_at(0, &pattern(2, 8192)).unwrap();
    assert_holds(&first, 0, &pattern(2, 8192));
    models.iter().for_each(Model::assert_no_violations);
}
