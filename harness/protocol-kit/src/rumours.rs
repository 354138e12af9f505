//! The hints of one run, as unhelpful as the contract allows. Until GST they say anything about any id. From then on a
//! correct id is never called silent, while each node still hears anything about the faulty.

use std::time::Duration;

use quit_enhance::PermissionedId;
use rand::RngExt;

use super::trial::Trial;
use crate::internal::random;

/// The most hints that a node gets about one id, apart from the one at GST.
const MAX_HINTS: u32 = 4;

pub(super) struct Hint {
    pub node: usize,
    pub about: PermissionedId,
    pub is_silent: bool,
}

/// Every hint for this many `nodes`, with its time.
pub(super) fn plan(trial: &Trial, nodes: usize) -> Vec<(Duration, Hint)> {
    let (rng, gst) = (&mut random::rng(trial.seed, "rumours", 0), trial.gst());
    let end = gst.max(trial.batches.last().copied().unwrap_or_default()) + trial.delta * 20;
    let share_told = random::pick(rng, [0.0, 0.2, 0.6, 1.0]);
    let mut hints = Vec::new();
    for (node, about) in (0..nodes).flat_map(|node| trial.roster.ids().map(move |id| (node, id))) {
        let is_faulty = trial.faulty[about.index()];
        if !rng.random_bool(share_told) || (!is_faulty && gst.is_zero()) {
            continue;
        }
        for count in 0..rng.random_range(1..=MAX_HINTS) {
            // Half of the first hints come at once, when the first leaders matter.
            let until = if count == 0 && rng.random() {
                Duration::ZERO
            } else if is_faulty {
                end
            } else {
                gst
            };
            let is_silent = count == 0 || rng.random_bool(0.75);
            hints.push((random::up_to(rng, until), Hint { node, about, is_silent }));
        }
        if !is_faulty {
            hints.push((gst, Hint { node, about, is_silent: false }));
        }
    }
    hints
}

/// After how many decisions, if at all, the first node to make them is cut off until GST, while the others are told that
/// every id is silent. That is when acting on a hint can undo a decision, and the planned hints seldom come just then.
pub(super) fn ambush(trial: &Trial) -> Option<usize> {
    let rng = &mut random::rng(trial.seed, "ambush", 1);
    rng.random_ratio(1, 4).then(|| random::pick(rng, [1, 1, 2, 4]))
}

#[cfg(test)]
mod tests {
    use inner_pbft::{Config, Pbft, message::Message};
    use quit_enhance::{Batch, Context, Effect, Input, Protocol, Roster, Setup, Spec};

    use super::*;
    use crate::{Conformance, Rule};

    /// PBFT, except that a replica forgets what it has prepared when it leaves the view of a silent primary.
    struct Credulous(Pbft, Setup);

    impl Protocol for Credulous {
        type Config = Config;
        type Message = Message;
        const SPEC: Spec = Pbft::SPEC;

        fn liveness_bound(config: &Config, roster: &Roster, delta: Duration) -> Duration {
            Pbft::liveness_bound(config, roster, delta)
        }

        fn start(config: &Config, setup: Setup, cx: &mut Context<Message>) -> Self {
            Self(Pbft::start(config, setup.clone(), cx), setup)
        }

        fn step(&mut self, input: Input<Message>, cx: &mut Context<Message>) {
            let Self(inner, setup) = self;
            for mut effect in cx.intercept(|cx| inner.step(input, cx)) {
                if let Effect::Send { message: Message::ViewChange(change), .. } = &mut effect
                    && cx.is_silent(setup.roster.leader(change.view - 1))
                {
                    change.history.prepared.clear();
                    let statement = change.history.summary().statement(change.view);
                    change.signature = setup.keys.sign(&statement);
                }
                cx.perform(effect);
            }
        }

        fn visit_batches(message: &mut Message, visit: &mut dyn FnMut(&mut Batch)) {
            Pbft::visit_batches(message, visit);
        }
    }

    #[test]
    fn a_protocol_whose_consistency_rests_on_a_hint_is_caught() {
        let breach = Conformance::<Credulous>::new(Config::default()).check();
        let rule = breach.unwrap_err().rule;
        assert!(matches!(rule, Rule::Consistency | Rule::Boundaries | Rule::Quitting), "{rule:?}");
    }

    #[test]
    fn from_gst_on_no_correct_id_is_silent() {
        for trial in (0..1000).map(|seed| Trial::pick(&Pbft::SPEC, seed)) {
            let mut hints = plan(&trial, trial.roster.size());
            hints.retain(|(_, hint)| !trial.faulty[hint.about.index()]);
            hints.sort_by_key(|(time, _)| *time);
            let mut silent = std::collections::BTreeMap::new();
            for (time, Hint { node, about, is_silent }) in hints {
                assert!(time <= trial.gst());
                silent.insert((node, about), is_silent);
            }
            assert!(!silent.into_values().any(|is_silent| is_silent), "seed {}", trial.seed);
        }
    }
}
