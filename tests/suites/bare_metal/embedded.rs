//! The traits that embedded file systems use.

use std::fs;

use blkring_core::{AsyncDisk, ErrorKind, Interrupt};
use blkring_tests::virtio_model::Geometry;
use block_device_driver::{slice_to_blocks, slice_to_blocks_mut};
use embedded_io::SeekFrom;
use embedded_sdmmc::{Block, BlockIdx, Mode, TimeSource, Timestamp, VolumeIdx, VolumeManager};
use tempfile::TempDir;

use crate::fixture::{Fixture, assert_copied, kind, make_disk};

const FLUSH_REQUEST: (u32, u32) = (4, 0);

#[test]
fn embedded_io_seeks_reads_and_writes_up_to_the_end() {
    use embedded_io::{Read, Seek, Write};
    let fixture = Fixture::new(4096);
    let (mut disk, mut bytes) = (fixture.disk(), [0; 8]);
    assert_eq!(disk.seek(SeekFrom::End(-3)), Ok((1 << 20) - 3));
    assert_eq!(disk.write(b"hello"), Ok(3));
    let full = disk.write(b"lo").unwrap_err();
    assert_eq!(embedded_io::Error::kind(&full), embedded_io::ErrorKind::WriteZero);
    assert_eq!((disk.write(b""), disk.read(&mut bytes)), (Ok(0), Ok(0)));
    disk.seek(SeekFrom::Current(-4)).unwrap();
    assert_eq!((disk.read(&mut bytes), &bytes[..4]), (Ok(4), &b"\0hel"[..]));
    assert_eq!(kind(disk.seek(SeekFrom::Current(i64::MIN))), Some(ErrorKind::InvalidInput));
    disk.seek(SeekFrom::Start(u64::MAX)).unwrap();
    assert_eq!(disk.read(&mut bytes), Ok(0));
    Write::flush(&mut disk).unwrap();
    assert_eq!(fixture.model.lock().disk.log.last(), Some(&FLUSH_REQUEST));
}

#[test]
fn embedded_io_async_seeks_reads_and_writes_up_to_the_end() {
    use embedded_io_async::{Read, Seek, Write};
    let (fixture, interrupt) = (Fixture::new(4096), Interrupt::new());
    let (mut disk, mut bytes) = (AsyncDisk::new(fixture.disk(), &interrupt).unwrap(), [0; 8]);
    fixture.block_on(&interrupt, async {
        disk.seek(SeekFrom::End(-3)).await.unwrap();
        assert_eq!(disk.write(b"hello").await, Ok(3));
        assert_eq!(kind(disk.write(b"lo").await), Some(ErrorKind::NoSpace));
        disk.seek(SeekFrom::Current(-4)).await.unwrap();
        assert_eq!((disk.read(&mut bytes).await, &bytes[..4]), (Ok(4), &b"\0hel"[..]));
        assert_eq!(disk.read(&mut bytes).await, Ok(0));
        Write::flush(&mut disk).await.unwrap();
    });
    assert_eq!(fixture.model.lock().disk.log.last(), Some(&FLUSH_REQUEST));
}

#[test]
fn block_device_driver_writes_small_blocks_durably() {
    use block_device_driver::BlockDevice;
    let (fixture, interrupt) = (Fixture::new(4096), Interrupt::new());
    let (mut disk, mut bytes) = (AsyncDisk::new(fixture.disk(), &interrupt).unwrap(), [9; 2048]);
    fixture.block_on(&interrupt, async {
        assert_eq!(BlockDevice::<512>::size(&mut disk).await, Ok(1 << 20));
        disk.write(7, slice_to_blocks::<_, 512>(&[1; 1024])).await.unwrap();
        assert_eq!(fixture.model.lock().disk.log.last(), Some(&FLUSH_REQUEST));
        disk.read(3, slice_to_blocks_mut::<_, 1024>(&mut bytes)).await.unwrap();
        let beyond = disk.write(2047, slice_to_blocks::<_, 512>(&[1; 1024])).await;
        assert_eq!(kind(beyond), Some(ErrorKind::OutOfRange));
    });
    assert_eq!(bytes[..], [[0; 512], [1; 512], [1; 512], [0; 512]].concat());
}

#[test]
fn embedded_sdmmc_writes_blocks_durably_or_not_at_all() {
    use embedded_sdmmc::BlockDevice;
    let fixture = Fixture::new(4096);
    let (disk, mut blocks) = (fixture.disk(), [1, 2].map(|value| Block { contents: [value; 512] }));
    assert_eq!(disk.num_blocks().unwrap().0, 2048);
    assert_eq!(kind(disk.write(&blocks, BlockIdx(2047))), Some(ErrorKind::OutOfRange));
    assert_eq!(fixture.stored(2047 * 512, 512), [0; 512]);
    disk.write(&blocks, BlockIdx(7)).unwrap();
    assert_eq!(fixture.model.lock().disk.log.last(), Some(&FLUSH_REQUEST));
    disk.read(&mut blocks, BlockIdx(8)).unwrap();
    assert_eq!(blocks.map(|block| block.contents), [[2; 512], [0; 512]]);
}

struct FixedTime;

impl TimeSource for FixedTime {
    fn get_timestamp(&self) -> Timestamp {
        Timestamp::from_calendar(2020, 1, 2, 3, 4, 6).unwrap()
    }
}

#[test]
#[ignore = "needs dosfstools and mtools; run tests/run"]
fn embedded_sdmmc_changes_a_file_system_that_the_host_then_reads() {
    let folder = TempDir::new().unwrap();
    let image = folder.path().join("disk.img");
    make_disk(&image);
    let fixture = Fixture::with(Geometry { capacity: 16 << 20, ..Geometry::default() });
    fixture.model.lock().disk.bytes = fs::read(&image).unwrap();
    {
        let manager = VolumeManager::new(fixture.disk(), FixedTime);
        let volume = manager.open_volume(VolumeIdx(0)).unwrap();
        let root = volume.open_root_dir().unwrap();
        let input = root.open_file_in_dir("input.txt", Mode::ReadOnly).unwrap();
        let output = root.open_file_in_dir("upper.txt", Mode::ReadWriteCreate).unwrap();
        let mut chunk = [0; 3000];
        while let len @ 1.. = input.read(&mut chunk).unwrap() {
            output.write(&chunk[..len].to_ascii_uppercase()).unwrap();
        }
        output.close().unwrap();
    }
    fs::write(&image, &fixture.model.lock().disk.bytes).unwrap();
    assert_copied(&image, "upper.txt");
}
