//! Transactions whose pages and contents follow from their number. The number of the last one
//! therefore says what every page must hold, which shows a lost or a partial transaction.

use std::task::Poll;

use blkring_core::devices::Random;
use blkring_core::{BlockQueue, Error, ErrorKind};

use super::engine::Engine;
use super::layout::PAGES;

/// How many transactions may be unacknowledged, as if there were so many clients.
const CLIENTS: u64 = 12;

/// The one to four pages that a transaction writes.
fn pages_of(commit: u64) -> Vec<u32> {
    let mut random = Random::new(commit);
    (0..=random.below(4)).map(|_| random.below(PAGES.into()) as u32).collect()
}

/// The word that fills a page after `commit` has written it. Transaction 0 is the format.
fn word(commit: u64, page: u32) -> [u8; 8] {
    if commit == 0 { [0; 8] } else { (commit << 16 | u64::from(page)).to_le_bytes() }
}

/// Which transaction last wrote each page.
struct Model {
    writers: Vec<u64>,
    last_commit: u64,
}

impl Model {
    fn new() -> Self {
        Self { writers: vec![0; PAGES as usize], last_commit: 0 }
    }

    /// Starts or continues a read of `page`. Returns whether it has finished.
    fn check(&mut self, engine: &mut Engine<impl BlockQueue>, page: u32) -> Result<bool, Error> {
        let Poll::Ready(data) = engine.read(page)? else { return Ok(false) };
        for commit in self.last_commit + 1..=engine.durable() {
            pages_of(commit).into_iter().for_each(|page| self.writers[page as usize] = commit);
        }
        self.last_commit = engine.durable();
        let expected = word(self.writers[page as usize], page);
        if data.as_chunks().0.iter().any(|found| *found != expected) {
            return Err(Error::new(ErrorKind::Corrupt, &"a page does not hold its last commit"));
        }
        Ok(true)
    }
}

/// Checks every page.
pub(crate) fn verify(engine: &mut Engine<impl BlockQueue>) -> Result<(), Error> {
    let mut model = Model::new();
    for page in 0..PAGES {
        while !model.check(engine, page)? {
            engine.poll()?;
        }
    }
    Ok(())
}

/// Makes `count` transactions durable in a newly opened or idle engine, and checks random pages
/// meanwhile.
pub(crate) fn run(engine: &mut Engine<impl BlockQueue>, count: u64) -> Result<(), Error> {
    let (mut accepted, end) = (engine.durable(), engine.durable().saturating_add(count));
    let (mut model, mut random, mut page) = (Model::new(), Random::new(!accepted), 0);
    while engine.durable() < end {
        while accepted < end.min(engine.durable() + CLIENTS) {
            let commit = accepted + 1;
            let pages = pages_of(commit).into_iter().map(|page| {
                let mut data = engine.allocate()?;
                data.as_chunks_mut().0.fill(word(commit, page));
                Some((page, data))
            });
            let Some(pages) = pages.collect() else { break };
            accepted = engine.commit(pages)?;
        }
        if model.check(engine, page)? {
            page = random.below(PAGES.into()) as u32;
        }
        engine.poll()?;
    }
    Ok(())
}
