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
mod padding;
pub mod plot;
mod real_forks;
mod repeated;
mod twins;
