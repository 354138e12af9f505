//! Signing and submitting the reference ledger's transactions.
//!
//! A transaction that the ledger cannot carry out is final and does nothing, so each is checked first.

use std::{collections::BTreeMap, path::PathBuf};

use certify::{MemberKeys, SecretKey, ValidatorId};
use clap::Args;
use epoch_compiler::ledger::{Action, Transaction};
use epoch_compiler::{ChainId, Genesis, ProtocolChoice};
use log_core::Position;
use serde::{Deserialize, de::IgnoredAny};
use stake::Mapping;

use super::{client::Client, parse_amount, print};
use crate::home::{Home, read_genesis};
use crate::keys::{Role, parse_id};
use crate::{Application, Node, error::Error};

#[derive(Args)]
struct Signer {
    /// The folder with the account's identity.key and the genesis
    #[arg(long, value_name = "DIR")]
    home: PathBuf,
    /// The node to ask [default: the one in that folder's config]
    #[arg(long, value_name = "URL")]
    api: Option<String>,
}

/// What is needed of each answer. A later node may say more.
#[derive(Deserialize)]
struct Status {
    chain: ChainId,
    id: ValidatorId,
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
    /// Two commands at once would sign the same nonce.
    _turn: std::fs::File,
}

impl Signer {
    fn genesis<S: Application>(&self) -> Result<Genesis<S>, Error> {
        read_genesis(&Home(self.home.clone()).genesis_path())
    }

    fn open<S: Application>(&self) -> Result<Wallet, Error> {
        let home = Home(self.home.clone());
        let (key, chain) = (home.key(Role::Identity)?, self.genesis::<S>()?.id()?);
        let client = Client::new(
            &self.api.clone().map_or_else(|| home.config().map(|config| config.api_url()), Ok)?,
        );
        let node: Status = client.get("/v1/status")?;
        if node.chain != chain {
            return Err(Error::Refused("that node runs another chain than genesis.json".into()));
        }
        let (id, path) = (ValidatorId::of(&key.public()), home.key_path(Role::Identity));
        let turn = std::fs::File::open(&path).and_then(|file| file.lock().map(|()| file));
        let _turn = turn.map_err(|cause| Error::file(path, cause))?;
        let account = look_up(&client, &id)?.ok_or_else(|| {
            Error::Refused(format!("the account {id} has never been sent anything"))
        })?;
        Ok(Wallet { home, key, id, client, node, account, _turn })
    }
}

fn look_up(client: &Client, id: &ValidatorId) -> Result<Option<Account>, Error> {
    let route = format!("/v1/accounts/{id}");
    match client.try_get(&route)? {
        Err((404, _)) => Ok(None),
        answer => answer.map(Some).map_err(|(_, reason)| client.failed(&route, reason)),
    }
}

fn afford(what: &str, held: stake::Stake, amount: stake::Stake) -> Result<(), Error> {
    if held >= amount { Ok(()) } else { Err(Error::Refused(format!("the {what} is only {held}"))) }
}

