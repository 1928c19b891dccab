//! Random management calls, made while requests are in flight.

use std::rc::Rc;

use blkring_core::{Error, ErrorKind, Flags, Op};
use blkring_drivers::volume::check;

use super::Verdict;
use super::machine::{Machine, Process};
use super::model::{Image, Model, Name};
use super::session::{Session, read_all};

const MAX_VOLUMES: usize = 3;
const MAX_SNAPSHOTS: usize = 5;

impl Session<'_> {
    pub(crate) fn manage(&mut self) -> Verdict {
        let (snapshots, volumes): (Vec<Name>, Vec<Name>) =
            self.model.keys().cloned().partition(|name| name.1.is_some());
        let volume = volumes.get(self.world.below(volumes.len())).cloned();
        let snapshot = snapshots.get(self.world.below(snapshots.len())).cloned();
        let may_add = volumes.len() < MAX_VOLUMES;
        match (self.world.below(16), volume, snapshot) {
            (_, None, _) => self.create(),
            (0, ..) if may_add => self.create(),
            (1..3, _, Some(snapshot)) if may_add => self.create_clone(&snapshot),
            (3, Some(volume), _) => self.remove(&volume),
            (4..6, Some(volume), _) => self.grow(&volume),
            (6..8, _, Some(snapshot)) => self.roll_back(&snapshot),
            (8, ..) => self.audit(),
            (choice, _, Some(snapshot)) if choice < 11 || snapshots.len() == MAX_SNAPSHOTS => {
                self.remove_snapshot(&snapshot)
            }
            (_, Some(volume), _) => self.create_snapshot(&volume),
        }
    }

    /// `stages` are the states that the call goes through. Returns whether it succeeded.
    fn conclude(
        &mut self,
        result: Result<(), Error>,
        mut stages: Vec<Model>,
        needs_space: bool,
    ) -> Result<bool, String> {
        self.world.tally.calls += 1;
        match result {
            Ok(()) => self.model = stages.pop().unwrap(),
            Err(error) if error.kind() == ErrorKind::NoSpace && needs_space => {
                self.world.tally.full += 1
            }
            Err(error) if self.is_healthy() => {
                return Err(format!("a management call failed: {error}"));
            }
            Err(_) => {
                self.world.tally.interrupted_calls += 1;
                self.alternatives = stages;
            }
        }
        Ok(result.is_ok())
    }

    fn with(&self, name: Name, image: Image) -> Vec<Model> {
        let mut model = self.model.clone();
        model.insert(name, image);
        vec![model]
    }

    fn any_size(&mut self) -> u64 {
        let windows = self.world.windows;
        windows.end((1 + self.world.below(windows.sectors() * 3 / 2)).min(windows.sectors()))
    }

    fn create(&mut self) -> Verdict {
        let (size_bytes, now) = (self.any_size(), self.world.tick());
        let name = format!("v{now}");
        let result = self.pool.create(&name, size_bytes);
        let stages =
            self.with((name, None), Image::zeros(self.world.windows.sectors(), size_bytes, now));
        self.conclude(result, stages, true).map(drop)
    }

    fn create_clone(&mut self, snapshot: &Name) -> Verdict {
        let now = self.world.tick();
        let name = format!("c{now}");
        let result = self.pool.create_clone(&snapshot.0, snapshot.1.as_ref().unwrap(), &name);
        self.conclude(result, self.with((name, None), self.model[snapshot].copy(now)), true)
            .map(drop)
    }

    fn grow(&mut self, volume: &Name) -> Verdict {
        let mut image = self.model[volume].clone();
        image.size_bytes = image.size_bytes.max(self.any_size());
        let result = self.pool.resize(&volume.0, image.size_bytes);
        self.conclude(result, self.with(volume.clone(), image), false).map(drop)
    }

    fn create_snapshot(&mut self, volume: &Name) -> Verdict {
        let now = self.world.tick();
        // Names in an order other than that of creation.
        let name = (volume.0.clone(), Some(format!("{}-{now}", self.world.below(10))));
        let result = self.pool.create_snapshot(&name.0, name.1.as_ref().unwrap());
        if self.conclude(result, self.with(name.clone(), self.model[volume].copy(now)), true)?
            && self.world.random.one_in(2)
            && let Ok(tokens) = read_all(&self.pool, &name, self.world.windows)
        {
            // From now on it must stay exactly so, whatever was in flight.
            let image = self.model.get_mut(&name).unwrap();
            image
                .check(0, &tokens, now)
                .map_err(|why| format!("the new snapshot {name:?}: {why}"))?;
            image.settle(&tokens);
        }
        Ok(())
    }

    fn roll_back(&mut self, snapshot: &Name) -> Verdict {
        let (volume, now) = ((snapshot.0.clone(), None), self.world.tick());
        let mut image = self.model[&volume].clone();
        image.roll_back(&self.model[snapshot], now);
        if image.size_bytes < self.model[&volume].size_bytes {
            self.clients
                .iter_mut()
                .filter(|client| client.name == volume)
                .for_each(|client| client.shrunk = now);
        }
        let result = self.pool.roll_back(&snapshot.0, snapshot.1.as_ref().unwrap());
        self.conclude(result, self.with(volume, image), false).map(drop)
    }

    fn remove_snapshot(&mut self, snapshot: &Name) -> Verdict {
        let mut after = self.model.clone();
        after.remove(snapshot);
        let result = self.pool.remove_snapshot(&snapshot.0, snapshot.1.as_ref().unwrap());
        self.conclude(result, vec![after], false).map(drop)
    }

    fn remove(&mut self, volume: &Name) -> Verdict {
        while let Some(client) = self.clients.iter().position(|client| client.name == *volume) {
            self.disconnect(client);
        }
        let mut names: Vec<_> =
            self.model.keys().filter(|name| name.0 == volume.0).cloned().collect();
        names.sort_by_key(|name| (name.1.is_none(), self.model[name].created));
        let mut model = self.model.clone();
        let stages =
            names.iter().map(|name| model.remove(name).map(|_| model.clone()).unwrap()).collect();
        let result = self.pool.remove(&volume.0);
        self.conclude(result, stages, false).map(drop)
    }

    /// Looks for leaks: the running pool must count its space as a reading of the disk does.
    fn audit(&mut self) -> Verdict {
        for client in 0..self.clients.len() {
            self.drain(client)?;
            self.send(client, Op::Flush, Flags::empty());
            self.drain(client)?;
        }
        let running = self.pool.info();
        let stored = check(&Machine(Rc::new(Process::new(self.process.disk.clone()))));
        if self.is_healthy() {
            self.world.tally.audits += 1;
            let (running, stored) = (running.unwrap(), stored.map_err(|error| error.to_string())?);
            if running != stored.info || !stored.damage.is_empty() {
                return Err(format!("the pool counts {running:?}, and the disk has {stored:?}"));
            }
        }
        Ok(())
    }
}
