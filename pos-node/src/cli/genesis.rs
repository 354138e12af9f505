//! The command `genesis`, and the flags that describe a new chain, which `init` and `testnet` share.

use std::{collections::BTreeSet, num::NonZeroU64, path::PathBuf, time::Duration};

use certify::{MemberKeys, ValidatorId};
use clap::{Args, value_parser};
use epoch_compiler::ledger::{Ledger, LedgerParams};
use epoch_compiler::{ChainId, ChainRules, EpochLength, Genesis, Params, ProtocolChoice};
use stake::{Mapping, Stake};

use super::error::CommandError;
use super::{parse_amount, print};
use crate::keys::{Card, parse_id};
use crate::node::{Application, Node};
use crate::{error::Error, files};

const DEFAULT_NAME: &str = "chain";

#[derive(Args, Default)]
pub(super) struct ChainFlags {
    /// The chain's name
    #[arg(long, default_value = DEFAULT_NAME)]
    name: Option<String>,
    /// The version of the chain's rules. Give 2, unless nodes of the first release must run the chain [default: 1]
    #[arg(long, value_name = "VERSION")]
    rules: Option<ChainRules>,
    /// The first protocol: tendermint or pbft, unless this binary has its own [default: the first]
    #[arg(long, value_name = "NAME")]
    protocol: Option<String>,
    /// How stake becomes permissioned ids: weighted, per-unit or tickets [default: the protocol's]
    #[arg(long)]
    mapping: Option<Mapping>,
    /// Δ, the longest that a packet takes once the network is well, with the work and the sync after it
    /// [default: 100ms on one machine, else 500ms]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    delta: Option<Duration>,
    /// Make every epoch this long. Where that is shorter than ℓ + Δ, it gives up the bound on latency
    /// [default: ℓ + Δ, which grows with the committee]
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration)]
    epoch_length: Option<Duration>,
    /// Make every epoch this long, or ℓ + Δ if that is longer
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, conflicts_with = "epoch_length")]
    min_epoch_length: Option<Duration>,
    /// For how many epochs after its own an unbonding lasts, and an offence can be slashed [default: 4]
    #[arg(long, value_name = "N", value_parser = value_parser!(u32).range(2..=64))]
    unbonding_epochs: Option<u32>,
    /// W: no transaction appears twice within this many entries [default: 1048576]
    #[arg(long, value_name = "N")]
    window: Option<NonZeroU64>,
    /// Recover from forks
    #[arg(long, requires = "delta_prime")]
    eaac: bool,
    /// Δ′, for --eaac: a bound on delay and downtime that always holds
    #[arg(long, value_name = "TIME", value_parser = humantime::parse_duration, requires = "eaac")]
    delta_prime: Option<Duration>,
    /// Sign with a fresh key in each epoch, and erase the old
    #[arg(long)]
    key_erasure: bool,
}

