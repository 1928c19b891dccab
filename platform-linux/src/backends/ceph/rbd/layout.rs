//! How an image's bytes are striped over its objects.

use std::ops::Range;

/// An image is a sequence of object sets. Within a set, consecutive stripe units go to its objects
/// in turn. By default a set is a single object.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub(super) object_bytes: u64,
    pub(super) stripe_unit_bytes: u64,
    pub(super) stripe_count: u64,
}

impl Layout {
    fn object_set_bytes(&self) -> u64 {
        self.object_bytes.saturating_mul(self.stripe_count)
    }

    /// Widens `range` to whole object sets.
    pub(super) fn whole_object_sets(&self, range: &Range<u64>) -> Range<u64> {
        let set_bytes = self.object_set_bytes();
        range.start - range.start % set_bytes
            ..range.end.div_ceil(set_bytes).saturating_mul(set_bytes)
    }

    /// The number of the object that holds each stripe unit of `range`.
    pub(super) fn objects(self, range: Range<u64>) -> impl Iterator<Item = u64> {
        let units =
            range.start / self.stripe_unit_bytes..range.end.div_ceil(self.stripe_unit_bytes);
        units.map(move |unit| {
            let set = unit * self.stripe_unit_bytes / self.object_set_bytes();
            set * self.stripe_count + unit % self.stripe_count
        })
    }
}

#[test]
fn stripe_units_go_to_the_objects_of_a_set_in_turn() {
    let layout = Layout { object_bytes: 20, stripe_unit_bytes: 10, stripe_count: 3 };
    assert_eq!(Vec::from_iter(layout.objects(19..71)), [1, 2, 0, 1, 2, 3, 4]);
    assert_eq!(layout.whole_object_sets(&(61..121)), 60..180);
}
