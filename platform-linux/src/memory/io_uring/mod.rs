//! Memory that io_uring requests refer to: registered buffers, and a scratch area for each job.

mod buffers;
mod scratch;

pub(crate) use buffers::{BufferRegistration, RegisteredBuffers};
pub(crate) use scratch::Scratch;
