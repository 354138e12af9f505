//! Which warnings of a correct process fail a run, and which are only worth a note.

use epoch_compiler::{Damage, Warning};
use protocol_kit::internal::ShortDuration;

use super::Observer;
use crate::Claim;

impl Observer<'_> {
    pub(super) fn judge(&mut self, process: usize, warning: &Warning) {
        let name = &self.world.actors[process].name;
        match warning {
            Warning::NotSigning { cause: Damage::Conflict(_), .. } if self.world.forks_expected => {
            }
            Warning::Halted(_) if self.consistency.relaunch().is_some() => {
                self.fail(Claim::Relaunch.failed(format!("{name}: {warning}")))
            }
            // A process that is told of a relaunch signs nothing while it catches up with it.
            Warning::NotSigning { cause: Damage::Withheld(until), .. }
                if self.consistency.relaunch().is_some_and(|it| it.epoch == *until) => {}
            Warning::Halted(_) if !self.world.forks_expected => {
                self.fail(Claim::NoDivergence.failed(format!("{name}: {warning}")))
            }
            Warning::KeyNotErased(_)
            | Warning::NotSigning { .. }
            | Warning::WrongKey { .. }
            | Warning::CannotRun { .. }
            | Warning::Unsendable => {
                self.fail(Claim::Progress.failed(format!("{name}: {warning}")));
            }
            Warning::ShortEpochs { length, full } if self.closed_epochs() == 0 => {
                let (length, full) = (ShortDuration(*length), ShortDuration(*full));
                self.note(format!(
                        "epochs last {length} and not ℓ + Δ = {full}, which gives up the bound of 2Δ + 2ℓ \
                         (--epoch-length full keeps it)"
                    ));
            }
            Warning::ShortEpochs { .. } | Warning::UnreadableBatch => {}
            _ => self.note(warning.to_string()),
        }
    }
}
