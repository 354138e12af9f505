//! A user's own attack: a torrent of votes for far rounds, heights and views.

use std::{marker::PhantomData, time::Duration};

use harness::{Catalog, Churn, Rate, Scenario, Simulator};
use inner_pbft::{Pbft, message as pbft};
use inner_tendermint::{Tendermint, message as tendermint};
use quit_enhance::*;

const SIGNATURE: Signature = Signature([0; 64]);

trait Far: Protocol {
    fn far_vote(number: u64) -> Self::Message;
}

impl Far for Tendermint {
    fn far_vote(number: u64) -> tendermint::Message {
        let body = tendermint::Body::Vote(tendermint::Phase::Prevote, None, SIGNATURE);
        tendermint::Message::Round { height: number, round: number << 20, body }
    }
}

impl Far for Pbft {
    fn far_vote(number: u64) -> pbft::Message {
        let place = pbft::Place { view: number << 20, sequence: number };
        pbft::Message::Vote(pbft::Phase::Prepare, place, Digest::default(), SIGNATURE)
    }
}

struct Torrent<P>(u64, PhantomData<P>);

impl<P: Far> Protocol for Torrent<P> {
    type Config = P::Config;
    type Message = P::Message;
    const SPEC: Spec = P::SPEC;

    fn liveness_bound(config: &P::Config, roster: &Roster, delta: Duration) -> Duration {
        P::liveness_bound(config, roster, delta)
    }

    fn start(_: &P::Config, _: Setup, _: &mut Context<P::Message>) -> Self {
        Self(0, PhantomData)
    }

    fn step(&mut self, input: Input<P::Message>, cx: &mut Context<P::Message>) {
        if let Input::Batch { .. } = input {
            (self.0..self.0 + 1000).for_each(|number| cx.broadcast(P::far_vote(number)));
            self.0 += 1000;
        }
    }
}

fn memory_stays_flat<P: Far<Config: Default>>() {
    let catalog = Catalog::new().with::<P>(Default::default()).with_attack::<Torrent<P>>("torrent");
    let peak = |seconds| {
        let mut scenario = Scenario::default();
        (scenario.validators, scenario.churn, scenario.rate) =
            (Some(4), Churn::None, Some(Rate::PerSecond(2)));
        (scenario.duration, scenario.faults.attack) =
            (Some(Duration::from_secs(seconds)), Some("torrent".into()));
        let report = Simulator::new(&catalog).run(&scenario, &mut drop).unwrap();
        assert!(report.ok, "{report}");
        report.simulated.unwrap().peak_buffered
    };
    let (short, long) = (peak(15), peak(45));
    assert!(short > 4 << 20 && long < short + short / 50, "{short} bytes, then {long}");
}

#[test]
fn a_flood_of_far_rounds_and_heights_leaves_memory_flat() {
    memory_stays_flat::<Tendermint>();
}

#[test]
fn a_flood_of_far_views_leaves_memory_flat() {
    memory_stays_flat::<Pbft>();
}
