//! The definitions of stored procedures, triggers and user-defined functions.

use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::input;
use crate::Error;
use crate::rid::Child;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub enum ScriptKind {
    Procedure,
    Trigger,
    Function,
}

impl ScriptKind {
    pub const ALL: [ScriptKind; 3] = [Self::Procedure, Self::Trigger, Self::Function];

    pub const fn child(self) -> Child {
        match self {
            Self::Procedure => Child::Procedure,
            Self::Trigger => Child::Trigger,
            Self::Function => Child::Function,
        }
    }

    pub(super) const fn per_container_max(self) -> usize {
        match self {
            Self::Procedure | Self::Trigger => 100,
            Self::Function => 50,
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Script {
    /// JavaScript source.
    pub body: String,
    /// Set exactly for triggers.
    pub trigger: Option<Trigger>,
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Trigger {
    pub timing: Timing,
    pub operation: TriggerOperation,
    /// The two as they were spelt. SDKs differ in letter case, and each expects its own back.
    spelling: (String, String),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Timing {
    Pre,
    Post,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum TriggerOperation {
    All,
    Create,
    Replace,
    Delete,
    Upsert,
}

#[derive(Deserialize)]
struct ScriptInput {
    body: String,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct TriggerInput {
    trigger_type: String,
    trigger_operation: String,
}

impl Script {
    pub(super) fn parse(kind: ScriptKind, body: &Value) -> Result<Script, Error> {
        let script: ScriptInput = input::fields(body)?;
        if script.body.trim().is_empty() {
            return Err(input::invalid("the script's `body` is empty"));
        }
        let trigger = (kind == ScriptKind::Trigger).then(|| Trigger::parse(body)).transpose()?;
        Ok(Script { body: script.body, trigger })
    }

    pub(super) fn properties(&self) -> Map<String, Value> {
        let (timing, operation) = self.trigger.clone().map(|trigger| trigger.spelling).unzip();
        input::object([
            ("body", self.body.as_str().into()),
            ("triggerType", timing.into()),
            ("triggerOperation", operation.into()),
        ])
    }
}

impl Trigger {
    fn parse(body: &Value) -> Result<Trigger, Error> {
        let TriggerInput { trigger_type, trigger_operation } = input::fields(body)?;
        let operations = [
            ("All", TriggerOperation::All),
            ("Create", TriggerOperation::Create),
            ("Replace", TriggerOperation::Replace),
            ("Update", TriggerOperation::Replace),
            ("Delete", TriggerOperation::Delete),
            ("Upsert", TriggerOperation::Upsert),
        ];
        Ok(Trigger {
            timing: input::choice("triggerType", &trigger_type, &[("Pre", Timing::Pre), ("Post", Timing::Post)])?,
            operation: input::choice("triggerOperation", &trigger_operation, &operations)?,
            spelling: (trigger_type, trigger_operation),
        })
    }
}
