//! Delivery over lossy links, which the paper assumes.

pub(crate) mod budget;
pub(crate) mod early;
pub(crate) mod peers;
pub(crate) mod post;
pub(crate) mod serve;
pub(crate) mod sync;
pub mod wire;
