//! Checks the evidence that correct processes report, and keeps track of forks.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use certify::{CertifiedLog, EpochCommittee, EpochId, Evidence, Ruling, ValidatorId};
use epoch_compiler::Accusation;
use stake::MemberIndex;

use super::{Claim, Failure};
use crate::{Forks, timeline, world::World};

#[derive(Default)]
pub(crate) struct Accountability {
    forks: BTreeMap<EpochId, Fork>,
    /// One piece of evidence for each set of offenders in each epoch.
    evidence: BTreeMap<(EpochId, Vec<MemberIndex>), Evidence>,
    accused: BTreeSet<ValidatorId>,
}

struct Fork {
    epoch: EpochCommittee,
    since: Duration,
    /// Whether correct processes output conflicting logs. If not, the fork is known only from a proof.
    real: bool,
    /// The processes that have reported a proof, and the validators that those proofs name.
    reporters: BTreeSet<usize>,
    guilty: BTreeSet<MemberIndex>,
    /// The recovery that undid it.
    undone: Option<timeline::Recovery>,
}

impl Fork {
    fn share(&self, members: impl IntoIterator<Item = MemberIndex>) -> f64 {
        let committee = self.epoch.committee();
        let weight: u128 = members.into_iter().map(|member| committee.weight(member).0).sum();
        weight as f64 / committee.thresholds().total().0 as f64
    }
}

impl Accountability {
    fn fork(&mut self, epoch: &EpochCommittee, since: Duration) -> &mut Fork {
        let (reporters, guilty) = Default::default();
        let new =
            || Fork { epoch: epoch.clone(), since, real: false, reporters, guilty, undone: None };
        self.forks.entry(epoch.id()).or_insert_with(new)
    }

    /// Notes that two correct processes have output conflicting logs.
    pub fn diverge(&mut self, epoch: &EpochCommittee, at: Duration) {
        self.fork(epoch, at).real = true;
    }

    /// Checks evidence against the committees that the checker has derived for itself, in `log`.
    pub fn accuse(
        &mut self,
        (process, at): (usize, Duration),
        accusation: &Accusation,
        log: &CertifiedLog,
        world: &World,
    ) -> Result<(), Failure> {
        let (name, evidence) = (&world.actors[process].name, &accusation.evidence);
        let invalid = |cause| {
            Claim::NoFalseAccusation.failed(format!("{name} holds invalid evidence: {cause}"))
        };
        let (_, epoch) = log.verify_evidence(evidence).map_err(invalid)?;
        if let Evidence::Fork(_) = evidence {
            self.fork(epoch, at).reporters.insert(process);
        }
        self.keep(evidence, epoch, at, world)
    }

    fn keep(
        &mut self,
        evidence: &Evidence,
        epoch: &EpochCommittee,
        at: Duration,
        world: &World,
    ) -> Result<(), Failure> {
        let (accused, committee) = (evidence.accused(), epoch.committee());
        self.evidence.entry((epoch.id(), accused.clone())).or_insert_with(|| evidence.clone());
        self.accused.extend(accused.iter().filter_map(|member| committee.id(*member)));
        if let Evidence::Fork(_) = evidence {
            let weight: u128 = accused.iter().map(|member| committee.weight(*member).0).sum();
            self.fork(epoch, at).guilty.extend(accused);
            if weight <= committee.thresholds().total().0 / 3 {
                return Err(Claim::Accountability
                    .failed(format!("a proof for epoch {} names only {weight}", epoch.number())));
            }
        }
        let wronged = self.correct_accused(world).next();
        wronged.map_or(Ok(()), |id| {
            Err(Claim::NoFalseAccusation.failed(format!("{} is accused", world.name(id))))
        })
    }

