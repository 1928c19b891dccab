//! Keeps an image's stored object map complete after a time-out.
//!
//! Before the first write to an object, librbd marks it in the object map, both in memory and in
//! the cluster. If that update times out, librbd keeps the mark in memory and never sends it again.
//! A repeated write would then succeed into an object that other clients, and this one after
//! reopening, take for a hole. librbd's own remedy is to flag the whole map as invalid, but that
//! slows the image until it is rebuilt, and the flag is lost if storing it times out too.
//!
//! So the remedy is turned off, and the objects of each request that timed out are remembered
//! here. A later write to one of them completes only once the stored map has the object.

use std::collections::BTreeSet;
use std::ops::Range;
use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};

use super::image::Image;
use super::layout::Layout;
use crate::sys::sync::lock;
use crate::{ErrorKind, Result};

/// The state of an object that exists and has changed since the last snapshot.
const OBJECT_EXISTS: u8 = 1;

/// The objects that the stored map may lack although librbd believes that it has them.
pub(super) struct ObjectsInDoubt {
    layout: Layout,
    numbers: Mutex<BTreeSet<u64>>,
    /// Lets writes skip the lock until the first time-out.
    has_timed_out: AtomicBool,
}

impl ObjectsInDoubt {
    pub(super) fn new(layout: Layout) -> Self {
        Self { layout, numbers: Mutex::default(), has_timed_out: false.into() }
    }

    /// Records that a request to change `range` has timed out.
    pub(super) fn insert(&self, range: Range<u64>) {
        lock(&self.numbers).extend(self.layout.objects(range));
        self.has_timed_out.store(true, Release);
    }

    /// The numbers of the objects in `range` that are in doubt.
    pub(super) fn within(&self, range: Range<u64>) -> BTreeSet<u64> {
        if !self.has_timed_out.load(Acquire) {
            return BTreeSet::new();
        }
        let numbers = lock(&self.numbers);
        self.layout.objects(range).filter(|number| numbers.contains(number)).collect()
    }

    /// Marks `objects`, which have just been written, in the stored map of `image`.
    pub(super) fn mark_existing(&self, image: &Image, objects: BTreeSet<u64>) -> Result<()> {
        // An image of format 1 has no ID and no object map.
        let Some(id) = image.id()? else { return Ok(()) };
        let map = image.client.pool.object(format!("rbd_object_map.{id}"))?;
        for number in objects {
            // The arguments are a range of objects, their new state, and no condition on the old one.
            let input =
                [&number.to_le_bytes()[..], &(number + 1).to_le_bytes(), &[OBJECT_EXISTS, 0]];
            match map.call("rbd", "object_map_update", &input.concat()) {
                // The image does not have the object-map feature.
                Err(error) if error.kind() == ErrorKind::NotFound => {}
                outcome => _ = outcome?,
            }
            lock(&self.numbers).remove(&number);
        }
        Ok(())
    }
}
