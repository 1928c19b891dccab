//! A connected client, and the cluster's pools.

use std::path::Path;
use std::sync::Arc;

use super::session::Session;
use super::{Config, Pool};
use crate::Result;

/// A connection to a cluster. Clones share it, and it closes when the last clone, and the last
/// of everything made from one, is dropped.
#[derive(Clone, Debug)]
pub struct Cluster(pub(super) Arc<Session>);

impl Cluster {
    /// Connects as the user `id`, such as `"admin"`, with the configuration in `file`.
    /// [`Config`] has the other ways.
    ///
    /// # Errors
    /// As [`Config::new`], [`Config::read_file`] and [`Config::connect`].
    pub fn connect(file: impl AsRef<Path>, id: &str) -> Result<Self> {
        let mut config = Config::new(id)?;
        config.read_file(file)?;
        config.connect()
    }

    pub(super) fn start(mut session: Session) -> Result<Self> {
        session.connect()?;
        Ok(Self(Arc::new(session)))
    }

    /// Opens a pool.
    ///
    /// # Errors
    /// `NotFound` if there is no such pool.
    pub fn pool(&self, name: &str) -> Result<Pool> {
        Pool::open(self, name)
    }
}
