//! The engines, through their public interface.

mod model;
