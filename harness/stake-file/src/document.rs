//! Finding the list of validators in a chain's response or genesis.

use super::json::{self, Fields, Value};
use super::page::{MAX_ROWS, Page, too_many_rows};
use super::shapes::{self, COMETBFT, NUMBERS};
use super::words::quoted;

/// What holds the validators: on CometBFT, the Cosmos SDK and Solana's command line; Sui; NEAR; and,
/// both together, Solana's RPC.
const LISTS: [&[&str]; 4] =
    [&["validators"], &["activevalidators"], &["currentvalidators"], &["current", "delinquent"]];
/// What a list may be wrapped in. A genesis's consensus validators come before the application's.
const ENVELOPES: [&str; 5] = ["result", "genesis", "consensus", "appstate", "staking"];
/// Enough for `result.genesis.app_state.staking`.
const MAX_ENVELOPES: usize = 4;
/// The most responses in one file.
const MAX_PAGES: usize = 1000;

/// A list of validators, and the object that holds it.
struct Listing<'a> {
    rows: Vec<Value<'a>>,
    holder: Fields<'a>,
}

/// The text holds responses or validators, either one after another or in a list.
pub(super) fn pages(text: &str, column: Option<&str>) -> Result<Vec<Page>, String> {
    let outer = json::values(text)?;
    let values = match outer[..] {
        [only] if only.is_list() => only.items()?,
        _ => outer.clone(),
    };
    let (mut pages, mut rows) = (Vec::new(), 0);
    for value in &values {
        let Some(listing) = find(*value, 0)? else {
            if pages.is_empty() {
                break;
            }
            return Err(format!("page {} has no list of validators", pages.len() + 1));
        };
        if pages.len() == MAX_PAGES {
            return Err(format!("the file is over the limit of {MAX_PAGES} pages"));
        }
        let page = page(&listing, rows, column)?;
        if page.shape == Some(NUMBERS) && value.is_list() {
            // These are likelier to be pairs, such as an index and a stake, than pages.
            return Err("there are several lists of numbers, and not one list of stakes".into());
        }
        pages.push(page);
        rows += listing.rows.len();
        if rows > MAX_ROWS {
            return Err(too_many_rows());
        }
    }
    if pages.is_empty() {
        if let [only] = outer[..]
            && only.is_object()
        {
            check_validator(&only.fields()?, column)?;
        }
        pages.push(shapes::page(&values, 0, column)?);
    }
    Ok(pages)
}

/// The first list that has validators, or else one that is empty.
fn find(value: Value<'_>, depth: usize) -> Result<Option<Listing<'_>>, String> {
    if value.is_list() {
        return Ok(Some(Listing { rows: value.items()?, holder: Fields::default() }));
    }
    let holder = value.fields()?;
    let list = |key: &&str| holder.get(key).filter(|list| list.is_list());
    let mut listed = false;
    for keys in LISTS {
        let mut rows = Vec::new();
        for list in keys.iter().filter_map(list) {
            listed = true;
            rows.extend(list.items()?);
        }
        if !rows.is_empty() {
            return Ok(Some(Listing { rows, holder }));
        }
    }
    let mut empty = None;
    for inner in
        ENVELOPES.iter().filter(|_| depth < MAX_ENVELOPES).filter_map(|key| holder.get(key))
    {
        match find(inner, depth + 1)? {
            Some(listing) if !listing.rows.is_empty() => return Ok(Some(listing)),
            found => empty = empty.or(found),
        }
    }
    if holder.get("genesistime").is_some() {
        return Err("the genesis lists no validators. If its transactions create them, \
                    save /validators from a running node"
            .into());
    }
    // JSON-RPC has an `error`, and gRPC gateways a `code` with a `message`.
    if let Some(error) = holder.get("error").or(holder.get("code").and(holder.get("message"))) {
        let words: Vec<_> = error.text().split_whitespace().take(50).map(str::to_owned).collect();
        return Err(format!("the response is an error: {}", quoted(&words.join(" "))));
    }
    Ok(if listed { Some(Listing { rows: Vec::new(), holder }) } else { empty })
}

/// An object that holds no list must be a validator itself.
fn check_validator(fields: &Fields, column: Option<&str>) -> Result<(), String> {
    shapes::has_stake(fields, column).then_some(()).ok_or_else(|| {
        "there is no list of validators, as CometBFT, the Cosmos SDK, Solana, Sui or NEAR write it".into()
    })
}

/// The rows of a listing that follows `before` others, and what it says about the other pages.
fn page(
    Listing { rows, holder }: &Listing,
    before: usize,
    column: Option<&str>,
) -> Result<Page, String> {
    let mut page = shapes::page(rows, before, column)?;
    let pagination = holder.open("pagination")?;
    // The Cosmos SDK writes a total of 0 where it was not asked to count.
    let number =
        |fields: &Fields, key| fields.text(&[key])?.parse().ok().filter(|count| *count > 0);
    let own_total = number(holder, "total").filter(|_| page.shape == Some(COMETBFT));
    page.total = number(&pagination, "total").or(own_total);
    page.continues = holder.get("pagination").map(|_| pagination.text(&["nextkey"]).is_some());
    page.height = number(holder, "blockheight");
    Ok(page)
}
