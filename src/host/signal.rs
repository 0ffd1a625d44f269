use parking_lot::Mutex;
use tokio::sync::Notify;

/// A value that tasks can wait on. Unlike tokio's `watch` it wakes them in a fixed order, so a simulation replays.
#[derive(Default)]
pub struct Signal<T> {
    value: Mutex<T>,
    changed: Notify,
}

impl<T: Clone> Signal<T> {
    pub fn new(value: T) -> Self {
        Self { value: Mutex::new(value), changed: Notify::new() }
    }

    pub fn get(&self) -> T {
        self.value.lock().clone()
    }

    pub fn set(&self, value: T) {
        self.update(|held| *held = value);
    }

    pub fn update(&self, edit: impl FnOnce(&mut T)) {
        edit(&mut self.value.lock());
        self.changed.notify_waiters();
    }

    /// The first value seen of which `holds` is true.
    pub async fn until(&self, holds: impl Fn(&T) -> bool) -> T {
        loop {
            let changed = self.changed.notified();
            let value = self.get();
            if holds(&value) {
                return value;
            }
            changed.await;
        }
    }
}
