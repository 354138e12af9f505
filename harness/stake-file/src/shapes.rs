//! How each chain writes a validator. Fields go by their [`key`].

use super::json::{self, Fields, Value};
use super::page::{Page, Place, Row, Standing};
use super::words::{key, listed, quoted};
use super::yaml;

pub(super) const COMETBFT: &str = "a CometBFT validator set";
pub(super) const NUMBERS: &str = "a list of numbers";
const COSMOS: &str = "a list of Cosmos SDK validators";

/// Each field that holds a stake, and the shape that it is a sign of.
const STAKES: [(&str, &str); 6] = [
    ("stakingpoolsuibalance", "a Sui system state"),
    ("tokens", COSMOS),
    ("activatedstake", "a list of Solana vote accounts"),
    ("votingpower", COMETBFT),
    ("power", COMETBFT),
    ("stake", "a list of NEAR or other validators"),
];
/// The fields that identify a validator uniquely. A Solana node's identity is not one of them, because a node can
/// have two vote accounts.
const ADDRESSES: [&str; 6] =
    ["operatoraddress", "votepubkey", "voteaccountpubkey", "suiaddress", "accountid", "address"];

/// How to read all rows of a list, as its first row shows.
struct Shape {
    name: &'static str,
    /// The stake's field, as a key and as it is spelled.
    stake: (String, String),
    has_status: bool,
}

pub(super) fn has_stake(fields: &Fields, column: Option<&str>) -> bool {
    STAKES.iter().any(|(key, _)| fields.get(key).is_some())
        || column.is_some_and(|column| fields.get(&key(column)).is_some())
}

/// The page of these validators, which follow `before` others in their file.
pub(super) fn page(rows: &[Value], before: usize, column: Option<&str>) -> Result<Page, String> {
    let (mut page, mut shape) = (Page::default(), None);
    for (value, place) in rows.iter().zip((before + 1..).map(Place::Validator)) {
        let mut add = |value: Value| {
            if value.is_list() {
                return Err("this is a list, and neither a validator nor a number".to_owned());
            }
            if !value.is_object() {
                let (stake, standing) = (value.text(), Standing::Active);
                page.rows.push(Row { place, name: None, address: None, stake, standing });
                page.shape.get_or_insert(NUMBERS);
                return Ok(());
            }
            let fields = value.fields()?;
            let shape = match &mut shape {
                Some(shape) => shape,
                unknown => unknown.insert(Shape::of(&fields, column)?),
            };
            shape.add(&fields, place, &mut page)
        };
        let added = match embedded(*value) {
            Some(text) => yaml::to_json(&text)
                .and_then(|json| json::values(&json)?.into_iter().try_for_each(&mut add)),
            None => add(*value),
        };
        added.map_err(|reason| format!("{place}: {reason}"))?;
    }
    Ok(page)
}

/// Before 0.40, the Cosmos SDK prints each validator as a block of text that is YAML in its turn.
fn embedded(value: Value) -> Option<String> {
    let text = (!value.is_object() && !value.is_list()).then(|| value.text());
    text.filter(|text| text.contains("\ntokens:"))
}

impl Shape {
    fn of(first: &Fields, column: Option<&str>) -> Result<Self, String> {
        let has = |key| first.get(key).is_some();
        let mut found: Vec<_> = STAKES.into_iter().filter(|(key, _)| has(key)).collect();
        // These two chains give the stake that the voting power is rounded from.
        if has("stakingpoolsuibalance") || (has("operatoraddress") && has("tokens")) {
            found.truncate(1);
        }
        let spelled = |key: &str| quoted(first.spelling(key).unwrap_or(key));
        let all = || listed(first.names().map(quoted));
        let stake = match (column, &found[..]) {
            (Some(column), _) if first.get(&key(column)).is_some() => key(column),
            (Some(column), _) => {
                return Err(format!("--stake-column {} is none of {}", quoted(column), all()));
            }
            (None, [(key, _)]) => (*key).to_owned(),
            (None, []) => {
                return Err(format!(
                    "there is no stake; choose one of {} with --stake-column",
                    all()
                ));
            }
            (None, _) => {
                let likely = listed(found.iter().map(|(key, _)| spelled(key)));
                return Err(format!(
                    "the stake is ambiguous; choose one of {likely} with --stake-column"
                ));
            }
        };
        let name = found.first().map_or("a list of validators", |(_, name)| name);
        let spelling = spelled(&stake);
        Ok(Self { name, stake: (stake, spelling), has_status: has("status") })
    }

    fn add(&self, fields: &Fields, place: Place, page: &mut Page) -> Result<(), String> {
        let (key, spelling) = &self.stake;
        let stake = fields.get(key).ok_or_else(|| format!("there is no {spelling}"))?.text();
        let name = fields.open("description")?.text(&["moniker"]);
        let name = name.or_else(|| fields.text(&["moniker", "name"]));
        let standing =
            if self.name == COSMOS { self.standing(fields, page)? } else { Standing::Active };
        page.rows.push(Row { place, name, address: fields.text(&ADDRESSES), stake, standing });
        page.shape = Some(self.name);
        Ok(())
    }

    /// The Cosmos SDK counts unbonded, unbonding and bonded from 0 before 0.40, and from 1 since.
    /// That version also turned the consensus key from a string into an object.
    fn standing(&self, fields: &Fields, page: &mut Page) -> Result<Standing, String> {
        let status = fields.text(&["status"]);
        if status.is_some() != self.has_status {
            return Err("only some validators have a `status`".into());
        }
        page.recent_sdk |= status.as_deref() == Some("3")
            || fields.get("consensuspubkey").is_some_and(Value::is_object);
        let standing = match status {
            None => Standing::Active,
            Some(status) => match key(&status).trim_start_matches("bondstatus") {
                "bonded" | "3" => Standing::Active,
                "2" => Standing::ActiveInOldSdk,
                "unbonding" | "unbonded" | "unspecified" | "1" | "0" => Standing::Inactive,
                _ => return Err(format!("the status {} is unknown", quoted(&status))),
            },
        };
        match fields.text(&["jailed"]).map(|jailed| key(&jailed)).as_deref() {
            None | Some("false" | "no") => Ok(standing),
            Some("true" | "yes") => Ok(Standing::Inactive),
            Some(other) => Err(format!("`jailed` is {}, and not true or false", quoted(other))),
        }
    }
}
