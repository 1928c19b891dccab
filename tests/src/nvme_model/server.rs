//! The model behind a vfio-user socket. The protocol's server side is the `vfio_user` crate's.

use std::collections::BTreeMap;
use std::fs::File;
use std::io;
use std::os::fd::{AsFd, AsRawFd};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use blkring_drivers::nvme::spec::registers::DOORBELLS;
use tempfile::TempDir;
use vfio_bindings::bindings::vfio;
use vfio_user::{DmaMapFlags, DmaUnmapFlags, IrqInfo, ServerBackend, ServerRegion, SparseArea};

use super::Model;
use super::memory::Mapping;

const CONFIG_BYTES: usize = 256;
const MSIX_CAPABILITY: usize = 0x50;

/// Serves a model to one client after another, until it is dropped.
pub struct Server {
    socket: PathBuf,
    stop: Arc<AtomicBool>,
    threads: Vec<JoinHandle<()>>,
    _directory: TempDir,
}

impl Server {
    /// Listens on a socket in a new temporary directory.
    pub fn start(model: &Model) -> Self {
        let directory = TempDir::new().expect("a temporary directory");
        let socket = directory.path().join("cntrl");
        let server = vfio_user::Server::new(&socket, false, interrupts(model), regions(model));
        let (server, stop) = (server.expect("a socket"), Arc::new(AtomicBool::new(false)));
        let repeat = |mut step: Box<dyn FnMut(&Model) + Send>| {
            let (model, stop) = (model.clone(), stop.clone());
            thread::spawn(move || {
                while !stop.load(Ordering::Relaxed) {
                    step(&model);
                }
            })
        };
        let mut threads = vec![repeat(Box::new(move |model| {
            // An error here means that the client disconnected in the middle of a message.
            _ = server.run(&mut Session::new(model));
        }))];
        if model.lock().config.mapped_doorbells {
            threads.push(repeat(Box::new(|model| {
                if !model.work() {
                    thread::sleep(Duration::from_micros(500));
                }
            })));
        }
        Self { socket, stop, threads, _directory: directory }
    }

    /// Where it listens.
    pub fn socket(&self) -> &Path {
        &self.socket
    }

    /// The URI of the first namespace.
    pub fn uri(&self) -> String {
        format!("nvme-vfio-user:{}", self.socket.display())
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        // Connecting wakes the thread that is blocked in `accept`. It is not joined, because a
        // client that is still connected keeps it running until it disconnects.
        _ = UnixStream::connect(&self.socket);
        self.threads.drain(1..).for_each(|thread| _ = thread.join());
    }
}

fn interrupts(model: &Model) -> Vec<IrqInfo> {
    let vectors = model.lock().config.vectors.into();
    let info = |index| IrqInfo {
        index,
        flags: vfio::VFIO_IRQ_INFO_EVENTFD,
        count: if index == vfio::VFIO_PCI_MSIX_IRQ_INDEX { vectors } else { 0 },
    };
    (0..vfio::VFIO_PCI_NUM_IRQS).map(info).collect()
}

fn regions(model: &Model) -> Vec<ServerRegion> {
    let controller = model.lock();
    let region = |index| {
        let flags = vfio::VFIO_REGION_INFO_FLAG_READ | vfio::VFIO_REGION_INFO_FLAG_WRITE;
        let argsz = size_of::<vfio::vfio_region_info>() as u32;
        let region_info = vfio::vfio_region_info { argsz, flags, index, ..Default::default() };
        ServerRegion { region_info, sparse_areas: Vec::new(), mmap_fd: None }
    };
    let mut regions: Vec<_> = (0..vfio::VFIO_PCI_NUM_REGIONS).map(region).collect();
    regions[vfio::VFIO_PCI_CONFIG_REGION_INDEX as usize].region_info.size = CONFIG_BYTES as u64;
    let (bar, offset) = (&mut regions[0], DOORBELLS as u64);
    bar.region_info.size = controller.config.bar_bytes as u64;
    if controller.config.mapped_doorbells {
        let area =
            vfio::vfio_region_sparse_mmap_area { offset, size: bar.region_info.size - offset };
        bar.region_info.flags |= vfio::VFIO_REGION_INFO_FLAG_MMAP;
        bar.sparse_areas.push(SparseArea { area });
        bar.mmap_fd = Some(controller.bar_file.as_raw_fd());
    }
    regions
}

/// The server's state for one client.
struct Session<'m> {
    model: &'m Model,
    config_space: [u8; CONFIG_BYTES],
    mappings: BTreeMap<u64, Mapping>,
}

