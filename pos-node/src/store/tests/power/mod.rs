//! Cuts the power under the real store, and under the node's other files, at every write and sync.

mod folder;
mod index;
mod records;
mod sites;
mod sweep;
mod validator;

use std::collections::{BTreeMap, BTreeSet};

use crate::files::simulated::Site;
use sweep::{Effort, Run, Workload};

const QUICK: Effort = Effort { seeds: 1, every_second_crash: false };
const THOROUGH: Effort = Effort { seeds: 2, every_second_crash: true };

/// Lists the workloads, and makes a test of each. Those that are quickest to sweep come first.
macro_rules! workloads {
    ($($test:ident: $workload:path,)*) => {
        const WORKLOADS: &[Workload] = &[$($workload),*];
        $(
            #[test]
            fn $test() {
                survives($workload);
            }
        )*
    };
}

workloads! {
    a_file_that_is_replaced_is_all_old_or_all_new: folder::replacing_a_file,
    a_key_file_is_whole_or_wiped: folder::wiping_a_key_file,
    new_keys_last_once_their_card_is_shown: folder::making_keys,
    a_start_after_a_crash_needs_no_full_check_of_the_index: index::restarting,
    stale_checksums_are_replaced_whole_or_not_at_all: index::stale_checksums,
    a_damaged_page_never_gets_a_checksum_that_counts: index::finding_damage,
    a_secret_is_whole_or_gone_from_the_disk: records::secrets,
    what_was_said_about_a_fork_is_remembered: records::fork_cases,
    a_first_opening_can_be_repeated: records::first_opening,
    large_values_are_kept_until_they_are_pruned: records::large_values,
    steps_that_sign_nothing_are_kept: records::following_steps,
    steps_that_sign_are_kept_and_on_record: records::signing_steps,
    a_sync_in_the_background_is_kept_once_it_is_reported: records::overlapping_stages,
    an_operators_word_is_taken_whole_or_not_at_all: records::vouching,
    a_validator_loses_nothing_and_signs_again_at_once: validator::finalizing,
}

fn survives(workload: Workload) {
    let effort = if super::is_thorough() { THOROUGH } else { QUICK };
    let crashes = Run::of(workload, None).sweep(effort).unwrap_or_else(|breach| panic!("{breach}"));
    println!("it survived {crashes} different crashes");
    assert!(crashes > 0);
}

#[test]
fn without_any_one_sync_a_power_cut_breaks_a_promise() {
    let mut reaching = BTreeMap::<Site, Vec<Workload>>::new();
    for workload in WORKLOADS {
        for site in Run::of(*workload, None).reached() {
            reaching.entry(site).or_default().push(*workload);
        }
    }
    let line = |site: &Site| (site.file().rsplit("src/").next().unwrap().into(), site.line());
    let reached: BTreeSet<_> = reaching.keys().map(line).collect();
    assert_eq!(reached, sites::sync_calls(), "a workload must reach each sync in the source");

    for (site, workloads) in reaching {
        let breach = workloads.iter().find_map(|it| Run::of(*it, Some(site)).sweep(QUICK).err());
        let breach = breach.unwrap_or_else(|| {
            panic!("nothing fails without the sync at {site}: delete it, or add a workload")
        });
        println!("without {site}: {breach}");
    }
}

#[test]
fn nothing_writes_or_syncs_except_through_the_file_layer() {
    assert_eq!(sites::files_that_bypass_the_layer(), [""; 0]);
}
