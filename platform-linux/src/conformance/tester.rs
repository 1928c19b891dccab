//! A device under test, with the steps that the checks are made of.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use super::verdict::{Stop, Verdict, ensure_eq, ensure_same, present, require};
use super::waiting::Waiting;
use super::{AREA_BYTES, Options};
use crate::devices::Random;
use crate::sys::clock::now;
use crate::sys::sync::lock;
use crate::{Buffer, BufferList, Command, Completion, Context, Device, ErrorKind, Queue, Request};

/// What a buffer holds before a read, so that a read that moves no data is noticed.
pub(super) const FILLER: u8 = 0xEE;
/// The checks' ranges are multiples of this.
const MAX_BLOCK_BYTES: usize = 64 << 10;

/// Shows the runner that a check is still advancing, and tells the check when it is given up.
pub(super) struct Progress {
    last_step: Mutex<Duration>,
    is_abandoned: AtomicBool,
}

impl Progress {
    /// The time since the check's last step.
    pub(super) fn age(&self) -> Duration {
        now().saturating_sub(*lock(&self.last_step))
    }

    /// Makes the check's next step fail, so that it sends nothing more if it ever resumes.
    pub(super) fn abandon(&self) {
        self.is_abandoned.store(true, Ordering::Relaxed);
    }
}

/// The state of one check. Requests go through its methods, which record the progress.
pub(super) struct Tester {
    pub(super) device: Device,
    pub(super) options: Options,
    pub(super) progress: Arc<Progress>,
}

impl Tester {
    pub(super) fn new(device: &Device, options: &Options) -> Self {
        let progress = Progress { last_step: Mutex::new(now()), is_abandoned: false.into() };
        Self { device: device.clone(), options: options.clone(), progress: progress.into() }
    }

    /// See [`block_bytes`].
    pub(super) fn block(&self) -> usize {
        block_bytes(&self.device)
    }

    /// The size of an ordinary small request: 4 KiB, or a block if that is larger.
    pub(super) fn page(&self) -> usize {
        self.block().max(4096)
    }

    /// The offset of the device's last whole block.
    pub(super) fn last_block(&self) -> u64 {
        let block = self.block() as u64;
        (self.device.capacity() / block).saturating_sub(1) * block
    }

    pub(super) fn require_usual_blocks(&self) -> Verdict {
        require(self.block() <= MAX_BLOCK_BYTES, "the device's blocks are larger than 64 KiB")
    }

    pub(super) fn require_destructive(&self) -> Verdict {
        require(self.options.destructive, "it would change the device")?;
        require(!self.device.limits().read_only, "the device is read-only")
    }

    /// Succeeds if the check may write anywhere in the first [`AREA_BYTES`].
    pub(super) fn require_writes(&self) -> Verdict {
        require(self.device.limits().zones.is_none(), "the device is zoned")?;
        self.require_destructive()?;
        require(self.device.capacity() >= AREA_BYTES, "the device is smaller than 4 MiB")?;
        self.require_usual_blocks()
    }

    /// Records progress, and returns the device for one blocking call.
    pub(super) fn step(&self) -> Verdict<&Device> {
        if self.progress.is_abandoned.load(Ordering::Relaxed) {
            return Err(Stop::Fatal("the check was abandoned".into()));
        }
        *lock(&self.progress.last_step) = now();
        Ok(&self.device)
    }

    pub(super) fn queue(&self, depth: usize) -> Verdict<Queue> {
        Ok(self.step()?.queue(depth)?)
    }

    /// The queue's next completion.
    pub(super) fn next(&self, queue: &mut Queue, waiting: Waiting) -> Verdict<Completion> {
        self.step()?;
        waiting.next(queue, self.options.timeout)
    }

    /// Submits one request to an idle queue and waits for it, whatever its result.
    pub(super) fn complete(&self, queue: &mut Queue, request: Request) -> Verdict<Completion> {
        queue.submit(request)?;
        self.next(queue, Waiting::Block)
    }

