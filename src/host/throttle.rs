use parking_lot::Mutex;
use tokio::time::Instant;

/// A token bucket that starts full. The rate is given at each use, so that it can change.
#[derive(Default)]
pub struct Throttle(Mutex<Option<Bucket>>);

struct Bucket {
    spent: f64,
    at: Instant,
    refused: u64,
}

impl Throttle {
    /// Takes one token, and says how many were refused since the last that was given.
    pub fn take(&self, per_second: f64, burst: f64) -> Option<u64> {
        let now = Instant::now();
        let mut bucket = self.0.lock();
        let bucket = bucket.get_or_insert(Bucket { spent: 0.0, at: now, refused: 0 });
        bucket.spent = (bucket.spent - now.duration_since(bucket.at).as_secs_f64() * per_second).max(0.0);
        bucket.at = now;
        if bucket.spent + 1.0 > burst {
            bucket.refused += 1;
            return None;
        }
        bucket.spent += 1.0;
        Some(std::mem::take(&mut bucket.refused))
    }

    /// Whether to log something that a peer can repeat at will: a few at once, then one every ten seconds.
    pub fn may_log(&self) -> bool {
        self.take(0.1, 5.0).is_some()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test(start_paused = true)]
    async fn a_burst_is_followed_by_the_rate_and_refusals_are_counted() {
        let throttle = Throttle::default();
        assert_eq!((0..10).filter_map(|_| throttle.take(2.0, 3.0)).count(), 3);
        tokio::time::advance(std::time::Duration::from_secs(1)).await;
        assert_eq!([(); 3].map(|()| throttle.take(2.0, 3.0)), [Some(7), Some(0), None]);
    }
}
