//! A program that names every public item of the first release, as a user's program would.
//!
//! Most of those items now live in other crates, and `cargo semver-checks` cannot see through the re-exports. If this
//! file stops compiling, a change has broken the released API: mend the change, and not this file.

use std::collections::{BTreeMap, BTreeSet};
use std::error::Error;
use std::fmt::{Debug, Display};
use std::num::{NonZeroU32, NonZeroU64};
use std::panic::{RefUnwindSafe, UnwindSafe};
use std::path::{Path, PathBuf};
use std::{ops::Range, process::ExitCode, str::FromStr, time::Duration};

use certify::{Epoch, ValidatorId};
use epoch_compiler::{ChainId, GenesisError};
use harness::{
    Breach, Catalog, Churn, Claim, Conformance, DecimalMark, EpochLength, EpochSummary, Event,
    Failure, Faults, Forks, Handover, InputError, Latency, Means, Offender, Rate, Report, Rule,
    Scenario, Schemer, Simulated, Simulator, StakeFile, StakeHints, Sweep, Traffic, Verification,
    Wrapped, properties,
};
use inner_pbft::Pbft;
use log_core::{Digest, Head, Log};
use quit_enhance::{Context, Input, PermissionedId, Protocol, Setup};
use serde::{Serialize, de::DeserializeOwned};
use stake::{Mapping, Stake};

/// Compiles only if each of the types meets the bounds.
macro_rules! implement {
    ($($type:ty),+: $($bounds:tt)+) => {{
        fn check<T: $($bounds)+>() {}
        $(check::<$type>();)+
    }};
}

/// Compiles only if the struct has these public fields, of exactly these types.
macro_rules! fields {
    ($owner:ty { $($field:ident: $type:ty),+ $(,)? }) => {
        $(let _: fn($owner) -> $type = |value| value.$field;)+
    };
}

/// Checks that the variants of an enum still cast to 0, 1, 2 and so on, in this order.
macro_rules! numbered {
    ($owner:ident { $($variant:ident),+ $(,)? }) => {
        for (place, number) in [$($owner::$variant as usize),+].into_iter().enumerate() {
            assert_eq!(number, place, stringify!($owner));
        }
    };
}

type Outcome<T> = Result<T, InputError>;
type Events<'a> = &'a mut dyn FnMut(Event);

#[test]
fn types_keep_their_traits() {
    implement!(Catalog: Clone + Default);
    implement!(Simulator: Clone);
    implement!(Wrapped<Pbft, Faithful>: Protocol<Config = <Pbft as Protocol>::Config, Message = <Pbft as Protocol>::Message>);
    implement!(InputError: Error + From<GenesisError>);
    implement!(Breach: Error + Clone + Eq);
    implement!(Rule: Copy + Debug + Display + Eq);
    implement!(Claim, Failure: Clone + Debug + Display + Eq);
    implement!(Failure: Serialize);
    implement!(Scenario, Faults: Clone + Debug + Default + PartialEq + Serialize + DeserializeOwned);
    implement!(Churn, Rate, EpochLength: Copy + Debug + Eq + Serialize + DeserializeOwned);
    implement!(Rate, EpochLength: FromStr<Err = String>);
    implement!(Report, Forks, Simulated, Sweep: Clone + Debug + PartialEq + Serialize);
    implement!(Report, Sweep, EpochSummary, Verification: Display);
    implement!(Simulated, Sweep, StakeHints: Default);
    implement!(Simulated: Copy);
    implement!(Traffic, Latency, Handover: Copy + Debug + Default + Eq + Serialize);
    implement!(Event, EpochSummary: Clone + Debug);
    implement!(Verification: Clone + Debug + Eq + Serialize);
    implement!(Offender: Copy + Debug + Ord + Serialize);
    implement!(StakeFile, StakeHints: Clone + Debug + Eq);
    implement!(DecimalMark: Copy + Debug + Eq);
}

