//! Relaunching a chain that no protocol can bring back: each operator derives the same new start from one certified
//! checkpoint, on the store of a stopped process. `docs/relaunch.md` gives the procedure.
//!
//! The signer's record is never set back here, and the new epoch's number is above the one in it. So however often a
//! relaunch is made, the process never runs one epoch twice.

mod dropped;
mod terms;

use std::time::Duration;

use certify::{Epoch, Relaunch, Sequence};

use crate::active::{LastSigned, last_signed, replace_lost_signer_record};
use crate::chain::Chain;
use crate::chain::relaunches::{MAX_SKIPPED, Terms, rules_of};
use crate::{ChainRules, Error, Genesis, Options, Output, StakeFunction, Store, Warning};
use crate::{batches::BatchStore, io::Io, keyring, storage::Disk, timing::Clock};
pub use dropped::Dropped;
pub use terms::{RelaunchError, RelaunchTerms};

/// A relaunch that has been derived from the store of a stopped process, and not yet written to it.
///
/// Show its [id](Relaunch::id) to the operator, and [carry it out](Self::carry_out). A process that lacks the log up to
/// the checkpoint needs no plan: [tell it](Options::relaunches) of the relaunch instead.
#[must_use = "nothing is written until the plan is carried out"]
pub struct RelaunchPlan<'a, S> {
    genesis: &'a Genesis<S>,
    store: &'a mut dyn Store,
    pool_limit: usize,
    /// Every relaunch of the chain from now on.
    relaunches: Vec<Relaunch>,
    /// Which of them has the terms that were asked for.
    index: usize,
    /// The chain at the checkpoint. `None` if the store has this relaunch already.
    kept: Option<Chain<S>>,
    dropped: Dropped,
    may_drop: bool,
}

impl<'a, S: StakeFunction> RelaunchPlan<'a, S> {
    /// Derives the relaunch on these terms. `options` are those that the process runs with.
    ///
    /// It takes the place of any earlier relaunch at the same checkpoint or a later one. But if the store has crossed one
    /// on these very terms, the plan is to change nothing. Choose a higher [epoch](RelaunchTerms::epoch) to make another.
    pub fn new(
        genesis: &'a Genesis<S>,
        options: &Options,
        terms: &RelaunchTerms,
        store: &'a mut dyn Store,
    ) -> Result<Self, RelaunchError> {
        let disk = &Disk::new(store);
        let whole =
            Chain::read_at(genesis, Sequence(u64::MAX), disk)?.ok_or(RelaunchError::NoLog)?;
        let (last, at) = (whole.sequence(), terms.at.unwrap_or(whole.sequence()));
        if at > last {
            return Err(RelaunchError::NotReached { at, last });
        }
        let (relaunches, index, kept, dropped) = match repeated(genesis, &whole, at, terms)? {
            Some(index) => (whole.relaunches.crossed, index, None, Dropped::default()),
            None => {
                let kept = Chain::read_at(genesis, at, disk)?.ok_or(RelaunchError::NotKept(at))?;
                let signed = last_signed(disk)?;
                let unsigned = first_unsigned(signed, &whole).max(options.sign_from);
                let relaunch = derive(&kept, terms, number(&kept, &whole, unsigned, terms)?)?;
                check_own_keys(&relaunch, &kept, options, disk)?;
                let mut dropped = Dropped::between(&kept, &whole, signed, disk)?;
                let earlier = &kept.relaunches.crossed;
                for replaced in whole.relaunches.crossed.into_iter().skip(earlier.len()) {
                    if !relaunch.excluded.is_superset(&replaced.excluded)
                        || rules_of(&relaunch)?.version() < rules_of(&replaced)?.version()
                    {
                        dropped.relaunches.push(replaced);
                    }
                }
                ([earlier, &[relaunch][..]].concat(), earlier.len(), Some(kept), dropped)
            }
        };
        let pool_limit = options.limits.pool;
        Ok(Self { genesis, store, pool_limit, relaunches, index, kept, dropped, may_drop: false })
    }

