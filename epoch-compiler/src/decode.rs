//! Decodes a type that the user of this crate supplies, from bytes that a peer supplies.
//!
//! Postcard alone trusts both. It recurses as deeply as the bytes nest a recursive type, and it loops as often as a
//! sequence claims to have elements, even if they take no bytes. So this module wraps its deserializer, and counts the
//! depth and the memory of what is decoded. This crate's own types need no wrapper: none is recursive, and none has a
//! sequence of elements that take no bytes.

use std::{cell::Cell, fmt};

use serde::de::{
    self, Deserialize, DeserializeSeed, Deserializer, EnumAccess, MapAccess, SeqAccess,
    VariantAccess, Visitor,
};

/// The memory that any input may decode to, however short it is.
const BASE_MEMORY: usize = 1 << 20;
/// An element counts as at least this many bytes, so the limit on memory also ends a loop over empty elements.
const MIN_ELEMENT_SIZE: usize = 8;

#[derive(Clone, Copy)]
pub(crate) struct Bounds {
    /// How many structs, enums, tuples, options and collections may enclose a value.
    depth: usize,
    /// The memory that each byte of the input adds to [`BASE_MEMORY`].
    memory_per_byte: usize,
}

impl Bounds {
    /// For a protocol's messages and its config, which any member can make up.
    pub const PROTOCOL: Self = Self { depth: 128, memory_per_byte: 32 };
    /// For the stake function's state. These are wider, because a quorum has certified the bytes, and a new process
    /// cannot join if it refuses them.
    pub const STATE: Self = Self { depth: 512, memory_per_byte: 256 };
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub(crate) enum DecodeError {
    #[error("it is nested too deeply")]
    TooDeep,
    #[error("it would take too much memory")]
    TooLarge,
    #[error(transparent)]
    Malformed(#[from] postcard::Error),
}

/// Decodes a postcard value from the start of `bytes`, and also returns the bytes after it.
pub(crate) fn take<'de, T: Deserialize<'de>>(
    bytes: &'de [u8],
    bounds: Bounds,
) -> Result<(T, &'de [u8]), DecodeError> {
    let memory = BASE_MEMORY.saturating_add(bytes.len().saturating_mul(bounds.memory_per_byte));
    let usage = Usage { memory_left: Cell::new(memory), exceeded: Cell::new(None) };
    let level = Level { usage: &usage, depth_left: bounds.depth, counted: size_of::<T>() };
    let mut postcard = postcard::Deserializer::from_bytes(bytes);
    let decoded = T::deserialize(level.wrap(&mut postcard));
    match usage.exceeded.take() {
        Some(error) => Err(error),
        None => Ok((decoded?, postcard.finalize()?)),
    }
}

/// What all levels of one decoding share.
struct Usage {
    memory_left: Cell<usize>,
    /// Which bound was exceeded. It is kept here because postcard discards the text of an error.
    exceeded: Cell<Option<DecodeError>>,
}

/// Where one value lies within the whole.
#[derive(Clone, Copy)]
struct Level<'a> {
    usage: &'a Usage,
    depth_left: usize,
    /// The size of the field or element that will hold the value. That much memory is already counted.
    counted: usize,
}

impl<'a> Level<'a> {
    fn wrap<T>(self, inner: T) -> Bounded<'a, T> {
        Bounded { inner, level: self, is_collection: false }
    }

    /// The level of a `T` that lies directly inside this value.
    fn enter<T, E: de::Error>(self) -> Result<Self, E> {
        match self.depth_left.checked_sub(1) {
            Some(depth_left) => Ok(Self { depth_left, counted: size_of::<T>(), ..self }),
            None => Err(self.fail(DecodeError::TooDeep)),
        }
    }

    #[inline]
    fn charge<E: de::Error>(self, bytes: usize) -> Result<(), E> {
        let left = self.usage.memory_left.get().checked_sub(bytes);
        self.usage.memory_left.set(left.ok_or_else(|| self.fail::<E>(DecodeError::TooLarge))?);
        Ok(())
    }

    #[cold]
    fn fail<E: de::Error>(self, error: DecodeError) -> E {
        let failure = E::custom(&error);
        self.usage.exceeded.set(Some(error));
        failure
    }
}

/// Wraps each of serde's deserializers, visitors, seeds and accessors, so that the level reaches every nested value.
struct Bounded<'a, T> {
    inner: T,
    level: Level<'a>,
    /// Whether the value is a sequence or a map. Its elements take memory of their own, unlike the fields of a struct.
    is_collection: bool,
}

impl<'a, T> Bounded<'a, T> {
    /// Wraps the seed of a field or an element of this value.
    fn part<S>(&self, seed: S) -> Bounded<'a, S> {
        Bounded { inner: seed, level: self.level, is_collection: self.is_collection }
    }
}

