//! What the command `relaunch` prints, for a person or as JSON.

use std::{fmt, path::PathBuf};

use certify::{EpochId, Relaunch, Sequence};
use epoch_compiler::ChainRules;
use serde::Serialize;
use serde_json::{Value, json};

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "kebab-case")]
pub(super) enum Outcome {
    Made,
    /// The node had crossed this very relaunch already.
    MadeBefore,
    /// It was a dry run.
    NotMade,
}

pub(super) struct Report {
    pub relaunch: Relaunch,
    rules: ChainRules,
    pub outcome: Outcome,
    /// What the relaunch drops, in words.
    pub dropped: Option<String>,
    /// Where that was saved.
    pub export: Option<PathBuf>,
    /// The checkpoint of the relaunch before this one.
    pub earlier: Option<Sequence>,
    /// The relaunches that `relaunches.json` no longer lists.
    pub replaced: Vec<EpochId>,
}

impl Report {
    pub fn new(relaunch: Relaunch, rules: ChainRules) -> Self {
        let outcome = Outcome::Made;
        Self {
            relaunch,
            rules,
            outcome,
            dropped: None,
            export: None,
            earlier: None,
            replaced: Vec::new(),
        }
    }

    pub fn to_json(&self) -> Value {
        let Relaunch { sequence, head, epoch, excluded, succession, .. } = &self.relaunch;
        let members = succession.members.committee().members();
        let members = members.map(|(_, id, weight)| json!({ "id": id, "weight": weight }));
        json!({
            "id": self.relaunch.id(),
            "sequence": sequence,
            "head": head,
            "epoch": epoch,
            "rules": self.rules.version(),
            "members": members.collect::<Vec<_>>(),
            "excluded": excluded,
            "outcome": self.outcome,
            "dropped": self.dropped,
            "export": self.export.as_ref().map(|path| path.to_string_lossy()),
            "replaced": self.replaced,
        })
    }
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        let Relaunch { sequence, head, ended, epoch, excluded, succession, .. } = &self.relaunch;
        writeln!(f, "relaunch    {}", self.relaunch.id().0)?;
        writeln!(
            f,
            "checkpoint  {sequence}, with {} entries and the root {}",
            head.len, head.root
        )?;
        writeln!(f, "epoch       {epoch}, which follows epoch {ended}")?;
        writeln!(f, "rules       {}", self.rules.version())?;
        for (_, id, weight) in succession.members.committee().members() {
            writeln!(f, "member      {id}, with weight {weight}")?;
        }
        excluded.iter().try_for_each(|id| writeln!(f, "excluded    {id}"))?;
        self.replaced.iter().try_for_each(|id| writeln!(f, "replaces    {}", id.0))?;
        match (&self.dropped, &self.export) {
            (Some(dropped), Some(path)) => {
                writeln!(f, "dropped     {dropped}\nsaved in    {}", path.display())?
            }
            (Some(dropped), None) => writeln!(f, "would drop  {dropped}; that needs --discard")?,
            (None, _) => {}
        }
        if let Some(earlier) = self.earlier.filter(|_| self.outcome != Outcome::MadeBefore) {
            writeln!(
                f,
                "\nThis is a further relaunch, after that at checkpoint {earlier}. Every operator must make it too."
            )?;
        }
        let state = match self.outcome {
            Outcome::Made => "The folder is ready to run.",
            Outcome::MadeBefore => {
                "This node has made this relaunch before, so its log is left as it is."
            }
            Outcome::NotMade => "This was a dry run, so the log is left as it is.",
        };
        write!(
            f,
            "\n{state}\n\
             Before you start the node, compare the id in the first line with the other operators'.\n\
             If the ids differ, so do the lines below them. Agree on --at, --without, --rules and --key,\n\
             give the highest epoch as --epoch, and run this again.\n\
             A node that lacks the checkpoint needs only a copy of relaunches.json."
        )
    }
}
