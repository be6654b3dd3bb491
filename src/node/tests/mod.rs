//! The node on a simulated network.

mod commands;
mod external;
mod feeds;
mod floods;
mod isolation;
mod loss;
mod sessions;

use std::time::Duration;

use super::{NodeLimits, restart::SavedChunk, simulation::*};
use crate::{
    coap::{Code, Kind, Message},
    dtls::{self, Connector, Outbound},
    model::route::Route,
    util::time::Timestamp,
};
