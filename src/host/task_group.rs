use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use super::Signal;

/// Tasks that stop together: first they take no new work, and then they finish what they have.
#[derive(Clone, Default)]
pub struct TaskGroup {
    pub over: CancellationToken,
    pub tasks: TaskTracker,
    /// The name of a vital task that has died.
    dead: Arc<Signal<Option<&'static str>>>,
}

impl TaskGroup {
    /// Says whether everything finished within `limit`.
    pub async fn end(&self, limit: Duration) -> bool {
        self.over.cancel();
        self.tasks.close();
        timeout(limit, self.tasks.wait()).await.is_ok()
    }

    /// Runs `work`, which the group's end waits for.
    pub fn spawn(&self, work: impl Future + Send + 'static) {
        self.tasks.spawn(work.map(drop));
    }

    /// Runs `work` until the group is over.
    pub fn spawn_until_over(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn(self.over.clone().run_until_cancelled_owned(work));
    }

    /// Runs `work` that the node cannot do without. It has died if it panics, or ends before the group is over.
    pub fn spawn_vital(&self, name: &'static str, work: impl Future + Send + 'static) {
        let (over, dead) = (self.over.clone(), Arc::clone(&self.dead));
        self.spawn(async move {
            if AssertUnwindSafe(work).catch_unwind().await.is_err() || !over.is_cancelled() {
                dead.set(Some(name));
            }
        });
    }

    /// Runs vital `work` until the group is over.
    pub fn keep_running(&self, name: &'static str, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn_vital(name, self.over.clone().run_until_cancelled_owned(work));
    }

    /// Waits for a vital task to die, and gives its name.
    pub async fn death(&self) -> &'static str {
        self.dead.until(Option::is_some).await.unwrap_or_default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    async fn death_of(start: impl FnOnce(&TaskGroup)) -> Option<&'static str> {
        let group = TaskGroup::default();
        start(&group);
        timeout(Duration::from_secs(1), group.death()).await.ok()
    }

    #[tokio::test(start_paused = true)]
    async fn a_vital_task_dies_by_a_panic_or_an_early_end_and_not_with_its_group() {
        assert_eq!(death_of(|group| group.keep_running("journal", async { panic!("planted") })).await, Some("journal"));
        assert_eq!(death_of(|group| group.spawn_vital("link", async {})).await, Some("link"));
        assert_eq!(death_of(|group| group.spawn(async { panic!("planted") })).await, None);
        let stopped = |group: &TaskGroup| {
            group.keep_running("listener", std::future::pending());
            group.over.cancel();
        };
        assert_eq!(death_of(stopped).await, None);
    }
}
