//! The ways in which the faulty can behave around a fork.

use std::fmt;

use super::assents::{Assents, Recipients};
use super::disclosure::Disclosure;
use super::{late_proof::LateProof, round_ends::RoundEnds, script::Script};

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
    LateProof {
        /// The deadline to aim at, in multiples of Δ′ after a member closes the epoch.
        deadline: u32,
    },
}

/// The deadlines for a timely proof, for halting, and for testifying. The last is listed once, since the next
/// epoch has mostly closed by then and the proof only slashes.
const DEADLINES: [u32; 5] = [2, 4, 6, 2, 4];

/// The one of `choices` whose turn it is.
pub(in crate::sim) fn in_turn<T: Copy, const N: usize>(turn: u64, choices: [T; N]) -> T {
    choices[(turn % N as u64) as usize]
}

impl Tactic {
    /// Consecutive seeds take turns, so that even a short sweep tries every tactic. Padding has few turns,
    /// because packets of 10 MiB are slow to simulate.
    pub fn pick(seed: u64, eaac: bool) -> Self {
        // The tactics that have variants come up in every sixth seed.
        let recipients = in_turn(seed / 6, [Recipients::Nobody, Recipients::Some, Recipients::All]);
        let deadline = in_turn(seed / 6, DEADLINES);
        let turns = [
            Self::Plain,
            Self::PaddedProof,
            Self::MirroredClosings,
            Self::WithheldAssents(recipients),
            Self::RoundEnds,
            Self::LateProof { deadline },
            Self::Plain,
            Self::PaddedTestimony,
            Self::MirroredClosings,
            Self::WithheldAssents(recipients),
            Self::WeakProofFirst,
            Self::LateProof { deadline },
        ];
        match in_turn(seed, turns) {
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
            Self::LateProof { deadline } => {
                vec![Box::new(LateProof::new(deadline)), Box::<RoundEnds>::default()]
            }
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
            Self::LateProof { .. } => "late proof",
        })
    }
}
