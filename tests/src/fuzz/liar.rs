//! Changes messages on their way to the code under test.

use std::sync::{Arc, Mutex};

use super::Input;

const MAX_LIES: u64 = 4;
/// Structures of 4 KiB have most of their fields in this many bytes.
const HEAD_BYTES: usize = 576;

/// What kind of message a lie is in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Topic {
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
    /// To a number next to a power of two.
    Boundary,
    /// From elsewhere in the message.
    Copy,
}

#[derive(Clone, Copy, Debug)]
enum Place {
    /// Beside a byte that is not zero, since most of a large structure is unused.
    NearData,
    Head,
    Anywhere,
}

#[derive(Debug)]
struct Lie {
    topic: Topic,
    /// How many more messages on the topic pass unchanged. Below zero once it has been told.
    truths_left: i64,
    is_repeated: bool,
    place: Place,
    position: usize,
    change: Change,
    width: usize,
    is_big_endian: bool,
    value: u64,
}

impl Lie {
    /// Takes a fixed number of bytes, so that a change to one lie leaves the others as they are.
    fn new(input: &mut Input<'_>, topics: &[Topic], is_big_endian: bool) -> Self {
        use {Change::*, Place::*};
        Self {
            topic: input.pick(topics),
            truths_left: (input.below(64) >> input.below(6)) as i64,
            is_repeated: input.one_in(4),
            place: input.pick(&[NearData, Head, Anywhere]),
            position: input.number(2) as usize,
            change: input.pick(&[Set, Add, FlipBit, Boundary, Copy]),
            width: input.pick(&[1, 2, 4, 8, 16]),
            is_big_endian,
            value: input.number(8),
        }
    }

    fn start_in(&self, message: &[u8]) -> usize {
        let start = match self.place {
            Place::NearData => {
                let data: Vec<_> = (0..message.len()).filter(|&at| message[at] != 0).collect();
                let near = data.get(self.position / 16 % data.len().max(1)).unwrap_or(&0);
                (near + self.position % 16).saturating_sub(8)
            }
            Place::Head => self.position % HEAD_BYTES,
            Place::Anywhere => self.position,
        };
        // NBD's fields are packed, and all the others are aligned.
        start % message.len() / self.alignment() * self.alignment()
    }

    fn alignment(&self) -> usize {
        if self.is_big_endian { 1 } else { self.width }
    }

    fn tell(&self, message: &mut [u8]) {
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

/// The lies of one input. Clones share them, and the default has none.
#[derive(Clone, Debug, Default)]
pub struct Liar(Option<Arc<Mutex<Vec<Lie>>>>);

impl Liar {
    pub(super) fn little_endian(input: &mut Input<'_>, topics: &[Topic]) -> Self {
        Self::new(input, topics, false)
    }

    pub(super) fn big_endian(input: &mut Input<'_>, topics: &[Topic]) -> Self {
        Self::new(input, topics, true)
    }

    fn new(input: &mut Input<'_>, topics: &[Topic], is_big_endian: bool) -> Self {
        let count = input.below(MAX_LIES + 1) as usize;
        let mut lies: Vec<_> =
            (0..MAX_LIES).map(|_| Lie::new(input, topics, is_big_endian)).collect();
        lies.truncate(count);
        Self(Some(Arc::new(Mutex::new(lies))))
    }

    /// Changes `message` if a lie is due, and says whether one was.
    pub fn edit(&self, topic: Topic, message: &mut [u8]) -> bool {
        let Some(lies) = self.0.as_ref().filter(|_| !message.is_empty()) else { return false };
        let mut has_lied = false;
        for lie in lies.lock().unwrap().iter_mut().filter(|lie| lie.topic == topic) {
            if lie.truths_left == 0 || (lie.truths_left < 0 && lie.is_repeated) {
                lie.tell(message);
                has_lied = true;
            }
            lie.truths_left -= 1;
        }
        has_lied
    }

    /// Whether it is other than the default.
    pub fn may_lie(&self) -> bool {
        self.0.is_some()
    }

    /// Whether any message has been changed so far.
    pub(super) fn has_lied(&self) -> bool {
        self.0.iter().any(|lies| lies.lock().unwrap().iter().any(|lie| lie.truths_left < 0))
    }
}
