//! An append-only log on a zoned device. It keeps many appends in flight, and stores no position:
//! after a restart, a zone report tells it where it was.
//!
//! usage: zoned_log [URI]
//!
//! It adds records after whatever the zones hold. Without a URI it uses a RAM disk.

use std::time::Duration;

use blkring::zone::{Zone, ZoneState, ZoneType};
use blkring::{Buffer, Device, Error, ErrorKind, Queue, Request, Result};

const RAM_DISK: &str = "mem:?size=64M&zone-size=4M&zone-capacity=3M&max-active=1";
const DEPTH: usize = 32;
const RECORD_BYTES: usize = 4096;

pub(crate) struct Log {
    queue: Queue,
    idle: Vec<Buffer>,
    /// The zones with free space; the last is the one in use. Its write pointer includes the
    /// appends in flight.
    unfilled: Vec<Zone>,
    /// How many records the device has taken, before and since the restart.
    pub(crate) records: u64,
    /// Where the latest append to complete landed. An index of the log would keep them all.
    pub(crate) latest: Option<u64>,
}

impl Log {
    pub(crate) fn recover(device: &Device) -> Result<Self> {
        let (mut unfilled, mut records) = (Vec::new(), 0);
        for zone in device.zones(0) {
            let zone = zone?;
            let is_unwritable = matches!(zone.state, ZoneState::ReadOnly | ZoneState::Offline);
            if zone.kind != ZoneType::Conventional && !is_unwritable {
                records += (zone.write_pointer - zone.start) / RECORD_BYTES as u64;
                unfilled.extend(has_room(&zone).then_some(zone));
            }
        }
        unfilled.reverse();
        let queue = device.queue(DEPTH)?;
        let idle = device.buffers(queue.depth(), RECORD_BYTES)?;
        Ok(Self { queue, idle, unfilled, records, latest: None })
    }

    /// Starts to append a record. Those in flight together may land in any order.
    pub(crate) fn append(&mut self, text: &str) -> Result<()> {
        if text.len() > RECORD_BYTES {
            return Err(Error::new(ErrorKind::TooLarge, "the text does not fit in a record"));
        }
        if self.unfilled.pop_if(|zone| !has_room(zone)).is_some() {
            // A zone is active until its last append is done, and the device may allow only one.
            self.drain()?;
        }
        while self.idle.is_empty() {
            self.reap()?;
        }
        let zone = self.unfilled.last_mut();
        let zone = zone.ok_or_else(|| Error::new(ErrorKind::NoSpace, "the log is full"))?;
        let mut record = self.idle.pop().expect("the loop above has waited for one");
        record.fill(0);
        record[..text.len()].copy_from_slice(text.as_bytes());
        zone.write_pointer += RECORD_BYTES as u64;
        Ok(self.queue.submit(Request::append(zone.start, record))?)
    }

    /// Makes every record durable.
    pub(crate) fn sync(&mut self) -> Result<()> {
        self.drain()?;
        self.queue.execute(Request::flush())?.result?;
        Ok(())
    }

    fn drain(&mut self) -> Result<()> {
        while self.queue.outstanding() != 0 {
            self.reap()?;
        }
        Ok(())
    }

    fn reap(&mut self) -> Result<()> {
        if !self.queue.wait(Duration::from_secs(60)) {
            return Err(ErrorKind::TimedOut.into());
        }
        while let Some(completion) = self.queue.pop() {
            let landed = completion.result;
            self.idle.extend(completion.into_buffer());
            self.latest = Some(landed?);
            self.records += 1;
        }
        Ok(())
    }
}

fn has_room(zone: &Zone) -> bool {
    zone.remaining() >= RECORD_BYTES as u64
}

/// Runs the log twice, as if the program restarted. The second run recovers from the device alone.
pub(crate) fn demonstrate(device: &Device) -> Result<()> {
    for _ in 0..2 {
        let mut log = Log::recover(device)?;
        println!("recovered {} records", log.records);
        for number in log.records..log.records + 1000 {
            log.append(&format!("record {number}"))?;
        }
        log.sync()?;
        println!("now {} records, the latest at {:#x}", log.records, log.latest.unwrap_or(0));
    }
    Ok(())
}

fn main() -> Result<()> {
    demonstrate(&blkring::open(std::env::args_os().nth(1).unwrap_or(RAM_DISK.into()))?)
}