    /// The relaunch. Operators must compare its id before they start their processes.
    pub fn relaunch(&self) -> &Relaunch {
        &self.relaunches[self.index]
    }

    /// The chain's rules from the relaunch on.
    pub fn rules(&self) -> ChainRules {
        rules_of(self.relaunch()).expect("the plan has derived or crossed these rules")
    }

    /// Whether the store has crossed this relaunch already, so that there is nothing to do.
    pub fn is_done(&self) -> bool {
        self.kept.is_none()
    }

    /// Allows the relaunch to drop certificates and votes, and returns them. Save them before the plan is carried out.
    pub fn discard(&mut self) -> &Dropped {
        self.may_drop = true;
        &self.dropped
    }

    /// Takes the store to the start of the new epoch, durably, and returns every relaunch of the chain. The dropped
    /// transactions are pending again. `now` is the time by the validator's clock. After a crash, make the plan again.
    pub fn carry_out(self, now: Duration) -> Result<Vec<Relaunch>, RelaunchError> {
        let Self { genesis, store, pool_limit, relaunches, index, kept, dropped, may_drop } = self;
        if !may_drop && !dropped.is_empty() {
            return Err(RelaunchError::WouldDrop(dropped.to_string()));
        }
        if let Some(mut chain) = kept {
            let clock = Clock { now, delta: genesis.params.delta };
            let io = &mut Io::new(clock, store, Output::default());
            // The transactions go to the pool first, so that no crash finds them in neither place.
            let mut batches = BatchStore::restore(pool_limit, io)?;
            let window = chain.widen_window(batches.oldest_anchor(), &io.disk)?;
            batches.reconcile_restored(window, io)?;
            batches.take_back(dropped.into_batches(), &chain, io)?;
            if last_signed(&io.disk)?.damaged == 2 {
                replace_lost_signer_record(Epoch(relaunches[index].epoch.0 - 1), &mut io.disk)?;
            }
            chain.remove_later(genesis, &mut io.disk)?;
            chain.enter_relaunch(&relaunches[index], now, &mut io.disk)?;
        }
        store.sync().map_err(Error::from)?;
        Ok(relaunches)
    }
}

/// The index of the relaunch that `whole` has crossed on these terms, if there is one.
fn repeated<S: StakeFunction>(
    genesis: &Genesis<S>,
    whole: &Chain<S>,
    at: Sequence,
    terms: &RelaunchTerms,
) -> Result<Option<usize>, Error> {
    let crossed = &whole.relaunches.crossed;
    let Some(index) = crossed.iter().position(|it| it.sequence == at) else { return Ok(None) };
    let (made, before) = (&crossed[index], crossed[..index].last());
    let rules_before = before.map_or(Ok(genesis.rules()), rules_of)?;
    let excluded_before = before.map(|it| it.excluded.clone()).unwrap_or_default();
    let is_same = made.excluded == &excluded_before | &terms.without
        && rules_of(made)? == terms.rules.unwrap_or(rules_before)
        && made.keys == terms.keys
        && terms.epoch.is_none_or(|epoch| epoch == made.epoch);
    Ok(is_same.then_some(index))
}

/// The lowest number that the signer's record allows for the new epoch. A damaged slot may have told of the epoch that the
/// log is in. If both are damaged, a number that was never used must also be left for the record that replaces them.
fn first_unsigned<S: StakeFunction>(signed: LastSigned, whole: &Chain<S>) -> Epoch {
    let shown = signed.epoch.map_or(Epoch(1), Epoch::next);
    match signed.damaged {
        0 => shown,
        1 => shown.max(whole.epoch.number().next()),
        _ => whole.epoch.number().next().next(),
    }
}

