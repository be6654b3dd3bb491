//! Threads that run costly jobs, and share their time fairly.
//!
//! A worker thread with a backlog never sleeps. At the usual priority it so delays any thread that wakes up on its
//! core, such as one that answers a request. A worker of lower priority does not, but on a busy machine its jobs take
//! far longer. So the pool has threads of both kinds. Each job belongs to a group, such as a tenant. A group's jobs run
//! on the *foreground* threads, at the usual priority, while the group uses little time. Otherwise they all run on
//! the *background* threads, at a lower priority. So one busy group does not occupy the threads of both kinds.

use std::{
    collections::HashMap,
    hash::Hash,
    sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, Weak},
    thread,
    time::{Duration, Instant},
};

use super::fair_queue::{FairQueue, Popped};

/// What a job is charged when it starts, so that its group does not take every thread before the real cost is known.
const LEAST_COST: Duration = Duration::from_micros(50);
/// Abandoned jobs are cleared out when a queue has doubled since the last time, and has at least this length.
const LEAST_LENGTH_TO_CLEAR: usize = 1024;
/// A group stays in the foreground while it uses at most the time of one thread divided by this number.
const FOREGROUND_DIVISOR: u32 = 10;
/// How much foreground time a group may use in one burst, beyond the rate that [`FOREGROUND_DIVISOR`] allows.
const FOREGROUND_BURST: Duration = Duration::from_millis(20);
/// A group is back in the foreground at most this long after its last job.
const MAX_DEBT: Duration = Duration::from_secs(1);
/// The nice value of the background threads, relative to the process. It gives them a third of the usual weight.
const BACKGROUND_NICE: std::ffi::c_int = 5;

/// Runs jobs in the order of a [`FairQueue`], in which each is charged the time that it took.
///
/// The pool has no limit of its own, so the callers have to bound the jobs that are not abandoned. Abandoned jobs are
/// cleared out, which keeps each queue near twice that number at most. Clones share the threads, which end when the
/// last clone is dropped.
#[derive(Clone)]
pub struct WorkerPool<G, M>(Arc<Owner<G, M>>);

/// One piece of work for a [`WorkerPool`].
pub struct Job {
    /// Whoever waits for the job holds the `Arc`. Once that is dropped, the job is *abandoned* and does not start.
    pub liveness: Weak<()>,
    pub run: Box<dyn FnOnce() + Send>,
}

/// Ends the threads when it is dropped.
struct Owner<G, M>(Arc<Shared<G, M>>);

struct Shared<G, M> {
    state: Mutex<State<G, M>>,
    foreground_ready: Condvar,
    background_ready: Condvar,
}

struct State<G, M> {
    foreground: Queue<G, M>,
    background: Queue<G, M>,
    /// For each group that has run jobs lately, the time at which its average use will be back within its
    /// share.
    repaid_at: HashMap<G, Instant>,
    is_closed: bool,
}

struct Queue<G, M> {
    jobs: FairQueue<G, M, Job>,
    length: usize,
    length_to_clear: usize,
}

#[derive(Clone, Copy, PartialEq)]
enum Priority {
    Foreground,
    Background,
}

impl<G: Copy + Eq + Hash + Send + 'static, M: Copy + Eq + Hash + Send + 'static> WorkerPool<G, M> {
    /// Starts `threads` threads of each priority.
    pub fn start(name: &str, threads: usize) -> std::io::Result<Self> {
        let state = State {
            foreground: Queue::new(),
            background: Queue::new(),
            repaid_at: HashMap::new(),
            is_closed: false,
        };
        let shared = Shared {
            state: Mutex::new(state),
            foreground_ready: Condvar::new(),
            background_ready: Condvar::new(),
        };
        let owner = Owner(Arc::new(shared));
        for _ in 0..threads {
            for priority in [Priority::Foreground, Priority::Background] {
                let shared = owner.0.clone();
                thread::Builder::new().name(name.into()).spawn(move || work(&shared, priority))?;
            }
        }
        Ok(Self(Arc::new(owner)))
    }

    pub fn submit(&self, group: G, member: M, job: Job) {
        let Owner(shared) = &*self.0;
        let mut state = shared.lock();
        let priority = state.priority_of(group);
        state.queue(priority).push(group, member, job);
        drop(state);
        shared.ready(priority).notify_one();
    }
}

impl<G, M> Drop for Owner<G, M> {
    fn drop(&mut self) {
        self.0.lock().is_closed = true;
        self.0.foreground_ready.notify_all();
        self.0.background_ready.notify_all();
    }
}

/// The loop of one thread. Jobs run, and are dropped, without the lock.
fn work<G: Copy + Eq + Hash, M: Copy + Eq + Hash>(shared: &Shared<G, M>, priority: Priority) {
    if priority == Priority::Background {
        lower_priority();
    }
    let mut state = shared.lock();
    while !state.is_closed {
        let Some(Popped { group, member, item: job }) = state.queue(priority).pop() else {
            state = shared.ready(priority).wait(state).unwrap_or_else(PoisonError::into_inner);
            continue;
        };
        // The group may have used up its share since the job was submitted.
        if priority == Priority::Foreground && state.priority_of(group) == Priority::Background {
            state.background.push(group, member, job);
            drop(state);
            shared.background_ready.notify_one();
            state = shared.lock();
            continue;
        }
        let abandoned = state.queue(priority).take_abandoned();
        drop(state);
        drop(abandoned);

        let started = Instant::now();
        if job.is_abandoned() {
            drop(job);
        } else {
            (job.run)();
        }
        let cost = started.elapsed();
        state = shared.lock();
        state.queue(priority).jobs.charge(group, member, cost.saturating_sub(LEAST_COST));
        state.charge(group, started, cost);
    }
}

