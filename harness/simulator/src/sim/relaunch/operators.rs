//! What the operators of the correct processes do with their stopped stores: agree on the terms, and carry them out.

use std::time::Duration;

use certify::Relaunch;
use epoch_compiler::{Error, RelaunchError, RelaunchPlan, RelaunchTerms};

use crate::{sim::node::Node, world::World};

/// A relaunch has few writes, so a power cut during one needs a high chance at each.
const POWER_CUT: f64 = 0.2;
/// The power fails at most this often at each process.
const MAX_POWER_CUTS: u64 = 3;

/// Amends `terms` as the refusals of `node` say, and raises their epoch to the one that it would choose.
pub(super) fn amend(
    terms: &mut RelaunchTerms,
    node: &mut Node,
    world: &World,
) -> Result<(), RelaunchError> {
    let (options, highest) = (node.options(world), terms.epoch.take());
    loop {
        match RelaunchPlan::new(&world.genesis, &options, terms, &mut node.disk) {
            Ok(plan) => {
                terms.epoch = highest.max(Some(plan.relaunch().epoch));
                return Ok(());
            }
            Err(RelaunchError::UnknownValidator(id)) if terms.without.remove(&id) => {}
            Err(RelaunchError::KeyErased { id, key }) if terms.keys.insert(id, *key).is_none() => {}
            Err(RelaunchError::Rules(_)) if terms.rules.take().is_some() => {}
            Err(other) => return Err(other),
        }
    }
}

/// Relaunches the store of `node`, again after each power cut if there are to be any. Returns the relaunch, and how often
/// the power failed.
pub(super) fn carry_out(
    terms: &RelaunchTerms,
    node: &mut Node,
    world: &World,
    (now, cuts_power): (Duration, bool),
) -> Result<(Relaunch, u64), RelaunchError> {
    let (options, now, mut cuts) = (node.options(world), node.clock.reading(now), 0);
    loop {
        node.disk.failure_chance =
            if cuts_power && cuts < MAX_POWER_CUTS { POWER_CUT } else { 0.0 };
        let mut plan = RelaunchPlan::new(&world.genesis, &options, terms, &mut node.disk)?;
        let relaunch = plan.relaunch().clone();
        plan.discard();
        match plan.carry_out(now) {
            Err(RelaunchError::Local(Error::Store(_))) => {
                node.disk.lose_power();
                cuts += 1;
            }
            outcome => return outcome.map(|_| (relaunch, cuts)),
        }
    }
}
