//! Every property: its type, the drivers that have it, when it may be set, and where its value is.

use std::ffi::c_int;

use crate::drivers::Driver::{self, IoUring, NvmeIoUring, NvmePci, Uri, VhostVdpa};
use crate::error::{Failure, Result};
use crate::instance::{Instance, State};

/// The largest ring of io_uring and of virtio.
pub(crate) const MAX_RING_ENTRIES: c_int = 32_768;

/// The properties that a program can set.
#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) path: Vec<u8>,
    pub(crate) fd: c_int,
    pub(crate) direct: bool,
    pub(crate) read_only: bool,
    pub(crate) nsid: c_int,
    pub(crate) num_queues: c_int,
    pub(crate) num_poll_queues: c_int,
    pub(crate) num_entries: c_int,
    pub(crate) queue_size: c_int,
}

impl Settings {
    pub(crate) const DEFAULT: Self = Self {
        path: Vec::new(),
        fd: -1,
        direct: false,
        read_only: false,
        nsid: 0,
        num_queues: 1,
        num_poll_queues: 0,
        num_entries: 128,
        queue_size: 256,
    };
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Type {
    Bool,
    Int,
    Uint64,
    Str,
}

#[derive(Debug)]
pub(crate) enum Value {
    Bool(bool),
    Int(c_int),
    Uint64(u64),
    Str(Vec<u8>),
}

impl Value {
    pub(crate) fn into_text(self) -> Vec<u8> {
        match self {
            Self::Bool(value) => value.to_string().into(),
            Self::Int(value) => value.to_string().into(),
            Self::Uint64(value) => value.to_string().into(),
            Self::Str(text) => text,
        }
    }
}

impl Type {
    fn name(self) -> &'static str {
        match self {
            Self::Bool => "a bool (true or false)",
            Self::Int => "an int",
            Self::Uint64 => "a uint64",
            Self::Str => "a string",
        }
    }

    fn parse(self, bytes: Vec<u8>) -> Option<Value> {
        let text = String::from_utf8_lossy(&bytes);
        match self {
            Self::Bool => text.parse().ok().map(Value::Bool),
            Self::Int => text.parse().ok().map(Value::Int),
            Self::Uint64 => text.parse().ok().map(Value::Uint64),
            Self::Str => Some(Value::Str(bytes)),
        }
    }

    fn of_number(self, number: u64) -> Value {
        match self {
            Self::Bool => Value::Bool(number != 0),
            Self::Int => Value::Int(number.try_into().unwrap_or(c_int::MAX)),
            Self::Uint64 | Self::Str => Value::Uint64(number),
        }
    }
}

