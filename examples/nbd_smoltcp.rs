//! Runs the NBD client without the operating system's sockets, using smoltcp on a tap device.
//!
//! ```text
//! unshare --user --map-root-user --net sh -c '
//!     ip tuntap add tap0 mode tap && ip address add 192.0.2.1/24 dev tap0 && ip link set tap0 up &&
//!     nbdkit memory 1G && nbd_smoltcp tap0 192.0.2.2/24 192.0.2.1:10809 --write'
//! ```
//!
//! It prints the start of the export. With `--write` it first overwrites the first 64 KiB.
//! Only the tap device, the clock and printing come from `std`; a kernel supplies its own.

use core::net::SocketAddrV4;
use core::time::Duration;

use blkring_core::{Error, ErrorKind, Flags, Queue, Region, Request, Slot};
use blkring_drivers::nbd::{self, Connection, Export, Handshake, Link, NbdDriver, Pause, Stream};
use smoltcp::iface::{Config, Interface, SocketHandle, SocketSet, SocketStorage};
use smoltcp::phy::{Medium, TunTapInterface};
use smoltcp::socket::tcp;
use smoltcp::time::Instant;
use smoltcp::wire::{EthernetAddress, IpCidr};

const DEPTH: usize = 8;
const BYTES: usize = 64 << 10;
const TIMEOUT: Duration = Duration::from_secs(60);
const CLOSED: Error = Error::new(ErrorKind::Gone, &"the TCP connection is closed");

/// One TCP connection and the network stack under it.
struct Tcp<'a> {
    device: TunTapInterface,
    interface: Interface,
    sockets: SocketSet<'a>,
    handle: SocketHandle,
    started: std::time::Instant,
}

impl<'a> Tcp<'a> {
    /// Lets smoltcp send and receive packets, and returns the socket.
    fn poll(&mut self) -> &mut tcp::Socket<'a> {
        let now = Instant::from_micros(self.now().as_micros() as i64);
        self.interface.poll(now, &mut self.device, &mut self.sockets);
        self.sockets.get_mut(self.handle)
    }
}

impl Stream for Tcp<'_> {
    fn send(&mut self, parts: &[&[u8]]) -> Result<usize, Error> {
        let socket = self.sockets.get_mut::<tcp::Socket>(self.handle);
        let mut total = 0;
        for part in parts {
            let sent = socket.send_slice(part).map_err(|_| CLOSED)?;
            total += sent;
            if sent < part.len() {
                break;
            }
        }
        self.poll();
        Ok(total)
    }

    fn receive(&mut self, first: &mut [u8], second: &mut [u8]) -> Result<usize, Error> {
        let socket = self.poll();
        if socket.state() == tcp::State::SynSent {
            return Ok(0);
        }
        let received = socket.recv_slice(first).map_err(|_| CLOSED)?;
        // If the connection has just closed, the next call reports that.
        Ok(received + socket.recv_slice(second).unwrap_or(0))
    }
}

impl Link for Tcp<'_> {
    fn now(&self) -> Duration {
        self.started.elapsed()
    }
}

/// Closes the TCP connection, since there is no kernel to do so when the program exits.
impl Drop for Tcp<'_> {
    fn drop(&mut self) {
        self.poll().close();
        let deadline = self.now() + TIMEOUT;
        while self.poll().is_open() && self.now() < deadline {}
    }
}

fn negotiate(tcp: &mut Tcp) -> Result<Export, Error> {
    let mut handshake = Handshake::new(nbd::Preferences::default());
    while tcp.now() < TIMEOUT {
        match handshake.exchange(tcp, |_notice| {})? {
            Some(Pause::Ready(export)) => return Ok(export),
            Some(_) => handshake.go(b"", &[nbd::BASE_ALLOCATION.as_bytes()])?,
            None => {}
        }
    }
    Err(ErrorKind::TimedOut.into())
}

fn use_disk(mut tcp: Tcp, seed: u64, mut region: Region, write: bool) -> Result<(), Error> {
    let export = negotiate(&mut tcp)?;
    println!("{} bytes", export.size_bytes);
    let connection = Connection::new(export, ([nbd::Slot::new(); DEPTH], [0; 4096]), seed)?;
    let mut slots = [const { Slot::new() }; DEPTH];
    let mut queue = Queue::new(NbdDriver::new(tcp, connection, TIMEOUT), &mut slots)?;

    if write {
        let mut data = region.take(BYTES)?;
        data.iter_mut().zip((b'a'..=b'z').cycle()).for_each(|(byte, letter)| *byte = letter);
        queue.execute(Request::write(0, data))?.result?;
        queue.execute(Request::write_zeroes(4, 4).flags(Flags::FUA))?.result?;
    }
    let read = queue.execute(Request::read(0, region.take(BYTES)?))?;
    read.result?;
    let data = read.bytes().unwrap_or_default();
    let sum: u32 = data.iter().map(|&byte| u32::from(byte)).sum();
    println!("it starts with {}, and its first 64 KiB add up to {sum}", data[..12].escape_ascii());
    Ok(())
}

fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [tap, address, server, options @ ..] = &arguments[..] else {
        return Err("usage: nbd_smoltcp TAP ADDRESS/PREFIX SERVER:PORT [--write]".into());
    };
    let address: IpCidr = address.parse().map_err(|()| "the address is not like 192.0.2.2/24")?;
    let server: SocketAddrV4 = server.parse()?;
    let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), ());

    let mut device = TunTapInterface::new(tap, Medium::Ethernet)?;
    let mut config = Config::new(EthernetAddress([2, 0, 0, 0, 0, 1]).into());
    config.random_seed = seed;
    let mut interface = Interface::new(config, &mut device, Instant::ZERO);
    interface.update_ip_addrs(|addresses| addresses.extend([address]));

    let (mut incoming, mut outgoing) = ([0; 16 << 10], [0; 16 << 10]);
    let [incoming, outgoing] = [&mut incoming[..], &mut outgoing[..]].map(tcp::SocketBuffer::new);
    let mut socket = tcp::Socket::new(incoming, outgoing);
    socket.set_nagle_enabled(false);
    socket.connect(interface.context(), server, 49152 | seed as u16)?;
    let mut storage = [SocketStorage::EMPTY];
    let mut sockets = SocketSet::new(&mut storage[..]);
    let handle = sockets.add(socket);

    let tcp = Tcp { device, interface, sockets, handle, started: std::time::Instant::now() };
    // A kernel would use a static array here.
    let region = Region::from_static(vec![0; 4 * BYTES].leak())?;
    Ok(use_disk(tcp, seed.rotate_left(32), region, options == ["--write"])?)
}
