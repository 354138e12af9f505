//! Recovery from forks, in EAAC mode.

mod broadcast;
mod crashes;
mod deadlines;
mod detection;
mod latecomers;
mod plot;
mod repeated;
