//! Controllers that this process drives itself, whatever the transport.

mod backend;
mod channel;
mod controller;
mod transport;

#[doc(hidden)]
pub use backend::open;
pub(crate) use backend::{KEYS, Recall, open_or_join};
pub use controller::Controller;
#[doc(hidden)]
pub use transport::Transport;