/// What an int may be set to, in words and as a test.
#[derive(Clone, Copy)]
struct Range(&'static str, fn(c_int) -> bool);

const ANY: Range = Range("any number", |_| true);
const COUNT: Range = Range("0 or more", |value| value >= 0);
const POSITIVE: Range = Range("1 or more", |value| value > 0);
const RING_SIZE: Range = Range("a power of two up to 32768", |value| {
    value.count_ones() == 1 && (1..=MAX_RING_ENTRIES).contains(&value)
});

/// Where a value is. Only the first three can be set.
#[derive(Clone, Copy)]
enum Source {
    Switch(fn(&mut Settings) -> &mut bool),
    Number(fn(&mut Settings) -> &mut c_int, Range),
    Text(fn(&mut Settings) -> &mut Vec<u8>),
    OfDriver(Type, fn(Driver) -> Value),
    /// [`blkring::Device::property`] of the same name, or 0 where the device has none.
    Device(Type),
    /// The same, but 0 for "unspecified" where the device sets no limit of its own.
    Maximum(Type),
    Derived(Type, fn(&Instance) -> u64),
}

/// A property exists from its `state` on, and can be set only in that state.
pub(crate) struct Property {
    name: &'static str,
    drivers: &'static [Driver],
    state: State,
    source: Source,
}

const fn created(name: &'static str, drivers: &'static [Driver], source: Source) -> Property {
    Property { name, drivers, state: State::Created, source }
}

const fn connected(name: &'static str, drivers: &'static [Driver], source: Source) -> Property {
    Property { name, drivers, state: State::Connected, source }
}

const PROPERTIES: &[Property] = {
    use Source::{Derived, Device, Maximum, Number, OfDriver, Switch, Text};
    use Type::{Bool, Int, Str, Uint64};
    const ALL: &[Driver] = Driver::ALL;
    const NOT_VIRTIO: &[Driver] = &[IoUring, NvmeIoUring, NvmePci, Uri];
    &[
        created("can-add-queues", ALL, OfDriver(Bool, |it| Value::Bool(!it.is_virtio()))),
        created("driver", ALL, OfDriver(Str, |it| Value::Str(it.name().into()))),
        created("read-only", ALL, Switch(|it| &mut it.read_only)),
        created("path", ALL, Text(|it| &mut it.path)),
        created("fd", &[IoUring, NvmeIoUring, VhostVdpa], Number(|it| &mut it.fd, ANY)),
        created("direct", &[IoUring], Switch(|it| &mut it.direct)),
        created("nsid", &[NvmePci], Number(|it| &mut it.nsid, COUNT)),
        connected("num-queues", ALL, Number(|it| &mut it.num_queues, COUNT)),
        connected("num-poll-queues", ALL, Number(|it| &mut it.num_poll_queues, COUNT)),
        connected("num-entries", NOT_VIRTIO, Number(|it| &mut it.num_entries, POSITIVE)),
        connected("queue-size", Driver::VIRTIO, Number(|it| &mut it.queue_size, RING_SIZE)),
        connected("max-queue-size", Driver::VIRTIO, Device(Int)),
        connected("capacity", ALL, Device(Uint64)),
        connected("max-queues", ALL, Derived(Int, Instance::max_queues)),
        connected("supports-poll-queues", ALL, Device(Bool)),
        connected("max-mem-regions", ALL, Device(Uint64)),
        connected("may-pin-mem-regions", ALL, Device(Bool)),
        connected("mem-region-alignment", ALL, Device(Uint64)),
        connected("needs-mem-regions", ALL, Device(Bool)),
        connected("needs-mem-region-fd", ALL, Device(Bool)),
        connected("optimal-io-alignment", ALL, Device(Int)),
        connected("optimal-io-size", ALL, Device(Int)),
        connected("request-alignment", ALL, Device(Int)),
        connected("flush-needed", ALL, Device(Bool)),
        connected("buf-alignment", ALL, Device(Int)),
        connected("can-grow", ALL, Device(Bool)),
        connected("max-segments", ALL, Device(Int)),
        connected("max-segment-len", ALL, Maximum(Int)),
        connected("max-transfer", ALL, Derived(Int, max_transfer)),
        connected("optimal-buf-alignment", ALL, Device(Int)),
        connected("supports-fua-natively", ALL, Device(Bool)),
        connected("max-write-zeroes-len", ALL, Maximum(Uint64)),
        connected("discard-alignment", ALL, Device(Int)),
        connected("discard-alignment-offset", ALL, Device(Int)),
        connected("max-discard-len", ALL, Maximum(Uint64)),
        connected("zoned", ALL, Device(Int)),
        connected("max_active_zones", ALL, Device(Int)),
        connected("max_open_zones", ALL, Device(Int)),
        connected("zone_size", ALL, Device(Uint64)),
        connected("nr_zones", ALL, Device(Uint64)),
        connected("append_support", ALL, Device(Bool)),
        connected("zone_append_max_bytes", ALL, Device(Uint64)),
    ]
};

fn maximum(instance: &Instance, name: &str) -> u64 {
    /// What blkring allows a device that names no limit.
    const UNLIMITED_BYTES: u64 = 1 << 30;
    Some(instance.number(name)).filter(|&bytes| bytes != UNLIMITED_BYTES).unwrap_or(0)
}

/// QEMU refuses one that is not a multiple of the request alignment and of the optimal size.
fn max_transfer(instance: &Instance) -> u64 {
    let unit = instance.number("optimal-io-size").max(instance.number("request-alignment"));
    let most = maximum(instance, "max-transfer").min(c_int::MAX as u64);
    most - most.checked_rem(unit).unwrap_or(0)
}

impl Property {
    /// The property `name` of `driver`, to be accessed as `kind`.
    pub(crate) fn find(driver: Driver, name: &str, kind: Type) -> Result<&'static Self> {
        // libblkio's manual spells the zone properties with `_`, and its code spells all with `-`.
        let is_named = |it: &Self| it.name == name || it.name.replace('_', "-") == name;
        let found = PROPERTIES.iter().find(|it| it.drivers.contains(&driver) && is_named(it));
        let Some(property) = found else {
            let message = format!("the driver {} has no property {name:?}", driver.name());
            return Err(Failure::new(libc::ENOENT, message));
        };
        if kind != Type::Str && kind != property.kind() {
            return Err(property.wrong_type(libc::ENOTTY));
        }
        Ok(property)
    }

    fn kind(&self) -> Type {
        use Source::{Derived, Device, Maximum, Number, OfDriver, Switch, Text};
        match self.source {
            Switch(_) => Type::Bool,
            Number(..) => Type::Int,
            Text(_) => Type::Str,
            OfDriver(kind, _) | Device(kind) | Maximum(kind) | Derived(kind, _) => kind,
        }
    }

    fn wrong_type(&self, errno: c_int) -> Failure {
        Failure::new(errno, format!("the property {:?} is {}", self.name, self.kind().name()))
    }

    pub(crate) fn get(&self, instance: &mut Instance) -> Result<Value> {
        instance.reached(self.state, format_args!("get {:?}", self.name))?;
        Ok(match self.source {
            Source::Switch(field) => Value::Bool(*field(&mut instance.settings)),
            Source::Number(field, _) => Value::Int(*field(&mut instance.settings)),
            Source::Text(field) => Value::Str(field(&mut instance.settings).clone()),
            Source::OfDriver(_, value) => value(instance.driver),
            Source::Device(kind) => kind.of_number(instance.number(self.name)),
            Source::Maximum(kind) => kind.of_number(maximum(instance, self.name)),
            Source::Derived(kind, number) => kind.of_number(number(instance)),
        })
    }

    pub(crate) fn set(&self, instance: &mut Instance, value: Value) -> Result<()> {
        let name = self.name;
        let value = match value {
            Value::Str(text) => {
                self.kind().parse(text).ok_or_else(|| self.wrong_type(libc::EINVAL))?
            }
            value => value,
        };
        let in_time = instance.is_in(self.state, format_args!("set {name:?}"));
        let settings = &mut instance.settings;
        match (self.source, value) {
            (Source::Switch(field), Value::Bool(on)) => in_time.map(|()| *field(settings) = on),
            (Source::Text(field), Value::Str(text)) => in_time.map(|()| *field(settings) = text),
            (Source::Number(field, Range(range, holds)), Value::Int(number)) => {
                in_time?;
                let refusal = || Failure::invalid(format!("{name} must be {range}, not {number}"));
                holds(number).then(|| *field(settings) = number).ok_or_else(refusal)
            }
            _ => Err(Failure::new(libc::EACCES, format!("the property {name:?} is read-only"))),
        }
    }
}