impl<'m> Session<'m> {
    fn new(model: &'m Model) -> Self {
        let mut config_space = [0; CONFIG_BYTES];
        let (vendor, device) = model.lock().config.pci_id.unwrap_or_default();
        config_space[..4].copy_from_slice([vendor, device].map(u16::to_le_bytes).as_flattened());
        // The class, and a list of capabilities in which power management comes before MSI-X.
        config_space[0x09..0x0c].copy_from_slice(&[0x02, 0x08, 0x01]);
        // The low bits of the first pointer are reserved.
        config_space[0x34] = 0x43;
        config_space[0x40..0x42].copy_from_slice(&[0x01, MSIX_CAPABILITY as u8]);
        config_space[MSIX_CAPABILITY] = 0x11;
        // SPDK keeps the enable bit from one client to the next.
        config_space[MSIX_CAPABILITY + 3] = if model.lock().stats.resets > 0 { 0x80 } else { 0 };
        Self { model, config_space, mappings: BTreeMap::new() }
    }
}

impl Drop for Session<'_> {
    fn drop(&mut self) {
        let mut controller = self.model.lock();
        if controller.ready {
            controller.reset();
        }
        controller.vectors.clear();
        self.mappings.keys().for_each(|&address| controller.unmap(address));
    }
}

impl ServerBackend for Session<'_> {
    fn region_read(&mut self, region: u32, offset: u64, data: &mut [u8]) -> io::Result<()> {
        match region {
            0 => data
                .copy_from_slice(&self.model.lock().read_register(offset as usize).to_le_bytes()),
            _ => data.copy_from_slice(&self.config_space[offset as usize..][..data.len()]),
        }
        Ok(())
    }

    fn region_write(&mut self, region: u32, offset: u64, data: &[u8]) -> io::Result<()> {
        if region != 0 {
            self.config_space[offset as usize..][..data.len()].copy_from_slice(data);
            self.model.lock().stats.msix_enabled =
                self.config_space[MSIX_CAPABILITY + 3] & 0x80 != 0;
            return Ok(());
        }
        let mut controller = self.model.lock();
        if self.config_space[0x04] & 0b110 != 0b110 {
            controller.violation("memory space or bus mastering is off".into());
        }
        let is_routed = match self.config_space[MSIX_CAPABILITY + 3] & 0x80 {
            0 => self.config_space[0x05] & 0b100 != 0,
            _ => controller.vectors.contains_key(&0),
        };
        if !is_routed {
            controller
                .violation("the admin queue's interrupt is enabled but has no eventfd".into());
        }
        let value = u32::from_le_bytes(data.try_into().map_err(io::Error::other)?);
        controller.write_register(offset as usize, value);
        Ok(())
    }

    #[allow(unsafe_code, reason = "gives the model a raw pointer to the client's memory")]
    fn dma_map(
        &mut self,
        _: DmaMapFlags,
        offset: u64,
        address: u64,
        size: u64,
        file: Option<File>,
    ) -> io::Result<()> {
        let file = file.ok_or(io::ErrorKind::Unsupported)?;
        if self.model.lock().faults.refuse_dma_map_bytes.take_if(|it| it.contains(&size)).is_some()
        {
            return Err(io::ErrorKind::OutOfMemory.into());
        }
        let mapping = Mapping::new(file.as_fd(), offset, size as usize)?;
        // SAFETY: the session keeps the mapping until it has unmapped the address in the model.
        unsafe { self.model.lock().memory.map(address, mapping.bytes()) };
        self.model.lock().stats.dma_maps[usize::from(!size.is_multiple_of(2 << 20))] += 1;
        self.mappings.insert(address, mapping);
        Ok(())
    }

    fn dma_unmap(&mut self, _: DmaUnmapFlags, address: u64, _: u64) -> io::Result<()> {
        self.model.lock().unmap(address);
        self.mappings.remove(&address).map(drop).ok_or(io::ErrorKind::NotFound.into())
    }

    fn reset(&mut self) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn set_irqs(
        &mut self,
        _: u32,
        _: u32,
        start: u32,
        _: u32,
        eventfds: Vec<File>,
    ) -> io::Result<()> {
        let mut controller = self.model.lock();
        if self.config_space[MSIX_CAPABILITY + 3] & 0x80 == 0 {
            controller.violation("MSI-X is off".into());
        }
        controller.vectors.extend((start as u16..).zip(eventfds.into_iter().map(Into::into)));
        Ok(())
    }
}
