//! Reads Identify data where the transport has put it. A kernel thread's stack has no room for
//! these structures of 4 KiB, of which identifying a namespace needs up to seven.

use blkring_core::{Error, ErrorKind};
use zerocopy::{FromBytes, Immutable, KnownLayout};

use super::AdminQueue;
use crate::nvme::Quirks;
use crate::nvme::spec::{Command, IDENTIFY_BYTES};

/// An admin queue that lends the data of a command instead of copying it.
pub(in crate::nvme) trait PageReader {
    /// Runs a command that sends 4 KiB to the host. It fails as [`AdminQueue::execute`] does.
    fn read_page(&mut self, command: Command) -> Result<&[u8], Error>;

    /// The same as [`AdminQueue::min_page_bytes`].
    fn min_page_bytes(&self) -> u32;

    /// The same as [`AdminQueue::quirks`].
    fn quirks(&self) -> Quirks;
}

impl dyn PageReader + '_ {
    /// Runs a command whose 4 KiB of data are one `T`.
    pub(in crate::nvme) fn read<T: FromBytes + KnownLayout + Immutable>(
        &mut self,
        command: Command,
    ) -> Result<&T, Error> {
        view(self.read_page(command)?)
    }

    /// Reads the data structure that `cns` and `csi` select.
    #[inline]
    pub(in crate::nvme) fn identify<T: FromBytes + KnownLayout + Immutable>(
        &mut self,
        cns: u8,
        csi: u8,
        nsid: u32,
    ) -> Result<&T, Error> {
        view(self.identify_bytes(cns, csi, nsid)?)
    }

    #[inline(never)]
    fn identify_bytes(&mut self, cns: u8, csi: u8, nsid: u32) -> Result<&[u8], Error> {
        self.read_page(Command::identify(cns, csi, nsid))
    }
}

#[inline]
fn view<T: FromBytes + KnownLayout + Immutable>(page: &[u8]) -> Result<&T, Error> {
    const { assert!(size_of::<T>() == IDENTIFY_BYTES && align_of::<T>() == 1) };
    T::ref_from_bytes(page).map_err(|_| ErrorKind::Protocol.into())
}

/// A [`PageReader`] for any admin queue, with a page of its own.
pub(super) struct BufferedReader<'a> {
    admin: &'a mut dyn AdminQueue,
    page: [u8; IDENTIFY_BYTES],
}

impl<'a> BufferedReader<'a> {
    pub(super) fn new(admin: &'a mut dyn AdminQueue) -> Self {
        Self { admin, page: [0; IDENTIFY_BYTES] }
    }
}

impl PageReader for BufferedReader<'_> {
    fn read_page(&mut self, command: Command) -> Result<&[u8], Error> {
        self.page.fill(0);
        self.admin.execute(command, &mut self.page)?;
        Ok(&self.page)
    }

    fn min_page_bytes(&self) -> u32 {
        self.admin.min_page_bytes()
    }

    fn quirks(&self) -> Quirks {
        self.admin.quirks()
    }
}