/// Lowers the calling thread's priority. It does so only on Linux, where each thread has a nice value of its own.
#[expect(unsafe_code, reason = "nix does not wrap this call")]
fn lower_priority() {
    if cfg!(target_os = "linux") {
        // SAFETY: the call takes no pointer. If it fails, the thread keeps its priority.
        unsafe { nix::libc::nice(BACKGROUND_NICE) };
    }
}

impl<G, M> Shared<G, M> {
    fn lock(&self) -> MutexGuard<'_, State<G, M>> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn ready(&self, priority: Priority) -> &Condvar {
        match priority {
            Priority::Foreground => &self.foreground_ready,
            Priority::Background => &self.background_ready,
        }
    }
}

impl<G: Copy + Eq + Hash, M> State<G, M> {
    fn queue(&mut self, priority: Priority) -> &mut Queue<G, M> {
        match priority {
            Priority::Foreground => &mut self.foreground,
            Priority::Background => &mut self.background,
        }
    }

    fn priority_of(&self, group: G) -> Priority {
        let latest = Instant::now() + FOREGROUND_BURST * FOREGROUND_DIVISOR;
        let is_over_share = self.repaid_at.get(&group).is_some_and(|repaid_at| *repaid_at > latest);
        if is_over_share { Priority::Background } else { Priority::Foreground }
    }

    fn charge(&mut self, group: G, started: Instant, cost: Duration) {
        // The groups that are back within their share are removed before the map would have to grow.
        if self.repaid_at.len() == self.repaid_at.capacity() {
            self.repaid_at.retain(|_, repaid_at| *repaid_at > started);
        }
        let repaid_at = self.repaid_at.entry(group).or_insert(started);
        *repaid_at = (started.max(*repaid_at) + cost * FOREGROUND_DIVISOR).min(started + cost + MAX_DEBT);
    }
}

impl<G: Copy + Eq + Hash, M: Copy + Eq + Hash> Queue<G, M> {
    fn new() -> Self {
        Self { jobs: FairQueue::default(), length: 0, length_to_clear: LEAST_LENGTH_TO_CLEAR }
    }

    fn push(&mut self, group: G, member: M, job: Job) {
        self.jobs.push(group, member, job);
        self.length += 1;
    }

    fn pop(&mut self) -> Option<Popped<G, M, Job>> {
        let popped = self.jobs.pop()?;
        self.jobs.charge(popped.group, popped.member, LEAST_COST);
        self.length -= 1;
        Some(popped)
    }

    /// Takes out the abandoned jobs, if the queue has grown enough to make a walk over it worthwhile.
    fn take_abandoned(&mut self) -> Vec<Job> {
        if self.length < self.length_to_clear {
            return Vec::new();
        }
        let abandoned = self.jobs.take_all_where(|_, job| job.is_abandoned());
        self.length -= abandoned.len();
        self.length_to_clear = LEAST_LENGTH_TO_CLEAR.max(2 * self.length);
        abandoned
    }
}

impl Job {
    fn is_abandoned(&self) -> bool {
        self.liveness.strong_count() == 0
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;

    use super::*;

    /// Returns a pool in which `groups` are far over their share of the foreground, and whose one background thread is
    /// busy until the returned sender is dropped.
    fn blocked_pool(groups: &str, liveness: &Arc<()>) -> (WorkerPool<char, u32>, mpsc::Sender<()>) {
        let pool = WorkerPool::start("test", 1).unwrap();
        for group in groups.chars().chain(['-']) {
            pool.0.0.lock().charge(group, Instant::now(), Duration::from_secs(3600));
        }
        let (release, released) = mpsc::channel();
        let run = Box::new(move || assert!(released.recv().is_err()));
        pool.submit('-', 0, Job { liveness: Arc::downgrade(liveness), run });
        (pool, release)
    }

    fn report(name: char, to: &mpsc::Sender<char>, liveness: Weak<()>) -> Job {
        let to = to.clone();
        Job { liveness, run: Box::new(move || to.send(name).unwrap()) }
    }

    #[test]
    fn a_quiet_group_waits_for_no_job_of_a_busy_one_and_two_busy_ones_take_turns() {
        let liveness = Arc::new(());
        let (pool, release) = blocked_pool("ab", &liveness);
        let (sender, order) = mpsc::channel();
        for member in 0..1000 {
            pool.submit('a', member, report('a', &sender, Arc::downgrade(&liveness)));
        }
        pool.submit('b', 0, report('b', &sender, Arc::downgrade(&liveness)));
        pool.submit('q', 0, report('q', &sender, Arc::downgrade(&liveness)));
        assert_eq!(order.recv(), Ok('q'));
        drop((release, sender));

        let order: Vec<char> = order.iter().collect();
        assert_eq!(order.len(), 1001);
        assert!(order[..2].contains(&'b'));
    }

    #[test]
    fn abandoned_jobs_do_not_run_and_do_not_pile_up() {
        let liveness = Arc::new(());
        let (pool, release) = blocked_pool("ab", &liveness);
        let (sender, order) = mpsc::channel();
        for member in 0..5000 {
            pool.submit('a', member, report('a', &sender, Weak::new()));
        }
        pool.submit('b', 0, report('b', &sender, Arc::downgrade(&liveness)));
        drop((release, sender));

        assert_eq!(order.recv(), Ok('b'));
        assert_eq!(pool.0.0.lock().background.length, 0);
        assert_eq!(order.iter().count(), 0);
    }
}
