//! Stable sorting that is compiled once. The standard sort is compiled afresh for each place that calls it, which for
//! the gateway's many short lists is a large part of a release build. Use that one for a list that can be very long.

use std::cmp::Ordering;

pub trait Order<T> {
    fn order_by(&mut self, compare: impl Fn(&T, &T) -> Ordering);

    fn order_by_key<K: Ord>(&mut self, key: impl Fn(&T) -> K) {
        self.order_by(|a, b| key(a).cmp(&key(b)));
    }
}

impl<T> Order<T> for [T] {
    fn order_by(&mut self, compare: impl Fn(&T, &T) -> Ordering) {
        for (place, other) in swaps(self.len(), &|a, b| compare(&self[a], &self[b])).into_iter().enumerate() {
            self.swap(place, other);
        }
    }
}

/// For each place in turn, the place to swap it with. There are none for a list that is in order already.
#[inline(never)]
fn swaps(count: usize, compare: &dyn Fn(usize, usize) -> Ordering) -> Vec<usize> {
    if (1..count).all(|place| compare(place - 1, place).is_le()) {
        return Vec::new();
    }
    let mut sources = Vec::from_iter(0..count);
    sources.sort_by(|&a, &b| compare(a, b));
    for place in 0..count {
        // What was at an earlier place has been swapped away, perhaps several times.
        while sources[place] < place {
            sources[place] = sources[sources[place]];
        }
    }
    sources
}

#[cfg(test)]
mod tests {
    use rand::rngs::StdRng;
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn it_gives_the_order_of_the_standard_stable_sort() {
        let mut random = StdRng::seed_from_u64(19);
        for count in (0..400).map(|turn| turn / 4) {
            let mut ours: Vec<(u8, usize)> = (0..count).map(|place| (random.random_range(0..12), place)).collect();
            let mut standard = ours.clone();
            ours.order_by_key(|each| each.0);
            standard.sort_by_key(|each| each.0);
            assert_eq!(ours, standard);
        }
    }
}
