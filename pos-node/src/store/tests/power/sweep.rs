//! Runs a workload once, and then crashes it at every moment of that run.

use std::collections::{BTreeSet, HashSet};
use std::hash::BuildHasher;
use std::rc::Rc;

use crate::files::simulated::{Cut, Disk, Moment, Mount, Site};

/// What a workload has been told so far, and so what must hold after any crash.
pub trait Promise {
    /// Starts again on the mounted disk, and checks what is there. It returns what must hold from
    /// then on, since a node acts on whatever it finds. It must [freeze](Mount::freeze) the disk
    /// before it drops a store.
    fn recover(&self, mount: &Mount) -> Outcome<Rc<dyn Promise>>;

    /// Checks what must hold if the data folder is lost as well. Its changes to `disk` are discarded.
    fn survives_loss(&self, _disk: &Disk, _skipped: Option<Site>) -> Outcome {
        Ok(())
    }
}

pub type Outcome<T = ()> = Result<T, Box<dyn std::error::Error>>;
pub type Workload = fn(&mut Run);

pub fn ensure(holds: bool, breach: impl FnOnce() -> String) -> Outcome {
    if holds { Ok(()) } else { Err(breach().into()) }
}

/// One run of a workload, with what was promised at each moment.
pub struct Run {
    mount: Mount,
    skipped: Option<Site>,
    moments: Vec<(Moment, Rc<dyn Promise>)>,
}

/// How many crashes a sweep tries.
#[derive(Clone, Copy)]
pub struct Effort {
    /// How many random cuts are tried at each moment, beside the systematic ones.
    pub seeds: u64,
    /// Whether the recovery from every crash is crashed again, at every moment. Otherwise
    /// both crashes of a pair come just before a sync, and are of only a few kinds.
    pub every_second_crash: bool,
}

#[derive(Clone, Copy, Debug)]
enum Crash {
    Power(Cut),
    /// Only the process ends. The next one sees writes that a power cut can still take away.
    Kill,
}

const SYSTEMATIC: [Cut; 9] = [
    Cut::LoseAll,
    Cut::NamesOnly,
    Cut::DataOnly,
    Cut::KeepAll,
    Cut::LengthsOnly,
    Cut::NoLengths,
    Cut::LastName,
    Cut::Tear { keep_first: true },
    Cut::Tear { keep_first: false },
];

impl Run {
    /// Syncs from the site `skipped` do nothing, both in the workload and in every recovery.
    pub fn of(workload: Workload, skipped: Option<Site>) -> Self {
        let mount = Mount::skipping(Disk::default(), skipped);
        let mut run = Self { mount, skipped, moments: Vec::new() };
        workload(&mut run);
        run
    }

    /// Does `work`. A crash at any moment of it must keep `promise`.
    pub fn during<T>(&mut self, promise: Rc<dyn Promise>, work: impl FnOnce() -> T) -> T {
        self.during_each(|_| promise.clone(), work)
    }

    /// Does `work`. A crash at each moment of it must keep the promise for that moment's number, which counts from zero.
    pub fn during_each<T>(
        &mut self,
        promise: impl Fn(usize) -> Rc<dyn Promise>,
        work: impl FnOnce() -> T,
    ) -> T {
        let (result, moments) = self.mount.record(work);
        self.moments.extend(moments.into_iter().zip((0..).map(promise)));
        result
    }

    /// A function that tells how many moments the work that is then in progress has had.
    pub fn moments_recorded(&self) -> impl Fn() -> usize + Send + use<> {
        self.mount.moments_recorded()
    }

    /// A crash right now must keep `promise`.
    pub fn now(&mut self, promise: Rc<dyn Promise>) {
        self.moments.push((Moment { disk: self.mount.disk(), before_sync: false }, promise));
    }

    /// The sites that the workload has asked for a sync.
    pub fn reached(&self) -> BTreeSet<Site> {
        self.mount.reached()
    }

    /// Returns how many different crashes were survived, or the first broken promise.
    pub fn sweep(&self, effort: Effort) -> Outcome<usize> {
        let mut sweep =
            Sweep { skipped: self.skipped, effort, tried: HashSet::new(), kept: vec![] };
        for (number, (moment, promise)) in self.moments.iter().enumerate() {
            for crash in sweep.crashes(number).chain([Crash::Kill]) {
                let outcome = sweep.first_crash(moment, crash, promise);
                outcome.map_err(|breach| format!("{crash:?} at moment {number}: {breach}"))?;
            }
        }
        Ok(sweep.tried.len())
    }
}

struct Sweep {
    skipped: Option<Site>,
    effort: Effort,
    /// A hash of each disk and promise that has been checked. Many crashes leave the same disk.
    tried: HashSet<u64>,
    /// The promises that are hashed by their address, so that no other takes the same address.
    kept: Vec<Rc<dyn Promise>>,
}

impl Sweep {
    fn crashes(&self, moment: usize) -> impl Iterator<Item = Crash> + use<> {
        let seeds = (0..self.effort.seeds).map(move |seed| seed << 32 | moment as u64);
        SYSTEMATIC.into_iter().chain(seeds.map(Cut::Random)).map(Crash::Power)
    }

    fn first_crash(&mut self, moment: &Moment, crash: Crash, promise: &Rc<dyn Promise>) -> Outcome {
        let thorough = self.effort.every_second_crash;
        // A kill shows nothing by itself that keeping every write does not.
        let crash_again = match crash {
            _ if thorough => true,
            Crash::Kill | Crash::Power(Cut::LoseAll | Cut::Random(_)) => moment.before_sync,
            Crash::Power(_) => false,
        };
        if matches!(crash, Crash::Kill) && !crash_again {
            return Ok(());
        }
        let recovery = self.recover(crash.leaves(&moment.disk), promise, crash_again)?;
        for (number, (moment, promise)) in recovery.iter().enumerate() {
            let is_last = number + 1 == recovery.len();
            let crashes: Vec<_> = if thorough {
                self.crashes(number).collect()
            } else if is_last || moment.before_sync {
                let seed = self.tried.len() as u64;
                vec![Crash::Power(Cut::LoseAll), Crash::Power(Cut::Random(seed))]
            } else {
                Vec::new()
            };
            for crash in crashes {
                self.recover(crash.leaves(&moment.disk), promise, false).map_err(|breach| {
                    format!("and {crash:?} at moment {number} of the recovery: {breach}")
                })?;
            }
        }
        Ok(())
    }

    /// Checks `promise` on `disk`. With `record`, it returns the moments of that recovery.
    fn recover(
        &mut self,
        disk: Disk,
        promise: &Rc<dyn Promise>,
        record: bool,
    ) -> Outcome<Vec<(Moment, Rc<dyn Promise>)>> {
        let address = Rc::as_ptr(promise).cast::<()>();
        let hash = foldhash::quality::FixedState::default().hash_one((&disk, address, record));
        if !self.tried.insert(hash) {
            return Ok(Vec::new());
        }
        self.kept.push(promise.clone());
        promise.survives_loss(&disk, self.skipped)?;
        let mount = Mount::skipping(disk, self.skipped);
        let recover = || promise.recover(&mount);
        if !record {
            return recover().map(|_| Vec::new());
        }
        let (next, moments) = mount.record(recover);
        let last = (Moment { disk: mount.disk(), before_sync: false }, next?);
        Ok(moments.into_iter().map(|moment| (moment, promise.clone())).chain([last]).collect())
    }
}

impl Crash {
    fn leaves(self, disk: &Disk) -> Disk {
        match self {
            Self::Power(cut) => disk.after(cut),
            Self::Kill => disk.clone(),
        }
    }
}
