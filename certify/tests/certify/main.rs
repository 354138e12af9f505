//! Tests of the public interface.

mod certificates;
mod certified;
mod fixture;
mod signatures;
