//! The virtio-mmio registers (section 4.2.2 of the virtio specification), reached through qtest.
#![allow(unsafe_code, reason = "implements `Transport`, whose contract covers the device's DMA")]

use std::io::{BufRead, BufReader, Write};
use std::process::{ChildStdin, ChildStdout};
use std::sync::Mutex;

use blkring::backend::lock;
use blkring_core::Error;
use blkring_drivers::virtio::{Features, RingAddresses, Status, Transport};

use super::Qemu;

/// The address of the first virtio-mmio window of QEMU's `microvm` machine.
const WINDOW: u64 = 0xfeb0_0000;

const MAGIC_VALUE: u64 = 0x00;
const DEVICE_FEATURES: u64 = 0x10;
const DEVICE_FEATURES_SEL: u64 = 0x14;
const DRIVER_FEATURES: u64 = 0x20;
const DRIVER_FEATURES_SEL: u64 = 0x24;
const QUEUE_SEL: u64 = 0x30;
const QUEUE_NUM_MAX: u64 = 0x34;
const QUEUE_NUM: u64 = 0x38;
const QUEUE_READY: u64 = 0x44;
const QUEUE_NOTIFY: u64 = 0x50;
const STATUS: u64 = 0x70;
const QUEUE_DESC: u64 = 0x80;
const QUEUE_DRIVER: u64 = 0x90;
const QUEUE_DEVICE: u64 = 0xa0;
const CONFIG_GENERATION: u64 = 0xfc;
const CONFIG: u64 = 0x100;

pub(super) struct QtestTransport {
    pipes: Mutex<(ChildStdin, BufReader<ChildStdout>)>,
    pub qemu: Qemu,
}

impl QtestTransport {
    /// Waits until QEMU has started.
    pub(super) fn new(mut qemu: Qemu) -> Self {
        let (input, output) = (qemu.child.stdin.take().unwrap(), qemu.child.stdout.take().unwrap());
        let transport = Self { pipes: Mutex::new((input, BufReader::new(output))), qemu };
        assert_eq!(transport.read(MAGIC_VALUE).to_le_bytes(), *b"virt");
        transport
    }

    /// Sends one command, and returns the value in its reply, or 0 if there is none.
    fn call(&self, command: &str) -> u32 {
        let (input, output) = &mut *lock(&self.pipes);
        input.write_all(format!("{command}\n").as_bytes()).expect("QEMU has ended");
        let mut reply = String::new();
        output.read_line(&mut reply).unwrap();
        assert!(reply.starts_with("OK"), "QEMU answered {command:?} with {reply:?}");
        let value = reply.trim().strip_prefix("OK 0x");
        value.map_or(0, |digits| u32::from_str_radix(digits, 16).unwrap())
    }

    fn read(&self, register: u64) -> u32 {
        self.call(&format!("readl {}", WINDOW + register))
    }

    fn write(&self, register: u64, value: impl Into<u32>) {
        self.call(&format!("writel {} {}", WINDOW + register, value.into()));
    }
}

// SAFETY: QEMU completes or cancels every request before it clears the status in a reset.
unsafe impl Transport for QtestTransport {
    type Doorbell = u16;

    fn status(&self) -> Result<Status, Error> {
        Ok(Status::from_bits_retain(self.read(STATUS) as u8))
    }

    fn set_status(&self, status: Status) -> Result<(), Error> {
        self.write(STATUS, status.bits());
        Ok(())
    }

    fn device_features(&self) -> Result<Features, Error> {
        let [low, high] = [0u32, 1].map(|half| {
            self.write(DEVICE_FEATURES_SEL, half);
            u64::from(self.read(DEVICE_FEATURES))
        });
        Ok(Features::from_bits_retain(high << 32 | low))
    }

    fn set_driver_features(&self, features: Features) -> Result<(), Error> {
        for half in [0u32, 1] {
            self.write(DRIVER_FEATURES_SEL, half);
            self.write(DRIVER_FEATURES, (features.bits() >> (32 * half)) as u32);
        }
        Ok(())
    }

    fn config_generation(&self) -> u32 {
        self.read(CONFIG_GENERATION)
    }

    fn read_config(&self, _: Features, bytes: &mut [u8]) -> Result<(), Error> {
        for (word, offset) in bytes.chunks_mut(4).zip((CONFIG..).step_by(4)) {
            word.copy_from_slice(&self.read(offset).to_le_bytes()[..word.len()]);
        }
        Ok(())
    }

    fn write_config(&self, offset: usize, value: u8) -> Result<(), Error> {
        self.call(&format!("writeb {} {value}", WINDOW + CONFIG + offset as u64));
        Ok(())
    }

    fn max_queue_size(&self, queue: u16) -> Result<u16, Error> {
        self.write(QUEUE_SEL, queue);
        Ok(self.read(QUEUE_NUM_MAX) as u16)
    }

    unsafe fn enable_queue(&self, queue: u16, ring: &RingAddresses) -> Result<(), Error> {
        self.write(QUEUE_SEL, queue);
        self.write(QUEUE_NUM, ring.size);
        for (register, address) in [
            (QUEUE_DESC, ring.descriptors),
            (QUEUE_DRIVER, ring.driver_area),
            (QUEUE_DEVICE, ring.device_area),
        ] {
            self.write(register, address as u32);
            self.write(register + 4, (address >> 32) as u32);
        }
        self.write(QUEUE_READY, 1u32);
        Ok(())
    }

    fn doorbell(&self, queue: u16) -> Result<u16, Error> {
        Ok(queue)
    }

    fn notify(&self, queue: u16) {
        self.write(QUEUE_NOTIFY, queue);
    }
}