impl Wallet {
    /// Waits until the transaction is final. `done` says whether an account shows that it took effect.
    fn submit(&self, actions: Vec<Action>, done: impl Fn(&Account) -> bool) -> Result<(), Error> {
        let at_once = matches!(actions[..], [Action::Transfer { .. }]);
        let (route, nonce) = ("/v1/transactions?wait=true", self.account.nonce);
        let transaction = Transaction { nonce, actions }.sign(&self.node.chain, &self.key);
        let unsettled = |cause: Error| {
            Error::Unsettled(format!(
                "{cause}. The transaction, with nonce {nonce}, may have taken effect or may yet; look at the account before you repeat this"
            ))
        };
        let position = match self.client.try_post(route, &transaction).map_err(unsettled)? {
            Ok(Receipt { position }) => position,
            Err((400..500, reason)) => return Err(self.client.failed(route, reason)),
            Err((_, reason)) => return Err(unsettled(self.client.failed(route, reason))),
        };
        let after = look_up(&self.client, &self.id).map_err(unsettled)?.unwrap_or_default();
        if after.nonce.checked_sub(1) != Some(nonce) || !done(&after) {
            return Err(Error::Unsettled(format!(
                "it is final at position {position}, but the account has also changed otherwise; look at it before you repeat this"
            )));
        }
        let when = if at_once { "" } else { ", and counts from the next epoch" };
        print(format_args!("final at position {position}{when}; the balance is {}", after.balance));
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Transfer {
    #[command(flatten)]
    signer: Signer,
    /// The receiver's id
    #[arg(long, value_name = "ID", value_parser = parse_id)]
    to: ValidatorId,
    /// How much
    #[arg(long, value_name = "N", value_parser = parse_amount)]
    amount: stake::Stake,
}

impl Transfer {
    pub fn run<S: Application>(&self) -> Result<(), Error> {
        let wallet = self.signer.open::<S>()?;
        afford("balance", wallet.account.balance, self.amount)?;
        let left = wallet.account.balance.0 - if self.to == wallet.id { 0 } else { self.amount.0 };
        wallet.submit(vec![Action::Transfer { to: self.to, amount: self.amount }], |after| {
            after.balance.0 == left
        })
    }
}

#[derive(Args)]
pub(super) struct Stake {
    #[command(flatten)]
    signer: Signer,
    /// The validator's id [default: this account's own, which a first bond through its own node registers]
    #[arg(long, value_name = "ID", value_parser = parse_id)]
    validator: Option<ValidatorId>,
    /// How much
    #[arg(long, value_name = "N", value_parser = parse_amount)]
    amount: stake::Stake,
}

impl Stake {
    pub fn bond<S: Application>(&self) -> Result<(), Error> {
        let wallet = self.signer.open::<S>()?;
        let (validator, amount) = (self.validator.unwrap_or(wallet.id), self.amount);
        afford("balance", wallet.account.balance, amount)?;
        let mut actions = vec![Action::Bond { validator, amount }];
        match look_up(&wallet.client, &validator)?.filter(|account| account.keys.is_some()) {
            Some(account) if account.slashed => {
                return Err(Error::Refused(format!("{validator} has been slashed")));
            }
            Some(_) => {}
            None if validator != wallet.id => {
                return Err(Error::Refused(format!(
                    "{validator} is no validator yet; it must bond first"
                )));
            }
            // A member that is absent counts as faulty, and with a third of the stake it stops the chain for good.
            None if wallet.node.id != wallet.id => {
                let reason = "is needed, since this account is no validator. To make it one, run its folder's node and \
                              bond through that";
                return Err(Error::flag("validator", reason));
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

    pub fn unbond<S: Application>(&self) -> Result<(), Error> {
        let wallet = self.signer.open::<S>()?;
        let (validator, amount) = (self.validator.unwrap_or(wallet.id), self.amount);
        afford("bond", wallet.account.bonded(&validator), amount)?;
        wallet.submit(vec![Action::Unbond { validator, amount }], |after| {
            after.bonded(&validator).checked_add(amount) == Some(wallet.account.bonded(&validator))
        })
    }
}

#[derive(Args)]
pub(super) struct Vote {
    #[command(flatten)]
    signer: Signer,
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
    pub fn run<S: Application>(&self, node: &Node<S>) -> Result<(), Error> {
        let mut choice =
            self.protocol.as_deref().map(|name| node.choice(Some(name))).transpose()?;
        if let Some(choice) = &mut choice {
            choice.mapping = self.mapping.unwrap_or(choice.mapping);
            node.registry.check(choice).map_err(|cause| Error::flag("mapping", cause))?;
            let eaac = self.signer.genesis::<S>()?.params.eaac.is_some();
            if eaac && matches!(choice.mapping, Mapping::Tickets(_)) {
                return Err(Error::flag(
                    "mapping",
                    "a chain that recovers from forks cannot use tickets",
                ));
            }
        }
        let wallet = self.signer.open::<S>()?;
        if wallet.account.keys.is_none() {
            return Err(Error::Refused("only a validator can vote; bond first".into()));
        }
        wallet
            .submit(vec![Action::Vote(choice.clone().map(Box::new))], |after| after.vote == choice)
    }
}
