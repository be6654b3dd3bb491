//! A tenant's devices: enrolling them one by one or from a list, showing them, and changing or ending their access.

mod enrol;
pub mod import;
mod revoke;
mod roles;
mod spreadsheet;
mod view;

pub(super) use self::enrol::insert_one;
pub use self::{
    enrol::{NewDevice, Rotation, prepare_add, prepare_rotation},
    revoke::{SerialNumber, plan_removal, plan_revocation, remove, revoke},
    roles::{RoleChange, set_roles},
    view::{DeviceDetails, DeviceFilter, RegistrationView, list, show},
};
