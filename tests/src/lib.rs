//! Support for the tests and the lab.
