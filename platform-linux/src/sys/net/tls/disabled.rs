//! Stands in for TLS in a build without it. Neither type has a value.

use super::Options;
use super::socket::Socket;
use crate::{Error, ErrorKind, RequestError, Result};

#[derive(Debug)]
pub(crate) enum Client {}

impl Client {
    pub(crate) fn new(_: &Options, _host: Option<&str>) -> Result<Self> {
        Err(Error::new(ErrorKind::Unsupported, "this build lacks the feature nbd-tls"))
    }

    pub(crate) fn start(&self) -> Result<Session> {
        match *self {}
    }
}

#[derive(Debug)]
pub(crate) enum Session {}

impl Session {
    pub(crate) fn wants_to_send(&self) -> bool {
        match *self {}
    }

    pub(crate) fn explanation(&self) -> Option<String> {
        match *self {}
    }

    pub(crate) fn close(&mut self, _: &mut Socket) {
        match *self {}
    }

    pub(crate) fn send(&mut self, _: &mut Socket, _: &[&[u8]]) -> Result<usize, RequestError> {
        match *self {}
    }

    pub(crate) fn receive(
        &mut self,
        _: &mut Socket,
        _: [&mut [u8]; 2],
    ) -> Result<usize, RequestError> {
        match *self {}
    }
}