/// Passes on the methods for values that contain no others.
macro_rules! flat {
    ($($method:ident($($name:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, D::Error> {
            self.inner.$method($($name,)* visitor)
        }
    )*};
}

/// Passes on the methods for values that contain others, with the visitor wrapped.
macro_rules! nested {
    (is_collection: $is_collection:literal, $($method:ident($($name:ident: $type:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $($name: $type,)* visitor: V) -> Result<V::Value, D::Error> {
            let Self { inner, level, .. } = self;
            // A value that is larger than its field must be behind a pointer, such as a `Box`.
            if size_of::<V::Value>() > level.counted {
                level.charge::<D::Error>(size_of::<V::Value>())?;
            }
            inner.$method($($name,)* Bounded { inner: visitor, level, is_collection: $is_collection })
        }
    )*};
}

impl<'de, D: Deserializer<'de>> Deserializer<'de> for Bounded<'_, D> {
    type Error = D::Error;

    flat! {
        deserialize_bool() deserialize_char() deserialize_f32() deserialize_f64()
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
        deserialize_str() deserialize_string() deserialize_bytes() deserialize_byte_buf()
        deserialize_unit() deserialize_unit_struct(name: &'static str)
        // Postcard refuses these three.
        deserialize_any() deserialize_ignored_any() deserialize_identifier()
    }

    nested! {
        is_collection: false,
        deserialize_option()
        deserialize_newtype_struct(name: &'static str)
        deserialize_tuple(len: usize)
        deserialize_tuple_struct(name: &'static str, len: usize)
        deserialize_struct(name: &'static str, fields: &'static [&'static str])
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    nested! { is_collection: true, deserialize_seq() deserialize_map() }

    fn is_human_readable(&self) -> bool {
        self.inner.is_human_readable()
    }
}

impl<'de, V: Visitor<'de>> Visitor<'de> for Bounded<'_, V> {
    type Value = V::Value;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        self.inner.expecting(f)
    }

    fn visit_none<E: de::Error>(self) -> Result<V::Value, E> {
        self.inner.visit_none()
    }

    fn visit_some<D: Deserializer<'de>>(self, content: D) -> Result<V::Value, D::Error> {
        self.inner.visit_some(self.level.enter::<V::Value, D::Error>()?.wrap(content))
    }

    fn visit_newtype_struct<D: Deserializer<'de>>(self, content: D) -> Result<V::Value, D::Error> {
        self.inner.visit_newtype_struct(self.level.enter::<V::Value, D::Error>()?.wrap(content))
    }

    fn visit_seq<A: SeqAccess<'de>>(self, elements: A) -> Result<V::Value, A::Error> {
        let elements = self.part(elements);
        self.inner.visit_seq(elements)
    }

    fn visit_map<A: MapAccess<'de>>(self, entries: A) -> Result<V::Value, A::Error> {
        let entries = self.part(entries);
        self.inner.visit_map(entries)
    }

    fn visit_enum<A: EnumAccess<'de>>(self, variant: A) -> Result<V::Value, A::Error> {
        self.inner.visit_enum(self.level.wrap(variant))
    }
}

impl<'de, S: DeserializeSeed<'de>> DeserializeSeed<'de> for Bounded<'_, S> {
    type Value = S::Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, input: D) -> Result<S::Value, D::Error> {
        if self.is_collection {
            self.level.charge::<D::Error>(size_of::<S::Value>().max(MIN_ELEMENT_SIZE))?;
        }
        self.inner.deserialize(self.level.enter::<S::Value, D::Error>()?.wrap(input))
    }
}

impl<'de, A: SeqAccess<'de>> SeqAccess<'de> for Bounded<'_, A> {
    type Error = A::Error;

    #[inline]
    fn next_element_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_element_seed(self.part(seed))
    }

    fn size_hint(&self) -> Option<usize> {
        self.inner.size_hint()
    }
}

/// It gives no hint of its size, because postcard's is the length that the input claims, unchecked.
impl<'de, A: MapAccess<'de>> MapAccess<'de> for Bounded<'_, A> {
    type Error = A::Error;

    fn next_key_seed<S: DeserializeSeed<'de>>(
        &mut self,
        seed: S,
    ) -> Result<Option<S::Value>, A::Error> {
        self.inner.next_key_seed(self.part(seed))
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.next_value_seed(self.part(seed))
    }
}

impl<'a, 'de, A: EnumAccess<'de>> EnumAccess<'de> for Bounded<'a, A> {
    type Error = A::Error;
    type Variant = Bounded<'a, A::Variant>;

    fn variant_seed<S: DeserializeSeed<'de>>(
        self,
        seed: S,
    ) -> Result<(S::Value, Self::Variant), A::Error> {
        let (tag, variant) = self.inner.variant_seed(seed)?;
        Ok((tag, self.level.wrap(variant)))
    }
}

impl<'de, A: VariantAccess<'de>> VariantAccess<'de> for Bounded<'_, A> {
    type Error = A::Error;

    fn unit_variant(self) -> Result<(), A::Error> {
        self.inner.unit_variant()
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Result<S::Value, A::Error> {
        self.inner.newtype_variant_seed(self.level.wrap(seed))
    }

    fn tuple_variant<V: Visitor<'de>>(self, len: usize, visitor: V) -> Result<V::Value, A::Error> {
        self.inner.tuple_variant(len, self.level.wrap(visitor))
    }

    fn struct_variant<V: Visitor<'de>>(
        self,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, A::Error> {
        self.inner.struct_variant(fields, self.level.wrap(visitor))
    }
}

#[cfg(test)]
mod tests;
