//! `blkring serve`.
