//! The values of the properties that a backend reports.

use std::fmt;

/// The value of a property.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// Yes or no.
    Bool(bool),
    /// A count, or a size in bytes.
    Number(u64),
    /// A name or a sentence.
    Text(String),
}

macro_rules! values {
    ($($type:ty => $make:expr),* $(,)?) => {$(
        impl From<$type> for Value {
            fn from(value: $type) -> Self {
                ($make)(value)
            }
        }
    )*};
}

values! {
    bool => Self::Bool,
    u64 => Self::Number,
    u32 => |number: u32| Self::Number(number.into()),
    usize => |number| Self::Number(number as u64),
    String => Self::Text,
    &str => |text: &str| Self::Text(text.to_owned()),
}

impl fmt::Display for Value {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Bool(value) => value.fmt(f),
            Self::Number(value) => value.fmt(f),
            Self::Text(value) => value.fmt(f),
        }
    }
}
