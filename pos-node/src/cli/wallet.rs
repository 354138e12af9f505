//! The commands `transfer`, `bond`, `unbond` and `vote`, which sign the reference ledger's transactions.
//!
//! A transaction that the ledger cannot carry out still becomes final, and silently does nothing. So each
//! command checks the account before it submits, and again afterwards.

use std::{collections::BTreeMap, path::PathBuf};

use certify::{MemberKeys, SecretKey, ValidatorId};
use clap::Args;
use epoch_compiler::ledger::{Action, Transaction};
use epoch_compiler::{ChainId, Genesis, ProtocolChoice};
use log_core::Position;
use serde::{Deserialize, de::IgnoredAny};
use stake::Mapping;

use super::client::{Client, Rejection};
use super::error::CommandError;
use super::{genesis::choose_protocol, parse_amount, print};
use crate::error::Error;
use crate::home::{Home, read_genesis};
use crate::keys::{Role, parse_id};
use crate::node::{Application, Node};

#[derive(Args)]
struct WalletFlags {
    /// The folder with the account's identity.key and the genesis
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// The node to ask [default: the one in that folder's config]
    #[arg(long, value_name = "URL")]
    api: Option<String>,
}

// These hold only the fields that the commands need, so that they also read the answers of a later node.
#[derive(Deserialize)]
struct Status {
    chain: ChainId,
    id: ValidatorId,
    #[serde(default)]
    excluded: Vec<ValidatorId>,
}

#[derive(Deserialize)]
struct Receipt {
    position: Position,
}

#[derive(Default, Deserialize)]
struct Account {
    nonce: u64,
    balance: stake::Stake,
    bonds: BTreeMap<ValidatorId, Bond>,
    keys: Option<IgnoredAny>,
    vote: Option<ProtocolChoice>,
    slashed: bool,
}

#[derive(Deserialize)]
struct Bond {
    bonded: stake::Stake,
}

impl Account {
    fn bonded(&self, validator: &ValidatorId) -> stake::Stake {
        self.bonds.get(validator).map(|bond| bond.bonded).unwrap_or_default()
    }
}

struct Wallet {
    home: Home,
    key: SecretKey,
    id: ValidatorId,
    client: Client,
    node: Status,
    account: Account,
    /// A lock on the key's file. Without it, two commands at once would sign the same nonce.
    _lock: std::fs::File,
}

impl WalletFlags {
    fn genesis<S: Application>(&self) -> Result<Genesis<S>, Error> {
        read_genesis(&Home(self.home.clone()).genesis_path())
    }

    fn open<S: Application>(&self) -> Result<Wallet, CommandError> {
        let home = Home(self.home.clone());
        let key = home.key(Role::Identity)?;
        let chain = self.genesis::<S>()?.id()?;
        let client = Client::new(
            &self.api.clone().map_or_else(|| home.config().map(|config| config.api_url()), Ok)?,
        );
        let node: Status = client.get("/v1/status")?;
        if node.chain != chain {
            return Err(CommandError::Refused(
                "that node runs another chain than genesis.json".into(),
            ));
        }
        let id = ValidatorId::of(&key.public());
        let path = home.key_path(Role::Identity);
        let locked = std::fs::File::open(&path).and_then(|file| file.lock().map(|()| file));
        let _lock = locked.map_err(|cause| Error::file(path, cause))?;
        let account = fetch_account(&client, &id)?.ok_or_else(|| {
            CommandError::Refused(format!("the account {id} has never been sent anything"))
        })?;
        Ok(Wallet { home, key, id, client, node, account, _lock })
    }
}

fn fetch_account(client: &Client, id: &ValidatorId) -> Result<Option<Account>, CommandError> {
    let route = format!("/v1/accounts/{id}");
    match client.try_get(&route)? {
        Err(Rejection { status: 404, .. }) => Ok(None),
        answer => answer.map(Some).map_err(|rejection| client.failed(&route, rejection.reason)),
    }
}

