//! The last step of reading: it joins the pages, drops rows that they repeat, and scales the stakes to whole numbers.

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use stake::Stake;

use super::decimal::Decimal;
use super::page::{Row, Source, Standing};
use super::words::{key, listed, quoted};
use crate::{Error, printable::short};

struct Entry<'a> {
    source: &'a Source<'a>,
    row: &'a Row,
    stake: Decimal,
}

/// The validators, heaviest first, and the power of ten that made their stakes whole.
pub(super) fn merge(
    sources: &[Source],
    amounts: &[Vec<Decimal>],
    warnings: &mut Vec<String>,
) -> Result<(Vec<(String, Stake)>, u32), Error> {
    let first = sources.first().ok_or(Error::NoFile)?;
    check_alike(sources, warnings)?;
    let entries = distinct(sources, amounts, warnings);
    warnings.extend(gap(sources, entries.len()));

    let recent_sdk = sources.iter().any(|source| source.page.recent_sdk);
    let active = |entry: &Entry| match entry.row.standing {
        Standing::Active => true,
        Standing::Inactive => false,
        Standing::ActiveInOldSdk => !recent_sdk,
    };
    let kept =
        || entries.iter().zip(1..).filter(|(entry, _)| active(entry) && entry.stake.units > 0);
    let Some(decimals) = kept().map(|(entry, _)| entry.stake.places).max() else {
        let reason = match entries.is_empty() {
            true => "there are no validators",
            false if entries.iter().any(active) => "no validator has any stake",
            false => "no validator is bonded and not jailed",
        };
        return Err(Error::file(first.path, reason));
    };

    let (mut validators, mut total) = (Vec::new(), 0u128);
    for (Entry { source, row, stake }, place) in kept() {
        let stake = stake.scaled(decimals).filter(|stake| total.checked_add(*stake).is_some());
        let stake = stake.ok_or_else(|| match decimals {
            0 => source.refuse(row, "overflow: the total is over 2^128 - 1"),
            _ => source.refuse(
                row,
                format_args!(
                    "overflow: the total is over 2^128 - 1 once scaled by 10^{decimals}; \
                 round the stakes to fewer decimal places"
                ),
            ),
        })?;
        total += stake;
        let name = row.name.as_ref().or(row.address.as_ref());
        validators
            .push((name.map_or_else(|| format!("v{place}"), |name| short(name)), Stake(stake)));
    }
    validators.sort_by_key(|(_, stake)| Reverse(*stake));
    Ok((validators, decimals))
}

/// Pages of different shapes count in different units, so that no sum of them means anything.
fn check_alike(sources: &[Source], warnings: &mut Vec<String>) -> Result<(), Error> {
    let mut shapes = sources.iter().filter_map(|source| Some((source.page.shape?, source.path)));
    if let Some((shape, path)) = shapes.next()
        && let Some((other, odd)) = shapes.find(|(other, _)| *other != shape)
    {
        let reason = format!(
            "this is {other}, and {} is {shape}: pages must have one shape",
            path.display()
        );
        return Err(Error::file(odd, reason));
    }
    let pages = || sources.iter().map(|source| &source.page);
    let heights: BTreeSet<_> = pages().filter_map(|page| page.height).collect();
    if heights.len() > 1 {
        let heights = listed(heights.iter().map(u64::to_string));
        warnings.push(format!("the pages are from different heights: {heights}"));
    }
    let headings: BTreeMap<_, _> =
        pages().filter_map(|page| page.heading.as_deref()).map(|text| (key(text), text)).collect();
    if headings.len() > 1 {
        let headings = listed(headings.into_values().map(quoted));
        warnings.push(format!("the pages' stake columns differ, and their units may: {headings}"));
    }
    Ok(())
}

/// Returns every row except those that certainly repeat an earlier page. Repeats within one page are kept.
fn distinct<'a>(
    sources: &'a [Source<'a>],
    amounts: &[Vec<Decimal>],
    warnings: &mut Vec<String>,
) -> Vec<Entry<'a>> {
    let mut entries = Vec::new();
    let (mut addresses, mut names, mut pages) = (BTreeMap::new(), BTreeSet::new(), BTreeSet::new());
    for (source, amounts) in sources.iter().zip(amounts) {
        let mut warn =
            |warning: &str| warnings.push(format!("{}: {warning}", source.path.display()));
        let rows = || source.page.rows.iter().zip(amounts.iter().copied());
        let content: Vec<_> = rows().map(|(row, stake)| (&row.address, &row.name, stake)).collect();
        if !content.is_empty() && !pages.insert(content) {
            if rows().any(|(row, _)| row.address.is_some() || row.name.is_some()) {
                warn("the page repeats an earlier one, and counts once");
                continue;
            }
            warn("the numbers repeat an earlier page's, and count again");
        }
        let (mut repeated, mut changed, mut alike) = (0, 0, 0);
        for (row, stake) in rows() {
            if let Some(earlier) = row.address.as_ref().and_then(|address| addresses.get(address)) {
                repeated += 1;
                changed += usize::from(*earlier != stake);
            } else {
                let namesake = row.name.as_ref().is_some_and(|name| names.contains(&(name, stake)));
                alike += usize::from(namesake && row.address.is_none());
                entries.push(Entry { source, row, stake });
            }
        }
        if repeated > 0 {
            warn(&format!(
                "earlier pages have {repeated} of its validators, {changed} with another stake; \
                 each counts once, as first listed"
            ));
        }
        if alike > 0 {
            warn(&format!(
                "earlier pages have the name and stake of {alike} of its rows, which count again; \
                 remove them if the pages overlap"
            ));
        }
        // Nothing is looked up after the last page, which is most often the only one.
        if sources.last().is_some_and(|last| !std::ptr::eq(last, source)) {
            for (row, stake) in rows() {
                if let Some(address) = &row.address {
                    addresses.entry(address).or_insert(stake);
                }
                names.extend(row.name.as_ref().map(|name| (name, stake)));
            }
        }
    }
    entries
}

/// A warning, if the pages say that there are more or fewer than the `listed` rows.
fn gap(sources: &[Source], listed: usize) -> Option<String> {
    let pages = || sources.iter().map(|source| &source.page);
    let listed = listed as u64;
    match pages().filter_map(|page| page.total).max() {
        Some(total) if total > listed => {
            Some(format!("only {listed} of {total} validators are listed: a page is missing"))
        }
        Some(total) if total < listed => {
            Some(format!("{listed} validators are listed, where the pages say there are {total}"))
        }
        Some(_) => None,
        None => pages().all(|page| page.continues == Some(true)).then(|| {
            format!("{listed} validators are listed, and `next_key` says that more follow: a page is missing")
        }),
    }
}