#[test]
fn types_keep_their_auto_traits() {
    implement!(Catalog, Simulator, InputError, Means, Conformance<Pbft>: Send + Sync + Unpin + 'static);
    implement!(Wrapped<Pbft, Faithful>: Send + Unpin + 'static);
    implement!(Conformance<Pbft>: UnwindSafe + RefUnwindSafe);
    implement!(
        Breach, Churn, Claim, DecimalMark, EpochLength, EpochSummary, Event, Failure, Faults, Forks, Handover, Latency,
        Offender, Rate, Report, Rule, Scenario, Simulated, StakeFile, StakeHints, Sweep, Traffic, Verification:
        Send + Sync + Unpin + UnwindSafe + RefUnwindSafe + 'static
    );
}

#[test]
fn structs_keep_their_fields() {
    fields!(Breach { protocol: &'static str, rule: Rule, detail: String, compiled: bool, seed: u64 });
    fields!(Failure { claim: Claim, detail: String });
    fields!(Scenario {
        seed: u64, protocol: Option<String>, switch_to: Option<String>, validators: Option<usize>, stakes: Vec<Stake>,
        names: Vec<String>, mapping: Option<Mapping>, churn: Churn, followers: usize, epochs: Option<NonZeroU64>,
        duration: Option<Duration>, rate: Option<Rate>, tx_size: usize, delta: Option<Duration>,
        epoch_length: Option<EpochLength>, window: Option<NonZeroU64>, eaac: bool, delta_prime: Option<Duration>,
        key_erasure: bool, faults: Faults,
    });
    fields!(Faults {
        delay: Option<Duration>, wan: bool, bandwidth: Option<NonZeroU32>, gst: Option<Duration>, loss: Option<f64>,
        duplication: Option<f64>, partitions: Option<bool>, clock_drift: Option<bool>, crashes: f64, sleep: bool,
        faulty: Option<f64>, attack: Option<String>,
    });
    fields!(Report {
        ok: bool, failures: Vec<Failure>, validators: usize, epochs: u64, committees: usize, protocols: Vec<String>,
        submitted: u64, finalized: u64, tx_per_s: f64, hashing_limit: Option<f64>, latency: Latency, bound: Duration,
        handover: Handover, head: Head, forks: Forks, simulated: Option<Simulated>, checked: Vec<Claim>,
    });
    fields!(Forks {
        forks: usize, guilty_share: f64, correct_accused: usize, recoveries: usize, guilty: Vec<String>,
        guilty_ids: Vec<ValidatorId>,
    });
    fields!(Simulated {
        seed: u64, time: Duration, crashes: u64, checkpoints: u64, traffic: Traffic,
        received_per_payload_byte: Option<f64>, peak_buffered: usize, fingerprint: Digest,
    });
    fields!(Traffic {
        packets: u64,
        protocol_messages: u64,
        compiler_messages: u64,
        bytes: u64,
        most_sent: u64,
        most_received: u64,
    });
    fields!(Latency { p50: Duration, p99: Duration, max: Duration });
    fields!(Handover { p50: Duration, max: Duration });
    fields!(EpochSummary {
        epoch: Epoch, members: usize, joined: Vec<String>, left: Vec<String>, transactions: u64, latency: Latency,
        switches_to: Option<String>,
    });
    fields!(Sweep {
        ok: bool, runs: u64, failed_seeds: Vec<u64>, failures: BTreeMap<u64, Vec<Failure>>, forked_runs: u64,
        forks: usize, guilty_share: f64, correct_accused: usize, recoveries: usize,
    });
    fields!(Verification {
        ok: bool, failures: Vec<String>, head: Head, epochs: u64, recoveries: u64, guilty: BTreeSet<Offender>,
    });
    fields!(Offender { epoch: Epoch, id: ValidatorId });
    fields!(StakeFile { validators: Vec<(String, Stake)>, decimals: u32, warnings: Vec<String> });
    fields!(StakeHints { stake_column: Option<String>, decimal_mark: Option<DecimalMark> });
}

#[test]
fn enums_keep_their_variants() {
    numbered!(Rule {
        Determinism,
        Consistency,
        Boundaries,
        Quitting,
        Liveness,
        Forwarding,
        Bound,
        Responsiveness,
        Quiet,
        Robustness,
        Encoding,
        MessageComplexity,
        Compiled,
    });
    numbered!(Churn { None, Drift, Replace });
    numbered!(DecimalMark { Point, Comma });
    let _ = [
        Claim::NoRollBack,
        Claim::NoDivergence,
        Claim::FullyCertified,
        Claim::FinalOnce,
        Claim::Progress,
        Claim::FinalInTime,
        Claim::EpochLength,
        Claim::NoDoubleSigning,
        Claim::NoFalseAccusation,
        Claim::Accountability,
        Claim::Recovery,
        Claim::LogProperty(String::new()),
    ];
    let _ = [Rate::PerSecond(1u32), Rate::Max];
    let _ = [EpochLength::Full, EpochLength::Exactly(Duration::ZERO)];
    let _: [fn(String) -> Event; 2] = [Event::Note, Event::Trace];
    let _: fn(EpochSummary) -> Event = Event::Epoch;
    let _: fn(&'static str, String) -> InputError =
        |flag, reason| InputError::Setting { flag, reason };
    let _: fn(PathBuf, String) -> InputError = |path, reason| InputError::File { path, reason };
    let _: fn(GenesisError) -> InputError = InputError::Genesis;
}

#[test]
fn functions_keep_their_signatures() {
    let _: fn(&Catalog) -> ExitCode = harness::main;
    let _: fn(&Catalog, &Scenario, Option<&Path>, Events) -> Outcome<Report> = harness::run;
    let _: fn(&Path) -> Outcome<Verification> = harness::verify;
    let _: fn(&ChainId, &Log) -> bool = properties::signed;
    let _: fn(&Log) -> bool = properties::no_repeats;

    let _: [fn() -> Catalog; 2] = [Catalog::new, Catalog::reference];
    let _: fn(Catalog) -> Catalog = Catalog::with_reference;

    let _: fn(&Path) -> Outcome<Scenario> = Scenario::load;
    let _: fn(&Scenario, &Path) -> Outcome<()> = Scenario::save;
    let _: fn(&Catalog, Option<&str>, u64) -> Outcome<Scenario> = Scenario::chaos;

    let _: fn(&Catalog) -> Simulator = Simulator::new;
    let _: fn(Simulator, bool) -> Simulator = Simulator::trace;
    let _: fn(Simulator, Option<PathBuf>) -> Simulator = Simulator::out;
    let _: fn(&Simulator, &Scenario, Events) -> Outcome<Report> = Simulator::run;

    let _: fn(&Means) -> &Setup = Means::setup;
    let _: fn(&mut Means, usize) -> usize = Means::draw;

    let _: fn(&Path) -> Outcome<StakeFile> = StakeFile::read;
    let _: fn(&StakeFile, Stake) -> String = StakeFile::in_file_units;
}

/// The generic functions, called with no more than the bounds that the first release asked for.
#[expect(dead_code, reason = "it only has to compile")]
fn generic_functions_keep_their_signatures<P: Protocol, S: Schemer<P>>(
    simulator: Simulator,
    holds: impl Fn(&ChainId, &Log) -> bool + Send + Sync + 'static,
    make: impl Fn(u64) -> Outcome<Scenario> + Sync,
    done: impl Fn(u64, &[Failure]) + Sync,
    pages: &[impl AsRef<Path>],
) {
    type Checked = Result<(), Breach>;
    let _: fn(P::Config) -> Checked = harness::conform::<P>;
    let _: fn(P::Config) -> Conformance<P> = Conformance::new;
    let _: fn(Conformance<P>, Range<u64>) -> Conformance<P> = Conformance::alone;
    let _: fn(Conformance<P>, Range<u64>) -> Conformance<P> = Conformance::compiled;
    let _: fn(&Conformance<P>) -> Checked = Conformance::check;
    let _: fn(&Conformance<P>) -> Checked = Conformance::check_alone;

    let _: fn(Catalog, P::Config) -> Catalog = Catalog::with::<P>;
    let _: fn(Catalog, &'static str) -> Catalog = Catalog::with_attack::<Wrapped<P, S>>;

    let _: Outcome<Sweep> = simulator.sweep(0..1u64, make, done);
    let _: Simulator = simulator.property("mine", holds);
    let _: Outcome<StakeFile> = StakeFile::read_pages(pages, &StakeHints::default());
}

/// A schemer that relies on both default methods.
#[derive(Default)]
struct Faithful;

impl<P: Protocol> Schemer<P> for Faithful {}

/// A schemer that overrides both methods.
#[derive(Default)]
struct Mute;

impl<P: Protocol> Schemer<P> for Mute {
    fn hear(
        &mut self,
        input: Input<P::Message>,
        _: &mut Means,
        _: &mut Context<P::Message>,
    ) -> Option<Input<P::Message>> {
        Some(input)
    }

    fn speak(
        &mut self,
        _: Option<PermissionedId>,
        _: P::Message,
        _: &mut Means,
        _: &mut Context<P::Message>,
    ) {
    }
}

#[test]
fn a_schemer_of_ones_own_joins_a_catalog() {
    let _: Catalog = Catalog::reference().with_attack::<Wrapped<Pbft, Mute>>("mute");
}

#[test]
fn a_stake_file_is_read_and_refused_as_before() {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("stakes.csv");
    std::fs::write(&path, "name,stake\nalice,2.5\nbob,10\n").unwrap();
    let file = StakeFile::read(&path).unwrap();
    assert_eq!(file.validators, [("bob".into(), Stake(100)), ("alice".into(), Stake(25))]);
    assert_eq!((file.decimals, &*file.in_file_units(Stake(25))), (1, "2.5"));

    std::fs::write(&path, "").unwrap();
    for error in [StakeFile::read(&path).unwrap_err(), Scenario::load(&path).unwrap_err()] {
        assert_eq!(error.to_string(), format!("{}: the file is empty", path.display()));
        assert!(matches!(error, InputError::File { .. }));
    }

    let error = StakeFile::read_pages(&[] as &[&Path], &StakeHints::default()).unwrap_err();
    assert_eq!(error.to_string(), "--stake: no file is given");
    assert!(matches!(error, InputError::Setting { .. }));
}
