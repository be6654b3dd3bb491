//! No tenant can slow or stop another. These tests assert counts and outcomes, and `make bench` measures the times.

mod commits;
mod fanout;
mod handshakes;
mod operators;
mod plans;
mod policies;
mod reads;
