//! Corrupts messages on their way to the code under test.

use std::sync::{Arc, Mutex};

use super::Input;

const MAX_MUTATIONS: u64 = 4;
/// Structures of 4 KiB, such as NVMe Identify data, have most of their fields in this prefix.
const HEAD_BYTES: usize = 576;

/// The kind of message that a mutation applies to.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum MessageKind {
    /// Registers, configuration, a handshake or a superblock.
    Setup,
    /// Identify data, a serial number, a management call or a page of the catalog.
    Description,
    /// A completion, a ring, a message of NBD's transmission phase, or an index.
    Traffic,
    /// A zone report, the result of an append, or the leaf of a map.
    Report,
}

#[derive(Clone, Copy, Debug)]
enum Change {
    Set,
    Add,
    FlipBit,
    /// Sets the field to zero, or to a value at a power-of-two boundary.
    Boundary,
    /// Copies the field from elsewhere in the message.
    Copy,
}

/// How the field to corrupt is chosen.
#[derive(Clone, Copy, Debug)]
enum Placement {
    /// Near a non-zero byte, because most of a large structure is unused.
    NearData,
    Head,
    Anywhere,
}

#[derive(Debug)]
struct Mutation {
    kind: MessageKind,
    /// How many more messages of this kind pass unchanged. Negative once the mutation has been
    /// applied.
    messages_to_skip: i64,
    is_repeated: bool,
    placement: Placement,
    position: usize,
    change: Change,
    width: usize,
    is_big_endian: bool,
    value: u64,
}

impl Mutation {
    /// Consumes a fixed number of input bytes, so that when the fuzzer changes one mutation the
    /// others stay the same.
    fn new(input: &mut Input<'_>, kinds: &[MessageKind], is_big_endian: bool) -> Self {
        use {Change::*, Placement::*};
        Self {
            kind: input.pick(kinds),
            messages_to_skip: (input.below(64) >> input.below(6)) as i64,
            is_repeated: input.one_in(4),
            placement: input.pick(&[NearData, Head, Anywhere]),
            position: input.number(2) as usize,
            change: input.pick(&[Set, Add, FlipBit, Boundary, Copy]),
            width: input.pick(&[1, 2, 4, 8, 16]),
            is_big_endian,
            value: input.number(8),
        }
    }

    fn start_in(&self, message: &[u8]) -> usize {
        let start = match self.placement {
            Placement::NearData => {
                let data: Vec<_> = (0..message.len()).filter(|&at| message[at] != 0).collect();
                let near = data.get(self.position / 16 % data.len().max(1)).unwrap_or(&0);
                (near + self.position % 16).saturating_sub(8)
            }
            Placement::Head => self.position % HEAD_BYTES,
            Placement::Anywhere => self.position,
        };
        // The fields of NBD, the only big-endian format here, are packed. All others are naturally
        // aligned.
        start % message.len() / self.alignment() * self.alignment()
    }

    fn alignment(&self) -> usize {
        if self.is_big_endian { 1 } else { self.width }
    }

    fn apply(&self, message: &mut [u8]) {
        let start = self.start_in(message);
        let width = self.width.min(message.len() - start);
        let bit = 1u128 << (self.value % (8 * width as u64));
        let change: &dyn Fn(u128) -> u128 = match self.change {
            Change::Set => &|_| self.value.into(),
            Change::Add => &|old| old.wrapping_add_signed((self.value as i8).into()),
            Change::FlipBit => &|old| old ^ bit,
            Change::Boundary => &|_| [bit, bit - 1, !(bit - 1), 0][(self.value >> 8) as usize % 4],
            Change::Copy => {
                let from = self.value as usize % 64 * width % (message.len() - width + 1);
                return message.copy_within(from..from + width, start);
            }
        };
        let field = &mut message[start..][..width];
        let swap = |field: &mut [u8]| self.is_big_endian.then(|| field.reverse());
        let mut number = [0; 16];
        swap(field);
        number[..width].copy_from_slice(field);
        field.copy_from_slice(&change(u128::from_le_bytes(number)).to_le_bytes()[..width]);
        swap(field);
    }
}

/// The mutations of one fuzz input. Clones share their state. The default changes nothing.
#[derive(Clone, Debug, Default)]
pub struct Mutator(Option<Arc<Mutex<Vec<Mutation>>>>);

impl Mutator {
    pub(super) fn little_endian(input: &mut Input<'_>, kinds: &[MessageKind]) -> Self {
        Self::new(input, kinds, false)
    }

    pub(super) fn big_endian(input: &mut Input<'_>, kinds: &[MessageKind]) -> Self {
        Self::new(input, kinds, true)
    }

    fn new(input: &mut Input<'_>, kinds: &[MessageKind], is_big_endian: bool) -> Self {
        let count = input.below(MAX_MUTATIONS + 1) as usize;
        let mut mutations: Vec<_> =
            (0..MAX_MUTATIONS).map(|_| Mutation::new(input, kinds, is_big_endian)).collect();
        mutations.truncate(count);
        Self(Some(Arc::new(Mutex::new(mutations))))
    }

    /// Applies the mutations that are due to `message`, and returns whether there were any.
    pub fn edit(&self, kind: MessageKind, message: &mut [u8]) -> bool {
        let Some(mutations) = self.0.as_ref().filter(|_| !message.is_empty()) else { return false };
        let mut is_changed = false;
        for mutation in
            mutations.lock().unwrap().iter_mut().filter(|mutation| mutation.kind == kind)
        {
            if mutation.messages_to_skip == 0
                || (mutation.messages_to_skip < 0 && mutation.is_repeated)
            {
                mutation.apply(message);
                is_changed = true;
            }
            mutation.messages_to_skip -= 1;
        }
        is_changed
    }

    /// Whether this mutator was built from a fuzz input, and so may change messages.
    pub fn is_active(&self) -> bool {
        self.0.is_some()
    }

    /// Whether any message has been changed so far.
    pub(super) fn has_mutated(&self) -> bool {
        self.0.iter().any(|mutations| {
            mutations.lock().unwrap().iter().any(|mutation| mutation.messages_to_skip < 0)
        })
    }
}
