//! Tests of the public interface.

mod certificates;
mod certified;
mod conflicts;
mod evidence;
mod fixture;
mod history;
mod light;
mod rulings;
mod signatures;
