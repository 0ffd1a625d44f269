use std::time::Duration;

use futures_util::FutureExt;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

/// Tasks that stop together: first they take no new work, and then they finish what they have.
#[derive(Clone, Default)]
pub struct TaskGroup {
    pub over: CancellationToken,
    pub tasks: TaskTracker,
}

impl TaskGroup {
    /// Says whether everything finished within `limit`.
    pub async fn end(&self, limit: Duration) -> bool {
        self.over.cancel();
        self.tasks.close();
        timeout(limit, self.tasks.wait()).await.is_ok()
    }

    /// Runs `work`, which the group's end waits for. Boxed, so that the runtime's task code is compiled only once.
    pub fn spawn(&self, work: impl Future + Send + 'static) {
        self.tasks.spawn(work.map(drop).boxed());
    }

    /// Runs `work` until the group is over.
    pub fn spawn_until_over(&self, work: impl Future<Output = ()> + Send + 'static) {
        self.spawn(self.over.clone().run_until_cancelled_owned(work));
    }
}