fn require_at_least(
    what: &str,
    held: stake::Stake,
    amount: stake::Stake,
) -> Result<(), CommandError> {
    if held >= amount {
        Ok(())
    } else {
        Err(CommandError::Refused(format!("the {what} is only {held}")))
    }
}

impl Wallet {
    /// Signs and submits `actions`, and waits until they are final. `done` is given the account as it is
    /// afterwards, and says whether they took effect.
    fn submit(
        &self,
        actions: Vec<Action>,
        done: impl Fn(&Account) -> bool,
    ) -> Result<(), CommandError> {
        let applies_at_once = matches!(actions[..], [Action::Transfer { .. }]);
        let (position, after) = self.finalize(actions, done)?;
        let when = if applies_at_once { "" } else { ", and counts from the next epoch" };
        print(format_args!("final at position {position}{when}; the balance is {}", after.balance));
        Ok(())
    }

    /// Like [`submit`](Self::submit), but it prints nothing. It returns the position, and the account as it is afterwards.
    fn finalize(
        &self,
        actions: Vec<Action>,
        done: impl Fn(&Account) -> bool,
    ) -> Result<(Position, Account), CommandError> {
        let route = "/v1/transactions?wait=true";
        let nonce = self.account.nonce;
        let transaction = Transaction { nonce, actions }.sign(&self.node.chain, &self.key);
        let outcome_unknown = |cause: CommandError| {
            CommandError::OutcomeUnknown(format!(
                "{cause}. The transaction, with nonce {nonce}, may have taken effect or may yet; look at the account before you repeat this"
            ))
        };
        let position = match self.client.try_post(route, &transaction).map_err(outcome_unknown)? {
            Ok(Receipt { position }) => position,
            Err(Rejection { status: 400..500, reason }) => {
                return Err(self.client.failed(route, reason));
            }
            Err(Rejection { reason, .. }) => {
                return Err(outcome_unknown(self.client.failed(route, reason)));
            }
        };
        let after =
            fetch_account(&self.client, &self.id).map_err(outcome_unknown)?.unwrap_or_default();
        if after.nonce.checked_sub(1) != Some(nonce) || !done(&after) {
            return Err(CommandError::OutcomeUnknown(format!(
                "it is final at position {position}, but the account has also changed otherwise; look at it before you repeat this"
            )));
        }
        Ok((position, after))
    }
}

/// Sends one unit from the account in `home` to each of the `accounts`, through the node at `api`. Returns the chain's id.
pub(super) fn fund<S: Application>(
    home: PathBuf,
    api: &str,
    accounts: &[ValidatorId],
) -> Result<ChainId, CommandError> {
    const TRANSFERS_PER_TRANSACTION: usize = 4096;
    let mut wallet = WalletFlags { home, api: Some(api.into()) }.open::<S>()?;
    require_at_least("balance", wallet.account.balance, stake::Stake(accounts.len() as u128))?;
    for chunk in accounts.chunks(TRANSFERS_PER_TRANSACTION) {
        let left = wallet.account.balance.0 - chunk.len() as u128;
        let actions = chunk.iter().map(|to| Action::Transfer { to: *to, amount: stake::Stake(1) });
        (_, wallet.account) =
            wallet.finalize(actions.collect(), |after| after.balance.0 == left)?;
    }
    Ok(wallet.node.chain)
}

/// The nonce of an account's next transaction.
pub(super) fn nonce_of(client: &Client, id: &ValidatorId) -> Result<u64, CommandError> {
    Ok(fetch_account(client, id)?.unwrap_or_default().nonce)
}

#[derive(Args)]
pub(super) struct Transfer {
    #[command(flatten)]
    wallet: WalletFlags,
    /// The receiver's id
    #[arg(long, value_name = "ID", value_parser = parse_id)]
    to: ValidatorId,
    /// How much
    #[arg(long, value_name = "N", value_parser = parse_amount)]
    amount: stake::Stake,
}

impl Transfer {
    pub fn run<S: Application>(&self) -> Result<(), CommandError> {
        let wallet = self.wallet.open::<S>()?;
        require_at_least("balance", wallet.account.balance, self.amount)?;
        let left = wallet.account.balance.0 - if self.to == wallet.id { 0 } else { self.amount.0 };
        wallet.submit(vec![Action::Transfer { to: self.to, amount: self.amount }], |after| {
            after.balance.0 == left
        })
    }
}

