//! Holds an evaluation to its limits: the steps that it takes, and the sizes of the values that it makes.

use orrery_model::Error;

use crate::Result;
use crate::limits::{
    ITEM_STEPS_MAX, READ_BYTES_PER_STEP, STRING_BYTES_MAX, VALUE_DEPTH_MAX, VALUE_WEIGHT_MAX, WRITTEN_BYTES_PER_STEP,
};
use crate::value::Value;

pub struct Budget {
    steps: u64,
    steps_max: u64,
}

impl Default for Budget {
    fn default() -> Budget {
        Budget { steps: 0, steps_max: ITEM_STEPS_MAX }
    }
}

impl Budget {
    pub fn spent(&self) -> u64 {
        self.steps
    }

    /// From now on, evaluation fails once it has taken this many more steps.
    pub fn allow(&mut self, steps: u64) {
        self.steps_max = self.steps + steps;
    }

    pub fn spend(&mut self, steps: u64) -> Result<()> {
        self.steps = self.steps.saturating_add(steps);
        if self.steps > self.steps_max { Err(too_much_work()) } else { Ok(()) }
    }

    pub fn spend_on_reading(&mut self, bytes: usize) -> Result<()> {
        self.spend((bytes / READ_BYTES_PER_STEP) as u64)
    }

    pub fn spend_on_writing(&mut self, bytes: usize) -> Result<()> {
        self.spend((bytes / WRITTEN_BYTES_PER_STEP) as u64)
    }
}

fn too_much_work() -> Error {
    Error::bad_request(format!(
        "The query needs more than {ITEM_STEPS_MAX} steps for one item, or for rows that it must see all at once. \
         Join fewer arrays, or filter them in subqueries."
    ))
}

pub fn check_string(bytes: usize) -> Result<()> {
    if bytes > STRING_BYTES_MAX {
        return Err(Error::bad_request(format!(
            "The query makes a string of more than {} MB.",
            STRING_BYTES_MAX >> 20
        )));
    }
    Ok(())
}

pub fn check_weight(weight: usize) -> Result<()> {
    if weight > VALUE_WEIGHT_MAX {
        return Err(Error::bad_request(format!("The query makes a value of more than {} MB.", VALUE_WEIGHT_MAX >> 20)));
    }
    Ok(())
}

/// For an array of that many pieces of a string, before it is made.
pub fn check_substrings(count: usize) -> Result<()> {
    check_weight(count * 2 * size_of::<Value>())
}

pub fn checked(value: Value) -> Result<Value> {
    if value.depth() > VALUE_DEPTH_MAX {
        return Err(Error::bad_request(format!(
            "The query makes a value that nests deeper than {VALUE_DEPTH_MAX} levels."
        )));
    }
    check_string(value.as_str().map_or(0, str::len))?;
    check_weight(value.weight()).map(|()| value)
}