impl ChainFlags {
    /// Returns the text of the genesis, and the chain's id. `default_delta` is Δ unless a flag sets it.
    pub fn genesis<S: Application>(
        &self,
        node: &Node<S>,
        default_delta: Duration,
        validators: &[(Card, Stake)],
        balances: &[(ValidatorId, Stake)],
    ) -> Result<(Vec<u8>, ChainId), CommandError> {
        let protocol = choose_protocol(node, self.protocol.as_deref(), self.mapping)?;
        let name = self.name.as_deref().unwrap_or(DEFAULT_NAME);
        let mut params = Params::new(name, protocol, self.delta.unwrap_or(default_delta));
        let exactly = self.epoch_length.map(EpochLength::Exactly);
        let at_least = self.min_epoch_length.map(EpochLength::AtLeast);
        params.epoch_length = exactly.or(at_least).unwrap_or(params.epoch_length);
        params.window = self.window.unwrap_or(params.window);
        params.eaac = self.delta_prime;
        params.key_erasure = self.key_erasure;

        let mut staking = LedgerParams::default();
        staking.unbonding_epochs = self.unbonding_epochs.unwrap_or(staking.unbonding_epochs);
        let mut ledger = Ledger::new(staking);
        let mut keys = BTreeSet::new();
        for (Card { id, signing }, stake) in validators {
            if !keys.insert(*id)
                || (ValidatorId::of(signing) != *id && !keys.insert(ValidatorId::of(signing)))
            {
                return Err(CommandError::flag(
                    "validator",
                    format!("{id} has a key that is given twice"),
                ));
            }
            ledger.register(*id, MemberKeys::new(*signing));
            ledger
                .bond(*id, *id, *stake)
                .map_err(|cause| CommandError::flag("validator", cause))?;
        }
        balances
            .iter()
            .try_for_each(|(id, amount)| ledger.fund(*id, *amount))
            .map_err(|cause| CommandError::flag("account", cause))?;
        let genesis =
            Genesis::new(params, S::first_state(ledger)).with_rules(self.rules.unwrap_or_default());
        let seated = genesis.first_epoch()?.committee().size();
        if seated < validators.len() {
            let mapping = genesis.params.protocol.mapping;
            let all = validators.len();
            let rules =
                if genesis.rules().version() > 1 { " and the least share for a seat" } else { "" };
            eprintln!(
                "warning: under the {mapping} mapping{rules}, only {seated} of the {all} validators sit on the first committee"
            );
        }
        let text = serde_json::to_string_pretty(&genesis)
            .map_err(|cause| Error::file("genesis.json", cause))?;
        Ok(((text + "\n").into(), genesis.id()?))
    }
}

/// Resolves the flags `--protocol` and `--mapping`. The default is the protocol that was added first,
/// and a name means the version of that name that was added last.
pub(super) fn choose_protocol<S>(
    node: &Node<S>,
    name: Option<&str>,
    mapping: Option<Mapping>,
) -> Result<ProtocolChoice, CommandError> {
    let choices = node.choices.iter().cloned().collect::<Result<Vec<_>, _>>()?;
    let known: Vec<_> = choices.iter().map(ProtocolChoice::name).collect();
    let name = name.or(known.first().copied()).unwrap_or_default();
    let Some(mut choice) = choices.iter().rfind(|choice| choice.name() == name).cloned() else {
        let reason = format!("{name:?} is not one of: {}", known.join(", "));
        return Err(CommandError::flag("protocol", reason));
    };
    choice.mapping = mapping.unwrap_or(choice.mapping);
    node.registry.check(&choice).map_err(|cause| CommandError::flag("mapping", cause))?;
    Ok(choice)
}

#[derive(Args)]
pub(super) struct MakeGenesis {
    /// A validator's card, as `keygen` prints it, and its stake; repeat it for each
    #[arg(long, value_name = "CARD=STAKE", required = true, value_parser = |text: &str| parse_holding(text, str::parse::<Card>))]
    validator: Vec<(Card, Stake)>,
    /// An account's id and its balance; may be repeated
    #[arg(long, value_name = "ID=AMOUNT", value_parser = |text: &str| parse_holding(text, parse_id))]
    account: Vec<(ValidatorId, Stake)>,
    /// The file to make
    #[arg(long, value_name = "FILE", default_value = "genesis.json")]
    out: PathBuf,
    #[command(flatten)]
    chain: ChainFlags,
}

/// Parses `HOLDER=AMOUNT`.
fn parse_holding<T>(
    text: &str,
    parse: impl Fn(&str) -> Result<T, String>,
) -> Result<(T, Stake), String> {
    let (holder, amount) = text.split_once('=').ok_or("it lacks the = and the amount")?;
    Ok((parse(holder)?, parse_amount(amount)?))
}

impl MakeGenesis {
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), CommandError> {
        let (text, id) =
            self.chain.genesis(node, Duration::from_millis(500), &self.validator, &self.account)?;
        files::create(&self.out, &text, files::PUBLIC)?;
        print(format_args!("chain {}", id.0));
        Ok(())
    }
}
