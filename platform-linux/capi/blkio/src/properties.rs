//! The property table: each property's type, the drivers that have it, the state in which it may be
//! set, and the source of its value.

use std::ffi::c_int;

use crate::drivers::Driver::{self, IoUring, NvmeIoUring, NvmePci, Uri, VhostVdpa};
use crate::error::{ApiError, Result};
use crate::instance::{Instance, State};

/// The maximum number of entries in an io_uring submission queue, and in a virtqueue.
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

/// The valid values of an int property: a description for error messages, and a predicate.
#[derive(Clone, Copy)]
struct Range(&'static str, fn(c_int) -> bool);

const ANY: Range = Range("any number", |_| true);
const COUNT: Range = Range("0 or more", |value| value >= 0);
const POSITIVE: Range = Range("1 or more", |value| value > 0);
const RING_SIZE: Range = Range("a power of two up to 32768", |value| {
    value.count_ones() == 1 && (1..=MAX_RING_ENTRIES).contains(&value)
});

/// The source of a property's value. Only the first three, which are fields of [`Settings`], can be
/// set.
#[derive(Clone, Copy)]
enum Source {
    BoolSetting(fn(&mut Settings) -> &mut bool),
    IntSetting(fn(&mut Settings) -> &mut c_int, Range),
    StrSetting(fn(&mut Settings) -> &mut Vec<u8>),
    OfDriver(Type, fn(Driver) -> Value),
    /// [`blkring::Device::property`] of the same name, or 0 where the device has none.
    Device(Type),
    /// Like `Device`, but reports 0, meaning "unspecified", if the device sets no limit of its own.
    Maximum(Type),
    Derived(Type, fn(&Instance) -> u64),
}

/// One property. It can be read from `state` onwards, and can be set only in `state`.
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
    use Source::{BoolSetting, Derived, Device, IntSetting, Maximum, OfDriver, StrSetting};
    use Type::{Bool, Int, Str, Uint64};
    const ALL: &[Driver] = Driver::ALL;
    const NOT_VIRTIO: &[Driver] = &[IoUring, NvmeIoUring, NvmePci, Uri];
    &[
        created("can-add-queues", ALL, OfDriver(Bool, |it| Value::Bool(!it.is_virtio()))),
        created("driver", ALL, OfDriver(Str, |it| Value::Str(it.name().into()))),
        created("read-only", ALL, BoolSetting(|it| &mut it.read_only)),
        created("path", ALL, StrSetting(|it| &mut it.path)),
        created("fd", &[IoUring, NvmeIoUring, VhostVdpa], IntSetting(|it| &mut it.fd, ANY)),
        created("direct", &[IoUring], BoolSetting(|it| &mut it.direct)),
        created("nsid", &[NvmePci], IntSetting(|it| &mut it.nsid, COUNT)),
        connected("num-queues", ALL, IntSetting(|it| &mut it.num_queues, COUNT)),
        connected("num-poll-queues", ALL, IntSetting(|it| &mut it.num_poll_queues, COUNT)),
        connected("num-entries", NOT_VIRTIO, IntSetting(|it| &mut it.num_entries, POSITIVE)),
        connected("queue-size", Driver::VIRTIO, IntSetting(|it| &mut it.queue_size, RING_SIZE)),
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
    /// The limit that blkring reports for a device that has none of its own.
    const UNLIMITED_BYTES: u64 = 1 << 30;
    Some(instance.device_number(name)).filter(|&bytes| bytes != UNLIMITED_BYTES).unwrap_or(0)
}

/// Rounds `max-transfer` down, because QEMU rejects a value that is not a multiple of both the
/// request alignment and the optimal I/O size.
fn max_transfer(instance: &Instance) -> u64 {
    let unit =
        instance.device_number("optimal-io-size").max(instance.device_number("request-alignment"));
    let max = maximum(instance, "max-transfer").min(c_int::MAX as u64);
    max - max.checked_rem(unit).unwrap_or(0)
}

impl Property {
    /// Looks up the property `name` of `driver`, and checks that it can be accessed as `kind`.
    pub(crate) fn find(driver: Driver, name: &str, kind: Type) -> Result<&'static Self> {
        // libblkio's manual spells the zone properties with `_`, and its code spells all with `-`.
        let is_named = |it: &Self| it.name == name || it.name.replace('_', "-") == name;
        let found = PROPERTIES.iter().find(|it| it.drivers.contains(&driver) && is_named(it));
        let Some(property) = found else {
            let message = format!("the driver {} has no property {name:?}", driver.name());
            return Err(ApiError::new(libc::ENOENT, message));
        };
        if kind != Type::Str && kind != property.kind() {
            return Err(property.wrong_type(libc::ENOTTY));
        }
        Ok(property)
    }

    fn kind(&self) -> Type {
        use Source::{BoolSetting, Derived, Device, IntSetting, Maximum, OfDriver, StrSetting};
        match self.source {
            BoolSetting(_) => Type::Bool,
            IntSetting(..) => Type::Int,
            StrSetting(_) => Type::Str,
            OfDriver(kind, _) | Device(kind) | Maximum(kind) | Derived(kind, _) => kind,
        }
    }

    fn wrong_type(&self, errno: c_int) -> ApiError {
        ApiError::new(errno, format!("the property {:?} is {}", self.name, self.kind().name()))
    }

    pub(crate) fn get(&self, instance: &mut Instance) -> Result<Value> {
        instance.require_at_least(self.state, format_args!("get {:?}", self.name))?;
        Ok(match self.source {
            Source::BoolSetting(field) => Value::Bool(*field(&mut instance.settings)),
            Source::IntSetting(field, _) => Value::Int(*field(&mut instance.settings)),
            Source::StrSetting(field) => Value::Str(field(&mut instance.settings).clone()),
            Source::OfDriver(_, value) => value(instance.driver),
            Source::Device(kind) => kind.of_number(instance.device_number(self.name)),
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
        let state_check = instance.require_state(self.state, format_args!("set {name:?}"));
        let settings = &mut instance.settings;
        match (self.source, value) {
            (Source::BoolSetting(field), Value::Bool(on)) => {
                state_check.map(|()| *field(settings) = on)
            }
            (Source::StrSetting(field), Value::Str(text)) => {
                state_check.map(|()| *field(settings) = text)
            }
            (Source::IntSetting(field, Range(range, is_valid)), Value::Int(number)) => {
                state_check?;
                let invalid = || ApiError::invalid(format!("{name} must be {range}, not {number}"));
                is_valid(number).then(|| *field(settings) = number).ok_or_else(invalid)
            }
            _ => Err(ApiError::new(libc::EACCES, format!("the property {name:?} is read-only"))),
        }
    }
}