    /// Carries out a request that must succeed with the value 0.
    pub(super) fn succeed(&self, queue: &mut Queue, request: Request) -> Verdict<Completion> {
        let what = describe(request.command());
        let completion = self.complete(queue, request)?;
        ensure_eq!(completion.result.context(&what)?, 0, "the value of {what}");
        Ok(completion)
    }

    /// Carries out a request that must fail with `kind`.
    pub(super) fn refuse(
        &self,
        queue: &mut Queue,
        request: Request,
        kind: ErrorKind,
    ) -> Verdict<Completion> {
        let what = describe(request.command());
        let completion = self.complete(queue, request)?;
        let result = completion.result;
        ensure_eq!(result.map_err(|error| error.kind()), Err(kind), "{what} gave {result:?}");
        Ok(completion)
    }

    pub(super) fn write_at(&self, offset: u64, bytes: &[u8]) -> Verdict {
        Ok(self.step()?.write_at(offset, bytes)?)
    }

    /// Fails unless the device holds `expected` at `offset`.
    pub(super) fn ensure_holds(&self, offset: u64, expected: &[u8]) -> Verdict {
        let mut found = vec![FILLER; expected.len()];
        self.step()?.read_at(offset, &mut found)?;
        ensure_same(&found, expected, format_args!("the data at {offset}"))
    }

    /// A buffer that holds `bytes`.
    pub(super) fn buffer_with(&self, bytes: &[u8]) -> Verdict<Buffer> {
        let mut buffer = self.step()?.buffer(bytes.len())?;
        buffer.copy_from_slice(bytes);
        Ok(buffer)
    }

    /// A buffer that holds [`FILLER`].
    pub(super) fn blank(&self, len: usize) -> Verdict<Buffer> {
        let mut buffer = self.step()?.buffer(len)?;
        buffer.fill(FILLER);
        Ok(buffer)
    }

    /// Buffers of `lens` that hold `bytes`, with a gap after each so that none adjoins the next.
    pub(super) fn scatter(&self, mut bytes: &[u8], lens: &[usize]) -> Verdict<BufferList> {
        let gap = self.device.limits().buffer_alignment as usize;
        let mut list = self.device.buffer_list(lens.len())?;
        let mut memory = self.device.buffer(bytes.len() + gap * lens.len())?;
        for &len in lens {
            let (rest, piece);
            (piece, bytes) = bytes.split_at(len);
            rest = memory.split_off(len + gap);
            memory.set_len(len);
            memory.copy_from_slice(piece);
            present(list.push(std::mem::replace(&mut memory, rest)).ok(), "the list is full")?;
        }
        Ok(list)
    }
}

/// A request in words, for the cause of a failure.
pub(super) fn describe(Command { op, flags, offset, len, .. }: Command) -> String {
    let flags: String = flags.iter_names().map(|(name, _)| format!(" with {name}")).collect();
    format!("{op:?} of {len} bytes at {offset}{flags}")
}

/// The buffer that a request took with it.
pub(super) fn returned_buffer(completion: Completion) -> Verdict<Buffer> {
    present(completion.into_buffer(), "the request's buffer did not come back")
}

/// The contents of a request's buffer or buffers.
pub(super) fn contents(completion: Completion) -> Verdict<Vec<u8>> {
    if let Some(bytes) = completion.bytes() {
        return Ok(bytes.to_vec());
    }
    let list = present(completion.into_buffers(), "the request's buffers did not come back")?;
    Ok(list.iter().map(|buffer| &buffer[..]).collect::<Vec<_>>().concat())
}

/// The smallest transfer that the suite makes: what the device allows, but at least 512 bytes.
pub fn block_bytes(device: &Device) -> usize {
    let limits = device.limits();
    limits.request_alignment.max(limits.buffer_alignment).max(512) as usize
}

/// `len` bytes that depend on `seed` alone.
pub fn pattern(seed: u64, len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    Random::new(seed).fill(&mut bytes);
    bytes
}
