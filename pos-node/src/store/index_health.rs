//! Whether the [index](super::index) has been found damaged, and what an operator is told about that.

use std::path::{Path, PathBuf};
use std::{fmt, io, sync::OnceLock};

use super::REPAIR;
use crate::files::{self, at};

/// Every thread that uses the index shares this.
pub(super) struct Health {
    path: PathBuf,
    /// The first damage that was found: the file, and what to say about it.
    damage: OnceLock<(PathBuf, String)>,
    on_damage: OnceLock<Box<dyn Fn() + Send + Sync>>,
}

impl Health {
    pub fn new(path: &Path) -> Self {
        Self { path: path.into(), damage: OnceLock::new(), on_damage: OnceLock::new() }
    }

    /// Has `alarm` called on whichever thread first finds damage, or at once if some has been found. Only one alarm can
    /// be set.
    pub fn on_damage(&self, alarm: impl Fn() + Send + Sync + 'static) {
        _ = self.on_damage.set(Box::new(alarm));
        self.sound_alarm();
    }

    /// Fails if any thread has found damage.
    pub fn check(&self) -> io::Result<()> {
        self.damage.get().map_or(Ok(()), |(path, message)| Err(files::unusable(path, message)))
    }

    /// Notes damage to the index, and returns the error that tells an operator what to do.
    pub fn report(&self, damage: impl fmt::Display) -> io::Error {
        self.note(&self.path, format!("is damaged ({damage}); {REPAIR}"))
    }

    /// Notes that the file of checksums at `path` has lost that of a page. The index itself may be sound.
    pub fn report_lost_sum(&self, path: &Path, page: u64) -> io::Error {
        let repair = "start the node again, and it will verify the index and make this file anew";
        self.note(path, format!("is damaged (it has no checksum for page {page}); {repair}"))
    }

    /// Sorts an error of redb's into damage, or a failure that a restart may mend.
    pub fn explain(&self, cause: impl Into<redb::Error>) -> io::Error {
        use redb::Error::{DatabaseClosed, Io, LockPoisoned, PreviousIo, ValueTooLarge};
        // After one read has failed, redb fails every later call without saying why.
        if let Err(damage) = self.check() {
            return damage;
        }
        match cause.into() {
            Io(cause) if cause.kind() == io::ErrorKind::InvalidData => self.report(cause),
            Io(cause) => at(&self.path)(cause),
            cause @ (PreviousIo | DatabaseClosed | LockPoisoned(_) | ValueTooLarge(_)) => {
                at(&self.path)(io::Error::other(cause))
            }
            cause => self.report(cause),
        }
    }

    fn note(&self, path: &Path, message: String) -> io::Error {
        let error = files::unusable(path, &message);
        if self.damage.set((path.into(), message)).is_ok() {
            self.sound_alarm();
        }
        error
    }

    fn sound_alarm(&self) {
        if let (Some(_), Some(alarm)) = (self.damage.get(), self.on_damage.get()) {
            alarm();
        }
    }
}
