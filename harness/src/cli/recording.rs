//! Implements `--report`: it checks the file before the run, lends the run a timeline, and writes the page
//! afterwards.

use std::fs;

use simulator::timeline::Timeline;

use super::{flags::OutputFlags, tell};
use crate::page::{Page, PageFile};
use crate::{InputError, Report, Scenario};

/// The file and the timeline of a page, if one was asked for.
pub(super) struct Recording(Option<(PageFile, Timeline)>);

impl Recording {
    /// Refuses a file that cannot be written, so that no run is wasted.
    pub fn start(flags: &OutputFlags) -> Result<Self, InputError> {
        let Some(path) = &flags.report else { return Ok(Self(None)) };
        // The run would make this folder in any case.
        if let Some(folder) = flags.out.as_deref().filter(|folder| path.parent() == Some(folder)) {
            fs::create_dir_all(folder).map_err(|cause| InputError::file(folder, cause))?;
        }
        Ok(Self(Some((PageFile::claim(path)?, Timeline::default()))))
    }

    pub fn timeline(&mut self) -> Option<&mut Timeline> {
        self.0.as_mut().map(|(_, timeline)| timeline)
    }

    pub fn finish(self, scenario: &Scenario, report: &Report) -> Result<(), InputError> {
        let Some((file, timeline)) = &self.0 else { return Ok(()) };
        if let Err(error) = file.write(Page { scenario, timeline, report }) {
            if report.ok {
                return Err(error);
            }
            // The exit code must be that of the failed check.
            tell(format_args!("error: {error}"));
            return Ok(());
        }
        let seed = report.simulated.map(|simulated| format!(" of seed {}", simulated.seed));
        tell(format_args!(
            "note: the report{} is in {}",
            seed.unwrap_or_default(),
            file.path().display()
        ));
        Ok(())
    }
}
