//! One QuickJS runtime, on a thread of its own.
//!
//! QuickJS looks at the clock only between instructions, and a few built-in functions can run for very long without
//! executing any. The thread is what makes the time limit hold for them too: the caller stops waiting and abandons it.
//! It also gives the runtime a stack of known size.
//!
//! The JavaScript side is a *driver*: a function that takes the natives and returns an object of methods. Each request
//! calls one method with strings, runs the promise jobs that this left, and returns what `driver.answer()` says.

use std::cell::RefCell;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::rc::Rc;
use std::sync::mpsc::{Receiver, RecvTimeoutError, SyncSender, sync_channel};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use rquickjs::context::intrinsic::{Date, Eval, Json, MapSet, Promise, Proxy, RegExp, RegExpCompiler, TypedArrays};
use rquickjs::function::Rest;
use rquickjs::{Coerced, Context, Ctx, Function, Object, Runtime, Value};

use crate::ScriptError;

const MEMORY_BYTES_MAX: usize = 128 << 20;
const STACK_BYTES_MAX: usize = 1 << 20;
/// Well above the runtime's own limit, so that it throws long before the thread overflows.
const THREAD_STACK_BYTES: usize = 8 << 20;
/// The log travels in a header, percent-encoded, and Node.js accepts 16 KB of headers.
const LOG_BYTES_MAX: usize = 4096;
const DESCRIPTION_BYTES_MAX: usize = 4096;
/// How long after its deadline a runtime may take to stop by itself.
const GRACE: Duration = Duration::from_millis(250);
const ABANDONED_MAX: usize = 16;
const ABANDONED_PER_SOURCE_MAX: usize = 2;

const VALUES: &str = include_str!("js/values.js");

type Builtins = (Date, Eval, RegExpCompiler, RegExp, Json, Proxy, MapSet, TypedArrays, Promise);
type Answered = Result<Option<String>, ScriptError>;

/// Threads that passed their deadline and may still be running, each with the hash of its script.
static ABANDONED: Mutex<Vec<(u64, JoinHandle<()>)>> = Mutex::new(Vec::new());

pub(crate) struct Sandbox {
    requests: SyncSender<Request>,
    answers: Receiver<Answered>,
    /// `None` once it has been abandoned.
    thread: Option<JoinHandle<()>>,
    source_hash: u64,
    limit: TimeLimit,
    log: Arc<Mutex<String>>,
}

struct Request {
    method: &'static str,
    arguments: Vec<Option<String>>,
}

#[derive(Clone, Copy)]
struct TimeLimit {
    started: Instant,
    length: Duration,
}

impl TimeLimit {
    fn has_passed(self) -> bool {
        self.started.elapsed() >= self.length
    }
}

impl Sandbox {
    /// `source` only identifies the script. The time limit covers all requests together.
    pub fn start(driver: &'static str, source: &str, time_limit: Duration) -> Result<Sandbox, ScriptError> {
        let mut hasher = DefaultHasher::new();
        source.hash(&mut hasher);
        let source_hash = hasher.finish();
        admit(source_hash)?;

        let (requests, inbox) = sync_channel(1);
        let (outbox, answers) = sync_channel(1);
        let limit = TimeLimit { started: Instant::now(), length: time_limit };
        let log = Arc::new(Mutex::new(String::new()));
        let guest = Guest { inbox, outbox, limit, log: log.clone() };
        let thread = thread::Builder::new().name("script".into()).stack_size(THREAD_STACK_BYTES);
        let thread = thread.spawn(move || guest.serve(driver)).map_err(not_started)?;
        Ok(Sandbox { requests, answers, thread: Some(thread), source_hash, limit, log })
    }

    pub fn request(&mut self, method: &'static str, arguments: Vec<Option<String>>) -> Answered {
        if self.thread.is_none() || self.limit.has_passed() {
            return Err(ScriptError::OutOfTime(self.limit.length));
        }
        // A thread that could not set up its runtime has hung up, and has left the reason as its answer.
        let _ = self.requests.send(Request { method, arguments });
        match self.answers.recv_timeout((self.limit.length + GRACE).saturating_sub(self.limit.started.elapsed())) {
            Ok(answer) => answer,
            Err(RecvTimeoutError::Disconnected) => Err(not_started("its thread ended")),
            Err(RecvTimeoutError::Timeout) => {
                let mut abandoned = ABANDONED.lock().unwrap_or_else(PoisonError::into_inner);
                abandoned.extend(self.thread.take().map(|thread| (self.source_hash, thread)));
                Err(ScriptError::OutOfTime(self.limit.length))
            }
        }
    }

    pub fn log(&self) -> String {
        self.log.lock().unwrap_or_else(PoisonError::into_inner).clone()
    }
}

/// Keeps a script that cannot be stopped from taking one thread after another.
fn admit(source_hash: u64) -> Result<(), ScriptError> {
    let mut abandoned = ABANDONED.lock().unwrap_or_else(PoisonError::into_inner);
    abandoned.retain(|(_, thread)| !thread.is_finished());
    if abandoned.iter().filter(|(hash, _)| *hash == source_hash).count() >= ABANDONED_PER_SOURCE_MAX {
        return Err(not_started("earlier runs of it passed their time limit and have not stopped yet"));
    }
    if abandoned.len() >= ABANDONED_MAX {
        return Err(not_started("too many scripts on this node passed their time limit and have not stopped yet"));
    }
    Ok(())
}

