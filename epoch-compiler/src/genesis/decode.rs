//! Decoding a genesis of either version.
//!
//! Version 2 adds a last field. A binary format such as postcard does not say how many fields follow, so the version
//! decides whether that field is read.

use std::{fmt, marker::PhantomData};

use serde::de::{Error, MapAccess, SeqAccess, Visitor, value::MapAccessDeserializer};
use serde::{Deserialize, Deserializer};

use super::{Genesis, Params};
use crate::ChainRules;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
struct Named<S> {
    version: u32,
    params: Params,
    state: S,
    #[serde(default)]
    rules: ChainRules,
}

struct GenesisVisitor<S>(PhantomData<S>);

impl<'de, S: Deserialize<'de>> Visitor<'de> for GenesisVisitor<S> {
    type Value = Genesis<S>;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("a genesis")
    }

    fn visit_map<A: MapAccess<'de>>(self, fields: A) -> Result<Genesis<S>, A::Error> {
        let Named { version, params, state, rules } =
            Named::deserialize(MapAccessDeserializer::new(fields))?;
        Ok(Genesis { version, params, state, rules })
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut fields: A) -> Result<Genesis<S>, A::Error> {
        let missing = |name| move || A::Error::missing_field(name);
        let version = fields.next_element()?.ok_or_else(missing("version"))?;
        let params = fields.next_element()?.ok_or_else(missing("params"))?;
        let state = fields.next_element()?.ok_or_else(missing("state"))?;
        let rules = match version {
            2 => fields.next_element()?.ok_or_else(missing("rules"))?,
            _ => ChainRules::V1,
        };
        Ok(Genesis { version, params, state, rules })
    }
}

impl<'de, S: Deserialize<'de>> Deserialize<'de> for Genesis<S> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        let fields = &["version", "params", "state", "rules"];
        input.deserialize_struct("Genesis", fields, GenesisVisitor(PhantomData))
    }
}
