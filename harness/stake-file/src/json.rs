//! JSON, opened one level at a time. Numbers stay text, and what is never opened (such as a
//! genesis's accounts) costs neither memory nor stack, however it nests.

use std::fmt;

use serde::de::{Deserializer, Error, MapAccess, SeqAccess, Visitor};
use serde_json::value::RawValue;

use super::page::{MAX_ROWS, too_many_rows};
use super::words::{key, quoted};

const MAX_FIELDS: usize = 1000;

/// A value that is known to be valid JSON.
#[derive(Clone, Copy)]
pub(super) struct Value<'a>(&'a RawValue);

/// The values that follow each other in a text.
pub(super) fn values(text: &str) -> Result<Vec<Value<'_>>, String> {
    let values = serde_json::Deserializer::from_str(text).into_iter().take(MAX_ROWS + 1);
    let values: Result<Vec<_>, _> = values.map(|value| value.map(Value)).collect();
    within_limit(values.map_err(|cause| match cause.is_eof() {
        true => format!("the JSON is cut short: {cause}"),
        false => format!("not valid JSON: {cause}"),
    })?)
}

fn within_limit(values: Vec<Value<'_>>) -> Result<Vec<Value<'_>>, String> {
    if values.len() > MAX_ROWS { Err(too_many_rows()) } else { Ok(values) }
}

impl<'a> Value<'a> {
    pub fn is_list(self) -> bool {
        self.0.get().starts_with('[')
    }

    pub fn is_object(self) -> bool {
        self.0.get().starts_with('{')
    }

    /// What a string holds, or anything else as it is written.
    pub fn text(self) -> String {
        match serde_json::from_str::<String>(self.0.get()) {
            Ok(text) => text.trim().to_owned(),
            Err(_) => self.0.get().to_owned(),
        }
    }

    /// The items of a list. Anything else has none.
    pub fn items(self) -> Result<Vec<Self>, String> {
        if !self.is_list() {
            return Ok(Vec::new());
        }
        // The one thing that can be wrong with a list is its length.
        self.0.deserialize_seq(Items).map_err(|_| too_many_rows())
    }

    /// The fields of an object. Anything else has none.
    pub fn fields(self) -> Result<Fields<'a>, String> {
        if !self.is_object() {
            return Ok(Fields::default());
        }
        let mut fields = self.0.deserialize_map(Entries).map_err(|cause| cause.to_string())?;
        fields.sort_by(|a, b| a.name.cmp(&b.name));
        match fields.windows(2).find(|pair| pair[0].name == pair[1].name) {
            Some(pair) => Err(format!("the key {} is given twice", quoted(&pair[0].name))),
            None => Ok(Fields(fields)),
        }
    }
}

/// An object. A field that is null counts as absent.
#[derive(Default)]
pub(super) struct Fields<'a>(Vec<Field<'a>>);

struct Field<'a> {
    name: String,
    key: String,
    value: Value<'a>,
}

impl<'a> Fields<'a> {
    /// The field whose name has this [`key`].
    pub fn get(&self, key: &str) -> Option<Value<'a>> {
        self.find(key).map(|field| field.value)
    }

    /// The name of that field, as the file spells it.
    pub fn spelling(&self, key: &str) -> Option<&str> {
        self.find(key).map(|field| &*field.name)
    }

    /// The first text among these fields that is not empty.
    pub fn text(&self, keys: &[&str]) -> Option<String> {
        let values = keys.iter().filter_map(|key| self.get(key));
        let scalars = values.filter(|value| !value.is_list() && !value.is_object());
        scalars.map(Value::text).find(|text| !text.is_empty())
    }

    /// The fields of a field.
    pub fn open(&self, key: &str) -> Result<Self, String> {
        self.get(key).map_or_else(|| Ok(Self::default()), Value::fields)
    }

    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.present().map(|field| &*field.name)
    }

    fn find(&self, key: &str) -> Option<&Field<'a>> {
        self.present().find(|field| field.key == key)
    }

    fn present(&self) -> impl Iterator<Item = &Field<'a>> {
        self.0.iter().filter(|field| field.value.0.get() != "null")
    }
}

struct Items;

impl<'a> Visitor<'a> for Items {
    type Value = Vec<Value<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a list")
    }

    fn visit_seq<A: SeqAccess<'a>>(self, mut list: A) -> Result<Self::Value, A::Error> {
        let items = std::iter::from_fn(|| list.next_element().transpose()).take(MAX_ROWS + 1);
        within_limit(items.map(|item| item.map(Value)).collect::<Result<_, _>>()?)
            .map_err(Error::custom)
    }
}

struct Entries;

impl<'a> Visitor<'a> for Entries {
    type Value = Vec<Field<'a>>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(self, mut object: A) -> Result<Self::Value, A::Error> {
        let mut fields = Vec::new();
        while let Some((name, value)) = object.next_entry::<String, _>()? {
            if fields.len() == MAX_FIELDS {
                return Err(Error::custom(format!("an object has over {MAX_FIELDS} fields")));
            }
            fields.push(Field { key: key(&name), name, value: Value(value) });
        }
        Ok(fields)
    }
}
