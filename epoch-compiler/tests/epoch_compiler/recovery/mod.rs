//! Recovery from forks, in EAAC mode.

mod broadcast;
mod capacity;
mod crashes;
mod deadlines;
mod detection;
mod expiry;
mod failing_closed;
mod guests;
mod latecomers;
mod listeners;
mod padding;
pub mod plot;
mod real_forks;
mod relaunch;
mod relaunch_catch_up;
mod relaunch_hazards;
mod repeated;
mod twins;
