//! Reads and writes a FAT file system with the asynchronous driver of the `hadris-fat` crate.

use core::task::{Context, Poll};

use blkring_core::driver::Driver;
use blkring_core::{AsyncDisk, Error, ErrorKind, Progress};
use hadris_fat::embedded::MountToken;
use hadris_fat::embedded::async_::Fat;
use hadris_fs::OpenOptions;
use hadris_storage::async_::BlockDevice;
use hadris_storage::{BlockIndex, BlockSize};

/// The unit of the partition table and of the file system, whatever the disk's block size.
const SECTOR_BYTES: u64 = 512;
/// Where the master boot record has the first partition's start and length, in sectors.
const FIRST_PARTITION_RANGE: u64 = 454;

type FatResult = Result<(), hadris_io::Error<Error>>;

/// Copies `input.txt` to `kernel/upper case.txt` in upper case, and removes `scratch.txt`.
pub async fn copy_and_remove(mut disk: AsyncDisk<'_, impl Driver>) -> Result<(), Error> {
    let mut range = [[0; 4]; 2];
    disk.read_at(FIRST_PARTITION_RANGE, range.as_flattened_mut()).await?;
    let [first_sector, sectors] = range.map(|bytes| u32::from_le_bytes(bytes).into());
    change_files(Partition { disk, first_sector, sectors }).await.map_err(|error| {
        println!("  {error}");
        let failed = Error::new(ErrorKind::Io, &"the FAT file system could not be changed");
        error.into_device_error().unwrap_or(failed)
    })
}

async fn change_files(partition: Partition<'_, impl Driver>) -> FatResult {
    let mut token = MountToken::new();
    let mut fat: Fat<_> = Fat::mount(partition, &mut token).await?;
    let input = fat.open(fat.root(), "input.txt", OpenOptions::new().read()).await?;
    let folder = fat.create_dir_all(fat.root(), "kernel").await?;
    let replace = OpenOptions::new().write().create().truncate();
    let output = fat.open(folder, "upper case.txt", replace).await?;
    let (mut chunk, mut copied_bytes) = ([0; 3000], 0);
    while let len @ 1.. = fat.read(&input, &mut chunk).await? {
        chunk.make_ascii_uppercase();
        let mut rest = &chunk[..len];
        while !rest.is_empty() {
            rest = &rest[fat.write(&output, rest).await?..];
        }
        copied_bytes += len;
    }
    fat.close(input).await?;
    fat.close(output).await?;
    match fat.remove_file(fat.root(), "scratch.txt").await {
        // An earlier boot has removed it.
        Err(error) if error.kind() == hadris_io::ErrorKind::NotFound => {}
        outcome => outcome?,
    }
    fat.unmount().await?;
    println!("  copied a file of {copied_bytes} bytes in the FAT file system");
    Ok(())
}

/// The first partition, as the block device that `hadris-fat` wants.
struct Partition<'a, D: Driver> {
    disk: AsyncDisk<'a, D>,
    first_sector: u64,
    sectors: u64,
}

impl<D: Driver> Partition<'_, D> {
    /// The offset on the disk of the `len` bytes at `sector`, if they lie inside the partition.
    fn offset(&self, sector: BlockIndex, len: usize) -> Result<u64, hadris_io::Error<Error>> {
        if sector.get().saturating_add((len as u64).div_ceil(SECTOR_BYTES)) > self.sectors {
            return Err(disk_error(ErrorKind::OutOfRange.into()));
        }
        Ok((self.first_sector + sector.get()) * SECTOR_BYTES)
    }
}

fn disk_error(error: Error) -> hadris_io::Error<Error> {
    hadris_io::Error::device(error, "the disk failed")
}

impl<D: Driver> hadris_io::ErrorType for Partition<'_, D> {
    type Error = Error;
}

impl<D: Driver> BlockDevice for Partition<'_, D> {
    type State = Progress;

    fn block_size(&self) -> BlockSize {
        const { BlockSize::new(SECTOR_BYTES as u32).unwrap() }
    }

    fn block_count(&self) -> u64 {
        self.sectors
    }

    fn writable(&self) -> bool {
        !self.disk.limits().read_only
    }

    fn poll_read_blocks(
        &mut self,
        progress: &mut Progress,
        context: &mut Context<'_>,
        sector: BlockIndex,
        bytes: &mut [u8],
    ) -> Poll<FatResult> {
        let offset = self.offset(sector, bytes.len())?;
        self.disk.poll_read_at(context, progress, offset, bytes).map_err(disk_error)
    }

    fn poll_write_blocks(
        &mut self,
        progress: &mut Progress,
        context: &mut Context<'_>,
        sector: BlockIndex,
        bytes: &[u8],
    ) -> Poll<FatResult> {
        let offset = self.offset(sector, bytes.len())?;
        self.disk.poll_write_at(context, progress, offset, bytes).map_err(disk_error)
    }

    fn poll_flush(
        &mut self,
        progress: &mut Progress,
        context: &mut Context<'_>,
    ) -> Poll<FatResult> {
        self.disk.poll_flush(context, progress).map_err(disk_error)
    }

    // An operation on an `AsyncDisk` can be abandoned at any point.
    fn cancel(&mut self, _: &mut Progress) {}
}
