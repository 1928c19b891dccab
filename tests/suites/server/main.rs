//! The volume server.
