//! The `blkio` crate, which libblkio wraps.

#![allow(unsafe_code, reason = "passes raw buffers and unchecked flags to the blkio crate")]

use std::mem::MaybeUninit;

use blkio::{Blkio, Blkioq, ReqFlags};
use blkring_tests::conformance::TEST_TIMEOUT;

use super::{Call, CallResult, Library, Op, REGION_BYTES, Request, Type};

pub(super) struct Theirs {
    queues: Vec<Blkioq>,
    instance: Blkio,
}

impl Theirs {
    pub(super) fn new(driver: &str) -> Self {
        Self { queues: Vec::new(), instance: Blkio::new(driver).unwrap() }
    }

    fn try_call(&mut self, call: &Call) -> blkio::Result<String> {
        let b = &mut self.instance;
        match *call {
            Call::Get(name, Type::Bool) => return Ok(b.get_bool(name)?.to_string()),
            Call::Get(name, Type::Int) => return Ok(b.get_i32(name)?.to_string()),
            Call::Get(name, Type::Uint64) => return Ok(b.get_u64(name)?.to_string()),
            Call::Get(name, Type::Str) => return b.get_str(name),
            Call::Set(name, Type::Bool, value) => b.set_bool(name, value == 1)?,
            Call::Set(name, Type::Int, value) => b.set_i32(name, value)?,
            Call::Set(name, Type::Uint64, value) => b.set_u64(name, value as u64)?,
            Call::Set(name, Type::Str, value) => b.set_str(name, &value.to_string())?,
            Call::SetText(name, ref text) => b.set_str(name, text)?,
            Call::Connect => b.connect()?,
            Call::Start => self.queues = b.start()?.queues,
            Call::AddQueue => self.queues.push(b.add_queue(false)?),
            Call::WaitWithNoRequests => {
                self.queues[0].do_io(&mut [MaybeUninit::uninit()], 1, None, None)?;
            }
        }
        Ok(String::new())
    }
}

impl Library for Theirs {
    fn call(&mut self, call: &Call) -> CallResult {
        self.try_call(call).map_err(|error| -error.errno().raw_os_error())
    }

    fn region(&mut self) -> *mut u8 {
        let region = self.instance.alloc_mem_region(REGION_BYTES).unwrap();
        self.instance.map_mem_region(&region).unwrap();
        region.addr as *mut u8
    }

    unsafe fn execute(&mut self, request: Request, buffer: *mut u8) -> i32 {
        let Request { op, offset, len, flags } = request;
        let (q, halves) = (&mut self.queues[0], request.halves(buffer));
        // SAFETY: unknown bits are intended here, and the crate validates the flags of each
        // request.
        let flags = unsafe { ReqFlags::from_bits_unchecked(flags) };
        let list = halves.as_ptr().cast();
        match op {
            Op::Read => q.read(offset, buffer, len, 0, flags),
            Op::Write => q.write(offset, buffer, len, 0, flags),
            Op::Readv => q.readv(offset, list, 2, 0, flags),
            Op::Writev => q.writev(offset, list, 2, 0, flags),
            Op::Zeroes => q.write_zeroes(offset, len as u64, 0, flags),
            Op::Discard => q.discard(offset, len as u64, 0, flags),
            Op::Flush => q.flush(0, flags),
            Op::ResetZone => q.reset_zone(offset, 0, flags),
        }
        let mut done = [MaybeUninit::uninit()];
        assert_eq!(q.do_io(&mut done, 1, Some(&mut { TEST_TIMEOUT }), None).unwrap(), 1);
        // SAFETY: `do_io` returned 1, so it has initialised the completion.
        unsafe { done[0].assume_init_ref() }.ret
    }
}
