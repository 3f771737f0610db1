//! The log alone, on a network and disks that the test steps by hand.

mod group;
mod random;
mod rules;
