//! Fuzzes the NBD server with a client whose options, management calls and requests are corrupted.

use std::io::{ErrorKind, Read, Write};
use std::net::Shutdown;
use std::os::unix::net::UnixStream;

use blkring::server::{Config, Server};
use blkring::volume::{self, FormatOptions};

use super::{Input, MessageKind, Mutator};
use crate::conformance::TEST_TIMEOUT;

const VOLUME_BYTES: u64 = 256 << 10;
const GO: u32 = 7;
const MANAGEMENT: u32 = u32::from_be_bytes(*b"blkr");
const VERBS: &str = "info volumes volume create resize remove snapshots create-snapshot \
    remove-snapshot roll-back create-clone size claim attach";
const EXPORTS: [&str; 8] = ["v", "v", "v", "v@s", "new", "v?read-only", "v?client=7&unbounded", ""];
/// The first bytes of a successful simple reply, and of the final chunk of a structured reply.
const SUCCESS_PREFIXES: [&[u8]; 2] = [b"\x67\x44\x66\x98\0\0\0\0", b"\x66\x8e\x33\xef\0\x01\0"];

pub(super) fn run(bytes: &[u8]) -> usize {
    let disk = blkring::open("mem:?size=2M").unwrap();
    let mut options = FormatOptions::default();
    // `force` skips the scan for existing data, which would take longer than the rest of the run.
    (options.cluster_bytes, options.force) = (4096, true);
    volume::format_device(&disk, options).unwrap();
    let pool = volume::open_device(disk.clone()).unwrap();
    pool.create("v", VOLUME_BYTES).and_then(|()| pool.create_snapshot("v", "s")).unwrap();
    let (directory, mut config) = (tempfile::tempdir().unwrap(), Config::default());
    config.socket = Some(directory.path().join("socket"));
    let server = Server::pool(pool, &config).unwrap();

    let socket = UnixStream::connect(server.socket().unwrap()).unwrap();
    let replies = exchange(socket, &Client::script(&mut Input(bytes)));
    assert!(replies.starts_with(b"NBDMAGICIHAVEOPT"));
    server.stop().unwrap();
    let damage = volume::check_device(&disk).unwrap().damage;
    assert!(damage.is_empty(), "a client damaged the pool: {damage:?}");
    // Only the start is searched, because a read may return megabytes.
    replies
        .windows(8)
        .take(1024)
        .filter(|it| SUCCESS_PREFIXES.iter().any(|prefix| it.starts_with(prefix)))
        .count()
}

/// Sends the whole script, which fits in the socket buffer, and reads until the server closes the
/// connection.
fn exchange(mut socket: UnixStream, script: &[u8]) -> Vec<u8> {
    socket.set_read_timeout(Some(TEST_TIMEOUT)).unwrap();
    // The write may fail, because the server may disconnect at the first corrupt message.
    _ = socket.write_all(script).and_then(|()| socket.shutdown(Shutdown::Write));
    let mut replies = Vec::new();
    let result = socket.read_to_end(&mut replies).map_err(|error| error.kind());
    assert!(matches!(result, Ok(_) | Err(ErrorKind::ConnectionReset)), "{result:?}");
    replies
}

fn length_prefixed(bytes: impl AsRef<[u8]>) -> Vec<u8> {
    [&(bytes.as_ref().len() as u32).to_be_bytes(), bytes.as_ref()].concat()
}

struct Client {
    mutator: Mutator,
    script: Vec<u8>,
}

impl Client {
    fn script(input: &mut Input<'_>) -> Vec<u8> {
        let mutator = Mutator::big_endian(
            input,
            &[MessageKind::Setup, MessageKind::Description, MessageKind::Traffic],
        );
        let mut client = Self { mutator, script: Vec::new() };
        client.append(MessageKind::Setup, vec![0, 0, 0, input.pick(&[3, 1])]);
        let export = input.pick(&EXPORTS);
        for _ in 0..input.below(8) {
            client.random_option(export, input);
        }
        if input.one_in(2) {
            client.option(8, Vec::new());
            client.option(10, meta_context_query(export, "base:allocation"));
        }
        match input.one_in(4) {
            true => client.option(1, export.into()),
            false => client.option(GO, [length_prefixed(export), vec![0, 1, 0, 3]].concat()),
        }
        for cookie in 0..input.below(12) {
            client.request(cookie, input);
        }
        client.script
    }

    fn append(&mut self, kind: MessageKind, mut message: Vec<u8>) {
        self.mutator.edit(kind, &mut message);
        self.script.extend(message);
    }

    fn option(&mut self, option: u32, mut data: Vec<u8>) {
        self.mutator.edit(MessageKind::Description, &mut data);
        self.append(
            MessageKind::Setup,
            [&b"IHAVEOPT"[..], &option.to_be_bytes(), &length_prefixed(data)].concat(),
        );
    }

    fn random_option(&mut self, export: &str, input: &mut Input<'_>) {
        match input.below(12) {
            0 => self.option(input.pick(&[3, 5, 8, 11]), Vec::new()),
            1 => self.option(6, [length_prefixed(export), vec![0, 0]].concat()),
            2 => self.option(input.pick(&[9, 10]), meta_context_query(export, "base:")),
            3 => {
                let len = input.below(40) as usize;
                self.option(input.pick(&[6, 9, 10, 3, MANAGEMENT, 2]), input.bytes(len).into());
            }
            _ => {
                let verb = input.pick(&VERBS.split(' ').collect::<Vec<_>>());
                let names = [verb, input.pick(&EXPORTS), input.pick(&["s", "t"]), "new"];
                let size_bytes: u64 = input.pick(&[2 * VOLUME_BYTES, 512, 1 << 60]);
                let call = [names.map(length_prefixed).concat(), size_bytes.to_be_bytes().into()];
                self.option(MANAGEMENT, call.concat());
            }
        }
    }

    fn request(&mut self, cookie: u64, input: &mut Input<'_>) {
        let command: u16 = input.pick(&[0, 1, 0, 1, 3, 4, 5, 6, 7, 7, 2, 9]);
        let flags: u16 = input.pick(&[0, 0, 0, 0, 1, 2, 4, 8, 16]);
        let offset = input.pick(&[0, 512, 4096, VOLUME_BYTES - 4096]);
        let len: u32 = input.pick(&[4096, 512, 8192]);
        let fields: [&[u8]; 6] = [
            b"\x25\x60\x95\x13",
            &flags.to_be_bytes(),
            &command.to_be_bytes(),
            &cookie.to_be_bytes(),
            &offset.to_be_bytes(),
            &len.to_be_bytes(),
        ];
        self.append(MessageKind::Traffic, fields.concat());
        self.script.extend(vec![0x5a; if command == 1 { len as usize } else { 0 }]);
    }
}

fn meta_context_query(export: &str, query: &str) -> Vec<u8> {
    [length_prefixed(export), vec![0, 0, 0, 1], length_prefixed(query)].concat()
}
