//! Text from a file, made fit to compare and to print.

use crate::printable::short;

/// Lower-case letters and digits only, so that `votingPower` is `voting_power` and `Voting Power`.
pub(super) fn key(text: &str) -> String {
    text.chars().filter(|c| c.is_alphanumeric()).flat_map(char::to_lowercase).collect()
}

/// Quotes text from a file for use in a message.
pub(super) fn quoted(text: &str) -> String {
    format!("`{}`", short(text))
}

/// Lists the first few items for use in a message.
pub(super) fn listed(items: impl IntoIterator<Item = String>) -> String {
    let mut items = items.into_iter();
    let first: Vec<_> = items.by_ref().take(20).collect();
    first.join(", ") + if items.next().is_some() { ", …" } else { "" }
}
