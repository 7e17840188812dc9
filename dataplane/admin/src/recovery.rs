//! Carries out a [recovery](orrery_model::recovery), in the same way for the operator and `orrery dev`.
//!
//! It keeps no state of its own. What has been done is on the survivors' disks, and the next survey shows it.

use std::time::Duration;

use futures::future::{join, join_all};
use orrery_model::account::Desire;
use orrery_model::recovery::{GiveUp, Order, Plan, Survey};
use tokio::time::{Instant, sleep};

use crate::{AdminClient, AdminError};

const NODE_TIMEOUT: Duration = Duration::from_secs(5);
/// For a node that is just starting. The catalog has longer, since it must first elect a leader.
const PATIENCE: Duration = Duration::from_secs(5);
const CATALOG_PATIENCE_FACTOR: u32 = 6;
const RETRY_PAUSE: Duration = Duration::from_millis(200);
/// A catalog that still has a leader may admit empty nodes meanwhile, and those must fence too.
const FENCE_ROUNDS_MAX: usize = 3;

/// A node that may hold some of the account. Those that are leaving count too: one that is left out is given up.
pub struct Contact<N = AdminClient> {
    pub name: String,
    pub node: N,
    /// Its process is known to run, so its silence does not show that it is gone.
    pub is_running: bool,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RecoveryError {
    #[error("{name} is not missing, but cannot say what it holds ({cause}): mend it, or stop it to have it given up")]
    Unsurveyed { name: String, cause: String },
    #[error("{0}")]
    Impossible(String),
    #[error("there is nothing to recover, so nothing was done: every group has a quorum among the nodes that answer")]
    NotNeeded,
    #[error("that is not the code of what is missing now, so nothing was done: read the report again")]
    WrongCode,
    /// Unlike after the others, something may have been done.
    #[error("the recovery was cut short, and is finished by running it again: {0}")]
    CutShort(String),
}

/// Changes nothing. `None` if there is nothing to recover.
pub async fn plan_recovery(contacts: &[Contact]) -> Result<Option<Plan>, RecoveryError> {
    Coordinator { contacts, patience: PATIENCE }.plan().await
}

/// Gives up the missing members, if `code` is that of the present plan. Returns the plan that the code confirmed.
pub async fn recover(contacts: &[Contact], code: &str) -> Result<Plan, RecoveryError> {
    Coordinator { contacts, patience: PATIENCE }.recover(code).await
}

/// The part of the admin API that a recovery uses.
trait Survivor: Sync {
    fn is_alive(&self) -> impl Future<Output = bool> + Send;
    fn survey(&self) -> impl Future<Output = Result<Option<Survey>, AdminError>> + Send;
    fn obey(&self, order: &Order) -> impl Future<Output = Result<(), AdminError>> + Send;
    fn give_up(&self, give_up: &GiveUp) -> impl Future<Output = Result<(), AdminError>> + Send;
}

impl Survivor for AdminClient {
    /// Every release answers this, and does so even while its replication is stuck.
    async fn is_alive(&self) -> bool {
        !matches!(self.clone().with_timeout(NODE_TIMEOUT).identity().await, Err(AdminError::Unreachable { .. }))
    }

    async fn survey(&self) -> Result<Option<Survey>, AdminError> {
        AdminClient::survey(&self.clone().with_timeout(NODE_TIMEOUT)).await
    }

    async fn obey(&self, order: &Order) -> Result<(), AdminError> {
        self.clone().with_timeout(NODE_TIMEOUT).recover(order).await
    }

    async fn give_up(&self, give_up: &GiveUp) -> Result<(), AdminError> {
        self.clone().with_timeout(NODE_TIMEOUT).desire(&Desire::GiveUp(give_up.clone())).await
    }
}

struct Coordinator<'a, N> {
    contacts: &'a [Contact<N>],
    patience: Duration,
}

