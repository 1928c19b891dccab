//! What a kernel uses: the example kernel in QEMU, and the no_std interfaces on device models.

mod cache;
mod disk;
mod embedded;
mod fixture;
mod futures;
mod kernel;
mod pages;
