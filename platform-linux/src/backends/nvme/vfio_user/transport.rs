//! The client as a transport for the NVMe driver.

#![allow(unsafe_code, reason = "implements the unsafe traits `Bus`, `Transport` and `Mapper`")]

use std::os::fd::{AsFd, BorrowedFd};
use std::path::Path;
use std::sync::{Arc, Mutex, MutexGuard};
use std::task::Poll;
use std::time::Duration;

use blkring_drivers::hal::Register;
use blkring_drivers::nvme::Bus;
use vfio_bindings::bindings::vfio::VFIO_PCI_BAR0_REGION_INDEX as BAR0;

use super::client::Client;
use super::doorbells::Doorbells;
use super::register_thread::RegisterThread;
use crate::backends::nvme::Transport;
use crate::memory::{Mapped, Mapper, Span};
use crate::sys::eventfd::event_fd;
use crate::sys::sync::lock;
use crate::{Context, Domain, Error, ErrorKind, MemoryRules, RequestError, Result};

/// Mass storage, non-volatile memory, NVM Express.
const NVME_CLASS: u32 = 0x01_08_02;
/// The number of DMA mappings that SPDK accepts. It does not advertise this limit, and other
/// servers may accept more.
const PORTABLE_MAX_MAPPINGS: u64 = 16;

/// SPDK accepts any mapping, but registers it for a real drive's DMA only if its length is a
/// multiple of this.
const SPDK_MAPPING_BYTES: usize = 2 << 20;

pub(super) struct VfioUser {
    session: Arc<Session>,
    registers: RegisterThread,
    bar_bytes: usize,
    vectors: u32,
    doorbells: Option<Doorbells>,
}

/// The connection. Buffers hold a reference to it too, in order to unmap themselves. A buffer's DMA
/// address is its virtual address in this process.
struct Session {
    client: Arc<Mutex<Client>>,
    domain: Domain,
}

impl Session {
    fn client(&self) -> MutexGuard<'_, Client> {
        lock(&self.client)
    }
}

impl VfioUser {
    pub(super) fn connect(path: &Path, timeout: Duration) -> Result<Self> {
        let mut client = Client::connect(path, timeout)?;
        let class = client.class()?;
        if class != NVME_CLASS {
            let message = format!("the server's device is of PCI class {class:06x}, not NVMe");
            return Err(Error::new(ErrorKind::InvalidInput, message));
        }
        let bar = client.bar(BAR0)?;
        let doorbells = Doorbells::map(&bar)?;
        client.enable()?;
        let vectors = client.enable_msix().context("cannot enable the interrupts")?;
        if vectors > 0 {
            // The admin queue raises vector 0, and SPDK fails a controller whose vector has no
            // eventfd. MSI-X may still be enabled from an earlier client, so it is routed before
            // the controller is started.
            client.set_vector(0, event_fd()?.as_fd()).context("cannot route interrupt 0")?;
        }
        let client = Arc::new(Mutex::new(client));
        Ok(Self {
            registers: RegisterThread::start(client.clone())?,
            session: Arc::new(Session { client, domain: Domain::unique() }),
            bar_bytes: bar.bytes.try_into().unwrap_or(usize::MAX),
            vectors,
            doorbells,
        })
    }
}

impl Drop for VfioUser {
    /// Disconnects explicitly. A server accepts one client at a time, and a buffer that outlives
    /// the device must not keep the connection open.
    fn drop(&mut self) {
        self.registers.stop();
        let mut client = self.session.client();
        // This fails only if the connection or the server has already failed.
        _ = client.disable_msix();
        client.connection.disconnect();
    }
}

// SAFETY: the doorbells stay mapped until `self` is dropped. A server that has closed its end has
// unmapped the client's memory, as the protocol requires, or has died.
unsafe impl Bus for VfioUser {
    fn size(&self) -> usize {
        self.bar_bytes
    }

    fn read(&self, offset: usize) -> Result<u32, RequestError> {
        self.registers.read(offset)
    }

    fn write(&self, offset: usize, value: u32) -> Result<(), RequestError> {
        self.registers.write(offset, value)
    }

    fn map(&self, offset: usize) -> Option<Register<u32>> {
        self.doorbells.as_ref()?.register(offset)
    }

    fn isolate(&self) -> bool {
        self.session.client().connection.disconnect()
    }

    fn poll_read(&self, offsets: [usize; 4]) -> Poll<Result<[u32; 4], RequestError>> {
        self.registers.poll_read(offsets)
    }

    fn poll_isolate(&self) -> Poll<bool> {
        self.registers.poll_disconnect()
    }
}

// SAFETY: only the session makes buffers of its domain. The server maps the same pages, so its
// accesses are coherent, and it serves one client at a time.
unsafe impl Transport for VfioUser {
    fn driver(&self) -> &'static str {
        "nvme-vfio-user"
    }

    fn poll_backoff_ns(&self) -> u64 {
        32
    }

    fn pci_id(&self) -> Result<Option<(u16, u16)>> {
        self.session.client().ids().map(Some)
    }

    fn domain(&self) -> Domain {
        self.session.domain
    }

    fn mapper(&self) -> Arc<dyn Mapper> {
        self.session.clone()
    }

    fn enable_vectors(&self, wanted: u16) -> Result<u16> {
        Ok(self.vectors.min(wanted.into()) as u16)
    }

    fn route_vector(&self, vector: u16, eventfd: BorrowedFd<'_>) -> Result<()> {
        let routed = self.session.client().set_vector(vector.into(), eventfd);
        routed.context(format_args!("cannot route interrupt {vector}"))
    }
}

// SAFETY: the domain is unique to this session, and `map` succeeds only after the server has
// accepted the mapping.
unsafe impl Mapper for Session {
    fn rules(&self) -> MemoryRules {
        // `pins` is set because a server may pass the pages on to a real device.
        MemoryRules {
            needs_fd: true,
            pins: true,
            max_mappings: PORTABLE_MAX_MAPPINGS,
            preferred_granularity: SPDK_MAPPING_BYTES,
            ..MemoryRules::default()
        }
    }

    unsafe fn map(&self, span: Span<'_>) -> Result<Mapped> {
        let (file, file_offset) = span.file.ok_or(ErrorKind::InvalidInput)?;
        if !span.len.is_multiple_of(SPDK_MAPPING_BYTES) {
            let len = span.len;
            log::warn!(
                "{len} bytes are no multiple of 2 MiB, so a drive behind SPDK cannot use them"
            );
        }
        let dma_address = span.start.addr().get() as u64;
        let mapped = self.client().map(file, file_offset, dma_address, span.len as u64);
        mapped.map_err(|error| match error.status() {
            None => error,
            Some(_) => error
                .context("the vfio-user server refuses to map memory")
                .hint("some servers accept only 16 mappings, so allocate many buffers at once"),
        })?;
        Ok(Mapped { domain: self.domain, dma_address, key: 0 })
    }

    unsafe fn unmap(&self, span: Span<'_>, mapped: Mapped) -> Result<()> {
        let mut client = self.client();
        let unmapped = client.unmap(mapped.dma_address, span.len as u64);
        unmapped.or_else(|error| if client.connection.is_closed() { Ok(()) } else { Err(error) })
    }
}