/// The number of the new epoch. This process has signed nothing from epoch `unsigned` on.
fn number<S: StakeFunction>(
    kept: &Chain<S>,
    whole: &Chain<S>,
    unsigned: Epoch,
    terms: &RelaunchTerms,
) -> Result<Epoch, RelaunchError> {
    // One number is always skipped. A vote of another process may have closed the epoch at one that is now dead.
    let skipped = kept.epoch.number().next();
    let (least, most) = (skipped.next().max(unsigned), Epoch(skipped.0 + MAX_SKIPPED));
    // A process that has only followed takes the number that the members on its branch take. The number of a relaunch
    // that is being replaced can be used again, unless `least` forbids it.
    let is_unused = whole.relaunches.last().is_some_and(|last| {
        (last.epoch, last.sequence) == (whole.epoch.number(), whole.sequence())
    });
    let above_own = if is_unused { whole.epoch.number() } else { whole.epoch.number().next() };
    let epoch = terms.epoch.unwrap_or(least.max(above_own));
    (least..=most).contains(&epoch).then_some(epoch).ok_or(RelaunchError::Epoch { least, most })
}

fn derive<S: StakeFunction>(
    kept: &Chain<S>,
    terms: &RelaunchTerms,
    epoch: Epoch,
) -> Result<Relaunch, RelaunchError> {
    let rules = terms.rules.unwrap_or(kept.rules());
    rules.check(&kept.params).map_err(RelaunchError::Rules)?;
    if rules.version() < kept.rules().version() {
        return Err(RelaunchError::EarlierRules);
    }
    if !terms.keys.is_empty() && !kept.params.key_erasure {
        return Err(RelaunchError::NoErasure);
    }
    let (candidates, excluded) = (kept.state.candidates(), kept.relaunches.excluded());
    let is_known = |id: &&_| {
        candidates.iter().any(|candidate| candidate.id == **id)
            || kept.epoch.committee().member(id).is_some()
            || excluded.contains(id)
    };
    if let Some(id) = terms.without.iter().find(|id| !is_known(id)) {
        return Err(RelaunchError::UnknownValidator(*id));
    }
    let (excluded, keys) = (&excluded | &terms.without, terms.keys.clone());
    let relaunch = kept.relaunch(Terms { epoch, excluded, keys, rules })?;
    let committee = relaunch.succession.members.committee();
    let seats_excluded = relaunch.excluded.iter().any(|id| committee.member(id).is_some());
    if seats_excluded { Err(RelaunchError::NobodyLeft) } else { Ok(relaunch) }
}

/// Under key erasure, checks that this process holds the key that the log gives each of its validators. That includes
/// those without a seat, since a dropped transaction may give them one again.
fn check_own_keys<S: StakeFunction>(
    relaunch: &Relaunch,
    kept: &Chain<S>,
    options: &Options,
    disk: &Disk,
) -> Result<(), RelaunchError> {
    if !kept.params.key_erasure {
        return Ok(());
    }
    let members = &relaunch.succession.members;
    for (id, held) in keyring::stored_keys(options, disk)? {
        let seated = members.committee().member(&id).and_then(|member| members.keys(member));
        let announced = kept.register().keys.get(&id).map(|(_, key)| key);
        let listed =
            seated.map(|keys| keys.signing).or(relaunch.keys.get(&id).or(announced).copied());
        let is_held = match listed {
            Some(listed) => held.values().any(|key| key.public() == listed),
            None => held.contains_key(&0),
        };
        if let Some(latest) = held.values().next_back()
            && !is_held
            && !relaunch.excluded.contains(&id)
        {
            return Err(RelaunchError::KeyErased { id, key: Box::new(latest.public()) });
        }
    }
    Ok(())
}

/// For a process that has only been told of the relaunch that `chain` has reached: makes the transactions behind any
/// later vote of its own pending again, and warns of that vote.
pub(crate) fn withdraw_vote<S: StakeFunction>(
    chain: &Chain<S>,
    batches: &mut BatchStore,
    io: &mut Io,
) -> Result<(), Error> {
    if chain.is_at_relaunch() {
        let dropped = Dropped::between(chain, chain, last_signed(&io.disk)?, &io.disk)?;
        if dropped.has_vote() {
            io.output.warnings.push(Warning::VoteDropped(chain.sequence()));
            batches.take_back(dropped.into_batches(), chain, io)?;
        }
    }
    Ok(())
}