#[derive(Args)]
pub(super) struct Stake {
    #[command(flatten)]
    wallet: WalletFlags,
    /// The validator's id [default: this account's own, which a first bond through its own node registers]
    #[arg(long, value_name = "ID", value_parser = parse_id)]
    validator: Option<ValidatorId>,
    /// How much
    #[arg(long, value_name = "N", value_parser = parse_amount)]
    amount: stake::Stake,
}

impl Stake {
    pub fn bond<S: Application>(&self) -> Result<(), CommandError> {
        let wallet = self.wallet.open::<S>()?;
        let validator = self.validator.unwrap_or(wallet.id);
        let amount = self.amount;
        require_at_least("balance", wallet.account.balance, amount)?;
        if wallet.node.excluded.contains(&validator) {
            let reason = format!("a relaunch has excluded {validator}, so it never gets a seat");
            return Err(CommandError::Refused(reason));
        }
        let mut actions = vec![Action::Bond { validator, amount }];
        match fetch_account(&wallet.client, &validator)?.filter(|account| account.keys.is_some()) {
            Some(account) if account.slashed => {
                return Err(CommandError::Refused(format!("{validator} has been slashed")));
            }
            Some(_) => {}
            None if validator != wallet.id => {
                return Err(CommandError::Refused(format!(
                    "{validator} is no validator yet; it must bond first"
                )));
            }
            // An account may register only through its own running node. A member with no node counts as
            // faulty, and with a third of the stake it would stop the chain for good.
            None if wallet.node.id != wallet.id => {
                let reason = "is needed, since this account is no validator. To make it one, run its folder's node and \
                              bond through that";
                return Err(CommandError::flag("validator", reason));
            }
            None => actions.insert(
                0,
                Action::Register(Box::new(MemberKeys::new(wallet.home.first_signing_key()?))),
            ),
        }
        wallet.submit(actions, |after| {
            after.bonded(&validator).checked_sub(amount) == Some(wallet.account.bonded(&validator))
        })
    }

    pub fn unbond<S: Application>(&self) -> Result<(), CommandError> {
        let wallet = self.wallet.open::<S>()?;
        let validator = self.validator.unwrap_or(wallet.id);
        let amount = self.amount;
        require_at_least("bond", wallet.account.bonded(&validator), amount)?;
        wallet.submit(vec![Action::Unbond { validator, amount }], |after| {
            after.bonded(&validator).checked_add(amount) == Some(wallet.account.bonded(&validator))
        })
    }
}

#[derive(Args)]
pub(super) struct Vote {
    #[command(flatten)]
    wallet: WalletFlags,
    /// A protocol of this binary. Run the node on this binary first
    #[arg(long, value_name = "NAME", required_unless_present = "withdraw")]
    protocol: Option<String>,
    /// How stake becomes its ids [default: the protocol's]
    #[arg(long, requires = "protocol")]
    mapping: Option<Mapping>,
    /// Vote for nothing
    #[arg(long, conflicts_with = "protocol")]
    withdraw: bool,
}

impl Vote {
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), CommandError> {
        let choose = |name| choose_protocol(node, Some(name), self.mapping);
        let choice = self.protocol.as_deref().map(choose).transpose()?;
        if let Some(choice) = &choice {
            let eaac = self.wallet.genesis::<S>()?.params.eaac.is_some();
            if eaac && matches!(choice.mapping, Mapping::Tickets(_)) {
                return Err(CommandError::flag(
                    "mapping",
                    "a chain that recovers from forks cannot use tickets",
                ));
            }
        }
        let wallet = self.wallet.open::<S>()?;
        if wallet.account.keys.is_none() {
            return Err(CommandError::Refused("only a validator can vote; bond first".into()));
        }
        wallet
            .submit(vec![Action::Vote(choice.clone().map(Box::new))], |after| after.vote == choice)
    }
}