impl<N: Survivor> Coordinator<'_, N> {
    async fn plan(&self) -> Result<Option<Plan>, RecoveryError> {
        let deadline = Instant::now() + self.patience;
        // All are asked again together, so that no survey is much older than another.
        loop {
            let answers = join_all(self.contacts.iter().map(survey).collect::<Vec<_>>()).await;
            match answers.into_iter().filter_map(Result::transpose).collect::<Result<Vec<_>, _>>() {
                Ok(surveys) => return Plan::new(&surveys).map_err(RecoveryError::Impossible),
                Err(error) if Instant::now() >= deadline => return Err(error),
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
    }

    async fn recover(&self, code: &str) -> Result<Plan, RecoveryError> {
        let confirmed = self.plan().await?.ok_or(RecoveryError::NotNeeded)?;
        if !confirmed.is_confirmed_by(code) {
            return Err(RecoveryError::WrongCode);
        }
        if self.carry_out(&confirmed).await.map_err(RecoveryError::CutShort)? {
            self.follow_up(&confirmed).await.map_err(RecoveryError::CutShort)?;
        }
        Ok(confirmed)
    }

    /// The catalog works again by now, so a round may fail only because it is admitting a node.
    async fn follow_up(&self, confirmed: &Plan) -> Result<(), String> {
        let deadline = Instant::now() + self.patience * CATALOG_PATIENCE_FACTOR;
        loop {
            if self.plan().await == Ok(None) {
                return Ok(());
            }
            match self.carry_out(confirmed).await {
                Ok(false) => return Ok(()),
                outcome if Instant::now() >= deadline => return outcome.and(Err("a split is still under way".into())),
                _ => sleep(RETRY_PAUSE).await,
            }
        }
    }

    /// Says whether another round may be needed.
    async fn carry_out(&self, confirmed: &Plan) -> Result<bool, String> {
        let Some(plan) = self.fence(confirmed.clone()).await? else { return Ok(false) };
        for (name, force) in &plan.forces {
            self.order(name, force).await?;
        }
        self.give_up(&plan).await?;
        Ok(plan.may_leave_work())
    }

    /// Returns a plan from surveys that were taken after all its survivors had fenced, when no log could grow any more.
    async fn fence(&self, mut fenced: Plan) -> Result<Option<Plan>, String> {
        let code = fenced.code.clone();
        for _ in 0..FENCE_ROUNDS_MAX {
            let orders: Vec<_> = fenced.survivors.iter().map(|name| self.order(name, &fenced.fence)).collect();
            join_all(orders).await.into_iter().collect::<Result<(), _>>()?;
            let Some(plan) = self.plan().await.map_err(|error| error.to_string())? else { return Ok(None) };
            if let Some(name) = fenced.survivors.iter().find(|name| !plan.survivors.contains(name)) {
                return Err(format!("{name} no longer answers"));
            }
            if !plan.is_confirmed_by(&code) {
                return Err("other members are missing now, or more would be lost, so read the report again".into());
            }
            if plan.survivors == fenced.survivors {
                return Ok(Some(plan));
            }
            fenced = plan;
        }
        Err("nodes keep joining".into())
    }

    async fn give_up(&self, plan: &Plan) -> Result<(), String> {
        let deadline = Instant::now() + self.patience * CATALOG_PATIENCE_FACTOR;
        for name in plan.survivors.iter().cycle() {
            match self.node(name)?.give_up(&plan.give_up).await {
                Ok(()) => return Ok(()),
                Err(error) if Instant::now() >= deadline => {
                    return Err(format!("the catalog has not given up the missing members: {error}"));
                }
                Err(_) => sleep(RETRY_PAUSE).await,
            }
        }
        Err("no member is left".into())
    }

    async fn order(&self, name: &str, order: &Order) -> Result<(), String> {
        self.node(name)?.obey(order).await.map_err(|error| format!("{name}: {error}"))
    }

    fn node(&self, name: &str) -> Result<&N, String> {
        let contact = self.contacts.iter().find(|contact| contact.name == name);
        contact.map(|contact| &contact.node).ok_or_else(|| format!("{name} has no address"))
    }
}

/// `None` for a node that is gone, or whose disk is empty.
async fn survey<N: Survivor>(contact: &Contact<N>) -> Result<Option<Survey>, RecoveryError> {
    let cause = match join(contact.node.survey(), contact.node.is_alive()).await {
        (Ok(Some(survey)), _) if survey.name != contact.name => format!("{} answers at its address", survey.name),
        (Ok(survey), _) => return Ok(survey),
        (Err(AdminError::Unreachable { .. }), false) if !contact.is_running => return Ok(None),
        (Err(error), _) => error.to_string(),
    };
    Err(RecoveryError::Unsurveyed { name: contact.name.clone(), cause })
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;
    use std::sync::Mutex;

    use orrery_model::Error;
    use orrery_model::account::CatalogId;
    use orrery_model::recovery::{Layout, Member, Replica};

    use super::*;

    /// A catalog of four voters, `n0` to `n3`, of which the last two are down.
    struct World {
        surveys: Vec<Survey>,
        down: BTreeSet<usize>,
        /// `n1` gives this instead of a survey.
        trouble: Option<AdminError>,
        /// The orders after these are lost.
        orders_left: usize,
        after_fence: fn(&mut World),
        done: Vec<String>,
    }

    fn world() -> Mutex<World> {
        let members = (0..4).map(|id| (id, Member { name: format!("n{id}"), region: None }));
        let layout = Layout { version: 1, members: members.collect(), ..Layout::default() };
        let survey = |member: u32| Survey {
            name: format!("n{member}"),
            catalog: CatalogId(7),
            member,
            fenced: BTreeSet::new(),
            layout: layout.clone(),
            replicas: vec![Replica {
                id: member.into(),
                partition: None,
                term: 1,
                last: (1, 10 + u64::from(member)),
                voters: vec![0, 1, 2, 3],
                voters_index: 1,
                has_rows: true,
                is_rewound: false,
                group_has_gone_back: false,
                epoch: 0,
                revision: 0,
            }],
        };
        Mutex::new(World {
            surveys: (0..4).map(survey).collect(),
            down: [2, 3].into(),
            trouble: None,
            orders_left: usize::MAX,
            after_fence: |_| {},
            done: Vec::new(),
        })
    }

    fn silence() -> AdminError {
        AdminError::Unreachable { address: "nowhere".into(), cause: "no answer".into() }
    }

    struct FakeNode<'a>(usize, &'a Mutex<World>);

    impl FakeNode<'_> {
        fn act(&self, what: &str, change: impl FnOnce(&mut World)) -> Result<(), AdminError> {
            let world = &mut *self.1.lock().unwrap();
            world.orders_left = world.orders_left.checked_sub(1).ok_or_else(silence)?;
            world.done.push(format!("{what} n{}", self.0));
            change(world);
            Ok(())
        }
    }

    impl Survivor for FakeNode<'_> {
        async fn is_alive(&self) -> bool {
            !self.1.lock().unwrap().down.contains(&self.0)
        }

        async fn survey(&self) -> Result<Option<Survey>, AdminError> {
            let world = self.1.lock().unwrap();
            let trouble = world.trouble.clone().filter(|_| self.0 == 1).or(world.down.contains(&self.0).then(silence));
            trouble.map_or(Ok(Some(world.surveys[self.0].clone())), Err)
        }

        async fn obey(&self, order: &Order) -> Result<(), AdminError> {
            match order {
                Order::Fence { members, .. } => self.act("fence", |world| {
                    world.surveys[self.0].fenced.extend(members);
                    (world.after_fence)(world);
                }),
                Order::Force { voters, .. } => self.act("force", |world| {
                    let replica = &mut world.surveys[self.0].replicas[0];
                    (replica.voters, replica.voters_index) = (voters.iter().map(|id| *id as u32).collect(), 99);
                }),
            }
        }

        async fn give_up(&self, give_up: &GiveUp) -> Result<(), AdminError> {
            self.act("give up", |world| {
                world.surveys.iter_mut().for_each(|survey| survey.layout.given_up.extend(&give_up.members));
            })
        }
    }

    fn contacts(world: &Mutex<World>) -> [Contact<FakeNode<'_>>; 4] {
        [0, 1, 2, 3].map(|index| Contact { name: format!("n{index}"), node: FakeNode(index, world), is_running: false })
    }

    fn over<N>(contacts: &[Contact<N>]) -> Coordinator<'_, N> {
        Coordinator { contacts, patience: Duration::ZERO }
    }

    async fn code(world: &Mutex<World>) -> String {
        over(&contacts(world)).plan().await.unwrap().unwrap().code
    }

    async fn confirm(world: &Mutex<World>, code: &str) -> Result<Plan, RecoveryError> {
        over(&contacts(world)).recover(code).await
    }

    #[tokio::test]
    async fn the_log_that_is_furthest_after_the_fence_is_the_one_that_goes_on() {
        let world = world();
        world.lock().unwrap().after_fence = |world| world.surveys[0].replicas[0].last = (1, 50);
        assert_eq!(confirm(&world, &code(&world).await).await.unwrap().missing, ["n2", "n3"]);
        assert_eq!(world.lock().unwrap().done, ["fence n0", "fence n1", "force n0", "give up n0"]);
    }

    #[tokio::test]
    async fn a_code_is_good_for_no_other_loss() {
        let world = world();
        let code = code(&world).await;
        for (down, refusal) in [(vec![1, 3], RecoveryError::WrongCode), (vec![3], RecoveryError::NotNeeded)] {
            world.lock().unwrap().down = down.into_iter().collect();
            assert_eq!(confirm(&world, &code).await, Err(refusal));
        }
        assert!(world.lock().unwrap().done.is_empty());
    }

    #[tokio::test]
    async fn a_recovery_that_is_cut_short_anywhere_is_finished_by_the_same_code() {
        for orders in 0..4 {
            let world = world();
            let code = code(&world).await;
            world.lock().unwrap().orders_left = orders;
            assert!(matches!(confirm(&world, &code).await, Err(RecoveryError::CutShort(_))), "after {orders}");
            world.lock().unwrap().orders_left = usize::MAX;
            confirm(&world, &code).await.unwrap();
            assert_eq!(confirm(&world, &code).await, Err(RecoveryError::NotNeeded));
            assert_eq!(world.lock().unwrap().done.iter().filter(|done| done.starts_with("force")).count(), 1);
        }
    }

    #[tokio::test]
    async fn nothing_is_forced_once_a_survivor_has_gone() {
        let world = world();
        world.lock().unwrap().after_fence = |world| world.down.extend([1]);
        let outcome = confirm(&world, &code(&world).await).await;
        assert_eq!(outcome, Err(RecoveryError::CutShort("n1 no longer answers".into())));
        assert_eq!(world.lock().unwrap().done, ["fence n0", "fence n1"]);
    }

    #[tokio::test]
    async fn a_node_that_lives_but_gives_no_survey_is_named_and_not_taken_for_missing() {
        let world = world();
        let mut contacts = contacts(&world);
        let blamed = |outcome| match outcome {
            Err(RecoveryError::Unsurveyed { name, .. }) => name,
            other => panic!("{other:?}"),
        };
        for trouble in [Error::unavailable("Its disk is full.").into(), silence()] {
            world.lock().unwrap().trouble = Some(trouble);
            assert_eq!(blamed(over(&contacts).plan().await), "n1");
        }
        world.lock().unwrap().trouble = None;
        contacts[3].is_running = true;
        assert_eq!(blamed(over(&contacts).plan().await), "n3");
    }
}
