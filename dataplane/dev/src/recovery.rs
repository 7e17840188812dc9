//! Answers `orrery recover`. It needs nothing from the catalog, and so works before `ready`.

use orrery_admin::{Contact, RecoveryError, plan_recovery, recover};
use orrery_model::recovery::Plan;

use crate::control::{Answer, RecoveryReport};
use crate::fleet::Member;
use crate::supervisor::Supervisor;

impl Supervisor {
    /// The outer error blames the command line, and the inner one the state of the account.
    pub async fn recover(&self, confirm: Option<&str>) -> Answer<Result<RecoveryReport, String>> {
        // Two at once could each force another survivor of one group.
        let Ok(_turn) = self.recovering.try_lock() else {
            return Ok(Err("another `orrery recover` is under way: wait for it to end".into()));
        };
        let contacts: Vec<_> = self.update(|state| {
            state.fleet.poll();
            state.fleet.members.iter().map(contact).collect()
        });
        let outcome = match confirm {
            None => plan_recovery(&contacts).await.map(|plan| plan.map(report).unwrap_or_default()),
            Some(code) => recover(&contacts, code).await.map(|plan| {
                self.output.say(format_args!("recovered: {}", plan.code));
                RecoveryReport { recovered: true, ..report(plan) }
            }),
        };
        match outcome {
            Err(error @ (RecoveryError::WrongCode | RecoveryError::NotNeeded)) => Err(error.to_string()),
            outcome => Ok(outcome.map_err(|error| error.to_string())),
        }
    }
}

fn contact(member: &Member) -> Contact {
    Contact { name: member.name.clone(), node: member.admin.clone(), is_running: member.pid().is_some() }
}

fn report(Plan { code, missing, survivors, report, may_lose_writes, .. }: Plan) -> RecoveryReport {
    RecoveryReport { code: Some(code), missing, survivors, report, may_lose_writes, recovered: false }
}
