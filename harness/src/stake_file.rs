//! Reading names and stakes from a CometBFT `/validators` response.

use std::{cmp::Reverse, path::Path};

use serde::Deserialize;
use serde_json::value::RawValue;
use stake::Stake;

use crate::{InputError, text_file};

/// The validators in a file.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct StakeFile {
    /// Each name with its stake, heaviest first. Those with none are left out.
    pub validators: Vec<(String, Stake)>,
    /// What the reader should know, such as that a page is missing.
    pub warnings: Vec<String>,
}

/// With or without the JSON-RPC envelope. Numbers stay text, so that none passes through a float.
#[derive(Deserialize)]
#[serde(expecting = "an object")]
struct Response<'a> {
    #[serde(borrow)]
    result: Option<Box<Response<'a>>>,
    validators: Option<Vec<Row<'a>>>,
    total: Option<&'a RawValue>,
    error: Option<&'a RawValue>,
}

#[derive(Deserialize)]
#[serde(expecting = "a validator")]
struct Row<'a> {
    address: Option<String>,
    #[serde(borrow)]
    voting_power: &'a RawValue,
}

impl StakeFile {
    /// Reads a CometBFT `/validators` response.
    pub fn read(path: &Path) -> Result<Self, InputError> {
        Self::parse(&text_file::read(path)?).map_err(|reason| InputError::file(path, reason))
    }

    fn parse(text: &str) -> Result<Self, String> {
        let unlike =
            |cause: &dyn std::fmt::Display| format!("not a CometBFT /validators response: {cause}");
        let mut response: Response = serde_json::from_str(text).map_err(|cause| unlike(&cause))?;
        if let Some(error) = response.error {
            return Err(format!("the response is an error: {error}"));
        }
        let response = response.result.take().map_or(response, |result| *result);
        let rows =
            response.validators.ok_or_else(|| unlike(&"there is no list of `validators`"))?;
        let total = response.total.and_then(number).filter(|total| *total > rows.len() as u128);
        let partial = total.map(|total| {
            format!("the file lists {} of {total} validators: a page is missing", rows.len())
        });

        let (mut validators, mut sum) = (Vec::new(), Stake(0));
        for (row, place) in rows.into_iter().zip(1..) {
            let power = row.voting_power;
            let stake = number(power).map(Stake).ok_or_else(|| {
                format!("validator {place}: the voting power {power} is not a whole number from 0 to 2^128 - 1")
            })?;
            sum = sum
                .checked_add(stake)
                .ok_or(format!("validator {place}: the total is over 2^128 - 1"))?;
            validators
                .extend((stake.0 > 0).then(|| (row.address.unwrap_or(format!("v{place}")), stake)));
        }
        if validators.is_empty() {
            return Err("no validator has any voting power".into());
        }
        validators.sort_by_key(|(_, stake)| Reverse(*stake));
        Ok(Self { validators, warnings: partial.into_iter().collect() })
    }
}

fn number(value: &RawValue) -> Option<u128> {
    value.get().trim_matches('"').trim().parse().ok()
}
