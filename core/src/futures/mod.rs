//! Futures that an interrupt handler wakes. They work under any executor, and allocate nothing.

mod interrupt;
mod queue;

pub use interrupt::Interrupt;
pub(crate) use interrupt::Listener;
pub use queue::AsyncQueue;
