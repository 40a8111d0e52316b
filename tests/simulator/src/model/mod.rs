//! Who should believe what. It shares no code with the procedures.
//!
//! It reasons in two steps. From the log of requests it works out which records are possible
//! (`outcomes`, `whereabouts`): a request that got 200 must have taken effect, one that was refused
//! must not, and one that got no answer may have. From the records and the provisioning it then works
//! out what each radio must believe (`settled`). `safety` has the rules that hold at every step.

mod log;
mod outcomes;
mod record;
mod safety;
mod settled;
mod whereabouts;

pub use self::{
    log::{Disturbance, Given, Intent, Model, adhoc_group},
    safety::{Beliefs, describe_notice},
};
