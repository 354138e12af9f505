//! The ways in which the faulty can behave around a fork.

use std::fmt;

use super::assents::{Assents, Recipients};
use super::disclosure::Disclosure;
use super::{late_proof::LateProof, round_ends::RoundEnds, script::Script};
use crate::random::{self, Rng};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Tactic {
    /// Each twin follows the protocol, and so helps to find the fork and to undo it.
    Plain,
    /// The twins only keep both branches going. Without EAAC this replaces the tactics that need it.
    Quiet,
    PaddedProof,
    PaddedTestimony,
    MirroredClosings,
    WithheldAssents(Recipients),
    RoundEnds,
    WeakProofFirst,
    LateProof,
}

impl Tactic {
    /// Consecutive seeds take turns, so that even a short sweep tries every tactic. Padding has few turns,
    /// because packets of 10 MiB are slow to simulate.
    pub fn pick(seed: u64, eaac: bool, rng: &mut Rng) -> Self {
        let recipients = random::pick(rng, [Recipients::Nobody, Recipients::Some, Recipients::All]);
        let turns = [
            Self::Plain,
            Self::PaddedProof,
            Self::MirroredClosings,
            Self::WithheldAssents(recipients),
            Self::RoundEnds,
            Self::LateProof,
            Self::Plain,
            Self::PaddedTestimony,
            Self::MirroredClosings,
            Self::WithheldAssents(recipients),
            Self::WeakProofFirst,
            Self::LateProof,
        ];
        match turns[(seed % turns.len() as u64) as usize] {
            tactic @ (Self::Plain | Self::PaddedProof | Self::MirroredClosings) => tactic,
            tactic if eaac => tactic,
            _ => Self::Quiet,
        }
    }

    /// Its scripts. The one for mirrored closings is added once the first epoch opens.
    pub fn scripts(self) -> Vec<Box<dyn Script>> {
        match self {
            Self::Plain | Self::Quiet | Self::MirroredClosings => Vec::new(),
            Self::PaddedProof => vec![Disclosure::PaddedProof.script()],
            Self::PaddedTestimony => vec![Disclosure::PaddedTestimony.script()],
            Self::WithheldAssents(recipients) => vec![Box::new(Assents::new(recipients))],
            Self::RoundEnds => vec![Box::<RoundEnds>::default()],
            Self::WeakProofFirst => {
                vec![Disclosure::WeakProof.script(), Box::<RoundEnds>::default()]
            }
            Self::LateProof => vec![Box::<LateProof>::default(), Box::<RoundEnds>::default()],
        }
    }

    /// Whether the twins hear and say nothing about forks, so that they neither halt nor help to detect one.
    pub fn is_quiet(self) -> bool {
        !matches!(self, Self::Plain | Self::WithheldAssents(_))
    }
}

impl fmt::Display for Tactic {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(match self {
            Self::Plain => "plain twins",
            Self::Quiet => "quiet twins",
            Self::PaddedProof => "padded proof",
            Self::PaddedTestimony => "padded testimony",
            Self::MirroredClosings => "mirrored closings",
            Self::WithheldAssents(Recipients::Nobody) => "assents for nobody",
            Self::WithheldAssents(Recipients::Some) => "assents for some members",
            Self::WithheldAssents(Recipients::All) => "assents to each member's own verdict",
            Self::RoundEnds => "testimony at the ends of rounds",
            Self::WeakProofFirst => "weak proof first",
            Self::LateProof => "late proof",
        })
    }
}