    /// Notes a recovery from a fork in `forked`. Those who are correct must keep their weight, and the guilty
    /// must lose theirs.
    pub fn recover(
        &mut self,
        ruling: &Ruling,
        (forked, next): (&EpochCommittee, &EpochCommittee),
        at: Duration,
        world: &World,
    ) -> Result<(), Failure> {
        for proof in &ruling.verdict.proofs {
            self.keep(&Evidence::Fork(Box::new(proof.clone())), forked, at, world)?;
        }
        let guilty = ruling.verdict.accused();
        let recovery = timeline::Recovery { at, slashed: guilty.len() };
        self.forks
            .values_mut()
            .filter(|fork| fork.epoch.number() >= forked.number())
            .for_each(|fork| fork.undone = fork.undone.or(Some(recovery)));
        for (member, id, weight) in forked.committee().members() {
            let left = next.committee().member(id).map(|member| next.committee().weight(member));
            if if guilty.contains(&member) { left.is_some() } else { left < Some(weight) } {
                return Err(Claim::Recovery.failed(format!(
                    "{} had a weight of {weight}, and has {left:?}",
                    world.name(id)
                )));
            }
        }
        Ok(())
    }

    fn correct_accused(&self, world: &World) -> impl Iterator<Item = &ValidatorId> {
        self.accused.iter().filter(|id| !world.is_faulty(id))
    }

    pub fn is_accused(&self, id: &ValidatorId) -> bool {
        self.accused.contains(id)
    }

    pub fn has_forked(&self) -> bool {
        !self.forks.is_empty()
    }

    /// When the latest fork began.
    pub fn latest(&self) -> Duration {
        self.forks.values().map(|fork| fork.since).max().unwrap_or_default()
    }

    /// What a fork still lacks: a proof at every correct process, or under EAAC its recovery.
    pub fn outstanding(&self, world: &World) -> Option<Failure> {
        self.forks.values().filter(|fork| fork.undone.is_none()).find_map(|fork| {
            let epoch = fork.epoch.number();
            if world.genesis.params.eaac.is_some() {
                return fork.real.then(|| {
                    Claim::Recovery.failed(format!("there was none from the fork of epoch {epoch}"))
                });
            }
            let mut correct = world.actors.iter().enumerate().filter(|(_, actor)| !actor.faulty);
            let (_, unaware) = correct.find(|(process, _)| !fork.reporters.contains(process))?;
            Some(
                Claim::Accountability.failed(format!(
                    "{} never held a proof that epoch {epoch} forked",
                    unaware.name
                )),
            )
        })
    }

    /// The evidence about the epochs of `log`.
    pub fn evidence(&self, log: &CertifiedLog) -> Vec<Evidence> {
        let known = |((id, _), evidence): &(&(EpochId, _), &Evidence)| {
            log.epoch_at(evidence.epoch()).is_some_and(|epoch| epoch.id() == *id)
        };
        self.evidence.iter().filter(known).map(|(_, evidence)| evidence.clone()).collect()
    }

    /// The forks, in the order in which they were seen.
    pub fn history(&self, world: &World) -> Vec<timeline::Fork> {
        let record = |fork: &Fork| {
            let with_share = |member: &MemberIndex| {
                let place = world.places.get(fork.epoch.committee().id(*member)?)?;
                Some((*place, fork.share([*member])))
            };
            let mut guilty: Vec<_> = fork.guilty.iter().filter_map(with_share).collect();
            guilty.sort_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(&b.0)));
            timeline::Fork {
                epoch: fork.epoch.number(),
                seen: fork.since,
                diverged: fork.real,
                guilty,
                recovery: fork.undone,
            }
        };
        let mut forks: Vec<_> = self.forks.values().map(record).collect();
        forks.sort_by_key(|fork| (fork.seen, fork.epoch));
        forks
    }

    pub fn summary(&self, recoveries: usize, world: &World) -> Forks {
        // A fork of an epoch that an earlier recovery abandoned may never have been proven.
        let proven =
            self.forks.values().filter(|fork| !(fork.undone.is_some() && fork.guilty.is_empty()));
        let least =
            proven.map(|fork| fork.share(fork.guilty.iter().copied())).min_by(f64::total_cmp);
        let mut guilty: Vec<_> = self.accused.iter().copied().collect();
        guilty.sort_by_key(|id| world.places.get(id));
        Forks {
            forks: self.forks.len(),
            guilty_share: least.unwrap_or(0.0),
            correct_accused: self.correct_accused(world).count(),
            recoveries,
            guilty: guilty.iter().map(|id| world.name(id)).collect(),
            guilty_ids: guilty,
        }
    }
}
