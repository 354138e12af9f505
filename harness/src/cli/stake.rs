//! `pos-harness stake`, which reads a stake file and prints who holds how much.

use std::{fmt, path::PathBuf};

use clap::Args;
use serde::Serialize;
use stake::{
    Distribution, MapError, Mapping, Resilience, Rules, Stake, Thresholds, Weight, map_stake,
};

use super::{flags::OutputFlags, tell, values::HintFlags};
use crate::{InputError, StakeFile};

#[derive(Args)]
pub(super) struct StakeFlags {
    /// A file, or the pages of one list: CometBFT, Cosmos SDK, Solana, Sui, NEAR, CSV or numbers
    #[arg(value_name = "FILE", required = true)]
    stake: Vec<PathBuf>,
    #[command(flatten)]
    hints: HintFlags,
    /// Assign tickets, so that any set under this share of the stake, such as 1/4, has under a third
    #[arg(long, value_name = "SHARE")]
    tickets: Option<Resilience>,
    /// Print one JSON object on standard output, and nothing else there
    #[arg(long)]
    json: bool,
}

/// Amounts are exact, and in the file's units. Lists have the heaviest validator first.
#[derive(Serialize)]
struct Summary {
    validators: usize,
    total: String,
    /// The fewest validators that hold more than a third.
    third: usize,
    /// The fewest that are a quorum.
    quorum: usize,
    decimals: u32,
    names: Vec<String>,
    stakes: Vec<String>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tickets: Option<Vec<u128>>,
    warnings: Vec<String>,
}

impl StakeFlags {
    pub fn run(&self) -> Result<(), InputError> {
        let file = StakeFile::read_pages(&self.stake, &self.hints.hints())?;
        file.warnings.iter().for_each(|warning| tell(format_args!("warning: {warning}")));
        let tickets = self.tickets.map(|share| tickets(&file, share)).transpose();
        let tickets = tickets.map_err(|cause| InputError::setting("tickets", cause))?;
        OutputFlags { json: self.json, ..OutputFlags::default() }
            .conclude(&Summary::new(file, tickets));
        Ok(())
    }
}

/// The tickets of each validator, heaviest first.
fn tickets(file: &StakeFile, share: Resilience) -> Result<Vec<u128>, MapError> {
    let stakes = Distribution::new(file.validators.iter().map(|(_, stake)| *stake).enumerate())?;
    let committee = map_stake(&stakes, &Rules::new(Mapping::Tickets(share)))?;
    let held = |place| committee.member(&place).map_or(0, |member| committee.weight(member).0);
    Ok((0..file.validators.len()).map(held).collect())
}

impl Summary {
    fn new(file: StakeFile, tickets: Option<Vec<u128>>) -> Self {
        let mut total = 0;
        let sums = file.validators.iter().map(|(_, stake)| {
            total += stake.0;
            total
        });
        let sums: Vec<_> = sums.collect();
        let fewest_with = |least| sums.partition_point(|sum| *sum < least) + 1;
        let thresholds = Thresholds::new(Weight(total), Resilience::THIRD);
        Self {
            validators: sums.len(),
            total: file.in_file_units(Stake(total)),
            third: fewest_with(total / 3 + 1),
            quorum: thresholds.map_or(0, |thresholds| fewest_with(thresholds.quorum().0)),
            decimals: file.decimals,
            stakes: file.validators.iter().map(|(_, stake)| file.in_file_units(*stake)).collect(),
            names: file.validators.into_iter().map(|(name, _)| name).collect(),
            tickets,
            warnings: file.warnings,
        }
    }
}

impl fmt::Display for Summary {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        // Names come last, since nobody knows how wide a terminal draws them.
        let width = self.stakes.iter().map(String::len).fold("stake".len(), usize::max);
        let heading = if self.tickets.is_some() { "  tickets" } else { "" };
        writeln!(f, "{:>width$}{heading}  name", "stake")?;
        for (place, (stake, name)) in self.stakes.iter().zip(&self.names).enumerate() {
            write!(f, "{stake:>width$}")?;
            if let Some(tickets) = &self.tickets {
                write!(f, "  {:>7}", tickets[place])?;
            }
            writeln!(f, "  {name}")?;
        }
        writeln!(f, "\nvalidators                     {}", self.validators)?;
        writeln!(f, "total stake                    {}", self.total)?;
        writeln!(f, "fewest that hold over a third  {}", self.third)?;
        write!(f, "fewest signers of a quorum     {}", self.quorum)?;
        if let Some(tickets) = &self.tickets {
            let holders = tickets.iter().filter(|held| **held > 0).count();
            let total: u128 = tickets.iter().sum();
            write!(f, "\ntickets                        {total}, held by {holders}")?;
        }
        Ok(())
    }
}
