//! Byte strings for `#[serde(with = "log_core::bytes")]`: hex in text formats, raw in binary ones.

use alloc::vec::Vec;
use core::{fmt, marker::PhantomData};

use serde::{Deserializer, Serializer, de};

/// Writes the bytes, as hex in a text format and raw in a binary one.
pub fn serialize<S: Serializer>(bytes: &impl AsRef<[u8]>, out: S) -> Result<S::Ok, S::Error> {
    if out.is_human_readable() {
        out.serialize_str(&hex::encode(bytes))
    } else {
        out.serialize_bytes(bytes.as_ref())
    }
}

/// Reads the bytes into an array, a vector or anything else that converts from a slice.
pub fn deserialize<'de, D, T>(input: D) -> Result<T, D::Error>
where
    D: Deserializer<'de>,
    T: for<'a> TryFrom<&'a [u8], Error: fmt::Display>,
{
    if input.is_human_readable() {
        input.deserialize_str(Visitor(PhantomData))
    } else {
        input.deserialize_bytes(Visitor(PhantomData))
    }
}

struct Visitor<T>(PhantomData<T>);

impl<T: for<'a> TryFrom<&'a [u8], Error: fmt::Display>> de::Visitor<'_> for Visitor<T> {
    type Value = T;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("bytes, or a hex string")
    }

    fn visit_bytes<E: de::Error>(self, bytes: &[u8]) -> Result<T, E> {
        T::try_from(bytes)
            .map_err(|cause| E::custom(format_args!("cannot use {} bytes: {cause}", bytes.len())))
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<T, E> {
        let bytes: Vec<u8> = hex::decode(text).map_err(E::custom)?;
        self.visit_bytes(&bytes)
    }
}
