//! The ledger transactions of a run: one an epoch that moves stake, and the votes for a protocol.

use std::collections::BTreeMap;

use certify::{Epoch, ValidatorId};
use epoch_compiler::EpochStart;
use epoch_compiler::ledger::{Account, Action, Ledger, Transaction};
use protocol_kit::internal::random;
use protocol_kit::internal::random::Rng;
use rand::{RngExt, seq::IndexedRandom};
use stake::Stake;

use super::{World, account_key, allowance, client::Submit};
use crate::Churn;

/// How many members submit each transaction, so that it outlives a crash.
const COPIES: usize = 2;

/// Hands each epoch's ledger transactions to the first correct members that enter the epoch.
#[derive(Default)]
#[doc(hidden)]
pub struct Treasurer {
    /// The nonce of each epoch's transaction, and how many have taken it.
    handed_out: BTreeMap<Epoch, (u64, usize)>,
}

impl Treasurer {
    pub fn serve(&mut self, world: &World, entered: &[EpochStart], process: &mut impl Submit) {
        for start in entered.iter().filter(|start| start.validating) {
            let Some(treasury) =
                process.validator().state().account(&ValidatorId::of(&world.treasury.public()))
            else {
                return;
            };
            let (nonce, copies) =
                self.handed_out.entry(start.epoch.number()).or_insert((treasury.nonce(), 0));
            // A member whose log already holds the transaction must not submit it. It may be older than the duplicate
            // filter's window, and would then enter the log twice.
            if *nonce == treasury.nonce() && *copies < COPIES {
                let state = process.validator().state();
                let due: Vec<_> =
                    world.staking(treasury, state).into_iter().chain(world.votes(state)).collect();
                *copies += usize::from(due.iter().all(|transaction| process.submit(transaction)));
            }
        }
    }
}

impl World {
    /// The votes for the next protocol that are not in the ledger yet.
    fn votes(&self, ledger: &Ledger) -> Vec<Vec<u8>> {
        let Some(next) = self.protocols.get(1) else { return Vec::new() };
        let vote =
            Transaction { nonce: 0, actions: vec![Action::Vote(Some(Box::new(next.clone())))] };
        let undecided = self.actors.iter().enumerate().filter(|(_, actor)| {
            ledger.account(&actor.identity.id).is_some_and(|account| account.nonce() == 0)
        });
        undecided.map(|(place, _)| vote.sign(&self.chain, &account_key(self.seed, place))).collect()
    }

    /// The treasury's next transaction. It depends only on the treasury's bonds and nonce, and on who is slashed.
    fn staking(&self, treasury: &Account, ledger: &Ledger) -> Option<Vec<u8>> {
        let ids = || self.actors.iter().filter(|actor| actor.staker).map(|actor| actor.identity.id);
        let now: Vec<_> = ids().map(|id| treasury.bonded(&id).0).collect();
        let slashed: Vec<_> =
            ids().map(|id| ledger.account(&id).is_some_and(Account::is_slashed)).collect();
        let mut next = match self.churn {
            Churn::None => return None,
            Churn::Drift => {
                self.drift(&now, &slashed, &mut random::rng(self.seed, "drift", treasury.nonce()))
            }
            Churn::Replace => self.replace(now.len(), treasury.nonce() as usize + 1),
        };
        next.iter_mut()
            .zip(&slashed)
            .filter(|(_, slashed)| **slashed)
            .for_each(|(stake, _)| *stake = 0);
        let changes = ids().zip(now.iter().zip(next)).filter(|(_, (now, next))| *now != next);
        let actions = changes.map(|(validator, (now, next))| match next.checked_sub(*now) {
            Some(more) => Action::Bond { validator, amount: Stake(more) },
            None => Action::Unbond { validator, amount: Stake(now - next) },
        });
        Some(
            Transaction { nonce: treasury.nonce(), actions: actions.collect() }
                .sign(&self.chain, &self.treasury),
        )
    }

    fn drift(&self, now: &[u128], slashed: &[bool], rng: &mut Rng) -> Vec<u128> {
        let mut next = now.to_vec();
        let (members, spares): (Vec<_>, Vec<_>) =
            (0..now.len()).filter(|place| !slashed[*place]).partition(|place| now[*place] > 0);
        for _ in 0..members.len().div_ceil(2) {
            let [from, to] = [(); 2].map(|()| members[rng.random_range(0..members.len())]);
            let amount = (next[from] / 10).max(1).min(next[from] - 1);
            self.shift(&mut next, from, to, amount);
        }
        if let Some((leaver, joiner)) =
            members.iter().min_by_key(|place| next[**place]).zip(spares.choose(rng))
        {
            let amount = next[*leaver];
            self.shift(&mut next, *leaver, *joiner, amount);
        }
        if next == now {
            self.top_up(&mut next, 1);
        }
        next
    }

    /// Moves stake, unless that would give faulty validators too much. Where the chain is to be relaunched they get none,
    /// since a faulty validator that had no stake at the relaunch is not excluded, and could halt the chain again.
    fn shift(&self, stakes: &mut [u128], from: usize, to: usize, amount: u128) {
        if self.relaunches && self.actors[to].faulty {
            return;
        }
        let faulty: u128 =
            stakes.iter().zip(&self.actors).filter(|(_, a)| a.faulty).map(|(s, _)| s).sum();
        let Stake(dust) = self.dust_stake;
        let total = Stake(stakes.iter().sum::<u128>() + dust);
        let allowed = allowance(total, self.faulty, self.tolerated).0.saturating_sub(dust);
        if self.actors[from].faulty || !self.actors[to].faulty || faulty + amount <= allowed {
            stakes[from] -= amount;
            stakes[to] += amount;
        }
    }

    /// The `turn`th committee. When a group comes round again, its weights are not quite the same.
    fn replace(&self, stakers: usize, turn: usize) -> Vec<u128> {
        let (size, mut next) = (self.stakes.len(), vec![0; stakers]);
        let groups = stakers / size;
        next[turn % groups * size..]
            .iter_mut()
            .zip(&self.stakes)
            .for_each(|(next, stake)| *next = stake.0);
        self.top_up(&mut next, (turn / groups % 8) as u128);
        next
    }

    /// Gives a correct member more stake.
    fn top_up(&self, stakes: &mut [u128], amount: u128) {
        let mut members = stakes.iter_mut().zip(&self.actors);
        members
            .find(|(stake, actor)| **stake > 0 && !actor.faulty)
            .into_iter()
            .for_each(|(s, _)| *s += amount);
    }
}
