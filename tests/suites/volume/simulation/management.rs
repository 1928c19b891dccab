//! Random management calls, made while requests are in flight.

use std::rc::Rc;

use blkring_core::{Error, ErrorKind, Flags, Op};
use blkring_drivers::volume::check;

use super::CheckResult;
use super::host::{Process, SimulatedHost};
use super::model::{Image, Model, Name};
use super::session::{Session, read_all};

const MAX_VOLUMES: usize = 3;
const MAX_SNAPSHOTS: usize = 5;

impl Session<'_> {
    pub(crate) fn manage(&mut self) -> CheckResult {
        let (snapshots, volumes): (Vec<Name>, Vec<Name>) =
            self.model.keys().cloned().partition(|name| name.1.is_some());
        let volume = volumes.get(self.state.below(volumes.len())).cloned();
        let snapshot = snapshots.get(self.state.below(snapshots.len())).cloned();
        let may_add = volumes.len() < MAX_VOLUMES;
        match (self.state.below(16), volume, snapshot) {
            (_, None, _) => self.create(),
            (0, ..) if may_add => self.create(),
            (1..3, _, Some(snapshot)) if may_add => self.create_clone(&snapshot),
            (3, Some(volume), _) => self.remove(&volume),
            (4..6, Some(volume), _) => self.grow(&volume),
            (6..8, _, Some(snapshot)) => self.roll_back(&snapshot),
            (8, ..) => self.check_space(),
            (choice, _, Some(snapshot)) if choice < 11 || snapshots.len() == MAX_SNAPSHOTS => {
                self.remove_snapshot(&snapshot)
            }
            (_, Some(volume), _) => self.create_snapshot(&volume),
        }
    }

    /// Updates the model with the result of a management call, and returns whether the call
    /// succeeded. `stages` are the states that the call passes through, ending with the final one.
    fn apply_result(
        &mut self,
        result: Result<(), Error>,
        mut stages: Vec<Model>,
        needs_space: bool,
    ) -> Result<bool, String> {
        self.state.stats.calls += 1;
        match result {
            Ok(()) => self.model = stages.pop().unwrap(),
            Err(error) if error.kind() == ErrorKind::NoSpace && needs_space => {
                self.state.stats.full += 1
            }
            Err(error) if self.is_healthy() => {
                return Err(format!("a management call failed: {error}"));
            }
            Err(_) => {
                self.state.stats.interrupted_calls += 1;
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
        let windows = self.state.windows;
        windows.end((1 + self.state.below(windows.sectors() * 3 / 2)).min(windows.sectors()))
    }

    fn create(&mut self) -> CheckResult {
        let (size_bytes, now) = (self.any_size(), self.state.tick());
        let name = format!("v{now}");
        let result = self.pool.create(&name, size_bytes);
        let stages =
            self.with((name, None), Image::zeros(self.state.windows.sectors(), size_bytes, now));
        self.apply_result(result, stages, true).map(drop)
    }

    fn create_clone(&mut self, snapshot: &Name) -> CheckResult {
        let now = self.state.tick();
        let name = format!("c{now}");
        let result = self.pool.create_clone(&snapshot.0, snapshot.1.as_ref().unwrap(), &name);
        self.apply_result(result, self.with((name, None), self.model[snapshot].copy(now)), true)
            .map(drop)
    }

    fn grow(&mut self, volume: &Name) -> CheckResult {
        let mut image = self.model[volume].clone();
        image.size_bytes = image.size_bytes.max(self.any_size());
        let result = self.pool.resize(&volume.0, image.size_bytes);
        self.apply_result(result, self.with(volume.clone(), image), false).map(drop)
    }

    fn create_snapshot(&mut self, volume: &Name) -> CheckResult {
        let now = self.state.tick();
        // The random prefix makes the order of the names differ from the order of creation.
        let name = (volume.0.clone(), Some(format!("{}-{now}", self.state.below(10))));
        let result = self.pool.create_snapshot(&name.0, name.1.as_ref().unwrap());
        if self.apply_result(result, self.with(name.clone(), self.model[volume].copy(now)), true)?
            && self.state.random.one_in(2)
            && let Ok(tokens) = read_all(&self.pool, &name, self.state.windows)
        {
            // Whatever writes were in flight, the snapshot must keep these contents from now on.
            let image = self.model.get_mut(&name).unwrap();
            image
                .check(0, &tokens, now)
                .map_err(|why| format!("the new snapshot {name:?}: {why}"))?;
            image.set_known(&tokens);
        }
        Ok(())
    }

    fn roll_back(&mut self, snapshot: &Name) -> CheckResult {
        let (volume, now) = ((snapshot.0.clone(), None), self.state.tick());
        let mut image = self.model[&volume].clone();
        image.roll_back(&self.model[snapshot], now);
        if image.size_bytes < self.model[&volume].size_bytes {
            self.clients
                .iter_mut()
                .filter(|client| client.name == volume)
                .for_each(|client| client.shrunk_at = now);
        }
        let result = self.pool.roll_back(&snapshot.0, snapshot.1.as_ref().unwrap());
        self.apply_result(result, self.with(volume, image), false).map(drop)
    }

    fn remove_snapshot(&mut self, snapshot: &Name) -> CheckResult {
        let mut after = self.model.clone();
        after.remove(snapshot);
        let result = self.pool.remove_snapshot(&snapshot.0, snapshot.1.as_ref().unwrap());
        self.apply_result(result, vec![after], false).map(drop)
    }

    fn remove(&mut self, volume: &Name) -> CheckResult {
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
        self.apply_result(result, stages, false).map(drop)
    }

    /// Checks for leaks: the open pool must report the same usage as a fresh load from the disk.
    fn check_space(&mut self) -> CheckResult {
        for client in 0..self.clients.len() {
            self.drain(client)?;
            self.send(client, Op::Flush, Flags::empty());
            self.drain(client)?;
        }
        let running = self.pool.info();
        let stored = check(&SimulatedHost(Rc::new(Process::new(self.process.disk.clone()))));
        if self.is_healthy() {
            self.state.stats.space_checks += 1;
            let (running, stored) = (running.unwrap(), stored.map_err(|error| error.to_string())?);
            if running != stored.info || !stored.damage.is_empty() {
                return Err(format!("the pool counts {running:?}, and the disk has {stored:?}"));
            }
        }
        Ok(())
    }
}