fn not_started(reason: impl ToString) -> ScriptError {
    ScriptError::NotStarted(reason.to_string())
}

/// The thread's side of a sandbox.
struct Guest {
    inbox: Receiver<Request>,
    outbox: SyncSender<Answered>,
    limit: TimeLimit,
    log: Arc<Mutex<String>>,
}

/// The promises that were rejected and that nothing handles.
#[derive(Default)]
struct Rejections {
    count: usize,
    last: Option<ScriptError>,
}

impl Guest {
    fn serve(self, driver: &str) {
        if let Err(error) = self.try_serve(driver) {
            let late = self.limit.has_passed();
            let error = if late { ScriptError::OutOfTime(self.limit.length) } else { not_started(error) };
            let _ = self.outbox.send(Err(error));
        }
    }

    fn try_serve(&self, driver: &str) -> rquickjs::Result<()> {
        let limit = self.limit;
        let runtime = Runtime::new()?;
        runtime.set_memory_limit(MEMORY_BYTES_MAX);
        runtime.set_max_stack_size(STACK_BYTES_MAX);
        runtime.set_interrupt_handler(Some(Box::new(move || limit.has_passed())));
        let rejections = track_rejections(&runtime);

        Context::custom::<Builtins>(&runtime)?.with(|ctx| {
            let natives = self.natives(&ctx)?;
            let values: Object = ctx.eval::<Function, _>(VALUES)?.call((natives.clone(),))?;
            let driver: Object = ctx.eval::<Function, _>(driver)?.call((natives, values))?;
            for request in &self.inbox {
                let mut answer = handle(&ctx, &driver, request).map_err(|error| describe_failure(&ctx, error));
                let unhandled = rejections.borrow();
                if limit.has_passed() {
                    answer = Err(ScriptError::OutOfTime(limit.length));
                } else if let (Ok(_), 1.., Some(reason)) = (&answer, unhandled.count, &unhandled.last) {
                    answer = Err(reason.clone());
                }
                if self.outbox.send(answer).is_err() {
                    break;
                }
            }
            Ok(())
        })
    }

    fn natives<'js>(&self, ctx: &Ctx<'js>) -> rquickjs::Result<Object<'js>> {
        let (limit, log) = (self.limit, self.log.clone());
        let share_of_time_used = move || limit.started.elapsed().div_duration_f64(limit.length);
        let append_to_log = move |text: String| {
            let mut log = log.lock().unwrap_or_else(PoisonError::into_inner);
            let room = LOG_BYTES_MAX - log.len();
            log.push_str(&text[..text.floor_char_boundary(room)]);
        };
        let natives = Object::new(ctx.clone())?;
        natives.set("shareOfTimeUsed", Function::new(ctx.clone(), share_of_time_used)?)?;
        natives.set("log", Function::new(ctx.clone(), append_to_log)?)?;
        Ok(natives)
    }
}

/// A rejection that nothing handles fails the run as an uncaught exception does, or half a transaction would commit.
fn track_rejections(runtime: &Runtime) -> Rc<RefCell<Rejections>> {
    let rejections = Rc::new(RefCell::new(Rejections::default()));
    let tracked = rejections.clone();
    runtime.set_host_promise_rejection_tracker(Some(Box::new(move |ctx, _promise, reason, is_handled| {
        // Describing the reason runs the script's own code, which may come here again.
        let reason = (!is_handled).then(|| describe(&ctx, &reason));
        let mut tracked = tracked.borrow_mut();
        match reason {
            Some(reason) => *tracked = Rejections { count: tracked.count + 1, last: Some(reason) },
            None => tracked.count = tracked.count.saturating_sub(1),
        }
    })));
    rejections
}

fn handle<'js>(ctx: &Ctx<'js>, driver: &Object<'js>, request: Request) -> rquickjs::Result<Option<String>> {
    driver.get::<_, Function>(request.method)?.call::<_, ()>((Rest(request.arguments),))?;
    if let Err(error) = ctx.drain_jobs() {
        return Err(ctx.throw(error.into_value(ctx)?));
    }
    driver.get::<_, Function>("answer")?.call(())
}

fn describe_failure(ctx: &Ctx<'_>, error: rquickjs::Error) -> ScriptError {
    match error {
        rquickjs::Error::Exception => describe(ctx, &ctx.catch()),
        other => ScriptError::Threw { description: other.to_string(), number: None },
    }
}

fn describe<'js>(ctx: &Ctx<'js>, thrown: &Value<'js>) -> ScriptError {
    let text = if thrown.is_object() && !thrown.is_error() {
        ctx.json_stringify(thrown).ok().flatten().and_then(|json| json.to_string().ok())
    } else if thrown.is_null() {
        None
    } else {
        thrown.get::<Coerced<String>>().ok().map(|text| text.0)
    };
    // QuickJS throws null when it has no memory left to make an error of.
    let mut description = text.unwrap_or_else(|| "out of memory, or a value that has no description".into());
    description.truncate(description.floor_char_boundary(DESCRIPTION_BYTES_MAX));
    let number = thrown.as_object().and_then(|error| error.get("number").ok());
    // A getter or `toString` of the thrown value may itself have thrown.
    ctx.catch();
    ScriptError::Threw { description, number }
}
